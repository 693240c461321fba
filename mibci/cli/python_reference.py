"""Generates docs/python.md from the public names' docstrings: python -m mibci.cli.python_reference > docs/python.md"""

import importlib
import inspect
import re
from collections.abc import Iterator
from typing import Any

_MODULES = ("mibci", "mibci.lightning", "mibci.layers", "mibci.estimators")
_METHODS = (  # shown where a class documents them
    *("forward", "augment_batch", "compute_loss", "make_optimizer", "make_scheduler", "export"),
    *("fit", "pick_channels", "describe"),
)
_INTRODUCTION = "# Python names\n\n`python -m mibci.cli.python_reference` writes this page from the docstrings."
# The `name: ` or `first, second: ` that opens an argument's meaning, at the start of a line or after a sentence.
_ARGUMENT = re.compile(r"(?:\n+|(?<=\.) )((?:\w+, )*[a-z_]+): ")
_CLASS_REPR = re.compile(r"<class '(?:[\w.]+\.)?(\w+)'>")


def _signature(name: str, member: Any) -> str:
    """Write a call with its parameters and their defaults. Annotations are left out, as the docstrings say more."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(member).parameters.values()
        if parameter.name != "self"
    ]
    return name + _CLASS_REPR.sub(r"\1", str(inspect.Signature(parameters)))


def _docstring(member: Any) -> str:
    """Return a docstring as Markdown, in which each `name: meaning` is a paragraph of its own."""
    unindented = re.sub(r"\n +", "\n", inspect.getdoc(member) or "")
    return _ARGUMENT.sub(r"\n\n`\1`: ", unindented)


def _entry(name: str, member: Any) -> Iterator[str]:
    """Yield the paragraphs on one public class or function: heading, signature, docstring and main methods."""
    yield f"### `{name}`"
    function = member.__init__ if inspect.isclass(member) else member
    if getattr(function, "__module__", "").startswith("mibci"):  # and not a constructor inherited from a library
        yield f"`{_signature(name, member)}`"
    yield _docstring(member)
    if not inspect.isclass(member):
        return
    for method_name in _METHODS:
        method = vars(member).get(method_name)
        if method is not None and method.__doc__:
            yield f"`{_signature(f'.{method_name}', method)}`: {_docstring(method)}"


def python_page() -> str:
    """Return the text of docs/python.md."""
    paragraphs = [_INTRODUCTION]
    for module in map(importlib.import_module, _MODULES):
        paragraphs.append(f"## `{module.__name__}`")
        for name in module.__all__:
            member = getattr(module, name)
            if not inspect.ismodule(member):
                paragraphs += _entry(name, member)
    paragraphs.append("## `mibci.layers.base`")
    paragraphs += _entry("Features", importlib.import_module("mibci.layers.base").Features)
    return "\n\n".join(paragraphs) + "\n"


if __name__ == "__main__":
    print(python_page(), end="")
