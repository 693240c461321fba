"""A session from its signal check to its last block.

Breaks and blocks take turns. In a break, a decoder is trained if one is due, and the operator may change the plan. The
signal is read throughout, in this one thread, and the operator's acts are obeyed between two chunks.
"""

import time

import numpy as np

from mibci.core.errors import MibciError
from mibci.session.block import BlockRun, Rig
from mibci.session.decoder_manager import DecoderManager
from mibci.session.design import Design
from mibci.session.display import Act
from mibci.session.electrodes import describe_states
from mibci.session.folder import SessionFolder
from mibci.session.messages import SessionState
from mibci.session.plan import Progress, RunRecord, block_fields
from mibci.session.recorder import Recorder, TaskSidecar
from mibci.session.status import Panel, Situation, describe_block, describe_outcomes
from mibci.session.tasks.base import Block, Phase
from mibci.session.training import Trainer

_CHECK_SECONDS = 20  # of nothing but NaN, after which the signal check gives up


class Session:
    """Runs the blocks of a plan in order, with the breaks and trainings between them.

    seed: with the numbers of the session and the run, decides a task's random draws.
    mains: the mains frequency in Hz for the sidecars, if it is known.
    """

    def __init__(
        self,
        design: Design,
        progress: Progress,
        folder: SessionFolder,
        rig: Rig,
        trainer: Trainer,
        seed: int,
        mains: int | None,
    ) -> None:
        self.design = design
        self.progress = progress
        self.folder = folder
        self.rig = rig
        self.journal = rig.journal
        self.seed = seed
        self.mains = mains
        self.state: SessionState = "check"
        self.running: BlockRun | None = None
        self.panel = Panel(design, progress, rig)
        self.decoders = DecoderManager(design, progress, folder, rig, trainer)
        self._stop_wanted = False
        self._start_wanted = False
        self._end_block_wanted = False
        self._problems: dict[str, str | None] = {}  # what was last wrong with each part

    def run(self) -> None:
        """Run the session until its plan is done or it is stopped."""
        try:
            self._check_signal()
            while self._take_break():
                self._run_block()
        finally:
            self.state = "over"

    def stop(self) -> None:
        """Ask the session to end after the current chunk. A signal handler may call this."""
        self._stop_wanted = True

    def refresh(self, closing: list[str] | None = None) -> None:
        """Update the operator's page. `closing` holds the last messages, once the session is over."""
        self.panel.refresh(Situation(self.state, self._allowed_acts(), self.running, self.decoders.failure), closing)

    def save(self) -> None:
        """Write session.json."""
        self.folder.save_manifest(self.progress.to_json())

    def _poll(self) -> np.ndarray:
        """Return the next chunk (channels, n), after obeying the operator and reporting any new problem."""
        rig = self.rig
        chunk = rig.amplifier.pull()
        if chunk.shape[1]:
            rig.monitor.take(chunk)
            rig.display.trace(chunk[rig.monitor.picks])
        for act in rig.display.acts():
            if act.name in self._allowed_acts():
                self.journal.act(act)
                self._obey(act)
        self._report_change("signal", "The signal is lost." if rig.amplifier.lost else None, "The signal is back.")
        self._report_change("output", rig.output.problem, "The output works again.")
        self._report_change("manifest", self.folder.retry_manifest(), "session.json is up to date again.")
        for text in rig.amplifier.take_warnings():
            self.journal.note(text, warning=True)
        self.journal.frames(rig.display.frames())
        return chunk

    def _report_change(self, part: str, problem: str | None, all_clear: str) -> None:
        """Tell the operator of a part's problem when it appears, and give the `all_clear` when it has gone."""
        if problem != self._problems.get(part):
            self._problems[part] = problem
            self.journal.note(problem or all_clear, warning=problem is not None)

    # Before and between blocks.

    def _check_signal(self) -> None:
        """Read the first seconds of signal, refuse an implausible amplitude, and name the poor electrodes."""
        monitor = self.rig.monitor
        self._show_break()
        received = 0
        while not self._stop_wanted and not monitor.states():
            received += self._poll().shape[1]
            if received > _CHECK_SECONDS * monitor.sfreq:
                raise MibciError("The source sends NaN in place of a signal. Check the amplifier and its program.")
            self.refresh()
        if self._stop_wanted:
            return
        decoder = self.decoders.current
        monitor.check_amplitude(decoder.metadata["amplitude"] if decoder else None)
        if poor := describe_states(monitor.states()):
            self.journal.note(f"Signal check: {poor}.", warning=True)
        else:
            self.journal.note(f"Signal check: all {len(monitor.names)} electrodes look good.")

    def _take_break(self) -> bool:
        """Wait for the next block's start, and train meanwhile if that is due. Return False if the session is over."""
        decoders = self.decoders
        attended = self.rig.display.attended
        self._start_wanted = False
        while not self._stop_wanted:
            if not decoders.is_training and decoders.failure is None and decoders.needs_training():
                self._start_training("calibration")
            if decoders.collect_training():
                self.state = "break"
            if not decoders.is_training and self.progress.slot is None:
                return False
            if decoders.failure and not attended:
                raise MibciError(f"Training failed: {decoders.failure}")
            if "start" in self._allowed_acts() and (self._start_wanted or not attended):
                return True
            self._poll()
            self.refresh()
        return False

    def _start_training(self, *phases: Phase) -> None:
        """Start training on the runs of these phases."""
        if self.decoders.start_training(*phases):
            self.state = "training"

    def _show_break(self) -> None:
        """Show the break's screen, with the next block's instruction and nothing of its phase or feedback."""
        progress = self.progress
        instruction = None
        if progress.slot is not None:
            for_part = f"instruction_{progress.plan[progress.slot]['part']}"
            instruction = for_part if for_part in self.design.keys.texts else "instruction"
        self.rig.show({"scene": "break", "text": "break" if progress.runs else "welcome", "instruction": instruction})

    # The operator's acts.

    def _allowed_acts(self) -> list[str]:
        """Return the names of the acts that the operator can do just now."""
        if self.running is not None:
            return _acts_in_block(self.running)
        if self.state == "over":
            return []
        acts = ["stop", "threshold"]
        slot = self.progress.slot
        failure = self.decoders.failure
        if self.decoders.is_training or not self.rig.monitor.full or slot is None:
            return acts
        acts.append("skip")
        if not self.decoders.needs_training() and not self.rig.amplifier.lost:
            acts.append("start")
        if self.progress.plan[slot]["phase"] == "online" or failure:
            acts.append("one_more")
            if failure or self.progress.cued_runs("calibration", "online"):
                acts.append("retrain")
        return acts

    def _obey(self, act: Act) -> None:
        """Carry out one of the operator's allowed acts."""
        progress = self.progress
        running = self.running
        lowest, highest = self.panel.threshold_limits
        match act.name:
            case "start":
                self._start_wanted = True
            case "stop":
                self.stop()
            case "end_block":
                self._end_block_wanted = True
            case "pause" | "resume" if running:
                running.paused = act.name == "pause"
            case "abort" if running:
                running.abort_wanted = True
            case "go_on" if running:
                running.go_on()
            case "retrain":
                self._start_training("calibration", "online")
            case "threshold" if act.value is not None and lowest <= act.value <= highest:
                progress.threshold = act.value
            case "skip" if progress.slot is not None:
                progress.plan[progress.slot]["state"] = "skipped"
                self.decoders.failure = None
            case "one_more":
                progress.add_block(self.design.block_to_train_on(self.decoders.current is not None))
                self.decoders.failure = None
        if running is None:
            self._show_break()
        self.save()

    # A block.

    def _run_block(self) -> None:
        """Play and record what is left of the plan's next block, until it is done or the operator ends it."""
        amplifier = self.rig.amplifier
        slot = self.progress.slot
        assert slot is not None
        block = self.progress.remaining_block(slot)
        number = self.folder.next_run_number()
        self.folder.describe_dataset(self.progress.simulated)
        amplifier.start_block(number, block.phase == "online")
        chunk = self._first_chunk()
        if chunk is None:
            return
        running = self._open_run(block, slot, number)
        try:
            self.save()
            while not (running.director.done or self._stop_wanted or self._end_block_wanted):
                running.take(chunk, time.perf_counter() - amplifier.lag)
                self.refresh()
                if not running.director.done:
                    chunk = self._poll()
        finally:
            self._close_run(running)
        self._summarise(running, block)
        self.decoders.warn_of_swapped_sides(running.run)

    def _first_chunk(self) -> np.ndarray | None:
        """Wait for a chunk that starts with a real sample, or return None if the session is stopped meanwhile.

        The run's files are made only afterwards, so that no crash leaves them empty, and no filter starts from NaN.
        """
        while True:
            chunk = self.rig.amplifier.pull()
            if chunk.shape[1] and not np.isnan(chunk[:, 0]).all():
                return chunk
            if self._stop_wanted:
                return None

    def _open_run(self, block: Block, slot: int, number: int) -> BlockRun:
        """Start a run of the block at index `slot` of the plan: its record, its task and its files."""
        stem = self.folder.run_stem(self.progress.task, number)
        run: RunRecord = {
            "name": f"{stem.name}_eeg.vhdr",
            "number": number,
            "slot": slot,
            **block_fields(block),
            "seed": [self.seed, self.folder.number, number],
            "threshold": self.progress.threshold,
            "bad": self.rig.monitor.dead_electrodes(),
            "played": 0,
        }
        self.journal.note(f"Run {number}: {describe_block(block)}.")
        task = self.design.start(block, run["seed"], run["threshold"])
        decoder = self.decoders.current
        if self.design.self_paced and decoder is not None:
            decoder.set_budget(run["threshold"])
        recorder = Recorder(stem, self.rig.amplifier, self._sidecar(block), run["bad"])
        self.running = BlockRun(self.rig, task, recorder, decoder if block.feedback == "real" else None, run)
        self.progress.runs.append(run)
        self.state = "running"
        self.decoders.failure = None
        self._end_block_wanted = False
        return self.running

    def _close_run(self, running: BlockRun) -> None:
        """End a run, and save the progress even if closing the run's files fails."""
        self.running = None
        self.state = "break"
        try:
            running.close()
        finally:
            outcomes = self.journal.outcomes[running.run["name"]]
            self.progress.end_run(running.run, outcomes, self.design, complete=running.director.done)
            decoder = self.decoders.current
            self.progress.decoder = decoder.name if decoder else None  # an adapted decoder has a new file
            self._show_break()
            self.save()

    def _summarise(self, running: BlockRun, block: Block) -> None:
        """Tell the operator a finished run's hits, aborted trials and lost samples, where it has any."""
        recorder = running.recorder
        parts = [describe_outcomes(self.journal.outcomes[running.run["name"]], block)]
        if recorder.n_lost:
            parts.append(f"{100 * recorder.n_lost / recorder.count:.2g} % of the samples lost")
        if summary := ", ".join(filter(None, parts)):
            self.journal.note(f"Run {running.run['number']}: {summary}.")

    def _sidecar(self, block: Block) -> TaskSidecar:
        """Return what a run's BIDS sidecar says of the task."""
        description = f"Motor imagery: {block.phase}, feedback {block.feedback}."
        if self.progress.simulated:
            description += f" {self.rig.amplifier.notice}"
        return TaskSidecar(
            TaskName=self.progress.task,
            TaskDescription=description,
            Instructions=self.design.keys.texts.get("instruction", "n/a"),
            PowerLineFrequency=self.mains or "n/a",
        )


def _acts_in_block(running: BlockRun) -> list[str]:
    """Return the names of the acts that the operator can do while a block runs."""
    acts = ["resume" if running.paused else "pause", "end_block", "stop"]
    if running.director.task.target is not None:
        acts.append("abort")
    if running.held_by_fault:
        acts.append("go_on")
    return acts
