"""A session from its signal check to its last block. The signal is read throughout, in this one thread."""

import shutil
import time
from pathlib import Path
from typing import Any

import numpy as np

from mibci.core.errors import MibciError
from mibci.core.notes import NoteKind
from mibci.evaluation.metrics import chance_limit
from mibci.evaluation.results import read_result
from mibci.evaluation.verdict import SWAPPED
from mibci.session.block import BlockRun, Rig
from mibci.session.decoders import NamedDecoder
from mibci.session.display import Act
from mibci.session.electrodes import DEAD, describe_states
from mibci.session.folder import SessionFolder
from mibci.session.plan import Progress, RunRecord, block_fields
from mibci.session.recorder import Recorder
from mibci.session.status import Panel, Situation, describe_block, describe_outcomes
from mibci.session.tasks.base import Design
from mibci.session.training import Order, Trainer, advice, is_usable

_PLAUSIBLE = (1e-8, 0.1)  # volts RMS; a loose cap lies within, and a unit that is a million times off does not
_SCALE_LIMIT = 100
_CHECK_SECONDS = 20


class Session:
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
        self.trainer = trainer
        self.seed = seed
        self.mains = mains
        self.state = "check"
        self.stop_wanted = False
        self.running: BlockRun | None = None
        self.failure: str | None = None
        self.decoder: NamedDecoder | None = None
        self.panel = Panel(design, progress, rig)
        self._start_wanted = self._cut_wanted = False
        self._problems: dict[str, str | None] = {}
        if progress.decoder is not None:
            self._adopt(progress.decoder)

    def run(self) -> None:
        """Returns when the plan is done or the session is stopped."""
        try:
            self._check_signal()
            while self._take_break():
                self._record()
        finally:
            self.state = "over"

    def refresh(self, closing: list[str] | None = None) -> None:
        self.panel.refresh(Situation(self.state, self.allowed_acts(), self.running, self.failure), closing)

    def start_from(self, path: Path) -> None:
        self.decoder = self._open(path.parent, path.name)
        shutil.copyfile(path, self.folder.derived / "decoder-1.pt")
        model = self.decoder.metadata["model"]
        self.progress.trainings.append({"decoder": "decoder-1.pt", "model": model, "runs": [], "basis": "given"})
        self._adopt("decoder-1.pt")
        self.decoder.start_session()
        self.progress.decoder = self.decoder.name
        if self.decoder.metadata.get("simulated") and not self.progress.simulated:
            self.journal.note("That decoder was trained on a simulated signal.", warning=True)

    def _open(self, folder: Path, name: str) -> NamedDecoder:
        decoder = NamedDecoder(folder, name, self.progress.channels, self.progress.sfreq, self.design.task.classes)
        if self.design.self_paced and "control" not in decoder.metadata:
            raise MibciError(f"{name} was trained without control=self_paced, which this session needs.")
        return decoder

    def _adopt(self, name: str) -> None:
        self.decoder, self.progress.decoder = self._open(self.folder.derived, name), name

    def _pull(self) -> np.ndarray:
        """The next samples, and all else that must happen often."""
        rig = self.rig
        if (chunk := rig.amplifier.pull()).shape[1]:
            rig.monitor.take(chunk)
            rig.display.trace(chunk[rig.monitor.picks])
        for act in rig.display.acts():
            if act.name in self.allowed_acts():
                self.journal.act(act)
                self._obey(act)
        self._watch_for("signal", "The signal is lost." if rig.amplifier.lost else None, "The signal is back.")
        self._watch_for("output", rig.output.problem, "The output works again.")
        self._watch_for("manifest", self.folder.retry_manifest(), "session.json is up to date again.")
        for text in rig.amplifier.take_news():
            self.journal.note(text, warning=True)
        self.journal.frames(rig.display.frames())
        return chunk

    def _watch_for(self, what: str, problem: str | None, mended: str) -> None:
        if problem != self._problems.get(what):
            self._problems[what] = problem
            self.journal.note(problem or mended, warning=problem is not None)

    def _check_signal(self) -> None:
        monitor = self.rig.monitor
        self._show_break()
        received = 0
        while not self.stop_wanted and not monitor.states():
            received += self._pull().shape[1]
            if received > _CHECK_SECONDS * monitor.sfreq:
                raise MibciError("The source sends NaN in place of a signal. Check the amplifier and its program.")
            self.refresh()
        if self.stop_wanted:
            return
        found, expected = monitor.amplitude(), self.decoder and self.decoder.metadata["amplitude"]
        low, high = (expected / _SCALE_LIMIT, expected * _SCALE_LIMIT) if expected else _PLAUSIBLE
        if self.rig.amplifier.channels[monitor.picks[0]].in_volts and (found < low or found > high):
            against = f", against {expected * 1e6:.3g} uV in the decoder's calibration" if expected else ""
            raise MibciError(
                f"The signal's amplitude is {found * 1e6:.3g} uV{against}. Its unit is probably wrong (source.unit), "
                "or the electrodes have no contact."
            )
        if not (poor := describe_states(monitor.states())):
            self.journal.note(f"Signal check: all {len(monitor.names)} electrodes look good.")
        else:
            self.journal.note(f"Signal check: {poor}.", warning=True)

    # Between blocks.

    def _take_break(self) -> bool:
        """Trains if that is due. Returns whether a block is to start."""
        self._start_wanted = False
        while not self.stop_wanted:
            if not self.trainer.busy and self.failure is None and self._needs_training():
                self._start_training("calibration")
            self._collect_training()
            if not self.trainer.busy and self.progress.slot is None:
                return False
            if self.failure and not self.rig.display.attended:
                raise MibciError(f"Training failed: {self.failure}")
            if "start" in self.allowed_acts() and (self._start_wanted or not self.rig.display.attended):
                return True
            self._pull()
            self.refresh()
        return False

    def _needs_training(self) -> bool:
        progress, slot = self.progress, self.progress.slot
        if slot is not None and progress.plan[slot]["phase"] != "online":
            return progress.plan[slot]["feedback"] == "real" and self.decoder is None
        latest = progress.trainings[-1] if progress.trainings else None
        provisional = (latest is None or latest["basis"] == "starter") and slot is not None
        return bool(provisional or set(progress.cued_runs("calibration")) - set(latest["runs"] if latest else ()))

    def _start_training(self, *phases: str) -> None:
        progress, monitor = self.progress, self.rig.monitor
        names, basis = progress.cued_runs(*phases), "trials"
        if not names and self.decoder is None and progress.start != "trials":
            names, basis = [run["name"] for run in progress.runs if not run["trials"]][-1:], progress.start
        if not names:
            self.failure = "No calibration block has been recorded."
            return
        bad = {name for run in progress.runs if run["name"] in names for name in run["bad"]} | set(self._dead())
        if bad:
            self.journal.note(f"Training leaves out {', '.join(sorted(bad))}.", warning=True)
        channels = [name for name in monitor.names if name not in bad] if bad else None
        order = Order([self.folder.eeg / name for name in names], channels, progress.simulated, basis)
        self.trainer.start(order, len(progress.trainings) + 1)
        self.state = "training"
        self.failure = None
        self.journal.note(f"Training on {len(names)} block{'s' * (len(names) > 1)}.")

    def _collect_training(self) -> None:
        if (result := self.trainer.result()) is None:
            return
        self.state = "break"
        if isinstance(result, str):
            self.failure = result
            self.journal.note(f"Training failed, and the recording is safe. {result}", warning=True)
            return
        self.progress.trainings.append(result)
        self._adopt(result["decoder"])
        self._save()
        self.journal.note(advice(result), warning=not is_usable(result))
        if result["basis"] == "trials":
            details = read_result(self.folder.derived / f"training-{len(self.progress.trainings)}.json")
            for note in details["notes"]:
                if note.kind in (NoteKind.NO_USEFUL_CONTROL, NoteKind.SIDES_SWAPPED):
                    self.journal.note(note.text, warning=True)

    def _dead(self) -> list[str]:
        """Unless all are, which is a fault of another kind."""
        states = self.rig.monitor.states()
        dead = [name for name, state in states.items() if state in DEAD]
        return dead if len(dead) < len(states) else []

    def allowed_acts(self) -> list[str]:
        if (running := self.running) is not None:
            waiting = running.fault is not None and running.hold == running.fault
            in_trial = running.director.task.target is not None
            return (
                ["resume" if running.paused else "pause", "end_block", "stop"]
                + ["abort"] * in_trial
                + ["go_on"] * waiting
            )
        if self.state == "over":
            return []
        if self.trainer.busy or not self.rig.monitor.full or self.progress.slot is None:
            return ["stop", "threshold"]
        acts = ["stop", "threshold", "skip"] + ["start"] * (not self._needs_training() and not self.rig.amplifier.lost)
        if self.progress.plan[self.progress.slot]["phase"] == "online" or self.failure:
            acts += ["one_more"] + ["retrain"] * bool(self.failure or self.progress.cued_runs("calibration", "online"))
        return acts

    def _obey(self, act: Act) -> None:
        progress, running = self.progress, self.running
        match act.name:
            case "start":
                self._start_wanted = True
            case "stop":
                self.stop_wanted = True
            case "end_block":
                self._cut_wanted = True
            case "pause" | "resume" if running:
                running.paused = act.name == "pause"
            case "abort" if running:
                running.abort_wanted = True
            case "go_on" if running:
                running.go_on()
            case "retrain":
                self._start_training("calibration", "online")
            case "threshold" if act.value is not None and self.panel.limits[0] <= act.value <= self.panel.limits[1]:
                progress.threshold = act.value
            case "skip" if progress.slot is not None:
                progress.plan[progress.slot]["state"], self.failure = "skipped", None
            case "one_more":
                progress.add_block(self.design.block_to_train_on(self.decoder is not None))
                self.failure = None
        if running is None:
            self._show_break()
        self._save()

    def _show_break(self) -> None:
        """With the next block's instruction, and nothing of its phase or feedback."""
        progress, texts = self.progress, self.design.keys.texts
        own = None if progress.slot is None else f"instruction_{progress.plan[progress.slot]['part']}"
        instruction = own and (own if own in texts else "instruction")
        self.rig.show({"scene": "break", "text": "break" if progress.runs else "welcome", "instruction": instruction})

    def _save(self) -> None:
        self.folder.save_manifest(self.progress.manifest())

    # A block.

    def _record(self) -> None:
        progress, rig, slot = self.progress, self.rig, self.progress.slot
        assert slot is not None
        block, (number, stem) = progress.block(slot), self.folder.next_stem(progress.task)
        self.folder.describe_dataset(progress.simulated)
        rig.amplifier.start_block(number, block.phase == "online")
        # So that no crash leaves a file without a sample, and the filters start from a real one.
        while not (chunk := rig.amplifier.pull()).shape[1] or np.isnan(chunk[:, 0]).all():
            if self.stop_wanted:
                return
        run: RunRecord = {
            "name": f"{stem.name}_eeg.vhdr",
            "number": number,
            "slot": slot,
            **block_fields(block),
            "seed": [self.seed, self.folder.number, number],
            "threshold": progress.threshold,
            "bad": self._dead(),
            "played": 0,
        }
        self.journal.note(f"Run {number}: {describe_block(block)}.")
        task = self.design.start(block, run["seed"], run["threshold"])
        if self.design.self_paced and self.decoder is not None:
            self.decoder.set_budget(run["threshold"])
        recorder = Recorder(stem, rig.amplifier, self._sidecar(run), run["bad"])
        running = BlockRun(rig, task, recorder, self.decoder if block.feedback == "real" else None, run)
        progress.runs.append(run)
        self.running = running
        self.state = "running"
        self.failure = None
        self._cut_wanted = False
        try:
            self._save()
            while not (running.director.done or self.stop_wanted or self._cut_wanted):
                running.take(chunk, time.perf_counter() - rig.amplifier.lag)
                self.refresh()
                chunk = chunk if running.director.done else self._pull()
        finally:
            self.running = None
            self.state = "break"
            try:
                running.close()
            finally:
                progress.settle(run, self.journal.outcomes[run["name"]], self.design, running.director.done)
                progress.decoder = self.decoder.name if self.decoder else None
                self._show_break()
                self._save()
        lost = f"{100 * recorder.n_lost / recorder.count:.2g} % of the samples lost" if recorder.n_lost else ""
        if summary := ", ".join(filter(None, [describe_outcomes(self.journal.outcomes[run["name"]], block), lost])):
            self.journal.note(f"Run {number}: {summary}.")
        self._check_sides(run)

    def _check_sides(self, run: RunRecord) -> None:
        """No calibration has checked a cohort's sides, so too many misses have to."""
        outcomes, trainings = self.journal.outcomes[run["name"]], self.progress.trainings
        decided = outcomes["hit"] + outcomes["miss"]
        unchecked = (
            trainings and trainings[-1]["basis"] == "cohort" and {*self.design.task.classes} == {"left", "right"}
        )
        if unchecked and decided and outcomes["miss"] / decided > chance_limit(decided, 0.5, alpha=0.025):
            self.journal.note(f"{SWAPPED} Check the cap, or press Retrain to have them exchanged.", warning=True)

    def _sidecar(self, run: RunRecord) -> dict[str, Any]:
        about = f"Motor imagery: {run['phase']}, feedback {run['feedback']}."
        return {
            "TaskName": self.progress.task,
            "TaskDescription": f"{about} {self.rig.amplifier.notice}" if self.progress.simulated else about,
            "Instructions": self.design.keys.texts.get("instruction", "n/a"),
            "PowerLineFrequency": self.mains or "n/a",
        }
