"""Public data sets that MNE or MOABB fetch."""

import os
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

from mibci.core.errors import MibciError, require
from mibci.core.settings.data import Data, window_within
from mibci.core.settings.declare import as_tuple
from mibci.core.storage import natural_key
from mibci.data.sources.base import CALIBRATION, FOLDER_KEYS, LABEL_KEYS, NAME_KEYS, ONLINE, VARIABLE_KEYS, Run, Source
from mibci.data.sources.moabb_runs import MoabbRun, divide_runs
from mibci.data.trials import TrialRules
from mibci.io.meaning.cues import likeliest_markers
from mibci.io.read import from_raw, read_recording
from mibci.io.recording import Recording

_PHYSIONET_SUBJECTS = range(1, 110)
_PHYSIONET_RUNS = range(1, 15)
_MOABB_ARGUMENTS = {"Lee2019_MI": {"test_run": True}}  # without it, the runs with feedback are left out


class _Download(Source):
    """A source that downloads each subject when it is first needed."""

    def cohort(self) -> list[str]:
        """Return only the subjects that were asked for, because a whole set can be many gigabytes."""
        return self.chosen_subjects()


class PhysioNet(_Download):
    """PhysioNet's EEG Motor Movement/Imagery set (Schalk et al. 2004), which MNE fetches.

    `data.calibration` and `data.online` are run numbers, and `data.root` is MNE's data folder.
    """

    unused_keys = (*FOLDER_KEYS, *NAME_KEYS, *VARIABLE_KEYS, *LABEL_KEYS)

    def subjects(self) -> list[str]:
        return [f"S{number:03d}" for number in _PHYSIONET_SUBJECTS]

    def runs(self, subject: str) -> list[Run]:
        """Return the runs whose numbers `data.calibration` and `data.online` list."""
        if isinstance(self.data.online, Mapping):
            raise MibciError("PhysioNet has one session, so data.online is a list of run numbers.")
        phases = {CALIBRATION: self.data.calibration, ONLINE: self.data.online}
        runs = [(phase, run) for phase, listed in phases.items() for run in as_tuple(listed)]
        numbers = [run for _, run in runs]
        if len(set(numbers)) < len(numbers) or not set(numbers) <= set(_PHYSIONET_RUNS):
            raise MibciError(f"PhysioNet's runs are numbered 1 to 14, and each can be used once; got {numbers}.")
        return [Run(phase, partial(self._open, subject, int(run))) for phase, run in runs]

    def _open(self, subject: str, run: int) -> Recording:
        """Read one run, downloading it first if it is not on disk."""
        from mne.datasets import eegbci

        root = self.data.root and Path(self.data.root).expanduser()
        try:
            (path,) = eegbci.load_data(int(subject[1:]), run, path=root, update_path=False, verbose="error")
        except OSError as error:
            raise MibciError(
                f"Run {run} of {subject} is not on disk and could not be downloaded ({type(error).__name__}). "
                "Connect to the internet, or set data.root to the folder that holds MNE-eegbci-data."
            ) from error
        return read_recording(Path(path), self.data.reading)


