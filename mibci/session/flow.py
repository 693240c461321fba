"""A session from its signal check to its last block.

Breaks and blocks take turns. In a break, a decoder is trained if one is due, and the operator may change the plan. The
signal is read throughout, in this one thread, and the operator's acts are obeyed between two chunks.
"""

import time
from collections.abc import Collection

import numpy as np

from mibci.core.errors import MibciError
from mibci.session.block import BlockRun, Rig
from mibci.session.decoder_manager import DecoderManager
from mibci.session.design import Design
from mibci.session.display import Act
from mibci.session.electrodes import describe_states
from mibci.session.folder import SessionFolder
from mibci.session.messages import SessionState
from mibci.session.plan import Ending, Progress, RunRecord, block_fields
from mibci.session.recorder import Recorder, TaskSidecar
from mibci.session.status import Panel, Situation, describe_block, describe_runs
from mibci.session.tasks.base import Block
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
        self.record = rig.journal.record
        self.seed = seed
        self.mains = mains
        self.state: SessionState = "check"
        self.running: BlockRun | None = None
        self.panel = Panel(design, progress, rig)
        self.decoders = DecoderManager(design, progress, folder, rig, trainer)
        self._stop_wanted = False
        self._start_wanted = False
        self._end_block_wanted = False
        self._retrain_without: list[str] | None = None  # the faulty electrodes, if a training is to follow this run
        self._problems: dict[str, str | None] = {}  # what was last wrong with each part

    def run(self) -> None:
        """Run the session until its plan is done or it is stopped."""
        try:
            self._check_signal()
            while self._take_break():
                self._run_block()
        finally:
            self.state = "over"
            self.panel.refresh_now(self._situation())  # the report takes some seconds

    def stop(self) -> None:
        """Ask the session to end after the current chunk. A signal handler may call this."""
        self._stop_wanted = True

    def refresh(self) -> None:
        """Update the operator's page, unless that has just been done."""
        self.panel.refresh(self._situation)

    def show_closing(self, closing: list[str]) -> None:
        """Put the last messages on the operator's page."""
        self.panel.refresh_now(self._situation(), closing)

    def _situation(self) -> Situation:
        """Return what the session is doing just now."""
        return Situation(self.state, self._allowed_acts(), self.running, self.decoders.failure)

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
        self._obey_operator()
        self._report_change("signal", "The signal is lost." if rig.amplifier.lost else None, "The signal is back.")
        self._report_change("output", rig.output.problem, "The output works again.")
        self._report_change("manifest", self.folder.retry_manifest(), "session.json is up to date again.")
        for text in rig.amplifier.take_warnings():
            self.journal.note(text, warning=True)
        self.journal.frames(rig.display.frames())
        return chunk

    def _obey_operator(self) -> None:
        """Carry out what the operator has done since the last call, as far as it is allowed just now."""
        for act in self.rig.display.acts():
            if act.name not in self._allowed_acts():
                continue
            lowest, highest = self.panel.threshold_limits
            if act.name == "threshold" and not lowest <= (act.value or 0) <= highest:
                self.journal.note(f"{act.value} is refused: it must be from {lowest:g} to {highest:g}.", warning=True)
                return  # a start that came with it was meant for that value
            self.journal.act(act)
            self._obey(act)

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
        self.decoders.note_unused_electrodes()

    def _take_break(self) -> bool:
        """Wait for the next block's start, and train meanwhile if that is due. Return False if the session is over."""
        decoders = self.decoders
        attended = self.rig.display.attended
        self._start_wanted = False
        while not self._stop_wanted:
            if not decoders.is_training and decoders.failure is None and decoders.needs_training():
                self._start_training()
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

    def _start_training(self, with_online: bool = False, faulty: Collection[str] = ()) -> None:
        """Start a training, as `DecoderManager.start_training` does."""
        if self.decoders.start_training(with_online, faulty):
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
        if self.state in ("over", "starting"):
            return ["stop"] if self.state == "starting" else []
        acts = ["stop", "threshold"]
        slot = self.progress.slot
        failure = self.decoders.failure
        if self.decoders.is_training or not self.rig.monitor.full or slot is None:
            return acts
        if self.progress.plan[slot]["trials"] or not self.decoders.needs_rest:
            acts.append("skip")
        if not self.decoders.needs_training() and not self.rig.amplifier.lost:
            acts.append("start")
        if self.progress.plan[slot]["phase"] == "online" or failure:
            acts.append("one_more")
            if failure or self.record.cued_runs("calibration", "online"):
                acts.append("retrain")
        return acts

    def _obey(self, act: Act) -> None:
        """Carry out one of the operator's allowed acts."""
        progress = self.progress
        running = self.running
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
            case "end_and_retrain" if running:
                self._end_block_wanted = True
                self._retrain_without = running.faulty_electrodes()
                running.mark_bad(self._retrain_without)
            case "retrain":
                self._start_training(with_online=True)
            case "threshold" if act.value is not None:
                progress.threshold = act.value
            case "skip" if progress.slot is not None:
                progress.plan[progress.slot]["state"] = "skipped"
                self.decoders.failure = None
            case "one_more":
                progress.add_block(self.design.block_to_train_on(self.decoders.current is not None))
                self.decoders.failure = None
        if running is None and self.state != "starting":
            self._show_break()
        self.save()

    # A block.

    def _run_block(self) -> None:
        """Play and record what is left of the plan's next block, until it is done or the operator ends it."""
        amplifier = self.rig.amplifier
        slot = self.progress.slot
        assert slot is not None
        block = self.record.remaining_block(slot, self.design)
        number = self.folder.next_run_number()
        self.folder.describe_dataset(self.progress)
        amplifier.start_block(number, block.phase == "online")
        chunk = self._first_chunk()
        if chunk is None:
            return
        running = self._open_run(block, slot, number)
        ending: Ending = "error"
        try:
            self.save()
            while not running.director.done and self._attend():
                running.take(chunk, time.perf_counter() - amplifier.lag, self._attend_in_backlog)
                if not running.director.done:
                    chunk = self._poll()
            ending = "done" if running.director.done else "stop" if self._stop_wanted else "end_block"
        finally:
            self._close_run(running, ending)
        self._summarise(running, block)
        self.decoders.warn_of_swapped_sides(running.run)
        if self._retrain_without is not None and not self._stop_wanted:
            self._start_training(with_online=True, faulty=self._retrain_without)

    def _attend(self) -> bool:
        """Update the operator's page, and return whether the run is to go on."""
        self.refresh()
        return not (self._stop_wanted or self._end_block_wanted)

    def _attend_in_backlog(self) -> bool:
        """Obey the operator without reading the signal, and then do as `_attend` does."""
        self._obey_operator()
        return self._attend()

    def _first_chunk(self) -> np.ndarray | None:
        """Wait for a chunk that starts with a real sample, or return None if the session is stopped meanwhile.

        The run's files are made only afterwards, so that no crash leaves them empty, and no filter starts from NaN.
        """
        self.state = "starting"
        while not self._stop_wanted:
            chunk = self._poll()
            if chunk.shape[1] and not np.isnan(chunk[:, 0]).all():
                return chunk
            self.refresh()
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
            "n_earlier": block.n_earlier,
            "ended": "crash",
            "ends_at_command": self.design.self_paced and self.design.task.ends_at_command,
        }
        if recordings := self.rig.amplifier.recordings:
            run["recordings"] = list(recordings)
        self.journal.note(f"Run {number}: {describe_block(block)}.")
        task = self.design.start(block, run["seed"], run["threshold"])
        decoder = self.decoders.current
        if self.design.self_paced and decoder is not None:
            decoder.set_budget(run["threshold"], number)
            self.progress.decoder = decoder.name
        recorder = Recorder(stem, self.rig.amplifier, self._sidecar(block), run["bad"])
        self.running = BlockRun(self.rig, task, recorder, decoder if block.feedback == "real" else None, run)
        run["targets"] = list(self.running.director.upcoming)
        self.progress.runs.append(run)
        self.state = "running"
        self.decoders.failure = None
        self._end_block_wanted = False
        self._retrain_without = None
        return self.running

    def _close_run(self, running: BlockRun, ending: Ending) -> None:
        """End a run, and save the progress even if closing the run's files fails."""
        self.running = None
        self.state = "break"
        try:
            running.close()
        finally:
            running.run["ended"] = ending
            self.settle_block(running.run)
            decoder = self.decoders.current
            self.progress.decoder = decoder.name if decoder else None  # an adapted decoder has a new file
            self._show_break()
            self.save()

    def settle_block(self, run: RunRecord) -> None:
        """Close the block of a run that is over, unless it still owes trials and somebody is there to give them."""
        entry = self.progress.plan[run["slot"]]
        run["played"] = self.record.outcomes([run]).completed
        is_played_out = run.get("ended") == "done"
        if entry["state"] != "open":
            return
        if self.record.remaining_block(run["slot"], self.design).trials == 0:
            if is_played_out or entry["trials"]:
                entry["state"] = "done"
        elif is_played_out and not self.rig.display.attended:
            entry["state"] = "short"

    def _summarise(self, running: BlockRun, block: Block) -> None:
        """Tell the operator what became of a finished run's trials, commands and samples."""
        recorder = running.recorder
        parts = [describe_runs(self.record, [running.run], block)]
        if owed := self.record.remaining_block(running.run["slot"], self.design).trials:
            parts.append(f"{owed} still owed")
        if recorder.n_lost:
            parts.append(f"{100 * recorder.n_lost / recorder.count:.2g} % of the samples lost")
        if summary := ", ".join(filter(None, parts)):
            self.journal.note(f"Run {running.run['number']}: {summary}.")

    def _sidecar(self, block: Block) -> TaskSidecar:
        """Return what a run's BIDS sidecar says of the task."""
        description = f"Motor imagery: {block.phase}, feedback {block.feedback}."
        if not self.progress.is_live:
            description += f" {self.rig.amplifier.notice}"
        if recordings := self.rig.amplifier.recordings:
            description += f" Played from: {', '.join(recordings)}."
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
    if running.fault is not None and running.blames_electrodes:
        acts.append("end_and_retrain")
    return acts
