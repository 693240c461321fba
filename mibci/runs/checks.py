"""Refusing settings that no subject could run with, before any recording is read."""

from mibci.cohorts.learners import decodes_by_cohort_alone, learners
from mibci.core.errors import MibciError
from mibci.core.settings.run import Settings
from mibci.training.augment import make_transform
from mibci.training.choose import training_class
from mibci.training.device import check_precision, check_trainer, check_trainer_keys, uses_lightning
from mibci.training.gradient import Phase
from mibci.training.optimizers import check_optimizer

_PHASES: tuple[Phase, ...] = ("training", "pretraining", "finetuning")


def check_settings(settings: Settings) -> None:
    """Raise if a run's model does not go with the trainer, or with where it is asked to start from."""
    is_trained = bool(settings.model.get("training"))
    check_trainer(settings.trainer, is_trained)
    _check_training(settings)
    if not is_trained and (settings.checkpoint is not None or settings.pretrain):
        raise MibciError(f"model={settings.model['name']} is solved in one step: pretrain and checkpoint do not apply.")
    if settings.cohort is not None:
        learners(settings)
        if settings.checkpoint is not None or settings.pretrain:
            raise MibciError("cohort=, checkpoint= and pretrain=true each say where training starts. Give only one.")
    if settings.data.calibration_trials == 0 and is_trained and not decodes_by_cohort_alone(settings):
        raise MibciError(
            f"With these settings, model={settings.model['name']} solves a part of itself on the subject's own trials, "
            "so it needs a calibration. Without one, take a network with its own head, or model=multiview."
        )


def check_pretraining(settings: Settings) -> None:
    """Raise if `mibci cohort` cannot learn with these settings. Unlike a subject, it may use several devices."""
    if learners(settings).trained is not None:
        check_trainer_keys(settings.trainer)
        check_precision(settings.trainer.get("precision"))
    _check_training(settings)
    if settings.cohort is not None or settings.pretrain:
        raise MibciError("mibci cohort makes a cohort, and starts from none. To pool data sets, use --and.")


def _check_training(settings: Settings) -> None:
    """Raise if a phase's keys are wrong, or its optimiser, its schedule or a transform cannot be built."""
    name = settings.model["name"]
    trained_by = training_class(settings.model)
    if not uses_lightning(settings.trainer):
        if trained_by is not None:
            raise MibciError(f"model={name} is trained by Lightning, so it cannot take trainer=none.")
        if settings.callbacks or settings.logger["_target_"]:
            raise MibciError("Callbacks and loggers are Lightning's, so they cannot go with trainer=none.")
    for phase in _PHASES:
        if trained_by is not None:
            keys = trained_by.read_keys(settings.model, phase)
            check_optimizer(keys)
            for entry in keys.augment or ():
                make_transform(entry)
        elif settings.model.get(phase):
            raise MibciError(f"model={name} is solved in one step, so model.{phase} does not apply.")
