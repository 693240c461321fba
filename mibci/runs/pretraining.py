"""The folder of a pre-training by `mibci cohort`: its configuration, its log, and the checkpoint to resume from."""

import sys
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer

from mibci.cohorts.people import People
from mibci.cohorts.pretrained import Pretrained
from mibci.cohorts.pretraining import pretrain
from mibci.config.stored import dump_config
from mibci.core.settings.run import Settings
from mibci.core.stopping import resumable
from mibci.core.storage import write_text
from mibci.jobs.subjects import isolated_torch
from mibci.runs.lightning import make_callbacks, make_logger

_PROGRESS_LINES = 10


class _PrintProgress(Callback):
    """Prints the losses about ten times in a pre-training."""

    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Print what the epochs so far have given, since the module logs an epoch only after its callbacks."""
        if trainer.current_epoch % max(1, (trainer.max_epochs or 0) // _PROGRESS_LINES) == 0:
            self._print(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        """Print the last epoch's."""
        self._print(trainer, pl_module)

    def _print(self, trainer: Trainer, module: Any) -> None:
        """Print the newest value of each loss, in the first process alone."""
        scores = [f"{name} {values[-1]:.3f}" for name, values in module.history.items() if values]
        if scores and trainer.is_global_zero:
            print(f"epoch {trainer.current_epoch} of {trainer.max_epochs}: {', '.join(scores)}", file=sys.stderr)


def pretrain_in(folder: Path, settings: Settings, people: People) -> Pretrained | None:
    """Pre-train with `folder` for the log and the checkpoint, from which it goes on if that is there."""
    write_text(folder / "config.yaml", dump_config(settings))
    callbacks = [_PrintProgress(), *make_callbacks(settings.callbacks)]
    with resumable(folder), isolated_torch(settings.threads):
        logger = make_logger(settings.logger, folder)
        return pretrain(settings, people.all, True, callbacks, logger, folder / "last.ckpt")
