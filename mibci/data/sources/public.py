"""Public data sets that MNE or MOABB fetch."""

import warnings
from collections.abc import Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from mibci.core.errors import MibciError, require
from mibci.core.settings.data import ReadOptions
from mibci.core.settings.declare import as_tuple
from mibci.core.storage import natural_key
from mibci.data.sources.base import CALIBRATION, ONLINE, Run, Source
from mibci.data.trials import TrialRules
from mibci.io.meaning.cues import likeliest_markers
from mibci.io.read import from_raw, read_recording
from mibci.io.recording import Recording

_PHYSIONET_SUBJECTS = range(1, 110)
_PHYSIONET_RUNS = range(1, 15)


class _Download(Source):
    """A source that downloads each subject when it is first needed."""

    def cohort(self) -> list[str]:
        """Return only the subjects that were asked for, because a whole set can be many gigabytes."""
        return self.chosen_subjects()


class PhysioNet(_Download):
    """PhysioNet's EEG Motor Movement/Imagery set (Schalk et al. 2004), which MNE fetches.

    `data.calibration` and `data.online` are run numbers, and `data.root` is MNE's data folder.
    """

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
    """The MOABB data set that `data.name` names.

    The first session is the calibration. If there is only one session, the first half of its runs is.
    """

    @cached_property
    def dataset(self) -> Any:
        """Return MOABB's object for the data set."""
        datasets = require("moabb.datasets", "datasets")
        kind = getattr(datasets, str(self.data.name), None)
        if not isinstance(kind, type):
            raise MibciError(f"data.name={self.data.name} is not a class in moabb.datasets, such as BNCI2014_001.")
        try:
            return kind(**(self.data.arguments or {}))
        except (TypeError, ValueError) as error:
            raise MibciError(f"{self.data.name} does not take these data.arguments ({error}).") from error

    def subjects(self) -> list[str]:
        return [f"sub-{number}" for number in self.dataset.subject_list]

    def runs(self, subject: str) -> list[Run]:
        """Fetch the subject's recordings, and divide those that have cues into calibration and online runs."""
        recordings = self._fetch(subject)
        class_markers = set(TrialRules.of(self.data).labels)
        with_cues = [
            (session, recording) for session, recording in recordings if class_markers & set(recording.marker_counts())
        ]
        recordings = with_cues or recordings  # with no cues at all, the later error can list the markers that exist
        sessions = [session for session, _ in recordings]
        runs = []
        for index, (session, recording) in enumerate(recordings):
            if len(set(sessions)) == 1:
                session = CALIBRATION if index < len(recordings) / 2 else ONLINE
            elif session == sessions[0]:
                session = CALIBRATION
            runs.append(Run(session, partial(_same, recording)))
        return runs

    def _fetch(self, subject: str) -> list[tuple[str, Recording]]:
        """Return all recordings of a subject in natural order, each with MOABB's name for its session."""
        number = self.dataset.subject_list[self.subjects().index(subject)]
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                sessions = self.dataset.get_data([number])[number]
        except (OSError, RuntimeError) as error:
            raise MibciError(f"MOABB could not fetch {subject} of {self.data.name} ({error}).") from error
        if not sessions:
            raise MibciError(f"{subject} of {self.data.name} has none of the sessions in data.arguments.")
        return [
            (str(session), self._convert(sessions[session][run], f"session-{session}_run-{run}"))
            for session in sorted(sessions, key=natural_key)
            for run in sorted(sessions[session], key=natural_key)
        ]

    def _convert(self, raw: Any, name: str) -> Recording:
        """Convert an MNE Raw, taking the cues from its annotations alone: MOABB puts one where each task starts."""
        recording = from_raw(raw, name, ReadOptions(channels=self.data.channels))
        recording.marker_sources = [source for source in recording.marker_sources if source.name == "annotations"]
        recording.markers = likeliest_markers(recording.marker_sources, recording.sfreq)
        return recording


def _same(recording: Recording) -> Recording:
    """Return the recording. It serves as `Run.open` for a recording that is read already, and can be pickled."""
    return recording
