"""Motor-imagery decoders that transfer from calibration to online control."""

import importlib
from typing import Any

__version__ = "0.1.0"
__all__ = ["MibciError", "cross_validate", "estimators", "layers", "lightning", "load", "train"]

_HOMES = {
    "MibciError": "mibci.core.errors",
    "cross_validate": "mibci.estimators.crossval",
    "load": "mibci.training.checkpoint",
    "train": "mibci.cli.api",
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `mibci --help` does not wait for torch.
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    if name in __all__:
        return importlib.import_module(f"mibci.{name}")
    raise AttributeError(f"module 'mibci' has no attribute {name!r}")
