"""`data=session`: what `mibci session` recorded. Each session's session.json says which block is what."""

import itertools
import json
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from mibci.core.errors import MibciError
from mibci.core.settings.data import Data
from mibci.core.storage import check_version, natural_key
from mibci.data.blocks import CALIBRATION
from mibci.data.sources.base import ONLINE, Run, Source
from mibci.io.read import read_recording
from mibci.io.recording import Marker, Recording

SESSION_FORMAT = 1
MANIFEST = "session.json"
NEXT_MANIFEST = "session.next.json"  # a newer one, which could not replace it yet
DERIVATIVES = Path("derivatives", "mibci")


class DamagedManifest(MibciError):
    """As a power cut can leave it."""


def has_manifest(folder: Path) -> bool:
    return (folder / MANIFEST).exists() or (folder / NEXT_MANIFEST).exists()


def read_manifest(folder: Path) -> dict[str, Any]:
    try:
        return _read_manifest(folder / NEXT_MANIFEST)
    except DamagedManifest:
        return _read_manifest(folder / MANIFEST)


def _read_manifest(path: Path) -> dict[str, Any]:
    try:
        manifest: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
        version = manifest["format_version"]
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise DamagedManifest(f"{path} cannot be read as a session's record ({type(error).__name__}).") from error
    check_version(version, SESSION_FORMAT, path)
    return manifest


def find_sessions(
    root: str | None, task: str | None, damaged: dict[str, DamagedManifest] | None = None
) -> dict[Path, dict[str, Any]]:
    """Each session's `eeg` folder with its manifest. root: a study, or one of its participants or sessions.

    damaged: is given the sessions that cannot be read, which are passed over.
    """
    if root is None:
        raise MibciError("Set data.root to the output_dir of `mibci session`.")
    start = Path(root).expanduser().resolve()
    study = next((folder for folder in (start, *start.parents[:3]) if (folder / DERIVATIVES).is_dir()), start)
    sessions, damaged = {}, {} if damaged is None else damaged
    for folder in filter(has_manifest, sorted((study / DERIVATIVES).glob("sub-*/ses-*"), key=natural_key)):
        eeg = study / folder.relative_to(study / DERIVATIVES) / "eeg"
        try:
            if eeg.is_relative_to(start) and (manifest := read_manifest(folder))["runs"]:
                sessions[eeg] = manifest
        except DamagedManifest as error:
            damaged[f"{folder.parent.name}_{folder.name}"] = error
    if not sessions:
        nothing = MibciError(f"data.root={root} holds no session. It is the output_dir of `mibci session`.")
        raise next(iter(damaged.values()), nothing)
    tasks = sorted({manifest["task"] for manifest in sessions.values()})
    if task not in tasks and (task is not None or len(tasks) > 1):
        raise MibciError(f"{root} has sessions of {' and '.join(tasks)}. Choose one, as in data.name={tasks[0]}.")
    return {eeg: manifest for eeg, manifest in sessions.items() if task in (None, manifest["task"])}


def recorded(root: object, task: str | None, key: str) -> Any:
    """A `data.` key as the first session's training had it. conf/data/session.yaml asks for these."""
    try:
        value = next(iter(find_sessions(None if root is None else str(root), task).values()))["trials"]
    except MibciError:  # the source says so, and more plainly than Hydra would
        return list(Data.window) if key == "window" else None
    for part in key.split("."):
        value = value[part]
    return value


class SessionSource(Source):
    """A later session with its own calibration is a subject of its own; one without is a further online session."""

    def __init__(self, data: Data) -> None:
        super().__init__(data)
        self._damaged: dict[str, DamagedManifest] = {}  # each fails as a subject of its own, and the others go on
        sessions = find_sessions(data.root, data.name, self._damaged)
        self.simulated = any(manifest["simulated"] for manifest in sessions.values())
        self._runs: dict[str, list[Run]] = {}
        for person, folders in itertools.groupby(sessions, lambda eeg: eeg.parent.parent.name):
            groups: list[list[Path]] = []
            for eeg in folders:
                if not groups or _files(eeg, sessions[eeg], CALIBRATION):
                    groups.append([])
                groups[-1].append(eeg)
            for number, group in enumerate(groups):
                name = f"{person}_{group[0].parent.name}" if number else person
                self._runs[name] = self._list_runs({eeg: sessions[eeg] for eeg in group})

    def _list_runs(self, sessions: Mapping[Path, Mapping[str, Any]]) -> list[Run]:
        files = [(CALIBRATION, path) for eeg in sessions for path in _files(eeg, sessions[eeg], CALIBRATION)]
        for eeg, manifest in sessions.items():
            files += [
                (eeg.parent.name if len(sessions) > 1 else ONLINE, path) for path in _files(eeg, manifest, ONLINE)
            ]
        return [Run(session, partial(read_recording, path, self.data.reading)) for session, path in files]

    def subjects(self) -> list[str]:
        return [*self._runs, *self._damaged]

    def runs(self, subject: str) -> list[Run]:
        if subject in self._damaged:
            raise self._damaged[subject]
        if not any(run.session == CALIBRATION for run in self._runs[subject]):
            raise MibciError(f"{subject} has no calibration block to train on.")
        return self._runs[subject]


def _files(eeg: Path, manifest: Mapping[str, Any], phase: str) -> list[Path]:
    """A block that a crash cut short counts, if it has any signal."""
    paths = [eeg / Path(run["name"]).name for run in manifest["runs"] if run["phase"] == phase and run["trials"]]
    return [path for path in paths if not (signal := path.with_suffix(".eeg")).exists() or signal.stat().st_size]


class SessionSoFar(Source):
    """The blocks that a running session trains on.

    unlabelled: they are rest, for a decoder that takes only its scale from them. Training wants labels all the same,
        so the classes' markers are dealt out in turn.
    """

    def __init__(self, data: Data, paths: Sequence[Path], simulated: bool, unlabelled: bool) -> None:
        super().__init__(data)
        self.paths, self.simulated, self.unlabelled = paths, simulated, unlabelled

    def subjects(self) -> list[str]:
        return [self.paths[0].name.partition("_")[0]]

    def runs(self, subject: str) -> list[Run]:
        phase = ONLINE if self.data.calibration_trials == 0 else CALIBRATION
        return [Run(phase, partial(self._read, path)) for path in self.paths]

    def _read(self, path: Path) -> Recording:
        recording = read_recording(path, self.data.reading)
        if self.unlabelled:
            length = round((self.data.window[0] + (self.data.steps.length or 0)) * recording.sfreq) + 1
            starts = range(0, recording.n_samples - length, length)
            recording.marker_sources = []
            recording.markers = [
                marker
                for start, name in zip(starts, itertools.cycle(self.data.classes or ()))
                for marker in (Marker(0, start, name), Marker(0, start + length, "end"))
            ]
        return recording
