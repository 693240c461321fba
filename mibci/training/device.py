"""Which `trainer.` settings mibci can work with. The checks need no data, so that bad settings are refused at once."""

import inspect
from contextlib import AbstractContextManager, nullcontext

import torch

from mibci.core.errors import MibciError
from mibci.core.settings.declare import Section

# The keys of conf/trainer. Checking only the others spares most runs an early import of Lightning.
_SHIPPED_KEYS = {"lightning", "accelerator", "devices", "max_epochs", "gradient_clip_val", "log_every_n_steps"}
_PRECISIONS = ("32-true", "64-true", "bf16-mixed", "16-mixed")
_SHORT_PRECISIONS = ("32", "64", "bf16", "16", "None")  # Lightning's other spellings of those


def choose_device(trainer: Section) -> torch.device:
    """Return the one device that the `trainer.` keys name. `auto` passes over Apple's GPU, which has no float64."""
    accelerator = str(trainer.get("accelerator", "cpu"))
    devices = trainer.get("devices", 1)
    is_listed = isinstance(devices, list | tuple)
    is_single = len(devices) == 1 if is_listed else str(devices) in ("1", "auto")
    if not is_single or trainer.get("num_nodes", 1) != 1:
        raise MibciError(
            "A subject trains on one device, so trainer.devices is 1, or a list of one GPU. "
            "To use more cores, set workers or threads."
        )
    if accelerator == "cpu" or (accelerator == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    if accelerator not in ("auto", "gpu", "cuda") or not torch.cuda.is_available():
        raise MibciError(
            f"trainer.accelerator={accelerator} does not work on this computer: mibci computes in float64, "
            "on the CPU or on a CUDA GPU. Use trainer.accelerator=cpu."
        )
    return torch.device("cuda", devices[0] if is_listed else 0)


def uses_lightning(trainer: Section) -> bool:
    """Tell whether a Lightning Trainer fits the model, as it does unless `trainer=none`."""
    return bool(trainer.get("lightning", True))


def check_device(device: torch.device, n_processes: int) -> None:
    """Refuse a Trainer of the user's own that runs on another kind of device, or in several processes."""
    if device.type not in ("cpu", "cuda") or n_processes > 1:
        raise MibciError(
            "mibci computes in float64 on one device, the CPU or a CUDA GPU. Use Trainer(accelerator='cpu', devices=1)."
        )


def check_precision(precision: object) -> None:
    """Refuse a precision that would convert the whole module to fewer bits."""
    if str(precision) not in (*_PRECISIONS, *_SHORT_PRECISIONS):
        raise MibciError(
            f"trainer.precision={precision} would convert the filters too, which need float64. "
            f"Choose from: {', '.join(_PRECISIONS)}."
        )


def check_trainer_keys(trainer: Section) -> None:
    """Refuse `trainer.` keys that Lightning's Trainer does not take, or that mibci sets itself."""
    added = set(trainer) - _SHIPPED_KEYS
    if added:
        from lightning.pytorch import Trainer

        if unknown := added - set(inspect.signature(Trainer).parameters):
            raise MibciError(f"trainer.{unknown.pop()} is not an argument of Lightning's Trainer.")
    if reserved := added & {"callbacks", "plugins"}:
        raise MibciError(f"mibci sets trainer.{reserved.pop()} itself. Add a callback with +callbacks.NAME._target_=.")


def check_trainer(trainer: Section, iterative: bool) -> None:
    """Refuse `trainer.` keys that one subject cannot be fitted with. iterative: the model takes gradient steps."""
    choose_device(trainer)
    check_trainer_keys(trainer)
    if not iterative:
        return
    check_precision(trainer.get("precision"))
    if trainer.get("strategy", "auto") != "auto":
        raise MibciError("A subject trains in one process, so trainer.strategy stays auto. To use more, set workers.")


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Switch mixed precision off, on a device that has it."""
    if not torch.amp.is_autocast_available(device.type):
        return nullcontext()
    return torch.autocast(device.type, enabled=False)
