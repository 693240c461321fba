"""Running Lightning's Trainer quietly, with the process's own signal handlers and with whole checkpoints."""

import logging
import signal
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.plugins.environments import LightningEnvironment  # type: ignore[attr-defined]
from lightning.pytorch.utilities.exceptions import MisconfigurationException  # type: ignore[attr-defined]

from mibci.core.errors import MibciError
from mibci.core.stopping import Stopped
from mibci.core.storage import atomic
from mibci.training.datamodule import TransferDataModule
from mibci.training.device import choose_device

_CHECKPOINTS_PER_FIT = 10
_ONE_STEP_SETTINGS = ("profiler", "enable_progress_bar", "enable_model_summary")  # the others concern gradients


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Its advice on workers, idle GPUs and logging intervals does not apply to a few hundred windows in memory."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        warnings.filterwarnings("ignore", message=".*LeafSpec")
        try:
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


class _WholeCheckpoints(TorchCheckpointIO):
    """Lightning's own writes to the temporary folder first, and a move across file systems can stop half way."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        # A checkpoint callback's state holds this computer's paths.
        checkpoint["callbacks"] = {k: v for k, v in checkpoint.get("callbacks", {}).items() if "Checkpoint" not in k}
        with atomic(Path(path)) as temporary:
            torch.save(checkpoint, temporary)


class _ResumeCheckpoint(ModelCheckpoint):
    """Lightning tells callbacks apart by class, and the user may add a ModelCheckpoint too."""


class _OwnSignals(Callback):
    """Lightning would answer SIGTERM by exiting with status 0, also where submitit means to requeue the job."""

    def __init__(self) -> None:
        self.handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def restore(self) -> None:
        for number, handler in self.handlers.items():
            if handler is not None and threading.current_thread() is threading.main_thread():
                signal.signal(number, handler)

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.restore()


def settings_of(trainer: Trainer) -> dict[str, Any]:
    """What it takes to train again as this Trainer does."""
    device = trainer.strategy.root_device
    names = ("max_epochs", "max_steps", "precision", "gradient_clip_val", "accumulate_grad_batches")
    return {
        **{name: getattr(trainer, name) for name in names},
        "accelerator": device.type,
        "devices": 1 if device.index is None else [device.index],
    }


def fit(
    module: Any,
    data: TransferDataModule,
    settings: Mapping[str, Any],
    callbacks: Sequence[Callback] = (),
    logger: Any = False,
    last: Path | None = None,
) -> None:
    """Fit a `DecoderModule`. settings: the `trainer.` keys. last: where the state is kept, and resumed from."""
    device = choose_device(settings)
    if not module.method.iterative:
        settings = {key: value for key, value in settings.items() if key in _ONE_STEP_SETTINGS}
    epochs = settings.get("max_epochs") or data.max_epochs
    signals = _OwnSignals()
    callbacks = [signals, *callbacks]
    if last is not None and module.method.iterative and settings.get("enable_checkpointing", True):
        every = max(1, epochs // _CHECKPOINTS_PER_FIT)
        callbacks.append(_ResumeCheckpoint(last.parent, last.stem, every_n_epochs=every, enable_version_counter=False))
    arguments = {
        **{"enable_progress_bar": False, "enable_model_summary": False, "num_sanity_val_steps": 0, "logger": logger},
        "default_root_dir": last and last.parent,
        **settings,
        "accelerator": device.type,
        "devices": [device.index] if device.type == "cuda" else 1,
        "max_epochs": epochs,
        "enable_checkpointing": any(isinstance(callback, ModelCheckpoint) for callback in callbacks),
    }
    arguments["enable_progress_bar"] |= any(isinstance(callback, ProgressBar) for callback in callbacks)
    # A Slurm job is one process here; the launcher does the scheduling.
    plugins: list[Any] = [LightningEnvironment(), _WholeCheckpoints()]
    with _quiet_lightning():
        try:
            trainer = Trainer(**arguments, callbacks=callbacks, plugins=plugins)
        except (MisconfigurationException, ValueError) as error:
            raise MibciError(f"The trainer settings do not work on this computer: {error}") from error
        try:
            trainer.fit(module, datamodule=data, ckpt_path=last if last and last.exists() else None, weights_only=True)
        except MisconfigurationException as error:
            raise MibciError(f"Lightning refuses these settings: {error}") from error
        except SystemExit as ending:  # which is what Lightning makes of an interrupt
            if isinstance(ending.__context__, KeyboardInterrupt):
                raise ending.__context__ from None
            if ending.code is None:
                raise Stopped from None
            raise
        finally:
            signals.restore()
