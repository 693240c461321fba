"""Errors that are the user's to fix. The command line prints them without a traceback."""

import importlib
from collections.abc import Collection
from types import ModuleType


class MibciError(ValueError):
    """Bad input. The message names the cause and the fix."""


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise not_installed(module, extra) from error


def not_installed(name: str, extra: str) -> MibciError:
    return MibciError(
        f"This needs {name}, which is not installed. In the mibci checkout, run: pip install '.[{extra}]'. "
        "If you have mibci as a wheel, put its file's name in place of the dot."
    )


def check_choice(key: str, value: object, choices: Collection[object]) -> None:
    if value not in list(choices):
        raise MibciError(f"{key}={value} is not known. Choose from: {', '.join(map(str, choices))}.")


def check_number(key: str, value: object, low: float, high: float = float("inf"), whole: bool = False) -> None:
    """Refuse anything but a number from `low` to `high`, both included."""
    if (
        isinstance(value, bool)
        or not isinstance(value, int | float)
        or not low <= value <= high
        or (whole and value % 1)
    ):
        limits = f"of at least {low:g}" if high == float("inf") else f"from {low:g} to {high:g}"
        raise MibciError(f"{key} must be a {'whole ' if whole else ''}number {limits}, not {value!r}.")
