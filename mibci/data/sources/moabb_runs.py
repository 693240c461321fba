"""Dividing a MOABB subject's runs into the calibration and the online sessions.

`data.calibration` and `data.online` are globs for `session/run`, in MOABB's names. A glob without a slash names
sessions, or the runs of a set with one session. Without those keys, the first of these rules that applies is taken:

1. The set is one whose names mislead, and its protocol is listed here.
2. Runs that are named as a test or as online are online, and the runs before the first of them calibrate.
3. Of several sessions, the first calibrates.
4. Of several runs, the first half of those with the same classes calibrates.
5. Of one run, the first half of each class's trials calibrates.
"""

import fnmatch
import itertools
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from mibci.core.errors import MibciError
from mibci.core.settings.data import Data
from mibci.core.settings.declare import Names, as_tuple
from mibci.data.sources.base import CALIBRATION, ONLINE
from mibci.io.meaning.variables import LATER_PHASE
from mibci.io.recording import marker_text

# 2b's third session is called 2train, but it had feedback (Leeb et al. 2007).
_CALIBRATIONS = {"BNCI2014_004": ("0train", "1train")}
_LEAD_SECONDS = 2.0  # that a piece of a run keeps before its first cue, for the filters to settle


@dataclass(frozen=True, eq=False)
class MoabbRun:
    """One of MOABB's recordings, as an `mne.io.Raw`.

    cues: the second from the run's start, and the class index, of each trial.
    """

    session: str
    run: str
    raw: Any
    cues: list[tuple[float, int]]

    @classmethod
    def of(cls, session: str, run: str, raw: Any, labels: Mapping[str, int]) -> "MoabbRun":
        """Find a recording's cues. labels: the class index of each marker."""
        texts = map(marker_text, raw.annotations.description)
        marked = zip(raw.annotations.onset - raw.first_time, texts, strict=True)
        return cls(session, run, raw, [(float(onset), labels[text]) for onset, text in marked if text in labels])

    @property
    def name(self) -> str:
        """The name that globs are matched against."""
        return f"{self.session}/{self.run}"

    @property
    def classes(self) -> frozenset[int]:
        """The indices of the classes that have a trial."""
        return frozenset(label for _, label in self.cues)

    @property
    def is_sorted_by_class(self) -> bool:
        """Whether it has several classes, with all trials of each one after the other."""
        return 1 < len(self.classes) == len(list(itertools.groupby(label for _, label in self.cues)))


Phases = dict[str, list[MoabbRun]]
"""The runs of the calibration, and then those of each online session by its name."""


def divide_runs(runs: list[MoabbRun], data: Data) -> tuple[Phases, list[str]]:
    """Return the runs of each phase, and notes that say what was chosen."""
    if data.calibration is None and data.online is None and data.split.wanted:
        phases = {CALIBRATION: runs}
    elif data.calibration is None and data.online is None:
        phases = _by_default(runs, data)
    else:
        phases = _as_configured(runs, data)
    used = [run for of_phase in phases.values() for run in of_phase]
    if len(set(used)) < len(used):
        repeated = next(run for run in used if used.count(run) > 1)
        raise MibciError(f"The run {repeated.name} is chosen twice. Narrow data.calibration or data.online.")
    if data.split.wanted and len(used) > 1:
        raise MibciError(f"data.split divides one run. Name it alone in data.calibration, from: {_names(runs)}.")
    if data.split.wanted and used[0].is_sorted_by_class:
        raise MibciError(
            "This run has all trials of one class before those of the next, so data.split would part the classes. "
            "Remove it: the first half of each class then calibrates, and data.calibration_trials shortens that."
        )
    unused = [run for run in runs if run not in used]
    if len(used) == 1 and len(runs) == 1 and not data.split.wanted and data.calibration is None:
        phases = _in_halves(used[0])
    return phases, _describe(phases, unused)


def _by_default(runs: list[MoabbRun], data: Data) -> Phases:
    """Divide the runs by the rules in this module's docstring. A single run stays whole here."""
    listed = [run for run in runs if run.session in _CALIBRATIONS.get(str(data.name), ())]
    later = [run for run in runs if re.search(LATER_PHASE, run.name, re.IGNORECASE)]
    if listed:
        return _phases(listed, [run for run in runs if run not in listed], runs)
    if later and later[0] is not runs[0]:
        return _phases(runs[: runs.index(later[0])], later, runs)
    if len({run.session for run in runs}) > 1:
        calibration = [run for run in runs if run.session == runs[0].session]
    else:
        calibration = []
        for run in runs:
            alike = [other for other in runs if other.classes == run.classes]
            if alike.index(run) < len(alike) / 2:
                calibration.append(run)
    return _phases(calibration, [run for run in runs if run not in calibration], runs)


