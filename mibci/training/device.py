"""Which `trainer.` settings mibci can work with. It needs no data, so that bad ones are refused at once."""

import inspect
from collections.abc import Mapping
from typing import Any

import torch

from mibci.core.errors import MibciError

_USUAL = {"lightning", "accelerator", "devices", "max_epochs", "gradient_clip_val", "log_every_n_steps"}
_PRECISIONS = ("32-true", "bf16-mixed", "16-mixed", "32", "bf16", "16", "None")


def choose_device(trainer: Mapping[str, Any]) -> torch.device:
    """`auto` passes over Apple's GPU, which has no float64."""
    accelerator, devices = str(trainer.get("accelerator", "cpu")), trainer.get("devices", 1)
    listed = list(devices) if isinstance(devices, list | tuple) else None
    if (len(listed) != 1 if listed is not None else str(devices) not in ("1", "auto")) or trainer.get(
        "num_nodes", 1
    ) != 1:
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
    return torch.device("cuda", listed[0] if listed else 0)


def uses_lightning(trainer: Mapping[str, Any]) -> bool:
    """False for `trainer=none`."""
    return bool(trainer.get("lightning", True))


def check_device(device: torch.device, n_processes: int) -> None:
    """Of a Trainer that the user made."""
    if device.type not in ("cpu", "cuda") or n_processes > 1:
        raise MibciError(
            "mibci computes in float64 on one device, the CPU or a CUDA GPU. Use Trainer(accelerator='cpu', devices=1)."
        )


def check_precision(precision: object) -> None:
    if str(precision) not in _PRECISIONS:
        raise MibciError(
            f"trainer.precision={precision} would convert the filters too, which need float64. "
            f"Choose from: {', '.join(_PRECISIONS[:3])}."
        )


def check_trainer(trainer: Mapping[str, Any], iterative: bool) -> None:
    choose_device(trainer)
    if unusual := set(trainer) - _USUAL:
        from lightning.pytorch import Trainer

        if unknown := unusual - set(inspect.signature(Trainer).parameters):
            raise MibciError(f"trainer.{unknown.pop()} is not an argument of Lightning's Trainer.")
    if reserved := unusual & {"callbacks", "plugins"}:
        raise MibciError(f"mibci sets trainer.{reserved.pop()} itself. Add a callback with +callbacks.NAME._target_=.")
    if iterative:
        check_precision(trainer.get("precision"))
    if iterative and trainer.get("strategy", "auto") != "auto":
        raise MibciError("A subject trains in one process, so trainer.strategy stays auto. To use more, set workers.")
