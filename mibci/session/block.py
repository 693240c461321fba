"""One block as it runs: each sample is recorded, and each hop is checked, decoded and handed to the task."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mibci.core.channels import has_channel
from mibci.decoding.chain import Chain, GuardAlone, Read, Step
from mibci.decoding.guard import GAP, Expected
from mibci.live.outputs.base import STALE_SECONDS, Output
from mibci.session.decoders import NamedDecoder
from mibci.session.director import WAITING, Director, Hop
from mibci.session.display import Cause, Display
from mibci.session.electrodes import DEAD, ElectrodeMonitor
from mibci.session.journal import Journal
from mibci.session.plan import RunRecord
from mibci.session.recorder import Recorder
from mibci.session.tasks.base import Task
from mibci.sources.base import Amplifier
from mibci.sources.view import View

SIGNAL_LOST = "the signal is lost"
ABORT = "abort"  # the marker for the operator's abort of a trial
_UNATTENDED_WAIT_SECONDS = 8.0  # of a bad signal, after which a session without an operator goes on anyway
_BEHIND_SECONDS = 1.5  # a cue that is drawn later than this no longer belongs to its marker


@dataclass(frozen=True)
class Rig:
    """The parts that serve a session from its start to its end.

    max_missing: `preprocess.max_missing`, the limit on a window's lost samples while there is no decoder to state one.
    """

    amplifier: Amplifier
    monitor: ElectrodeMonitor
    display: Display
    output: Output
    journal: Journal
    max_missing: float

    def show(self, view: View, cause: Cause | None = None) -> None:
        """Put a view on the screen, and show it to a simulated participant too."""
        self.display.show(view, cause)
        self.amplifier.see(view)


class BlockRun:
    """One run of a block. Give it each chunk with `take` until its director is done, and then call `close`.

    decoder: None unless the block has real feedback.
    run: the run's entry in session.json.
    """

    def __init__(
        self, rig: Rig, task: Task[Any], recorder: Recorder, decoder: NamedDecoder | None, run: RunRecord
    ) -> None:
        self.rig = rig
        self.recorder = recorder
        self.decoder = decoder
        self.run = run
        self.director = Director(task)
        task.send = self._send
        self.paused = False  # set by the operator
        self.abort_wanted = False  # set by the operator, and obeyed at the next hop
        self.hold: str | None = None  # why the task waits, if it does
        self.fault: str | None = None  # what is wrong with the signal, if anything
        self.probabilities: np.ndarray | None = None  # the decoder's latest
        self._ignoring_fault = False  # the task goes on in spite of the fault
        self._catching_up = False  # on the samples that came when a lost signal returned
        self._may_send = False
        self._last_hop = 0  # as a sample count
        self._fault_start = 0  # the sample count from which the current fault's length is measured
        self._shown: View | None = None
        hop_samples = task.keys.hop * rig.amplifier.sfreq
        self._chain = Chain(*self._reader(), hop_samples, recorder.write)

    @property
    def held_by_fault(self) -> bool:
        """Return whether the task waits because of the signal, and for no other reason."""
        return self.fault is not None and self.hold == self.fault

    @property
    def aborts_trials(self) -> bool:
        """Return whether the task goes on in spite of a fault, so that each of its trials is aborted."""
        return self.fault is not None and self._ignoring_fault

    @property
    def blames_electrodes(self) -> bool:
        """Return whether the decoder's guard names electrodes, so that a decoder without them could go on."""
        return self.decoder is not None and 0 < len(self.decoder.blamed_channels()) < len(self.decoder.picks)

    def faulty_electrodes(self) -> list[str]:
        """Return the electrodes that are to blame for the fault. If all are, the fault is not theirs, and none is."""
        if self.fault is None:
            return []
        states = self.rig.monitor.states()
        blamed = [] if self.decoder is None else self.decoder.blamed_channels()
        faulty = [name for name, state in states.items() if state in (*DEAD, "noisy") or has_channel(name, blamed)]
        return faulty if len({*faulty, *self.run["bad"]}) < len(states) else []

    def mark_bad(self, electrodes: list[str]) -> list[str]:
        """Record that these electrodes did not work in this run, and return those of which that is news."""
        bad = self.run["bad"]
        news = [name for name in electrodes if name not in bad]
        bad.extend(news)
        self.recorder.mark_bad_channels(bad)
        return news

    def _reader(self) -> tuple[Read, list[int]]:
        """Return what reads the signal, and the indices of the channels that it takes.

        That is the decoder, or without one a guard that expects the amplitude of this moment.
        """
        if self.decoder is not None:
            return self.decoder.feed, self.decoder.picks
        monitor = self.rig.monitor
        names = [name for name in monitor.names if name not in self.run["bad"]]
        picks = [monitor.picks[monitor.names.index(name)] for name in names]
        has_emg = any(self.rig.amplifier.channels[pick].kind == "emg" for pick in picks)
        measured = monitor.amplitude()
        amplitude = measured if measured > 0 and not has_emg else None
        window = self.director.task.keys.window
        return GuardAlone(Expected(names, monitor.sfreq, amplitude, window, self.rig.max_missing)).read, picks

    def take(self, chunk: np.ndarray, arrived: float, attend: Callable[[], bool]) -> None:
        """Record a chunk, and play each hop in it. What is left of the chunk when the block ends is dropped.

        chunk: (all channels, samples).
        arrived: when its last sample arrived, on `time.perf_counter`.
        attend: serves the operator between the hops of a long backlog, and returns False to end the run.
        """
        amplifier = self.rig.amplifier
        if amplifier.lost or np.isnan(chunk).all(0).any():
            self._catching_up = True
        for step in self._chain.feed(chunk):
            self._play_hop(step, arrived)
            if self.director.done or (step.backlog > amplifier.sfreq and not attend()):
                break
        if amplifier.lost:  # no hop will come to change the screen
            self.hold = SIGNAL_LOST
            self.rig.output.allow(False)
            if self._shown != WAITING:
                self._shown = WAITING
                self.rig.display.show(WAITING)

    def _play_hop(self, step: Step, arrived: float) -> None:
        """Hand one hop's reading to the task, and pass what it does on to the screen, the output and the files."""
        rig = self.rig
        name = self.run["name"]
        rig.journal.position = (name, step.sample)
        self._track_fault(step)
        if self.decoder is not None:
            self.probabilities = step.reading.probabilities
            rig.journal.decision(name, step.sample, self.decoder.name, step.reading)
        age = step.backlog / rig.amplifier.sfreq + rig.amplifier.age(arrived)
        self._update_hold(age)
        self._allow_commands(age)
        if self.abort_wanted:
            self.abort_wanted = False
            self.recorder.mark(ABORT)
            self.director.abort()
        reading = None if self.decoder is None else step.reading
        hop = self.director.advance(reading, held=self.hold is not None, valid=self.fault is None)
        if self.director.view != self._shown or hop.markers:
            self._shown = self.director.view
            rig.show(self._shown, Cause(name, step.sample, hop.markers, arrived))
        self._record(hop)
        if hop.label is not None and self.decoder is not None:
            self.decoder.learn(hop.label, self.run["number"], step.sample)

    def _track_fault(self, step: Step) -> None:
        """Mark a bad signal in the recording. Without an operator, go on anyway once it has lasted long."""
        sfreq = self.rig.amplifier.sfreq
        self.fault = step.fault
        self.recorder.update_bad_span("signal", self.fault is not None, self._last_hop)
        self._last_hop = step.sample
        # The NaN of a long dropout arrive all at once, when the signal is already back.
        past_gap = self.fault == GAP and step.backlog > sfreq
        if self.fault is None or past_gap:
            self._fault_start = step.sample
            self._ignoring_fault = False
        elif not self.rig.display.attended and step.sample - self._fault_start > _UNATTENDED_WAIT_SECONDS * sfreq:
            self._fault_start = step.sample
            self.go_on()

    def _update_hold(self, age: float) -> None:
        """Set `hold`, and tell the operator when the task starts to wait. `age` is the hop's, in seconds."""
        hold = self._reason_to_hold(age)
        if hold and not self.hold:
            self.rig.journal.note(f"The task waits: {hold}.", warning=not self.paused)
        self.hold = hold

    def _reason_to_hold(self, age: float) -> str | None:
        """Return why the task must wait, or None if it may go on."""
        if self.paused:
            return "the operator has paused it"
        if not self.rig.display.watched:
            return "the participant's page is closed or hidden"
        if self.rig.display.attended and age > _BEHIND_SECONDS:
            return "the signal was lost" if self._catching_up else "this computer is behind the signal"
        self._catching_up = False
        return None if self._ignoring_fault else self.fault

    def _allow_commands(self, age: float) -> None:
        """Let this hop's commands out if they come from a decoder on a valid, fresh signal. `age` is in seconds."""
        self._may_send = self.decoder is not None and self.fault is None and self.hold is None and age <= STALE_SECONDS
        self.rig.output.allow(self._may_send)
        if self.probabilities is not None:
            self.rig.output.stream(self.probabilities, self._may_send)

    def _send(self, command: str) -> bool:
        """Send one of the task's commands, and return whether it went out."""
        return self._may_send and self.rig.output.send(command)

    def go_on(self) -> None:
        """Go on in spite of the fault, and mark the faulty electrodes as bad.

        Without a decoder, the guard then leaves those electrodes out. Otherwise, or if no electrode is to blame, the
        task no longer waits, but its trials count as aborted until the fault passes.
        """
        news = self.mark_bad(self.faulty_electrodes())
        if news and self.decoder is None:
            self.rig.journal.note(f"Going on without {', '.join(news)}.", warning=True)
            self._chain.read, self._chain.picks = self._reader()
            return
        if not self._ignoring_fault:
            text = f"Going on with {self.fault}. Until it passes, trials count as aborted."
            self.rig.journal.note(text, warning=True)
        self._ignoring_fault = True

    def _record(self, hop: Hop) -> None:
        """Write a hop's markers and finished trials. An aborted trial is marked as bad from a hop before its cue."""
        recorder = self.recorder
        for text in hop.markers:
            recorder.mark(text)
            self.rig.journal.marker(self.run, recorder.count, text)
        for trial in hop.trials:
            if trial.outcome == "aborted":
                n_samples = round((trial.seconds + self.director.task.keys.hop) * self.rig.amplifier.sfreq)
                recorder.mark_bad("aborted", max(0, recorder.count - n_samples), recorder.count)
            self.rig.journal.trial(self.run, trial)

    def close(self) -> None:
        """End the run, whether or not its block is done: abort any trial, close the files and save the adaptation."""
        self._may_send = False
        self.rig.output.allow(False)
        try:
            if not self.director.done:
                self.director.abort()
                self._record(self.director.collect())
        finally:
            self.rig.journal.position = ("", None)
            self.recorder.close()
        if self.decoder is not None:
            self.decoder.end_block(self.run["number"])
