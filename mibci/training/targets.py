"""Building an object that the configuration names by `_target_`, with plain messages when that fails."""

import inspect
from typing import Any

from mibci.core.errors import MibciError
from mibci.core.imports import find_class
from mibci.core.settings.declare import unknown_key
from mibci.core.settings.training import Target


def class_of(key: str, target: Target, base: type) -> Any:
    """Return the subclass of `base` that `target` names.

    key: where `target` stands in the configuration, for messages.
    """
    if "_target_" not in target:
        raise MibciError(f"{key} names no class. Add {key}._target_, with a module and a class in it.")
    return find_class(str(target["_target_"]), base)


def takes(target_class: type, argument: str) -> bool:
    """Tell whether the class's constructor names this argument."""
    return argument in inspect.signature(target_class).parameters


def build_target(key: str, target_class: type, target: Target, *leading: Any, **defaults: Any) -> Any:
    """Build the class from `leading`, from the arguments in `target`, and from those of `defaults` that it takes."""
    parameters = inspect.signature(target_class).parameters
    given = {name: value for name, value in target.items() if name != "_target_"}
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    for name in given:
        if name not in parameters and not takes_any:
            raise unknown_key(f"{key}.{name}", [f"{key}.{known}" for known in parameters])
    arguments = {name: value for name, value in defaults.items() if name in parameters} | given
    try:
        return target_class(*leading, **arguments)
    except (TypeError, ValueError) as error:
        raise MibciError(f"{key}: {target_class.__name__} cannot be made. {error}") from error
