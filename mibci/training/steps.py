"""The callbacks that a `DecoderModule` brings along. As callbacks, they outlast any hook that a subclass replaces."""

import copy
import logging
from typing import Any, get_args

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.accelerators import CPUAccelerator  # type: ignore[attr-defined]
from lightning.pytorch.callbacks import EarlyStopping, StochasticWeightAveraging, WeightAveraging
from torch import Tensor

from mibci.core.errors import MibciError
from mibci.core.settings.evaluation import Condition
from mibci.training.datamodule import TransferDataModule
from mibci.training.device import check_device, check_precision
from mibci.training.gradient import GradientTraining
from mibci.training.method import Method, NotFitted
from mibci.training.seen import refuse_seen

_log = logging.getLogger("lightning.pytorch")


class FitSteps(Callback):
    """Begins and finishes the fit of the module's method, and refuses what would give a wrong result."""

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        """Check the Trainer and, for a fit, begin it."""
        _leave_apples_gpu(trainer)
        check_device(trainer.strategy.root_device, trainer.world_size)
        check_precision(trainer.precision)
        _keep_whole_batches(trainer, pl_module.method)
        if stage in ("test", "predict") and not pl_module.method.fitted:
            raise NotFitted
        if stage != "fit":
            return
        data = getattr(trainer, "datamodule", None)
        if not isinstance(data, TransferDataModule):
            raise MibciError("Fit on the datamodule, which keeps the online blocks out: fit(module, datamodule=data).")
        for callback in getattr(trainer, "callbacks", ()):
            _refuse_watching_scores(callback)
        if pl_module.method.iterative and not data.calibration:  # the cohort's weights then stay as they are
            trainer.limit_train_batches = 0
        pl_module.remember_untrained()
        pl_module.method.begin(data.training, data.held_out)

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Leave the evaluation mode, in which an earlier fit or a checkpoint may have left the module."""
        pl_module.train()

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, batch: Any, batch_idx: int) -> None:
        """Before whichever `training_step` gets the batch, augment it, or solve a closed-form model on it and stop."""
        if not pl_module.method.iterative:
            pl_module.method.solve(*batch)
            trainer.should_stop = True
            return
        for index, tensor in enumerate(pl_module.augment_batch(batch[0], batch[1])):
            if isinstance(batch, list):
                batch[index] = tensor
            else:  # a subclass of the datamodule has made it a tuple
                batch[index].copy_(tensor)

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        """Make the module a whole decoder."""
        pl_module.finish_fit()

    def on_test_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Refuse to test on a recording that the module was trained on."""
        loaders = trainer.test_dataloaders
        recipe = pl_module.pipeline.recipe
        for loader in loaders if isinstance(loaders, list | tuple) else [loaders]:
            blocks = getattr(getattr(loader, "dataset", None), "blocks", [])
            refuse_seen(recipe, blocks, recipe["channels"], pl_module.pipeline.spec.sfreq, "The module")


class LossHistory(Callback):
    """Keeps each epoch's losses for the report, and logs `train_loss`, whichever `training_step` gave them."""

    def __init__(self) -> None:
        self._losses: list[Tensor] = []

    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Start a new mean."""
        self._losses = []

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        """Keep the step's loss."""
        if outputs and "loss" in outputs:  # which Lightning has divided by the number of accumulated batches
            self._losses.append(outputs["loss"] * trainer.accumulate_grad_batches)

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        """Keep `val_loss`, if this validation belongs to a fit."""
        if (loss := _validation_loss(trainer)) is not None:
            pl_module.method.history["val_loss"].append(loss)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        """Keep and log the epoch's mean loss."""
        if self._losses and pl_module.method.iterative:
            loss = float(torch.stack(self._losses).double().mean())
            pl_module.method.record_epoch(loss)
            pl_module.log("train_loss", loss)


