"""One block as it runs: each sample is recorded, each hop is judged, decoded and handed to the task."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mibci.live.chain import Chain, Step
from mibci.live.guard import GAP, Expected, Guard
from mibci.live.outputs.base import STALE_SECONDS, Output
from mibci.session.decoders import NamedDecoder
from mibci.session.director import WAITING, Director, Hop
from mibci.session.display import Cause, Display
from mibci.session.electrodes import DEAD, ElectrodeMonitor
from mibci.session.journal import Journal
from mibci.session.plan import RunRecord
from mibci.session.recorder import Recorder
from mibci.session.tasks.base import Task, View
from mibci.sources.base import Amplifier

ABORT = "abort"
_PATIENCE_SECONDS = 8.0  # for a bad signal, where no operator can mend it
_BEHIND_SECONDS = 1.5  # a cue that is drawn later than this no longer belongs to its marker


@dataclass(frozen=True)
class Rig:
    amplifier: Amplifier
    monitor: ElectrodeMonitor
    display: Display
    output: Output
    journal: Journal
    max_missing: float

    def show(self, view: View, cause: Cause | None = None) -> None:
        self.display.show(view, cause)
        self.amplifier.see(view)


class BlockRun:
    """run: its entry in session.json. hold: why the task waits, if it does. fault: what is wrong with the signal."""

    def __init__(
        self, rig: Rig, task: Task[Any], recorder: Recorder, decoder: NamedDecoder | None, run: RunRecord
    ) -> None:
        self.rig = rig
        self.recorder = recorder
        self.decoder = decoder
        self.run = run
        self.director = Director(task)
        self.paused = self.abort_wanted = self._tolerant = False
        self.hold: str | None = None
        self.fault: str | None = None
        self.probabilities: np.ndarray | None = None
        self._judged = self._sound_until = 0
        self._view: View = {}
        hop = task.keys.hop * rig.amplifier.sfreq
        guard, picks = self._make_guard()
        self._chain = Chain(guard, decoder.feed if decoder else None, picks, hop, recorder.write)

    def _make_guard(self) -> tuple[Guard, list[int]]:
        """With its channels. Without a decoder, the electrodes are held to their amplitude just now."""
        if self.decoder is not None:
            return Guard(Expected.of(self.decoder.metadata)), self.decoder.picks
        monitor = self.rig.monitor
        names = [name for name in monitor.names if name not in self.run["bad"]]
        picks = [monitor.picks[monitor.names.index(name)] for name in names]
        muscles = any(self.rig.amplifier.channels[pick].kind == "emg" for pick in picks)
        amplitude = None if muscles or not monitor.amplitude() > 0 else monitor.amplitude()
        window = self.director.task.keys.window
        return Guard(Expected(names, monitor.sfreq, amplitude, window, self.rig.max_missing)), picks

    def take(self, chunk: np.ndarray, arrived: float) -> None:
        """chunk: (all channels, samples). What is left of it when the block ends belongs to the break."""
        if self.rig.amplifier.lost and self._view != WAITING:  # no hop will come to say so
            self._view = WAITING
            self.rig.display.show(WAITING)
            self.rig.output.allow(False)
        for step in self._chain.feed(chunk):
            self._step(step, arrived)
            if self.director.done:
                break

    def _step(self, step: Step, arrived: float) -> None:
        rig, count = self.rig, step.sample
        rig.journal.place = (self.run["name"], count)
        self._note_fault(step)
        if self.decoder is not None and step.reading is not None:
            self.probabilities = step.reading.probabilities
            rig.journal.decision(self.run["name"], count, self.decoder.name, step.reading)
        age = step.backlog / rig.amplifier.sfreq + rig.amplifier.age(arrived)
        if (hold := self._why_hold(age)) and not self.hold:
            rig.journal.note(f"The task waits: {hold}.", warning=not self.paused)
        self.hold, valid = hold, self.fault is None
        if self.abort_wanted:
            self.abort_wanted = False
            self.recorder.mark(ABORT)
            self.director.abort()
        hop = self.director.advance(step.reading, hold is not None, valid)
        if self.director.view != self._view or hop.markers:
            self._view = self.director.view
            rig.show(self._view, Cause(self.run["name"], count, hop.markers, arrived))
        allowed = self.decoder is not None and valid and hold is None and age <= STALE_SECONDS
        rig.output.allow(allowed)
        for command in hop.commands:
            if not (allowed and rig.output.send(command)):
                self.recorder.mark("not_sent")
        self._keep(hop)
        if hop.label is not None and self.decoder is not None:
            self.decoder.learn(hop.label, self.run["number"], count)

    def _note_fault(self, step: Step) -> None:
        count, self.fault = step.sample, step.fault
        self.recorder.span("signal", self.fault is not None, self._judged)
        self._judged = count
        if self.fault is None or (self.fault == GAP and step.backlog > self.rig.amplifier.sfreq):
            self._sound_until, self._tolerant = count, False
        elif not self.rig.display.attended and count - self._sound_until > _PATIENCE_SECONDS * self.rig.amplifier.sfreq:
            self._sound_until = count
            self.go_on()

    def _why_hold(self, age: float) -> str | None:
        if self.paused:
            return "the operator has paused it"
        if not self.rig.display.watched:
            return "the participant's page is closed or hidden"
        if self.rig.display.attended and age > _BEHIND_SECONDS:
            return "this computer is behind the signal"
        return None if self._tolerant else self.fault

    def go_on(self) -> None:
        """In spite of the fault: without its electrodes, unless a decoder needs them."""
        states, bad = self.rig.monitor.states(), self.run["bad"]
        faulty = [name for name, state in states.items() if state in (*DEAD, "noisy") and name not in bad]
        if faulty and len(bad + faulty) < len(states):
            bad += faulty
            self.recorder.mark_bad_channels(bad)
            if self.decoder is None:
                self.rig.journal.note(f"Going on without {', '.join(faulty)}, which training will leave out.", True)
                self._chain.guard, self._chain.picks = self._make_guard()
                return
        if not self._tolerant:
            self.rig.journal.note(f"Going on with {self.fault}. Until it passes, trials count as aborted.", True)
        self._tolerant = True

    def _keep(self, hop: Hop) -> None:
        recorder, run = self.recorder, self.run
        for text in hop.markers:
            recorder.mark(text)
        for trial in hop.trials:
            if trial.outcome == "aborted":
                cue = recorder.count - round((trial.seconds + self.director.task.keys.hop) * self.rig.amplifier.sfreq)
                recorder.mark_bad("aborted", max(0, cue), recorder.count)
            self.rig.journal.trial(run["name"], run["phase"], run["feedback"], *trial)

    def close(self) -> None:
        """However the block ended."""
        self.rig.output.allow(False)
        try:
            if not self.director.done:
                self.director.abort()
                self._keep(self.director.collect())
        finally:
            self.rig.journal.place = ("", None)
            self.recorder.close()
        if self.decoder is not None:
            self.decoder.end_block(self.run["number"])
