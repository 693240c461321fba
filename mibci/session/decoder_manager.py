"""Providing a session with its decoder: deciding when to train and on what, and taking each result into use."""

import shutil
from collections import Counter
from collections.abc import Collection
from pathlib import Path

from mibci.core.channels import has_channel
from mibci.core.errors import MibciError
from mibci.core.notes import NoteKind
from mibci.evaluation.metrics import chance_limit
from mibci.evaluation.results import read_result
from mibci.evaluation.verdict import SWAPPED
from mibci.session.block import Rig
from mibci.session.decoders import NamedDecoder
from mibci.session.design import Design
from mibci.session.fitting import TrainingRequest
from mibci.session.folder import SessionFolder
from mibci.session.plan import Basis, Progress, RunRecord, TrainingRecord
from mibci.session.training import Trainer
from mibci.session.verdict import advice, is_usable

_FIRST_DECODER = "decoder-1.pt"
_URGENT_NOTES = (NoteKind.NO_USEFUL_CONTROL, NoteKind.SIDES_SWAPPED)  # shown at once; the rest wait for the report
_ENOUGH_SHARE = 1 / 3  # of all trials, which must remain if runs are left out for the sake of an electrode
_SWAP_ALPHA = 0.025  # the significance level at which too many misses suggest exchanged sides