def _as_configured(runs: list[MoabbRun], data: Data) -> Phases:
    """Divide the runs by the keys. If one of them is missing, it gets the runs before or after the other's."""
    named_sessions = data.online if isinstance(data.online, Mapping) else {ONLINE: data.online}
    if CALIBRATION in named_sessions:
        raise MibciError(f"An online session cannot be called {CALIBRATION}. Rename it in data.online.")
    sessions = {str(name): _matching(runs, globs, "data.online") for name, globs in named_sessions.items()}
    online = [run for of_session in sessions.values() for run in of_session]
    calibration = _matching(runs, data.calibration, "data.calibration")
    if data.calibration is None:
        calibration = runs[: min(map(runs.index, online), default=0)]
    if data.online is None and not data.split.wanted:
        online = runs[max(map(runs.index, calibration), default=-1) + 1 :]
    if isinstance(data.online, Mapping):
        return {CALIBRATION: calibration, **sessions}
    return _phases(calibration, online, runs)


def _matching(runs: list[MoabbRun], globs: Names | None, key: str) -> list[MoabbRun]:
    """Return the runs that the value of the setting `key` names, in time order. Each glob must match some."""
    has_one_session = len({run.session for run in runs}) == 1
    chosen = []
    for glob in map(str, as_tuple(globs)):
        whole = glob if "/" in glob else f"*/{glob}" if has_one_session else f"{glob}/*"
        matches = [run for run in runs if fnmatch.fnmatchcase(run.name, whole)]
        if not matches:
            raise MibciError(f"{key}={glob} matches no run with cues. As session/run, they are: {_names(runs)}.")
        chosen += matches
    return [run for run in runs if run in chosen]


def _phases(calibration: list[MoabbRun], online: list[MoabbRun], runs: list[MoabbRun]) -> Phases:
    """Name the online sessions as MOABB does, unless the set has only one."""
    has_one_session = len({run.session for run in runs}) == 1
    phases = {CALIBRATION: calibration}
    for run in online:
        phases.setdefault(ONLINE if has_one_session else run.session, []).append(run)
    return phases


def _in_halves(run: MoabbRun) -> Phases:
    """Cut one run into pieces, so that the first half of its trials calibrates, or of each class's if it is sorted."""
    by_class = [list(cues) for _, cues in itertools.groupby(run.cues, lambda cue: cue[1])]
    stretches = by_class if run.is_sorted_by_class else [run.cues]
    if min(map(len, stretches)) < 2:
        return {CALIBRATION: [run]}
    first_cues = [cues[index][0] for cues in stretches for index in (0, len(cues) // 2)]
    cuts = [0.0, *(max(0.0, second - _LEAD_SECONDS) for second in first_cues[1:]), run.raw.times[-1]]
    phases: Phases = {CALIBRATION: [], ONLINE: []}
    for number, (start, stop) in enumerate(itertools.pairwise(cuts)):
        piece = run.raw.copy().crop(start, stop, include_tmax=False)
        # Cropping moves a task that began before the cut to the piece's start, where it is no cue.
        piece.annotations.delete(
            [index for index, onset in enumerate(piece.annotations.onset) if start and onset <= piece.first_time]
        )
        cues = [(second - start, label) for second, label in run.cues if start <= second < stop]
        part = replace(run, run=f"{run.run}-part{number + 1}", raw=piece, cues=cues)
        phases[ONLINE if number % 2 else CALIBRATION].append(part)
    return phases


def _names(runs: list[MoabbRun]) -> str:
    """List runs for a message."""
    return ", ".join(run.name for run in runs) or "none"


def _describe(phases: Phases, unused: list[MoabbRun]) -> list[str]:
    """Return the note that states the split, and a warning if the classes lie in different runs."""
    online = [run for name, runs in phases.items() if name != CALIBRATION for run in runs]
    text = f"As MOABB's session/run, the calibration is {_names(phases[CALIBRATION])}"
    if online:
        text += f", and online is {_names(online)}"
    notes = [f"{text}. Not used: {_names(unused)}." if unused else f"{text}."]
    classes = {run.classes for run in phases[CALIBRATION]}
    if len(classes) > 1 and frozenset().union(*classes) not in classes:
        notes.append("The classes lie in different runs, so a drift between the runs can look like skill.")
    return notes
