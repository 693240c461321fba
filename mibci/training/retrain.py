"""Training a model again on other blocks, in the way that a Trainer trained it, as each fold needs."""

import copy
from collections.abc import Sequence
from datetime import timedelta

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import (
    BaseFinetuning,
    EarlyStopping,
    GradientAccumulationScheduler,
    ModelPruning,
    StochasticWeightAveraging,
    Timer,
    WeightAveraging,
)

from mibci.core.settings.declare import Section
from mibci.data.blocks import Block
from mibci.decoding.pipeline import Pipeline
from mibci.training.datamodule import TransferDataModule
from mibci.training.module import DecoderModule
from mibci.training.trainer import fit

# The Trainer's arguments that shape what is learnt. It keeps each as an attribute of the same name.
_FLAGS = (
    *("max_epochs", "min_epochs", "max_steps", "min_steps", "precision", "accumulate_grad_batches"),
    *("gradient_clip_val", "gradient_clip_algorithm", "limit_train_batches", "limit_val_batches", "overfit_batches"),
    *("check_val_every_n_epoch", "val_check_interval", "reload_dataloaders_every_n_epochs"),
)
# Lightning's callbacks that shape what is learnt. Others may write files or keep logs, and belong to the one real fit.
_TRAINING_CALLBACKS = (
    *(EarlyStopping, WeightAveraging, StochasticWeightAveraging),
    *(GradientAccumulationScheduler, BaseFinetuning, ModelPruning),
)


class Retraining:
    """How a Trainer is about to train a module. Make it before the fit, while the callbacks have no state yet."""

    def __init__(self, trainer: Trainer, data: TransferDataModule) -> None:
        self._trainer = trainer
        self._data = data
        self._flags = {name: getattr(trainer, name) for name in _FLAGS}
        if trainer.max_epochs == data.max_epochs:  # the default, which depends on the number of windows
            self._flags["max_epochs"] = None
        callbacks: list[Callback] = getattr(trainer, "callbacks", [])
        self._callbacks = copy.deepcopy([each for each in callbacks if isinstance(each, _TRAINING_CALLBACKS)])
        for timer in (each for each in callbacks if isinstance(each, Timer)):
            if (remaining := timer.time_remaining()) is not None:
                self._flags["max_time"] = timedelta(seconds=remaining + timer.time_elapsed())

    def __call__(self, module: DecoderModule, blocks: list[Block]) -> Pipeline:
        """Train a copy of the module on `blocks` alone, from the weights that it had before its fit."""
        device = self._trainer.strategy.root_device
        settings = {**self._flags, "accelerator": device.type, "devices": 1 if device.index is None else [device.index]}
        if settings["max_epochs"] == -1:  # whatever stopped the real fit may not be among the callbacks here
            settings["max_epochs"] = -1 if "max_time" in settings else max(1, self._trainer.current_epoch)
        return retrain(module, self._data.on(blocks), settings, copy.deepcopy(self._callbacks)).to(device)


def retrain(
    module: DecoderModule, data: TransferDataModule, settings: Section, callbacks: Sequence[Callback] = ()
) -> Pipeline:
    """Train an untrained copy of the module on `data`, and return its pipeline. settings: the `trainer.` keys."""
    fresh = module.untrained_copy()
    fresh.pipeline.detector = None  # no condition scores it
    fit(fresh, data, settings, callbacks)
    return fresh.scored_pipeline()
