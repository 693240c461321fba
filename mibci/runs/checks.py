"""Refusing settings that no subject could run with, before any recording is read."""

from mibci.core.errors import MibciError
from mibci.core.imports import find_class
from mibci.core.settings.run import Settings
from mibci.core.settings.training import TrainingKeys
from mibci.layers.base import Head
from mibci.layers.heads.ridge import RidgeViews
from mibci.training.augment import make_transform
from mibci.training.choose import training_class
from mibci.training.device import check_trainer, uses_lightning
from mibci.training.optimizers import check_optimizer


def check_settings(settings: Settings) -> None:
    """Raise if the model does not go with the trainer, or with where it is asked to start from."""
    name = settings.model["name"]
    trained_by = training_class(settings.model)
    is_trained = trained_by is not None
    if trained_by is not None:
        _check_training(trained_by.read_keys(settings.model))
    check_trainer(settings.trainer, is_trained)
    if not uses_lightning(settings.trainer):
        if is_trained:
            raise MibciError(f"model={name} is trained by Lightning, so it cannot take trainer=none.")
        if settings.callbacks or settings.logger["_target_"]:
            raise MibciError("Callbacks and loggers are Lightning's, so they cannot go with trainer=none.")
    if not is_trained and (settings.checkpoint is not None or settings.pretrain):
        raise MibciError(f"model={name} is solved in one step: pretrain and checkpoint do not apply.")
    if settings.cohort is not None:
        head = find_class(settings.model["head"]["_target_"], Head)
        if not issubclass(head, RidgeViews):
            raise MibciError(f"A cohort needs model=multiview with its own head, and not model={name}.")


def _check_training(keys: TrainingKeys) -> None:
    """Raise if the optimiser, the schedule or a transform cannot be built."""
    check_optimizer(keys)
    for entry in keys.augment or ():
        make_transform(entry)
