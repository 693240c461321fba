"""Errors that are the user's to fix. The command line prints them without a traceback."""

import importlib
from collections.abc import Collection
from types import ModuleType


class MibciError(ValueError):
    """An error in the user's input, whose message names the cause and the fix."""


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or raise an error that says how to install the `extra` that has it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise not_installed(module, extra) from error


def not_installed(name: str, extra: str) -> MibciError:
    """Return the error for the missing package `name`, with the command that installs mibci's `extra`."""
    return MibciError(
        f"This needs {name}, which is not installed. In the mibci checkout, run: pip install '.[{extra}]'. "
        "If you have mibci as a wheel, put its file's name in place of the dot."
    )


def check_choice(key: str, value: object, choices: Collection[object]) -> None:
    """Refuse a value that is not among `choices`. The message calls the setting `key`."""
    if value not in list(choices):
        raise MibciError(f"{key}={value} is not known. Choose from: {', '.join(map(str, choices))}.")


def check_number(key: str, value: object, low: float, high: float = float("inf"), whole: bool = False) -> None:
    """Refuse anything but a number from `low` to `high`, both included.

    key: what the message calls the setting.
    whole: refuse fractions too.
    """
    if isinstance(value, int | float) and not isinstance(value, bool):
        in_range = low <= value <= high
        if in_range and not (whole and value % 1):
            return
    kind = "whole number" if whole else "number"
    limits = f"of at least {low:g}" if high == float("inf") else f"from {low:g} to {high:g}"
    raise MibciError(f"{key} must be a {kind} {limits}, not {value!r}.")