class BestEpoch(Callback):
    """Returns to the weights with the lowest `val_loss` when training ends.

    It gives way to a callback of the user's own that sets the weights, such as Lightning's weight averaging.
    """

    def __init__(self) -> None:
        self._best: dict[str, Tensor] = {}
        self._latest: list[Tensor] = []

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        """Forget an earlier fit."""
        self._best = {}
        self._latest = []

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        """Keep the weights if no earlier validation was better."""
        loss = _validation_loss(trainer)
        if loss is not None and loss <= min(pl_module.method.history["val_loss"], default=np.inf):
            self._best = copy.deepcopy(pl_module.state_dict())

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        """Note the weights as the optimiser left them, to tell later whether somebody else has set them."""
        self._latest = [parameter.detach().clone() for parameter in pl_module.parameters()]

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        """Go back to the best weights."""
        callbacks = getattr(trainer, "callbacks", ())
        is_averaged = any(isinstance(callback, WeightAveraging | StochasticWeightAveraging) for callback in callbacks)
        is_untouched = all(map(torch.equal, self._latest, pl_module.parameters()))
        if self._best and is_untouched and not is_averaged:
            pl_module.load_state_dict(self._best)

    def on_save_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: Any) -> None:
        """Store the best weights so far, for a fit that is resumed."""
        checkpoint["best"] = self._best if trainer.state.fn == "fit" else {}

    def on_load_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: Any) -> None:
        """Take up the best weights again, and stop at once if the patience had run out, which Lightning forgets."""
        self._best = checkpoint.get("best", {})
        losses = checkpoint.get("history", {}).get("val_loss")
        stopping = trainer.early_stopping_callback
        if losses and stopping is not None and stopping.monitor == "val_loss" and trainer.state.fn == "fit":
            trainer.should_stop = len(losses) - 1 - int(np.argmin(losses)) >= max(1, stopping.patience)


def missing_callbacks(method: Method, present: list[Callback]) -> list[Callback]:
    """Return the callbacks that a fit by this method needs, less those of a class that the Trainer has already."""
    needed: list[Callback] = [FitSteps(), LossHistory()]
    if isinstance(method, GradientTraining) and method.validation:
        needed += [BestEpoch(), EarlyStopping("val_loss", patience=method.keys.patience)]
    return [callback for callback in needed if not any(isinstance(other, type(callback)) for other in present)]


def _validation_loss(trainer: Trainer) -> float | None:
    """Return the `val_loss` that was just logged, or None outside a fit and during its sanity check."""
    if trainer.state.fn != "fit" or trainer.sanity_checking or "val_loss" not in trainer.callback_metrics:
        return None
    return float(trainer.callback_metrics["val_loss"])


def _leave_apples_gpu(trainer: Trainer) -> None:
    """Move a Trainer from Apple's GPU, which Lightning picks on a Mac and which has no float64, to the CPU."""
    if trainer.strategy.root_device.type != "mps":
        return
    _log.warning("mibci computes in float64, which Apple's GPU lacks, so this Trainer now uses the CPU.")
    trainer.strategy._root_device = torch.device("cpu")  # type: ignore[attr-defined]
    trainer.strategy.accelerator = CPUAccelerator()
    if hasattr(trainer.precision_plugin, "device"):  # of mixed precision
        trainer.precision_plugin.device = "cpu"


def _keep_whole_batches(trainer: Trainer, method: Method) -> None:
    """Round a share of the batches up to one, for the loaders that have only one."""
    if 0 < trainer.limit_val_batches < 1:
        trainer.limit_val_batches = 1
    if 0 < trainer.limit_train_batches < 1 and not method.iterative:
        _log.warning("This model is solved on one batch of all windows, so limit_train_batches is rounded up to 1.")
        trainer.limit_train_batches = 1


def _refuse_watching_scores(callback: Callback) -> None:
    """Raise if a callback would choose the model by a score of the evaluation."""
    watched = str(getattr(callback, "monitor", None))
    if watched.partition("/")[0] in get_args(Condition):
        raise MibciError(
            f"{type(callback).__name__} cannot watch {watched}: scores are taken once fitting has ended, so that no "
            "online trial chooses the model. Watch val_loss, which model.training.validation=0.2 gives."
        )
