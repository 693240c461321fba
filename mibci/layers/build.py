"""Building layers from their configuration, and refusing a saved one that would import untrusted code."""

import inspect
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from mibci.core.errors import MibciError
from mibci.core.imports import find_class
from mibci.core.renamed import current_name
from mibci.layers.base import Stage


def build(layer: Mapping[str, Any]) -> Any:
    """Instantiate the class that `layer["_target_"]` names, with the other keys as its arguments.

    An argument with a `_target_` of its own is built first. For a layer from a file, call `check_trust` before this.
    """
    layer_class = find_class(current_name(str(layer.get("_target_"))), Stage)
    arguments = {}
    for key, value in layer.items():
        if key != "_target_":
            is_layer = isinstance(value, Mapping) and "_target_" in value
            arguments[key] = build(value) if is_layer else value
    signature = inspect.signature(layer_class)
    try:
        signature.bind(**arguments)
    except TypeError as error:
        known = ", ".join(signature.parameters)
        raise MibciError(f"{layer_class.__name__} {error}. Its settings are: {known}.") from error
    return layer_class(**arguments)


def named_classes(node: Mapping[str, Any]) -> Iterator[str]:
    """Yield the path of each class that a configuration names at any depth, as `_target_`, `module` or `estimator`."""
    for key, value in node.items():
        if key in ("_target_", "module", "estimator") and "." in str(value):
            yield str(value)
        elif isinstance(value, Mapping):
            yield from named_classes(value)
        elif key == "augment":  # a list of transforms, each a mapping or a bare name
            for entry in value or ():
                yield from named_classes(entry if isinstance(entry, Mapping) else {"_target_": entry})


def foreign_modules(model: Mapping[str, Any]) -> list[str]:
    """List the Python modules, other than mibci's layers, that building the `model` section would import."""
    classes = named_classes(
        {key: value for key, value in model.items() if key not in ("training", "pretraining", "finetuning")}
    )
    return sorted({path.rpartition(".")[0] for path in classes if not path.startswith("mibci.layers.")})


def _is_trusted(module: str, trust: Collection[str]) -> bool:
    """Tell whether a module is in `trust`, or lies inside a package that is."""
    return any(f"{module}.".startswith(f"{trusted}.") for trusted in trust)


def check_trust(model: Mapping[str, Any], trust: Collection[str], where: str) -> None:
    """Refuse a `model` section from a file if it names a module that is not trusted, since importing runs code.

    trust: the modules and packages that the user allows.
    where: the file's name, for the message.
    """
    refused = [module for module in foreign_modules(model) if not _is_trusted(module, trust)]
    if refused:
        flags = " ".join(f"--trust {module}" for module in refused)
        raise MibciError(
            f"{where} needs {', '.join(refused)}, which is not one of the layers in mibci, and importing it would run "
            f"its code. If you trust it, add {flags}, or in Python trust={refused}."
        )
