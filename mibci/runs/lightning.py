"""The Lightning module, datamodule and callbacks that a run's settings describe."""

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
from mibci.core.settings.run import Settings
from mibci.evaluation.callback import TransferEvaluation
from mibci.runs.prepare import Prepared
from mibci.runs.warm_start import warm_start
from mibci.training.checkpoint import read_checkpoint
from mibci.training.datamodule import TransferDataModule
from mibci.training.module import DecoderModule
from mibci.training.trainer import fit


def assemble(
    settings: Settings,
    prepared: Prepared,
    module_class: type[DecoderModule] = DecoderModule,
    datamodule_class: type[TransferDataModule] = TransferDataModule,
) -> tuple[DecoderModule, TransferDataModule]:
    module = module_class(prepared.method)
    data = datamodule_class(prepared.method, prepared.subject, settings.evaluation, prepared.others)
    module.trainer_settings = settings.trainer
    warm_start(module, data, settings)
    return module, data


def fit_and_evaluate(
    settings: Settings, prepared: Prepared, folder: Path, with_curve: bool
) -> tuple[DecoderModule, dict[str, Any]]:
    """The fitted module and the subject's result. Logs and the state to resume from go into `folder`."""
    module, data = assemble(settings, prepared)
    if (last := folder / "last.ckpt").exists():
        try:
            read_checkpoint(last)
        except MibciError:
            last.unlink()
            prepared.subject.notes.append("last.ckpt was damaged, so training started again.")
    transfer = TransferEvaluation(with_curve)
    callbacks = [transfer, *make_callbacks(settings.callbacks)]
    try:
        fit(module, data, settings.trainer, callbacks, _make_logger(settings.logger, folder), last)
    except MibciError:
        if not last.exists():  # so that the corrected command finds the run's folder unused
            shutil.rmtree(folder / "logs", ignore_errors=True)
            with suppress(OSError):
                folder.rmdir()
        raise
    return module, transfer.details


def make_callbacks(configured: Mapping[str, Any]) -> list[Callback]:
    """A callback that is set to null is left out."""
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


def _make_logger(configured: Mapping[str, Any], folder: Path) -> Any:
    arguments = dict(configured)
    if (target := arguments.pop("_target_")) is None:
        return False
    if issubclass(kind := find_class(target, object), TensorBoardLogger):
        require("tensorboard", "tensorboard")
        arguments.setdefault("default_hp_metric", False)  # it would take the place of the scores
    # A resumed run gets the next version number, so that it does not replace the first part's log.
    return kind(save_dir=folder, name="logs", **arguments)