class Moabb(_Download):
    """The MOABB data set that `data.name` names. `data.root` is MNE's data folder.

    `data.calibration` and `data.online` choose among its runs, as `moabb_runs` describes.
    """

    unused_keys = ("sfreq", "markers", *FOLDER_KEYS, *VARIABLE_KEYS, *LABEL_KEYS)

    def __init__(self, data: Data) -> None:
        super().__init__(data)
        self._notes: dict[str, list[str]] = {}

    @cached_property
    def dataset(self) -> Any:
        """Return MOABB's object for the data set."""
        with _data_folder(self.data.root):
            return _moabb_dataset(self.data.name, self.data.arguments)

    def subjects(self) -> list[str]:
        return [f"sub-{number}" for number in self.dataset.subject_list]

    def runs(self, subject: str) -> list[Run]:
        """Fetch the subject's recordings, and divide those that have cues into calibration and online runs."""
        fetched = self._fetch(subject)
        # With no cues at all, the later error can list the markers that exist.
        with_cues = [run for run in fetched if run.classes] or fetched
        phases, notes = divide_runs(with_cues, self.data)
        task_seconds = _task_seconds(self.dataset)
        if self.data.window[1] > task_seconds:
            notes.append(f"data.window ends after this set's task, which lasts {task_seconds:g} s.")
        self._notes[subject] = notes
        return [Run(phase, partial(self._convert, run)) for phase, runs in phases.items() for run in runs]

    def notes(self, subject: str) -> list[str]:
        """Say how the runs were divided."""
        return self._notes[subject]

    def _fetch(self, subject: str) -> list[MoabbRun]:
        """Return all runs of a subject in natural order."""
        number = self.dataset.subject_list[self.subjects().index(subject)]
        try:
            with warnings.catch_warnings(), _data_folder(self.data.root):
                warnings.simplefilter("ignore")
                sessions = self.dataset.get_data([number])[number]
        except (OSError, RuntimeError) as error:
            raise MibciError(f"MOABB could not fetch {subject} of {self.data.name} ({error}).") from error
        if not sessions:
            raise MibciError(f"{subject} of {self.data.name} has none of the sessions in data.arguments.")
        labels = TrialRules.of(self.data).labels
        return [
            MoabbRun.of(str(session), str(run), sessions[session][run], labels)
            for session in sorted(sessions, key=natural_key)
            for run in sorted(sessions[session], key=natural_key)
        ]

    def _convert(self, run: MoabbRun) -> Recording:
        """Convert a run, taking the cues from its annotations alone: MOABB puts one where each task starts."""
        recording = from_raw(run.raw, f"session-{run.session}_run-{run.run}", self.data.reading)
        recording.marker_sources = [source for source in recording.marker_sources if source.name == "annotations"]
        recording.markers = likeliest_markers(recording.marker_sources, recording.sfreq)
        return recording


def _moabb_dataset(name: str | None, arguments: Mapping[str, Any] | None) -> Any:
    """Build the class of this name in moabb.datasets, with its feedback runs if it leaves those out by default."""
    datasets = require("moabb.datasets", "datasets")
    kind = getattr(datasets, str(name), None)
    if not isinstance(kind, type):
        raise MibciError(f"data.name={name} is not a class in moabb.datasets, such as BNCI2014_001.")
    try:
        return kind(**{**_MOABB_ARGUMENTS.get(kind.__name__, {}), **(arguments or {})})
    except (TypeError, ValueError, AssertionError) as error:
        raise MibciError(f"{name} does not take these data.arguments ({error}).") from error


def _task_seconds(dataset: Any) -> float:
    """Return the length of a MOABB set's task interval, at whose start MOABB puts each cue."""
    start, stop = dataset.interval
    return float(stop - start)


def moabb_window(name: str | None, arguments: Mapping[str, Any] | None) -> list[float]:
    """Return the default `data.window`, cut to the set's task interval. conf/data/moabb.yaml takes it from here."""
    try:
        return list(window_within(_task_seconds(_moabb_dataset(name, arguments))))
    except MibciError:  # `Moabb` raises it again, where Hydra does not wrap it
        return list(Data.window)


@contextmanager
def _data_folder(root: str | None) -> Iterator[None]:
    """Make MOABB keep its files under `root` for a while. It takes that folder from MNE's settings alone."""
    if root is None:
        yield
        return
    import mne

    folder = Path(root).expanduser().absolute()
    if not folder.is_dir():
        raise MibciError(f"data.root={root} is no folder. For data=moabb, it is where MNE keeps its downloads.")
    keys = [
        "MNE_DATA",
        *(key for key in [*mne.get_config(), *os.environ] if re.fullmatch(r"MNE_DATASETS_\w+_PATH", key)),
    ]
    with patch.dict(os.environ, dict.fromkeys(keys, str(folder))):
        yield
