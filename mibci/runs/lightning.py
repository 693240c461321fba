"""The Lightning module, datamodule, callbacks and logger that a run's settings describe."""

import shutil
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate
from lightning.pytorch import Callback
from lightning.pytorch.loggers import TensorBoardLogger

from mibci.core.errors import MibciError, require
from mibci.core.imports import find_class, working_directory_on_path
from mibci.core.settings.declare import Section
from mibci.core.settings.run import Settings
from mibci.evaluation.callback import TransferEvaluation
from mibci.evaluation.results import EvaluationResult
from mibci.runs.prepare import Prepared
from mibci.runs.warm_start import start_from_checkpoint
from mibci.training.checkpoint import read_checkpoint
from mibci.training.datamodule import TransferDataModule
from mibci.training.gradient import GradientTraining
from mibci.training.module import DecoderModule
from mibci.training.retrain import retrain
from mibci.training.seen import inherit_seen
from mibci.training.trainer import fit


def assemble(
    settings: Settings,
    prepared: Prepared,
    module_class: type[DecoderModule] = DecoderModule,
    datamodule_class: type[TransferDataModule] = TransferDataModule,
) -> tuple[DecoderModule, TransferDataModule]:
    """Return a prepared subject's module, with the weights that it starts from, and its datamodule."""
    method = prepared.method
    module = module_class(method)
    data = datamodule_class(method, prepared.subject, settings.evaluation, prepared.others)
    if module_class is DecoderModule:  # a subclass trains in its own way, which pre-training would not follow
        data.from_others = prepared.from_others
    if isinstance(method, GradientTraining) and settings.checkpoint is not None:
        start_from_checkpoint(method, prepared.subject, settings)
    # A checkpoint may be each subject's own, so what pretrain=true adds to it cannot be a cohort that subjects share.
    if isinstance(method, GradientTraining) and settings.checkpoint is not None and settings.pretrain:
        if not data.others():
            raise MibciError("pretrain=true needs other subjects under data.root.")
        pretrained = retrain(module, data.on(data.others()), settings.trainer)
        method.start_from(pretrained)
        inherit_seen(method.pipeline.recipe, pretrained.recipe)
    return module, data


def fit_and_evaluate(
    settings: Settings, prepared: Prepared, folder: Path, with_curve: bool
) -> tuple[DecoderModule, EvaluationResult]:
    """Fit and score a subject through Lightning. Its logs, and the state to resume from, go into `folder`."""
    module, data = assemble(settings, prepared)
    last = folder / "last.ckpt"
    prepared.subject.notes += _discard_if_unusable(last, module)
    transfer = TransferEvaluation(with_curve)
    callbacks = [transfer, *make_callbacks(settings.callbacks)]
    try:
        fit(module, data, settings.trainer, callbacks, make_logger(settings.logger, folder), last)
    except MibciError:
        if not last.exists():  # so that the corrected command finds the run's folder unused
            shutil.rmtree(folder / "logs", ignore_errors=True)
            with suppress(OSError):
                folder.rmdir()
        raise
    return module, transfer.details


def _discard_if_unusable(last: Path, module: DecoderModule) -> list[str]:
    """Remove a checkpoint from which the module cannot be resumed, and return the note that says so."""
    if not last.exists():
        return []
    try:
        if read_checkpoint(last)["recipe"].get("cohort_shape") == module.pipeline.recipe.get("cohort_shape"):
            return []
        problem = "is from before pretrain=true used a cohort"
    except MibciError:
        problem = "was damaged"
    last.unlink()
    return [f"last.ckpt {problem}, so training started again."]


def make_callbacks(configured: Section) -> list[Callback]:
    """Build the callbacks under `callbacks.`. One that is set to null is left out."""
    callbacks = []
    for name, config in configured.items():
        if config is None:
            continue
        if not isinstance(config, Mapping) or "_target_" not in config:
            raise MibciError(f"callbacks.{name} names no class. Add +callbacks.{name}._target_=my_module.MyCallback.")
        find_class(config["_target_"], Callback)
        try:
            with working_directory_on_path():
                callbacks.append(instantiate(dict(config), _convert_="all"))
        except InstantiationException as error:
            raise MibciError(f"callbacks.{name} cannot be made: {error.__cause__ or error}") from error
    return callbacks


def make_logger(configured: Section, folder: Path) -> Any:
    """Build the logger of `logger=`, which writes into `folder`/logs. Returns False for none, as a Trainer takes it."""
    arguments = dict(configured)
    target = arguments.pop("_target_")
    if target is None:
        return False
    logger_class = find_class(target, object)
    if issubclass(logger_class, TensorBoardLogger):
        require("tensorboard", "tensorboard")
        arguments.setdefault("default_hp_metric", False)  # it would take the place of the scores
    # A resumed run gets the next version number, so that it does not replace the first part's log.
    return logger_class(save_dir=folder, name="logs", **arguments)
