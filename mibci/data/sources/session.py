"""`data=session`: the recordings that `mibci session` made.

A study is a BIDS folder. A session's recordings lie in `sub-X/ses-N/eeg`, and its manifest, which says which block is
what, in `derivatives/mibci/sub-X/ses-N/session.json`.
"""

import itertools
import json
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NotRequired, TypedDict

from mibci.core.errors import MibciError
from mibci.core.settings.data import Data
from mibci.core.settings.declare import Section
from mibci.core.storage import check_version, natural_key
from mibci.data.sources.base import CALIBRATION, FOLDER_KEYS, ONLINE, VARIABLE_KEYS, Run, Source
from mibci.data.sources.session_trials import read_trials, unplayed_spans
from mibci.io.read import read_recording
from mibci.io.recording import Marker, Recording

SESSION_FORMAT = 1
MANIFEST = "session.json"
NEXT_MANIFEST = "session.next.json"  # a newer manifest, which could not be renamed to MANIFEST yet
DERIVATIVES = Path("derivatives", "mibci")


class ManifestRun(TypedDict):
    """What is read here of one recorded block in a manifest."""

    name: str  # of the recording's file
    phase: str  # `practice`, `calibration` or `online`
    trials: int
    ends_at_command: NotRequired[bool]  # each of its trials lasted only until the live decoder's command


class Manifest(TypedDict):
    """The keys of session.json that are read after the session. `session/plan.py` writes these and more."""

    format_version: int
    task: str
    simulated: bool
    notice: NotRequired[str | None]  # describes a participant who is made of a real person's recordings
    start: str  # what the session's first decoder was based on
    decoder: str | None  # the file of its latest decoder
    trials: Section  # the `data.` keys that cut its trials
    runs: list[ManifestRun]


class DamagedManifest(MibciError):
    """A manifest that is missing or cannot be read, as after a power cut."""


def has_manifest(folder: Path) -> bool:
    """Return whether a folder under DERIVATIVES holds a session."""
    return (folder / MANIFEST).exists() or (folder / NEXT_MANIFEST).exists()


def read_manifest(folder: Path) -> Manifest:
    """Read the newest manifest in the folder that is whole."""
    try:
        return _read_manifest_file(folder / NEXT_MANIFEST)
    except DamagedManifest:
        return _read_manifest_file(folder / MANIFEST)


def _read_manifest_file(path: Path) -> Manifest:
    """Read one manifest, and refuse a format that is too new."""
    try:
        manifest: Manifest = json.loads(path.read_text(encoding="utf-8"))
        version = manifest["format_version"]
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise DamagedManifest(f"{path} cannot be read as a session's record ({type(error).__name__}).") from error
    check_version(version, SESSION_FORMAT, path)
    return manifest


def find_sessions(root: str | None, task: str | None) -> tuple[dict[Path, Manifest], dict[str, DamagedManifest]]:
    """Find the sessions under `root` that have recordings.

    Returns their manifests by their `eeg` folders, and the error of each session that cannot be read, by its name.

    root: the folder of a study, or of one of its participants or sessions.
    task: the task whose sessions are wanted. It may be None if all sessions have the same task.
    """
    if root is None:
        raise MibciError("Set data.root to the output_dir of `mibci session`.")
    sessions, damaged = _read_sessions(Path(root).expanduser().resolve())
    if not sessions:
        if damaged:
            raise next(iter(damaged.values()))
        raise MibciError(f"data.root={root} holds no session. It is the output_dir of `mibci session`.")
    tasks = sorted({manifest["task"] for manifest in sessions.values()})
    if task is None and len(tasks) == 1:
        task = tasks[0]
    if task not in tasks:
        raise MibciError(f"{root} has sessions of {' and '.join(tasks)}. Choose one, as in data.name={tasks[0]}.")
    return {eeg: manifest for eeg, manifest in sessions.items() if manifest["task"] == task}, damaged


def _read_sessions(root: Path) -> tuple[dict[Path, Manifest], dict[str, DamagedManifest]]:
    """Do the reading for `find_sessions`, for sessions of any task."""
    candidates = (root, *root.parents[:3])  # `root` may be as deep as sub-X/ses-N/eeg
    study = next((folder for folder in candidates if (folder / DERIVATIVES).is_dir()), root)
    sessions = {}
    damaged = {}
    for folder in sorted((study / DERIVATIVES).glob("sub-*/ses-*"), key=natural_key):
        eeg = study / folder.relative_to(study / DERIVATIVES) / "eeg"
        if not (has_manifest(folder) and eeg.is_relative_to(root)):
            continue
        try:
            manifest = read_manifest(folder)
        except DamagedManifest as error:
            damaged[f"{folder.parent.name}_{folder.name}"] = error
            continue
        if manifest["runs"]:
            sessions[eeg] = manifest
    return sessions, damaged


def recorded(root: object, task: str | None, key: str) -> Any:
    """Return the value of a `data.` key with which the first session under `root` trained its decoder.

    conf/data/session.yaml takes its defaults from here. `key` has no `data.` in front, as in `steps.length`.
    """
    try:
        sessions, _ = find_sessions(None if root is None else str(root), task)
    except MibciError:  # `SessionSource` raises it again, where Hydra does not wrap it
        return list(Data.window) if key == "window" else None
    value: Any = next(iter(sessions.values()))["trials"]
    for part in key.split("."):
        value = value[part]
    return value


