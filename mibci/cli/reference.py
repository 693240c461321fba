"""docs/configuration.md, from the keys' declarations: python -m mibci.cli.reference > docs/configuration.md"""

import inspect
from collections.abc import Iterable, Iterator
from dataclasses import MISSING, Field
from itertools import starmap
from typing import Any

import yaml

from mibci.config.compose import conf_folder, flatten, load_settings
from mibci.core.imports import find_class
from mibci.core.settings.declare import allowed, declared_keys, plain
from mibci.core.settings.run import Settings
from mibci.core.settings.session import (
    BrainFlowSource,
    LslSource,
    OutputKeys,
    RecordedSource,
    SessionKeys,
    VirtualSource,
)

_INTRODUCTION = """\
# Configuration

Every key, with its default. `data=`, `model=` and `experiment=` set some of them, and `--cfg` prints the result.
`python -m mibci.cli.reference` writes this page from the declarations in `mibci/core/settings`."""


def _shown(value: Any) -> str:
    return (
        "`" + yaml.safe_dump([plain(value)], default_flow_style=True, width=1000).strip()[1:-1].replace(", ", ",") + "`"
    )


def _table(title: str, keys: Iterable[tuple[str, Field[Any]]]) -> str:
    rows = [f"### {title}", "", "| key | default | values | meaning |", "|---|---|---|---|"]
    for name, entry in keys:
        default = _shown({} if entry.default is MISSING else entry.default)
        rows.append(f"| `{name}` | {default} | {allowed(entry)} | {entry.metadata['meaning']} |")
    return "\n".join(rows)


def _train() -> Iterator[str]:
    yield "## mibci train"
    sections: dict[str, list[tuple[str, Field[Any]]]] = {}
    for name, entry in declared_keys(Settings):
        sections.setdefault(f"`{name.partition('.')[0]}.`" if "." in name else "General", []).append((name, entry))
    yield from starmap(_table, sections.items())


def _session() -> Iterator[str]:
    yield "## mibci session\n\nIt takes the keys above for its training, and [the `task.` keys](tasks.md)."
    yield _table("`session.`", declared_keys(SessionKeys, "session."))
    for source in (VirtualSource, RecordedSource, LslSource, BrainFlowSource):
        yield _table(f"`source={source.name}`", declared_keys(source, "source."))
    yield _table("`output.`", declared_keys(OutputKeys, "output."))


def _models() -> Iterator[str]:
    yield "## Models\n\nA model's keys are the arguments of its layer, its head and its training, which check them."
    rows = ["| `model=` | | `model.` keys |", "|---|---|---|"]
    for path in sorted((conf_folder() / "model").glob("*.yaml")):
        model = load_settings([f"model={path.stem}"]).model
        summary = (inspect.getdoc(find_class(model["_target_"], object)) or "").partition("\n")[0]
        keys = {key: value for key, value in flatten(model).items() if key != "name" and not key.endswith("_target_")}
        rows.append(f"| `{path.stem}` | {summary} | {', '.join(f'`{k}={_shown(v)[1:]}' for k, v in keys.items())} |")
    yield "\n".join(rows)


def reference_page() -> str:
    return "\n\n".join([_INTRODUCTION, *_train(), *_models(), *_session()]) + "\n"


if __name__ == "__main__":
    print(reference_page(), end="")
