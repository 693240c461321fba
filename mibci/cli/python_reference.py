"""docs/python.md, from the public names' docstrings: python -m mibci.cli.python_reference > docs/python.md"""

import importlib
import inspect
import re
from collections.abc import Iterator
from typing import Any

_MODULES = ("mibci", "mibci.lightning", "mibci.layers", "mibci.estimators")
_INTRODUCTION = "# Python names\n\n`python -m mibci.cli.python_reference` writes this page from the docstrings."


def _call(name: str, thing: Any) -> str:
    """With its parameters and their defaults. The docstrings say more than the annotations would."""
    plain = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(thing).parameters.values()
        if each.name != "self"
    ]
    return name + re.sub(r"<class '(?:[\w.]+\.)?(\w+)'>", r"\1", str(inspect.Signature(plain)))


def _text(thing: Any) -> str:
    """Each `name: meaning` is a paragraph of its own."""
    flush_left = re.sub(r"\n +", "\n", inspect.getdoc(thing) or "")
    return re.sub(r"(?:\n+|(?<=\.) )((?:\w+, )*[a-z_]+): ", r"\n\n`\1`: ", flush_left)


def _entry(name: str, thing: Any) -> Iterator[str]:
    yield f"### `{name}`"
    called = thing.__init__ if inspect.isclass(thing) else thing
    if getattr(called, "__module__", "").startswith("mibci"):
        yield f"`{_call(name, thing)}`"
    yield _text(thing)
    for method in ("forward", "export", "fit", "pick_channels", "setup", "describe") if inspect.isclass(thing) else ():
        if (function := vars(thing).get(method)) and function.__doc__:
            yield f"`{_call(f'.{method}', function)}`: {_text(function)}"


def python_page() -> str:
    parts = [_INTRODUCTION]
    for module in map(importlib.import_module, _MODULES):
        parts.append(f"## `{module.__name__}`")
        for name in module.__all__:
            if not inspect.ismodule(thing := getattr(module, name)):
                parts += _entry(name, thing)
    parts += ["## `mibci.layers.base`", *_entry("Features", importlib.import_module("mibci.layers.base").Features)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    print(python_page(), end="")
