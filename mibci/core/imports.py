"""Importing the user's own classes."""

import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from mibci.core.errors import MibciError


@contextmanager
def working_directory_on_path() -> Iterator[None]:
    """Make the modules in the working directory importable within the block.

    Users keep their own modules there, but an installed command does not have that folder on `sys.path`.
    """
    folder = str(Path.cwd())
    sys.path.append(folder)  # last, so that a file there cannot stand in for a library
    importlib.invalidate_caches()
    try:
        yield
    finally:
        # Remove only the entry that was added here: the folder may also have been on the path before.
        last = max(index for index, entry in enumerate(sys.path) if entry == folder)
        del sys.path[last]


def _import(module_name: str) -> ModuleType:
    """Import a module that is installed or in the working directory."""
    try:
        with working_directory_on_path():
            return importlib.import_module(module_name)
    except Exception as error:
        missing = isinstance(error, ModuleNotFoundError) and f"{module_name}.".startswith(f"{error.name}.")
        cause = f"it is neither installed nor in {Path.cwd()}" if missing else f"{type(error).__name__}: {error}"
        raise MibciError(f"{module_name} cannot be imported: {cause}.") from error


def find_callable(name: str) -> Any:
    """Import and return the function or class named `package.module.name`."""
    module_name, _, own_name = name.rpartition(".")
    if not module_name:
        raise MibciError(f"{name} names no function. Write the module and the function, as in my_lab.make_pipeline.")
    found = getattr(_import(module_name), own_name, None)
    if not callable(found):
        raise MibciError(f"{module_name} has no function or class {own_name}.")
    return found


def find_class(name: str, base: type) -> Any:
    """Import and return the class named `package.module.Class`, which must be a subclass of `base`."""
    module_name, _, class_name = name.rpartition(".")
    if not module_name:
        raise MibciError(f"{name} names no class. Write the module and the class, as in my_nets.Net.")
    module = _import(module_name)
    found = getattr(module, class_name, None)
    if not (isinstance(found, type) and issubclass(found, base)):
        own = [key for key, value in vars(module).items() if isinstance(value, type) and issubclass(value, base)]
        raise MibciError(f"{name} is not a subclass of {base.__name__}. {module_name} has: {', '.join(own) or 'none'}.")
    return found
