"""`source=recorded`: a participant made of a real person's recorded trials and pauses.

The recordings are cut into trials and the pauses between them. When the task calls for a class, the next unused trial
of that class is played from its cue on, and then the pause that followed it. Other pauses fill the remaining time.
Online blocks play from the online files and all others from the calibration files, so training sees no online trial.
"""

from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mibci.core.errors import MibciError
from mibci.core.movements import REST, movement_of
from mibci.core.settings.data import Data, Simulation
from mibci.core.settings.declare import parse
from mibci.core.settings.session import RecordedSource
from mibci.data.loading.montage import Montage
from mibci.data.loading.units import UnitLedger
from mibci.data.sources.base import CALIBRATION, open_source
from mibci.data.trials import TrialRules, find_cues, task_ends
from mibci.decoding.quality import fill_lost_samples
from mibci.io.meaning.cues import choose_cues
from mibci.sources.base import Channel
from mibci.sources.participant import Participant
from mibci.sources.view import Intent

NOTICE = (
    "The participant is a recording: one real person's trials and pauses, in a new order. It cannot react to feedback."
)
_SHORTEST_PAUSE_SECONDS = 0.5  # a shorter pause is played only right after its own trial


class _TrialSpan(NamedTuple):
    """Where a trial lies in its recording, in samples, and the name of its class."""

    onset: int
    stop: int
    name: str


@dataclass
class _Stretch:
    """A recorded trial or pause.

    signal: (channels, samples) in volts.
    pause: for a trial, the pause that followed it.
    played: how many of the samples have been played.
    """

    signal: np.ndarray
    pause: "_Stretch | None" = None
    played: int = 0

    @property
    def remaining(self) -> int:
        """Return how many samples have not been played yet."""
        return self.signal.shape[1] - self.played


@dataclass
class _Phase:
    """The trials and pauses of the calibration files, or of the online files.

    trials: for each class, with the trial to play next in front.
    """

    name: str
    files: list[str] = field(default_factory=list)  # as `person/file`
    trials: dict[str, deque[_Stretch]] = field(default_factory=dict)
    pauses: list[_Stretch] = field(default_factory=list)

    def add(self, signal: np.ndarray, spans: list[_TrialSpan], sfreq: float) -> None:
        """Cut one recording (channels, samples) into trials and pauses.

        spans: the trials of movements, in time order. All between them is a pause, a trial of rest included.
        """
        changing = np.flatnonzero(np.diff(signal).any(0))  # a recorder may pad its file at either end
        first = changing[0] + 1 if len(changing) else 0
        last = changing[-1] if len(changing) else 0
        starts = [first, *(span.stop for span in spans)]
        stops = [*(span.onset for span in spans), last]
        pauses = [_Stretch(signal[:, start:stop]) for start, stop in zip(starts, stops, strict=True)]
        self.pauses += [pause for pause in pauses if pause.remaining >= _SHORTEST_PAUSE_SECONDS * sfreq]
        for span, pause in zip(spans, pauses[1:], strict=True):
            if 0 <= span.onset < span.stop <= signal.shape[1]:
                trial = _Stretch(signal[:, span.onset : span.stop], pause)
                self.trials.setdefault(span.name, deque()).append(trial)