class DecoderManager:
    """Holds the decoder in use, and has new ones trained. It records each of them in `progress`."""

    def __init__(self, design: Design, progress: Progress, folder: SessionFolder, rig: Rig, trainer: Trainer) -> None:
        self._design = design
        self._progress = progress
        self._folder = folder
        self._monitor = rig.monitor
        self._journal = rig.journal
        self._record = rig.journal.record
        self._trainer = trainer
        self.current: NamedDecoder | None = None
        self.failure: str | None = None  # why the last training failed, until the operator does something about it
        self._left_out: list[str] = []  # the runs that the training under way does without
        if progress.decoder is not None:
            self._use(progress.decoder)

    @property
    def is_training(self) -> bool:
        """Return whether a training is under way."""
        return self._trainer.busy

    def start_from(self, path: Path) -> None:
        """Take a copy of an existing decoder file as the session's first decoder."""
        model = self._open(path.parent, path.name).metadata["model"]  # refuses an unfit file by its own name
        shutil.copyfile(path, self._folder.derived / _FIRST_DECODER)
        self._progress.trainings.append(TrainingRecord(decoder=_FIRST_DECODER, model=model, runs=[], basis="given"))
        decoder = self._use(_FIRST_DECODER)
        decoder.start_session()
        self._progress.decoder = decoder.name
        if decoder.metadata.get("simulated") and self._progress.is_live:
            self._journal.note("That decoder was trained on a simulated or recorded participant.", warning=True)

    def _open(self, folder: Path, name: str) -> NamedDecoder:
        """Open a decoder's file, and refuse a decoder that does not suit the source or the task."""
        decoder = NamedDecoder(folder, name, self._progress.channels, self._progress.sfreq, self._design.task.classes)
        if self._design.self_paced and "control" not in decoder.metadata:
            raise MibciError(f"{name} was trained without control=self_paced, which this session needs.")
        return decoder

    def _use(self, name: str) -> NamedDecoder:
        """Make the decoder with this file name in the session's folder the current one, and return it."""
        self.current = self._open(self._folder.derived, name)
        self._progress.decoder = name
        return self.current

    def needs_training(self) -> bool:
        """Return whether a decoder must be trained before the next block, or before the session ends."""
        progress = self._progress
        next_block = None if progress.slot is None else progress.plan[progress.slot]
        if next_block is not None and next_block["phase"] != "online":
            return next_block["feedback"] == "real" and self.current is None
        latest = progress.trainings[-1] if progress.trainings else None
        if next_block is not None and (latest is None or latest["basis"] == "starter"):
            return True
        considered = latest["runs"] + latest.get("left_out", []) if latest else []
        return any(run["name"] not in considered for run in self._record.cued_runs("calibration"))

    @property
    def needs_rest(self) -> bool:
        """Return whether the first decoder is still to come from a block of rest, as a starter's or a cohort's does."""
        return self.current is None and self._progress.start in ("starter", "cohort")

    def start_training(self, with_online: bool = False, faulty: Collection[str] = ()) -> bool:
        """Start training on the calibration runs, and say on what. Return False if there is nothing to train on.

        with_online: and on the online runs. Once a decoder has had those, every later one has them too.
        faulty: electrodes to leave out, beside those that are dead now.
        """
        progress = self._progress
        runs, basis = self._training_runs(with_online)
        if not runs:
            self.failure = "No calibration block has been recorded."
            return False
        chosen, bad = self._without_bad_electrodes(runs, {*faulty, *self._monitor.dead_electrodes()})
        self._left_out = [run["name"] for run in runs if run not in chosen]
        channels = [name for name in self._monitor.names if name not in bad] if bad else None
        paths = [self._folder.eeg / run["name"] for run in chosen]
        request = TrainingRequest(paths, channels, progress.simulated, basis, progress.notice)
        self._trainer.start(request, len(progress.trainings) + 1)
        self.failure = None
        phases = Counter(run["phase"] for run in chosen)
        listed = " and ".join(f"{count} {phase}" for phase, count in phases.items())
        self._journal.note(f"Training on {listed} {'run' if len(chosen) == 1 else 'runs'}.")
        return True

    def _training_runs(self, with_online: bool) -> tuple[list[RunRecord], Basis]:
        """Return the runs to train on, and the decoder's basis.

        A first decoder from a starter or a cohort needs no trials, and takes the latest run of rest.
        """
        progress = self._progress
        trained_on = {name for training in progress.trainings for name in training["runs"]}
        if any(run["name"] in trained_on for run in self._record.cued_runs("online")):
            with_online = True
        cued = self._record.cued_runs("calibration", "online") if with_online else self._record.cued_runs("calibration")
        if cued or not self.needs_rest:
            return cued, "trials"
        return [run for run in progress.runs if not run["trials"]][-1:], progress.start

    def _without_bad_electrodes(self, runs: list[RunRecord], dead: set[str]) -> tuple[list[RunRecord], set[str]]:
        """Choose the runs to train on and the electrodes to leave out, and tell the operator.

        An electrode that works again comes back, and the runs in which it did not work go, if enough trials remain.
        """
        if dead:
            self._journal.note(f"Training leaves out {', '.join(sorted(dead))}.", warning=True)
        left_out = set(dead)
        n_trials = self._record.outcomes(runs).completed
        for electrode in sorted({name for run in runs for name in run["bad"]} - dead):
            good = [run for run in runs if electrode not in run["bad"]]
            numbers = ", ".join(str(run["number"]) for run in runs if run not in good)
            if not numbers:
                continue
            if good and self._record.outcomes(good).completed >= _ENOUGH_SHARE * n_trials:
                runs = good
                text = f"Training takes {electrode}, which works again, and so leaves out run {numbers}."
            else:
                left_out.add(electrode)
                text = (
                    f"Training leaves out {electrode}, which did not work in run {numbers}. More blocks bring it back."
                )
            self._journal.note(text, warning=True)
        return runs, left_out

    def note_unused_electrodes(self) -> None:
        """Warn of electrodes that work, but that the current decoder was trained without."""
        if self.current is None:
            return
        dead = self._monitor.dead_electrodes()
        known = self.current.metadata["channels"]
        if unused := [name for name in self._monitor.names if name not in dead and not has_channel(name, known)]:
            self._journal.note(f"The decoder does not use {', '.join(unused)}. Retrain would.", warning=True)

    def collect_training(self) -> bool:
        """If a training has ended, use its decoder or note its failure, and return True."""
        result = self._trainer.result()
        if result is None:
            return False
        if isinstance(result, str):
            self.failure = result
            self._journal.note(f"Training failed, and the recording is safe. {result}", warning=True)
            return True
        result["left_out"] = self._left_out
        self._progress.trainings.append(result)
        self._use(result["decoder"])
        self._folder.save_manifest(self._progress.to_json())
        self._journal.note(advice(result), warning=not is_usable(result))
        if result["basis"] == "trials":
            details = read_result(self._folder.derived / f"training-{len(self._progress.trainings)}.json")
            for note in details["notes"]:
                if note.kind in _URGENT_NOTES:
                    self._journal.note(note.text, warning=True)
        return True

    def warn_of_swapped_sides(self, run: RunRecord) -> None:
        """Warn if a cohort's decoder missed more often in this run than guessing would.

        Without a calibration, nothing else can show that the left and right electrodes are exchanged.
        """
        trainings = self._progress.trainings
        if not trainings or trainings[-1]["basis"] != "cohort" or set(self._design.task.classes) != {"left", "right"}:
            return
        outcomes = self._record.outcomes([run])
        decided = outcomes.hits + outcomes.misses
        if decided and outcomes.misses / decided > chance_limit(decided, 0.5, alpha=_SWAP_ALPHA):
            self._journal.note(f"{SWAPPED} Check the cap, or press Retrain to have them exchanged.", warning=True)
