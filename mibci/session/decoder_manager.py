"""Providing a session with its decoder: deciding when to train and on what, and taking each result into use."""

import shutil
from pathlib import Path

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
from mibci.session.tasks.base import Phase
from mibci.session.training import Trainer
from mibci.session.verdict import advice, is_usable

_FIRST_DECODER = "decoder-1.pt"
_URGENT_NOTES = (NoteKind.NO_USEFUL_CONTROL, NoteKind.SIDES_SWAPPED)  # shown at once; the rest wait for the report
_SWAP_ALPHA = 0.025  # the significance level at which too many misses suggest exchanged sides


class DecoderManager:
    """Holds the decoder in use, and has new ones trained. It records each of them in `progress`."""

    def __init__(self, design: Design, progress: Progress, folder: SessionFolder, rig: Rig, trainer: Trainer) -> None:
        self._design = design
        self._progress = progress
        self._folder = folder
        self._monitor = rig.monitor
        self._journal = rig.journal
        self._trainer = trainer
        self.current: NamedDecoder | None = None
        self.failure: str | None = None  # why the last training failed, until the operator does something about it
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
        if decoder.metadata.get("simulated") and not self._progress.simulated:
            self._journal.note("That decoder was trained on a simulated signal.", warning=True)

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
        trained_on = latest["runs"] if latest else []
        return any(name not in trained_on for name in progress.cued_runs("calibration"))

    def start_training(self, *phases: Phase) -> bool:
        """Start training on the runs of these phases, without bad electrodes. Return False if there is no such run."""
        progress = self._progress
        names, basis = self._training_runs(phases)
        if not names:
            self.failure = "No calibration block has been recorded."
            return False
        bad = {electrode for run in progress.runs if run["name"] in names for electrode in run["bad"]}
        bad.update(self._monitor.dead_electrodes())
        channels = None
        if bad:
            self._journal.note(f"Training leaves out {', '.join(sorted(bad))}.", warning=True)
            channels = [name for name in self._monitor.names if name not in bad]
        paths = [self._folder.eeg / name for name in names]
        self._trainer.start(TrainingRequest(paths, channels, progress.simulated, basis), len(progress.trainings) + 1)
        self.failure = None
        noun = "block" if len(names) == 1 else "blocks"
        self._journal.note(f"Training on {len(names)} {noun}.")
        return True

    def _training_runs(self, phases: tuple[Phase, ...]) -> tuple[list[str], Basis]:
        """Return the names of the runs to train on, and the decoder's basis.

        A first decoder from a starter or a cohort needs no trials, and takes the latest run of rest.
        """
        progress = self._progress
        cued = progress.cued_runs(*phases)
        if cued or self.current is not None or progress.start == "trials":
            return cued, "trials"
        rest_runs = [run["name"] for run in progress.runs if not run["trials"]]
        return rest_runs[-1:], progress.start

    def collect_training(self) -> bool:
        """If a training has ended, use its decoder or note its failure, and return True."""
        result = self._trainer.result()
        if result is None:
            return False
        if isinstance(result, str):
            self.failure = result
            self._journal.note(f"Training failed, and the recording is safe. {result}", warning=True)
            return True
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
        outcomes = self._journal.outcomes[run["name"]]
        decided = outcomes["hit"] + outcomes["miss"]
        if decided and outcomes["miss"] / decided > chance_limit(decided, 0.5, alpha=_SWAP_ALPHA):
            self._journal.note(f"{SWAPPED} Check the cap, or press Retrain to have them exchanged.", warning=True)