class SessionSource(Source):
    """The finished sessions of a study.

    A participant's later session is a subject of its own if it has a calibration, and otherwise a further online
    session. A session with a damaged manifest is listed as a subject too, which fails while the others go on.
    """

    unused_keys = ("calibration", "online", "arguments", *FOLDER_KEYS, *VARIABLE_KEYS)

    def __init__(self, data: Data) -> None:
        super().__init__(data)
        sessions, self._damaged = find_sessions(data.root, data.name)
        # Early releases called a recorded participant simulated too.
        self.simulated = any(manifest["simulated"] and not manifest.get("notice") for manifest in sessions.values())
        self.notice = next((manifest["notice"] for manifest in sessions.values() if manifest.get("notice")), None)
        self._sessions = _group_into_subjects(sessions)
        self._runs = {name: self._list_runs(group) for name, group in self._sessions.items()}

    def subjects(self) -> list[str]:
        return [*self._runs, *self._damaged]

    def runs(self, subject: str) -> list[Run]:
        """Return the subject's runs, or raise an error if its manifest is damaged or it has no calibration."""
        if subject in self._damaged:
            raise self._damaged[subject]
        if not any(run.session == CALIBRATION for run in self._runs[subject]):
            raise MibciError(f"{subject} has no calibration block to train on.")
        return self._runs[subject]

    def check_scorable(self, subject: str) -> None:
        """Refuse online blocks whose trials ended at the live decoder's commands."""
        for manifest in self._sessions.get(subject, {}).values():
            by_default = manifest["task"] == "free"  # the only such task of the releases that did not store it
            if any(run["phase"] == ONLINE and run.get("ends_at_command", by_default) for run in manifest["runs"]):
                raise MibciError(
                    f"The online trials of {subject} ended at the live decoder's first command, so they cannot score "
                    "another decoder. The session's report.html has its commands. To train on its calibration alone, "
                    "add control=self_paced evaluation.conditions=[calibCV]."
                )

    def _list_runs(self, sessions: Mapping[Path, Manifest]) -> list[Run]:
        """Return the runs of one subject's sessions. Of several online sessions, each is named as its folder is."""
        calibration = []
        online = []
        for eeg, manifest in sessions.items():
            name = eeg.parent.name if len(sessions) > 1 else ONLINE
            calibration += [(CALIBRATION, path) for path in _files(eeg, manifest, CALIBRATION)]
            online += [(name, path) for path in _files(eeg, manifest, ONLINE)]
        files = calibration + online
        return [Run(session, partial(read_played, path, self.data)) for session, path in files]


def read_played(path: Path, data: Data) -> Recording:
    """Read a run's file, with all marked as bad that trials.csv does not list as a completed trial."""
    recording = read_recording(path, data.reading)
    study = path.parents[3]
    trials = read_trials(study / DERIVATIVES / path.parents[1].relative_to(study))[path.name]
    recording.bad_spans += unplayed_spans(recording, trials, data.classes or ())
    return recording


def _group_into_subjects(sessions: Mapping[Path, Manifest]) -> dict[str, dict[Path, Manifest]]:
    """Group sessions in order by subject: `sub-X` from a person's first, `sub-X_ses-N` from each later calibration."""
    subjects: dict[str, dict[Path, Manifest]] = {}
    for person, folders in itertools.groupby(sessions, lambda eeg: eeg.parent.parent.name):
        name = person
        for number, eeg in enumerate(folders):
            if number > 0 and _files(eeg, sessions[eeg], CALIBRATION):
                name = f"{person}_{eeg.parent.name}"
            subjects.setdefault(name, {})[eeg] = sessions[eeg]
    return subjects


def _files(eeg: Path, manifest: Manifest, phase: str) -> list[Path]:
    """Return a session's recordings of one phase. A block that a crash cut short counts, unless its signal is empty."""
    paths = []
    for run in manifest["runs"]:
        if run["phase"] == phase and run["trials"]:
            path = eeg / Path(run["name"]).name
            signal = path.with_suffix(".eeg")
            is_empty = signal.exists() and signal.stat().st_size == 0
            if not is_empty:
                paths.append(path)
    return paths


class SessionSoFar(Source):
    """The blocks that a running session has recorded, and now trains on.

    notice: that of a recorded participant, or None.
    unlabelled: the blocks are rest, for a decoder that takes only the signal's scale from them. Training needs labels
        all the same, so the blocks are cut into trials that get the classes in turn.
    """

    def __init__(
        self, data: Data, paths: Sequence[Path], simulated: bool, notice: str | None, unlabelled: bool
    ) -> None:
        super().__init__(data)
        self.paths = paths
        self.simulated = simulated
        self.notice = notice
        self.unlabelled = unlabelled
        self.online_is_baseline = unlabelled and data.calibration_trials == 0

    def subjects(self) -> list[str]:
        return [self.paths[0].name.partition("_")[0]]  # a BIDS name starts with `sub-X_`

    def runs(self, subject: str) -> list[Run]:
        phase = ONLINE if self.data.calibration_trials == 0 else CALIBRATION
        return [Run(phase, partial(self._read, path)) for path in self.paths]

    def _read(self, path: Path) -> Recording:
        """Read one block, and give it placeholder trials if it is unlabelled."""
        recording = read_played(path, self.data)
        if self.unlabelled:
            recording.marker_sources = []
            recording.markers = self._placeholder_markers(recording)
        return recording

    def _placeholder_markers(self, recording: Recording) -> list[Marker]:
        """Return the cues and the ends of back-to-back trials that are just long enough for one window."""
        seconds = self.data.window[0] + (self.data.steps.length or 0)
        length = round(seconds * recording.sfreq) + 1
        starts = range(0, recording.n_samples - length, length)
        markers = []
        for start, name in zip(starts, itertools.cycle(self.data.classes or ())):
            markers += [Marker(0, start, name), Marker(0, start + length, "end")]
        return markers
