"""Running Lightning's Trainer as the command does: quietly, with mibci's signal handlers and atomic checkpoints."""

import logging
import signal
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.plugins.environments import LightningEnvironment  # type: ignore[attr-defined]
from lightning.pytorch.utilities.exceptions import MisconfigurationException  # type: ignore[attr-defined]

from mibci.core.errors import MibciError
from mibci.core.settings.declare import Section
from mibci.core.stopping import Stopped
from mibci.core.storage import atomic
from mibci.training.datamodule import TransferDataModule
from mibci.training.device import choose_device
from mibci.training.module import DecoderModule

_CHECKPOINTS_PER_FIT = 10
_ONE_STEP_SETTINGS = ("profiler", "enable_progress_bar", "enable_model_summary")  # the others concern gradients
_QUIET = {"enable_progress_bar": False, "enable_model_summary": False, "num_sanity_val_steps": 0}


def fit(
    module: DecoderModule,
    data: TransferDataModule,
    settings: Section,
    callbacks: Sequence[Callback] = (),
    logger: Any = False,
    last: Path | None = None,
) -> None:
    """Fit one subject's module on one device.

    settings: the `trainer.` keys. last: where the state to resume from is kept, and is read from if it is there.
    """
    device = choose_device(settings)
    if not module.method.iterative:
        settings = {key: value for key, value in settings.items() if key in _ONE_STEP_SETTINGS}
        last = None
    arguments = {
        **settings,
        "accelerator": device.type,
        "devices": [device.index] if device.type == "cuda" else 1,
        "max_epochs": settings.get("max_epochs") or data.max_epochs,
        "plugins": [LightningEnvironment()],  # a Slurm job is one process here; the launcher does the scheduling
    }
    run_trainer(module, data, arguments, callbacks, logger, last)


def run_trainer(
    module: LightningModule,
    data: LightningDataModule,
    arguments: Section,
    callbacks: Sequence[Callback],
    logger: Any,
    last: Path | None,
) -> Trainer:
    """Make a Trainer from `arguments`, which hold `max_epochs`, fit the module with it, and return it. See `fit`."""
    signals = _OwnSignals()
    callbacks = [signals, *callbacks]
    if last is not None and arguments.get("enable_checkpointing", True):
        every = max(1, arguments["max_epochs"] // _CHECKPOINTS_PER_FIT)
        callbacks.append(_ResumeCheckpoint(last.parent, last.stem, every_n_epochs=every, enable_version_counter=False))
    keywords = {**_QUIET, "logger": logger, "default_root_dir": last and last.parent, **arguments}
    keywords["enable_checkpointing"] = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    keywords["enable_progress_bar"] |= any(isinstance(callback, ProgressBar) for callback in callbacks)
    keywords["plugins"] = [*arguments.get("plugins", ()), _AtomicCheckpoints()]
    with _quiet_lightning():
        try:
            trainer = Trainer(**keywords, callbacks=callbacks)
        except (MisconfigurationException, ValueError) as error:
            raise MibciError(f"The trainer settings do not work on this computer: {error}") from error
        try:
            with _as_our_errors():
                resume_from = last if last is not None and last.exists() else None
                trainer.fit(module, datamodule=data, ckpt_path=resume_from, weights_only=True)
        finally:
            signals.restore()
    return trainer


@contextmanager
def _as_our_errors() -> Iterator[None]:
    """Turn Lightning's refusals into a `MibciError`, and its exit on an interrupt back into that interrupt."""
    try:
        yield
    except MisconfigurationException as error:
        raise MibciError(f"Lightning refuses these settings: {error}") from error
    except SystemExit as ending:
        if isinstance(ending.__context__, KeyboardInterrupt):
            raise ending.__context__ from None
        if ending.code is None:
            raise Stopped from None
        raise


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Silence Lightning's advice on workers, idle GPUs and logging intervals, which does not suit data this small."""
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


class _AtomicCheckpoints(TorchCheckpointIO):
    """Writes a checkpoint beside its place and renames it. Lightning's move across file systems can stop half way."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        """Write the checkpoint without the state of checkpoint callbacks, which holds this computer's paths."""
        states = checkpoint.get("callbacks", {})
        checkpoint["callbacks"] = {name: state for name, state in states.items() if "Checkpoint" not in name}
        with atomic(Path(path)) as temporary:
            torch.save(checkpoint, temporary)


class _ResumeCheckpoint(ModelCheckpoint):
    """Keeps the state to resume from. It is a class of its own, because the user may add a ModelCheckpoint too."""


class _OwnSignals(Callback):
    """Keeps the process's signal handlers. Lightning's would exit with 0 on SIGTERM, also where submitit requeues."""

    def __init__(self) -> None:
        self.handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def restore(self) -> None:
        """Put back the handlers from before the Trainer was made."""
        for number, handler in self.handlers.items():
            if handler is not None and threading.current_thread() is threading.main_thread():
                signal.signal(number, handler)

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Undo what Lightning has just installed."""
        self.restore()