class RecordedParticipant(Participant):
    """A participant who answers each call for a class with a recorded trial of that class."""

    description = "a real person's recordings, played again"
    notice = NOTICE
    label = "Recorded participant"

    def __init__(self, keys: RecordedSource, intent: Intent) -> None:
        self._phases = {False: _Phase("calibration"), True: _Phase("online")}  # by whether it is online
        sfreq = self._read(parse(Data, keys.data, "data."))
        super().__init__(sfreq, keys.speed, intent)
        self.imagines = [name for name in self._phases[False].trials if self._phases[True].trials.get(name)]
        self._last_sample: np.ndarray | None = None
        self.start_block(0, online=False)

    def _read(self, data: Data) -> float:
        """Read the first chosen person's files into the two phases, set `channels`, and return the rate in Hz."""
        source = open_source(data, Simulation())
        rules = TrialRules.of(data)
        person, *others = source.chosen_subjects()
        montage = Montage(data.channels, [])
        units = UnitLedger(data.unit, [])
        rates = set()
        recordings = [(run.session != CALIBRATION, run.open()) for run in source.runs(person)]
        for online, recording in recordings:
            if recording.epoched:
                raise MibciError(
                    f"{recording.name} holds epochs. source=recorded needs continuous recordings, "
                    "because it also plays the pauses between trials."
                )
            units.settle(recording, montage.pick(recording, not online), not online)
            rates.add(recording.sfreq)
        units.check()
        if len(rates) > 1 or len({online for online, _ in recordings}) < 2:
            raise MibciError("source=recorded needs calibration and online files, all at one rate.")
        names = [movement_of(name, data.movements) or name for name in rules.classes]
        for online, recording in recordings:
            choose_cues(recording, rules.labels, rules.other_markers)
            cues = find_cues(recording, rules)
            picks = montage.pick(recording, False)
            stops = task_ends(recording, cues, rules)
            spans = [_TrialSpan(cue.sample, stop, names[cue.label]) for cue, stop in zip(cues, stops, strict=True)]
            movements = [span for span in spans if span.name != REST]
            signal = np.concatenate([piece[0, picks] for _, piece in recording.pieces()], 1)
            self._phases[online].files.append(f"{person}/{recording.name}")
            self._phases[online].add(signal, movements, recording.sfreq)
        if not all(phase.pauses for phase in self._phases.values()):
            raise MibciError("The recordings have no pauses between their trials. Check data.rest_after.")
        kind = data.channels if data.channels in ("emg", "eog") else "eeg"
        self.channels = [Channel(name, kind) for name in montage.names]
        if others:
            self.warn_once(f"The recordings hold several people. This is {person}; data.subjects chooses.")
        return rates.pop()

    def start_block(self, number: int, online: bool) -> None:
        """Start a run, which plays from the online files or from the calibration files."""
        super().start_block(number, online)
        self._phase = self._phases[online]
        self.recordings = self._phase.files
        self._stretch: _Stretch | None = None  # that is being played
        self._in_trial = False
        self._offset: np.ndarray | None = None  # (channels, 1) that is added to this stretch; None until it starts

    def imagine(self, wanted: str | None) -> None:
        """Start the next trial of this class, or for rest skip to the current trial's pause."""
        if wanted is None or wanted == REST:
            if self._stretch and self._in_trial:
                self._stretch = self._stretch.pause
            self._in_trial = False
        else:
            trials = self._phase.trials.get(wanted)
            if not trials:
                raise MibciError(f"The {self._phase.name} files have no trial of {wanted}.")
            if trials[0].played:
                self.warn_once(f"The {self._phase.name} trials of {wanted} are used up, and are now played again.")
            self._stretch = trials[0]
            self._stretch.played = 0
            self._in_trial = True
            trials.rotate(-1)
        self._offset = None

    def generate(self, n: int) -> np.ndarray:
        """Return the next `n` samples as (channels, n), in volts."""
        if not self.in_block:  # a break is not recorded, so it uses nothing up
            return self._generate_break(n)
        pieces = []
        while n:
            stretch = self._next_stretch()
            piece = stretch.signal[:, stretch.played : stretch.played + n]
            stretch.played += piece.shape[1]
            n -= piece.shape[1]
            pieces.append(self._without_step(piece))
        return np.hstack(pieces)

    def _generate_break(self, n: int) -> np.ndarray:
        """Return the next (channels, n) of the longest pause, which is played forwards and backwards in turn."""
        signal = max(self._phase.pauses, key=lambda pause: pause.signal.shape[1]).signal
        last = signal.shape[1] - 1
        indices = np.abs((self.count + np.arange(n) + last) % (2 * last) - last)  # 0, 1, ..., last, ..., 1, 0, 1, ...
        return signal[:, indices]

    def _next_stretch(self) -> _Stretch:
        """Return the stretch to play from: the current one, then its own pause if it is a trial, then any pause."""
        if self._stretch is not None and self._stretch.remaining:
            return self._stretch
        pause = self._stretch.pause if self._stretch is not None and self._in_trial else None
        if pause is None or not pause.remaining:
            pause = self._spare_pause()
        self._stretch = pause
        self._in_trial = False
        self._offset = None
        return pause

    def _spare_pause(self) -> _Stretch:
        """Return a pause with unplayed samples. Once there is none, all pauses start again."""
        pauses = self._phase.pauses
        if not any(pause.remaining for pause in pauses):
            self.warn_once(f"The {self._phase.name} pauses are used up, and are now played again.")
            for pause in pauses:
                pause.played = 0
        # Pauses that have begun come first, and then the last ones, so that the others can still follow their trials.
        unfinished = [pause for pause in reversed(pauses) if pause.remaining]
        return max(unfinished, key=lambda pause: pause.played > 0)

    def _without_step(self, piece: np.ndarray) -> np.ndarray:
        """Return a piece (channels, n), offset so that its stretch starts where the last stretch ended.

        A step between two stretches would ring in the filters.
        """
        filled = np.nan_to_num(fill_lost_samples(piece, 0))
        if self._offset is None:
            self._offset = np.zeros((len(piece), 1)) if self._last_sample is None else self._last_sample - filled[:, :1]
        if np.isfinite(piece).any(1).all():
            self._last_sample = filled[:, -1:] + self._offset
        return np.asarray(piece + self._offset)
