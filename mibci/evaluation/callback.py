"""The Lightning callback that scores a decoder's transfer from calibration to online."""

import io
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from mibci.core.errors import MibciError
from mibci.core.storage import csv_text
from mibci.evaluation.protocols import Protocols
from mibci.evaluation.tables import prediction_columns, read_table, result_columns, subject_rows
from mibci.evaluation.transfer import evaluate
from mibci.training.datamodule import TransferDataModule
from mibci.training.module import DecoderModule

if TYPE_CHECKING:
    import pandas as pd

_NO_SCORES = ("n", "n_trials", "chance", "chance_limit")


class TransferEvaluation(Callback):
    """Scores `evaluation.conditions` once fitting has ended, and gives each logger `<condition>/<score>`.

    The scores never enter `trainer.callback_metrics`, so no checkpointing or early stopping can watch them.
    learning_curve: also cross-validate shorter calibrations, as the report does.
    """

    def __init__(self, learning_curve: bool = False) -> None:
        self.learning_curve = learning_curve
        self.details: dict[str, Any] = {}
        self._rows: list[dict[str, Any]] = []
        self._classes: list[str] = []

    @property
    def results(self) -> "pd.DataFrame":
        """As results.csv: a row for each condition and session."""
        return self._table(result_columns(self._rows), self._rows)

    @property
    def predictions(self) -> "pd.DataFrame":
        """As predictions.csv: a row for each online window."""
        rows = [{"subject": self._rows[0]["subject"], **row} for row in self.details.get("predictions", ())]
        return self._table(prediction_columns(self._classes), rows)

    def _table(self, columns: Sequence[str], rows: Sequence[Mapping[str, Any]]) -> "pd.DataFrame":
        if not self.details:
            raise MibciError("There are no results yet. They come at the end of trainer.fit(module, datamodule=data).")
        return read_table(io.StringIO(csv_text(columns, rows)))

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        data = getattr(trainer, "datamodule", None)
        if not (isinstance(pl_module, DecoderModule) and isinstance(data, TransferDataModule)):
            raise MibciError("TransferEvaluation needs a DecoderModule and a TransferDataModule, as `build` gives.")
        pl_module.to(trainer.strategy.root_device)  # Lightning has moved it back to the CPU by now
        pl_module.complete(data.training)  # the module's own hook comes after a callback's
        retrain = partial(pl_module.retrain, data=data) if pl_module.method.iterative else None
        protocols = Protocols(pl_module.method, data.calibration, data.online, data.evaluation, data.others, retrain)
        self.details = evaluate(protocols, self.learning_curve)
        pl_module.cpu()
        subject, model = data.subject, pl_module.pipeline.recipe["model"]["name"]
        self._rows = subject_rows(subject.name, model, subject.simulated, self.details["rows"])
        self._classes = subject.classes
        scores = _scores(self.details["rows"])
        for logger in trainer.loggers:
            if isinstance(logger, TensorBoardLogger):  # so that its table of hyperparameters has the scores
                logger.log_hyperparams(dict(pl_module.hparams), scores, trainer.global_step)
            else:
                logger.log_metrics(scores, trainer.global_step)
            logger.save()


def _scores(rows: Sequence[Mapping[str, Any]]) -> dict[str, float]:
    """Each condition's numbers, with its sessions weighted by their size."""
    found: dict[str, list[tuple[float, int]]] = {}
    for row in rows:
        for key, value in row.items():
            if isinstance(value, float) and key not in _NO_SCORES:
                found.setdefault(f"{row['condition']}/{key}", []).append((value, row["n"]))
    return {
        name: float(np.average([v for v, _ in pairs], weights=[n for _, n in pairs])) for name, pairs in found.items()
    }
