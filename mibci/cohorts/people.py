"""The other people's windows for pre-training. They lie on disk, so that memory does not grow with their number."""

import hashlib
import shutil
import tempfile
import time
import weakref
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from mibci.cohorts.identity import Identity, identify, person_of
from mibci.cohorts.mapping import check_named
from mibci.cohorts.others import load_labelled
from mibci.config.recipe import make_recipe
from mibci.core.cache import cache_folder
from mibci.core.settings.run import Settings
from mibci.data.blocks import WindowIndex
from mibci.data.cleaning import fit_cleaning
from mibci.data.sources.base import Source
from mibci.decoding.pipeline import Pipeline
from mibci.decoding.records import CohortShape, Recipe
from mibci.jobs.subjects import Progress, all_failed, failure_messages, for_each_subject
from mibci.training.choose import training_class

_ABANDONED_SECONDS = 7 * 24 * 3600  # after which the run that made a folder of windows is surely dead


@dataclass(frozen=True)
class Person:
    """One subject of one data set, whose windows are rows of float32 in the file `path`.

    who: is equal for the subjects that are one person, such as their sessions.
    channels: those of the windows. recipe: of the pipeline that cut them. shape: of one window.
    digest: a hash of the windows and their labels. offset: the row in the file at which they start.
    """

    name: str
    who: str
    channels: tuple[str, ...]
    recipe: Recipe
    shape: tuple[int, ...]
    labels: np.ndarray
    trials: np.ndarray
    identity: Identity
    digest: str
    simulated: bool
    path: Path
    offset: int = 0


class People:
    """Everybody who can be pre-trained on. People with the same montage and classes share one file of windows.

    The files are in a temporary folder beside the cache, which goes when this object does.
    left_out: why each of the other subjects could not be read.
    """

    def __init__(self) -> None:
        parent = cache_folder().with_name("windows")
        try:
            parent.mkdir(parents=True, exist_ok=True)
            _remove_abandoned(parent)
            self.folder = Path(tempfile.mkdtemp(dir=parent))
        except OSError:  # a cache that cannot be written must not stop a run
            self.folder = Path(tempfile.mkdtemp())
        weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)
        self.all: list[Person] = []
        self.left_out: dict[str, str] = {}
        self._n_sets = 0
        self._set_numbers: dict[object, int] = {}  # by where the recordings come from

    def add(self, settings: Settings, source: Source, names: Sequence[str], online: bool, progress: Progress) -> None:
        """Read these subjects of one data set. online: take their online recordings too. Raises if none can be read."""
        self._n_sets += 1
        cut = partial(_cut_person, settings, source, online, self.folder)
        results = for_each_subject(cut, names, settings, progress)
        failures = failure_messages(results)
        if len(failures) == len(results):
            raise all_failed(failures)
        # Another folder's sub-01 is another person. A second task from the same folder is not.
        origin = settings.simulator.seed if source.simulated else settings.data.root
        number = self._set_numbers.setdefault(origin, self._n_sets)
        suffix = f" of set {number}" if number > 1 else ""
        self.left_out.update({name + suffix: message for name, message in failures.items()})
        for person in results.values():
            if isinstance(person, Person):
                named = replace(person, name=person.name + suffix, who=person.who + suffix)
                self.all.append(self._move_to_shared_file(named))

    def _move_to_shared_file(self, person: Person) -> Person:
        """Append the person's windows to the file of their data set and montage, from which a batch is read."""
        montage = hashlib.sha256(repr((person.channels, person.shape)).encode()).hexdigest()[:16]
        path = self.folder / f"set-{self._n_sets}-{montage}"
        offset = sum(len(other.labels) for other in self.all if other.path == path)
        with person.path.open("rb") as own, path.open("ab") as shared:
            shutil.copyfileobj(own, shared)
        person.path.unlink()
        return replace(person, path=path, offset=offset)


def read_windows(path: Path, shape: Sequence[int], rows: np.ndarray) -> Tensor:
    """Read these rows of a file of windows, as (rows, *shape)."""
    windows = np.empty((len(rows), *shape), np.float32)
    with path.open("rb", buffering=0) as file:
        for row, window in zip(rows.tolist(), windows, strict=True):
            file.seek(row * window.nbytes)
            file.readinto(window)  # type: ignore[arg-type]
    return torch.from_numpy(windows)


def _cut_person(settings: Settings, source: Source, online: bool, folder: Path, name: str) -> Person:
    """Cut a subject's labelled windows with its own cleaning and whitening, and write them into a file in `folder`."""
    subject = load_labelled(settings, source, name, online)
    recipe = make_recipe(settings, subject)
    trained_by = training_class(settings.model)
    assert trained_by is not None
    if not trained_by.batches_by_person:  # people who share a batch must be whitened, which any shape here asks for
        recipe["cohort_shape"] = CohortShape(channels=len(subject.ch_names), classes=len(subject.classes))
    pipeline = Pipeline(recipe)
    check_named(pipeline.spec.ch_names)
    subject = fit_cleaning(pipeline, subject)
    blocks = subject.calibration + subject.online
    windows = trained_by(pipeline, settings.seed, "pretraining").examples(blocks).float().contiguous().numpy()
    index = WindowIndex.of(blocks)
    digest = hashlib.sha256(windows.data)
    digest.update(index.labels.tobytes())
    with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
        windows.tofile(file.name)
    return Person(
        name=name,
        who=person_of(name, settings.data.root),
        channels=pipeline.spec.ch_names,
        recipe=pipeline.recipe,
        shape=windows.shape[1:],
        labels=index.labels,
        trials=index.groups,
        identity=identify(subject),
        digest=digest.hexdigest(),
        simulated=source.simulated,
        path=Path(file.name),
    )


def _remove_abandoned(parent: Path) -> None:
    """Remove the folders of windows that killed runs have left."""
    for folder in parent.iterdir():
        with suppress(OSError):
            if time.time() - folder.stat().st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(folder)
