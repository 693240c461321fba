"""`source=recorded`: a participant made of a real person's recorded trials and pauses."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mibci.core.errors import MibciError
from mibci.core.settings.data import Data, Simulation
from mibci.core.settings.declare import parse
from mibci.core.settings.session import RecordedSource
from mibci.data.loading.montage import Montage
from mibci.data.loading.units import UnitLedger
from mibci.data.movements import movement_of
from mibci.data.sources.base import CALIBRATION, open_source
from mibci.data.trials import REST, TrialRules, find_cues, task_ends
from mibci.decoding.quality import bridged
from mibci.io.meaning.cues import choose_cues
from mibci.sources.base import Channel
from mibci.sources.participant import Participant

NOTICE = (
    "The participant is a recording: one real person's trials and pauses, in a new order. It cannot react to feedback."
)
_SHORTEST_PAUSE_SECONDS = 0.5


@dataclass
class _Stretch:
    """signal: (channels, samples) in volts. played: how many of them have been. pause: the one after a trial."""

    signal: np.ndarray
    pause: "_Stretch | None" = None
    played: int = 0

    @property
    def left(self) -> int:
        return self.signal.shape[1] - self.played


@dataclass
class _Phase:
    """The calibration files, or the online ones."""

    name: str
    trials: dict[str, deque[_Stretch]] = field(default_factory=dict)
    pauses: list[_Stretch] = field(default_factory=list)


class RecordedParticipant(Participant):
    """Each call for a class gets one trial, from its cue on, and then the pause that followed it."""

    description = "a real person's recordings, played again"
    notice = NOTICE
    label = "Recorded participant"

    def __init__(self, keys: RecordedSource, intent: Callable[[Any], str | None]) -> None:
        self._phases = {False: _Phase("calibration"), True: _Phase("online")}
        super().__init__(self._read(parse(Data, keys.data, "data.")), keys.speed, intent)
        self.imagines = [name for name in self._phases[False].trials if self._phases[True].trials.get(name)]
        self._last: np.ndarray | None = None
        self.start_block(0, online=False)

    def _read(self, data: Data) -> float:
        """Fills the phases and the channels, and returns the rate."""
        source, rules, notes = open_source(data, Simulation()), TrialRules.of(data), list[str]()
        person, *others = source.chosen_subjects()
        montage, units, rates = Montage(data.channels, notes), UnitLedger(data.unit, notes), set()
        recordings = [(run.session != CALIBRATION, run.open()) for run in source.runs(person)]
        for online, recording in recordings:
            if recording.epoched:
                raise MibciError(
                    f"{recording.name} holds epochs, which have no pauses. source=recorded plays those too."
                )
            units.settle(recording, montage.pick(recording, not online), not online)
            rates.add(recording.sfreq)
        units.check()
        if len(rates) > 1 or len({online for online, _ in recordings}) < 2:
            raise MibciError("source=recorded needs calibration and online files, all at one rate.")
        names = [movement_of(name, data.movements) or name for name in rules.classes]
        for online, recording in recordings:
            choose_cues(recording, rules.labels, rules.other_markers)
            cues, picks = find_cues(recording, rules), montage.pick(recording, False)
            tasks = [
                (cue.sample, stop, names[cue.label])
                for cue, stop in zip(cues, task_ends(recording, cues, rules), strict=True)
            ]
            signal = np.concatenate([piece[0, picks] for _, piece in recording.pieces()], 1)
            _cut(self._phases[online], signal, [task for task in tasks if task[2] != REST], recording.sfreq)
        if not all(phase.pauses for phase in self._phases.values()):
            raise MibciError("The recordings have no pauses between their trials. Check data.rest_after.")
        self.channels = [
            Channel(name, data.channels if data.channels in ("emg", "eog") else "eeg") for name in montage.names
        ]
        self.news = [f"The recordings hold several people. This is {person}; data.subjects chooses."] * bool(others)
        return rates.pop()

    def start_block(self, number: int, online: bool) -> None:
        super().start_block(number, online)
        self._phase = self._phases[online]
        self._stretch: _Stretch | None = None
        self._in_trial = False
        self._shift: np.ndarray | None = None

    def turn_to(self, wanted: str | None) -> None:
        if wanted is None or wanted == REST:
            self._stretch = self._stretch.pause if self._stretch and self._in_trial else self._stretch
            self._in_trial = False
        else:
            if not (trials := self._phase.trials.get(wanted)):
                raise MibciError(f"The {self._phase.name} files have no trial of {wanted}.")
            if trials[0].played:
                self.tell_once(f"The {self._phase.name} trials of {wanted} are used up, and are now played again.")
            self._stretch = trials[0]
            self._stretch.played = 0
            self._in_trial = True
            trials.rotate(-1)
        self._shift = None

    def generate(self, n: int) -> np.ndarray:
        if not self.working:  # a break is not recorded, so it uses nothing up
            signal = max(self._phase.pauses, key=lambda pause: pause.signal.shape[1]).signal
            places = np.abs(
                (self.count + np.arange(n) + signal.shape[1] - 1) % (2 * signal.shape[1] - 2) - signal.shape[1] + 1
            )
            return signal[:, places]
        pieces = []
        while n:
            stretch = self._next_stretch()
            piece = stretch.signal[:, stretch.played : stretch.played + n]
            stretch.played += piece.shape[1]
            n -= piece.shape[1]
            pieces.append(self._joined(piece))
        return np.hstack(pieces)

    def _next_stretch(self) -> _Stretch:
        if self._stretch is not None and self._stretch.left:
            return self._stretch
        follower = self._stretch.pause if self._stretch is not None and self._in_trial else None
        if follower is None or not follower.left:
            if not any(pause.left for pause in self._phase.pauses):
                self.tell_once(f"The {self._phase.name} pauses are used up, and are now played again.")
                for pause in self._phase.pauses:
                    pause.played = 0
            # Those that have begun come first, so that the others keep their place after their trials.
            follower = max(
                (pause for pause in self._phase.pauses[::-1] if pause.left), key=lambda pause: pause.played > 0
            )
        self._stretch = follower
        self._in_trial = False
        self._shift = None
        return follower

    def _joined(self, piece: np.ndarray) -> np.ndarray:
        """A stretch goes on from the last one's level, as a step would ring in the filters."""
        known = np.nan_to_num(bridged(piece, 0))
        if self._shift is None:
            self._shift = np.zeros((len(piece), 1)) if self._last is None else self._last - known[:, :1]
        if np.isfinite(piece).any(1).all():
            self._last = known[:, -1:] + self._shift
        return np.asarray(piece + self._shift)


def _cut(phase: _Phase, signal: np.ndarray, tasks: list[tuple[int, int, str]], sfreq: float) -> None:
    """tasks: (onset, stop, class) in time order. All between them is a pause, a trial of rest included."""
    moving = np.flatnonzero(np.diff(signal).any(0))  # a recorder may pad its file at either end
    first, last = (moving[0] + 1, moving[-1]) if len(moving) else (0, 0)
    starts, stops = [first, *(stop for _, stop, _ in tasks)], [*(onset for onset, _, _ in tasks), last]
    pauses = [_Stretch(signal[:, start:stop]) for start, stop in zip(starts, stops, strict=True)]
    phase.pauses += [pause for pause in pauses if pause.left >= _SHORTEST_PAUSE_SECONDS * sfreq]
    for (onset, stop, name), pause in zip(tasks, pauses[1:], strict=True):
        if 0 <= onset < stop <= signal.shape[1]:
            phase.trials.setdefault(name, deque()).append(_Stretch(signal[:, onset:stop], pause))
