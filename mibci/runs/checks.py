"""Refusing settings that no subject could run with, before any recording is read."""

from mibci.core.errors import MibciError
from mibci.core.imports import find_class
from mibci.core.settings.run import Settings
from mibci.layers.base import Head
from mibci.layers.heads.ridge import RidgeViews
from mibci.training.device import check_trainer, uses_lightning


def check_settings(settings: Settings) -> None:
    """Raise if the model does not go with the trainer, or with where it is asked to start from."""
    name = settings.model["name"]
    is_trained = bool(settings.model.get("training"))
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
