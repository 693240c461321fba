"""The Lightning callback that scores a decoder's transfer from calibration to online."""

import io
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger

from mibci.core.errors import MibciError
from mibci.core.storage import csv_text
from mibci.evaluation.protocols import Protocols
from mibci.evaluation.results import EvaluationResult, ResultRow
from mibci.evaluation.tables import prediction_columns, read_table, result_columns, subject_rows
from mibci.evaluation.transfer import evaluate
from mibci.training.datamodule import TransferDataModule
from mibci.training.module import DecoderModule
from mibci.training.retrain import Retraining
from mibci.training.seen import refuse_seen

if TYPE_CHECKING:
    import pandas as pd

_NOT_SCORES = ("n", "n_trials", "chance", "chance_limit")


class _Scored(NamedTuple):
    """What the tables say of the subject that was scored. The subject itself would keep its signal in memory."""

    name: str
    model: str
    classes: list[str]
    simulated: bool


class TransferEvaluation(Callback):
    """Scores `evaluation.conditions` once fitting has ended, and gives each logger `<condition>/<score>`.

    The scores never enter `trainer.callback_metrics`, so no checkpointing or early stopping can watch them.

    learning_curve: also cross-validate shorter calibrations, as the report does.
    """

    def __init__(self, learning_curve: bool = False) -> None:
        self.learning_curve = learning_curve
        self._result: EvaluationResult | None = None
        self._retraining: Retraining | None = None
        self._subject = _Scored("", "", [], simulated=False)

    @property
    def details(self) -> EvaluationResult:
        """All that the evaluation found, as result.json holds it."""
        if self._result is None:
            raise MibciError("There are no results yet. They come at the end of trainer.fit(module, datamodule=data).")
        return self._result

    @property
    def results(self) -> "pd.DataFrame":
        """The table of results.csv: a row for each condition and session."""
        rows = subject_rows(self._subject.name, self._subject.model, self._subject.simulated, self.details["rows"])
        return _as_table(result_columns(rows), rows)

    @property
    def predictions(self) -> "pd.DataFrame":
        """The table of predictions.csv: a row for each online window."""
        rows = [{"subject": self._subject.name, **row} for row in self.details["predictions"]]
        return _as_table(prediction_columns(self._subject.classes), rows)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Note how the Trainer trains, so that each fold of a cross-validation is trained alike."""
        if stage == "fit":
            module, data = _module_and_data(trainer, pl_module)
            self._retraining = Retraining(trainer, data) if module.method.iterative else None

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Refuse online blocks that the module has learnt from, or is about to."""
        module, data = _module_and_data(trainer, pl_module)
        refuse_seen(module.pipeline.recipe, data.online, data.subject.ch_names, data.subject.sfreq, "The module")

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Score the fitted module, and log the scores."""
        module, data = _module_and_data(trainer, pl_module)
        module.to(trainer.strategy.root_device)  # Lightning has moved it back to the CPU by now
        module.finish_fit()  # the module's own callback may come after this one
        method = module.method.with_pipeline(module.scored_pipeline())
        retrain = None if self._retraining is None else partial(self._retraining, module)
        protocols = Protocols(
            method, data.calibration, data.online, data.evaluation, data.others, retrain, data.from_others
        )
        self._result = evaluate(protocols, self.learning_curve)
        module.cpu()

        subject = data.subject
        model_name = module.pipeline.recipe["model"]["name"]
        self._subject = _Scored(subject.name, model_name, subject.classes, subject.simulated)
        _log_scores(trainer, module, _mean_scores(self._result["rows"]))


def _module_and_data(trainer: Trainer, module: LightningModule) -> tuple[DecoderModule, TransferDataModule]:
    """Return the Trainer's module and datamodule. Raises unless they are mibci's."""
    data = getattr(trainer, "datamodule", None)
    if not (isinstance(module, DecoderModule) and isinstance(data, TransferDataModule)):
        raise MibciError("TransferEvaluation needs a DecoderModule and a TransferDataModule, as `build` gives.")
    return module, data


def _as_table(columns: Sequence[str], rows: Sequence[Mapping[str, object]]) -> "pd.DataFrame":
    """Return the rows as pandas would read them from a run's CSV file."""
    return read_table(io.StringIO(csv_text(columns, rows)))


def _mean_scores(rows: Sequence[ResultRow]) -> dict[str, float]:
    """Return each score as `<condition>/<score>`, averaged over the sessions by their size."""
    values: dict[str, list[float]] = {}
    weights: dict[str, list[int]] = {}
    for row in rows:
        for key, value in row.items():
            if isinstance(value, float) and key not in _NOT_SCORES:
                name = f"{row['condition']}/{key}"
                values.setdefault(name, []).append(value)
                weights.setdefault(name, []).append(row["n"])
    return {name: float(np.average(values[name], weights=weights[name])) for name in values}


def _log_scores(trainer: Trainer, module: DecoderModule, scores: dict[str, float]) -> None:
    """Write the scores to each logger, past the Trainer's own metrics."""
    for logger in trainer.loggers:
        if isinstance(logger, TensorBoardLogger):  # so that its table of hyperparameters has the scores
            logger.log_hyperparams(dict(module.hparams), scores, trainer.global_step)
        else:
            logger.log_metrics(scores, trainer.global_step)
        logger.save()
