"""Generates docs/configuration.md from the keys' declarations.

python -m mibci.cli.reference > docs/configuration.md
"""

import inspect
from collections.abc import Iterable, Iterator
from dataclasses import MISSING, Field
from typing import Any

import yaml

from mibci.config.compose import conf_folder, load_settings
from mibci.config.stored import flatten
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
from mibci.core.settings.training import BandKeys, NetworkKeys, TrainingKeys

_INTRODUCTION = """\
# Configuration

Every key, with its default. `data=`, `model=` and `experiment=` set some of them, and `--cfg` prints the result.
`python -m mibci.cli.reference` writes this page from the declarations in `mibci/core/settings`."""


def _as_typed(value: Any) -> str:
    """Write a value as it is typed on the command line: as YAML on one line, without spaces after commas."""
    in_brackets = yaml.safe_dump([plain(value)], default_flow_style=True, width=1000).strip()
    return in_brackets[1:-1].replace(", ", ",")


def _key_table(title: str, keys: Iterable[tuple[str, Field[Any]]]) -> str:
    """Return a heading and a Markdown table, with a row for each key's name and declaration."""
    rows = [f"### {title}", "", "| key | default | values | meaning |", "|---|---|---|---|"]
    for name, entry in keys:
        default = _as_typed({} if entry.default is MISSING else entry.default)
        rows.append(f"| `{name}` | `{default}` | {allowed(entry)} | {entry.metadata['meaning']} |")
    return "\n".join(rows)


def _training_part() -> Iterator[str]:
    """Yield the paragraphs on the keys of `mibci train`, with a table for each section."""
    yield "## mibci train"
    sections: dict[str, list[tuple[str, Field[Any]]]] = {}
    for name, entry in declared_keys(Settings):
        title = f"`{name.partition('.')[0]}.`" if "." in name else "General"
        sections.setdefault(title, []).append((name, entry))
    for title, keys in sections.items():
        yield _key_table(title, keys)


def _models_part() -> Iterator[str]:
    """Yield the paragraphs on the models: each one's keys, and the first line of its layer's docstring."""
    yield "## Models\n\nA model's keys are the arguments of its layer, its head and its training, which check them."
    rows = ["| `model=` | | `model.` keys |", "|---|---|---|"]
    for path in sorted((conf_folder() / "model").glob("*.yaml")):
        model = load_settings([f"model={path.stem}"]).model
        docstring = inspect.getdoc(find_class(model["_target_"], object)) or ""
        summary = docstring.partition("\n")[0]
        defaults = [
            f"`{key}={_as_typed(value)}`"
            for key, value in flatten(model).items()
            if key != "name" and not key.endswith("_target_")
        ]
        rows.append(f"| `{path.stem}` | {summary} | {', '.join(defaults)} |")
    yield "\n".join(rows)
    yield "`model.pretraining.` and `model.finetuning.` take the keys below too, for [their phase](cohorts.md#phases)."
    prefix = "model.training."
    shared = dict(declared_keys(TrainingKeys, prefix))
    yield _key_table("`model.training.`", shared.items())
    for title, keys in (("networks", NetworkKeys), ("the `deep_*` models", BandKeys)):
        further = [(name, entry) for name, entry in declared_keys(keys, prefix) if name not in shared]
        yield _key_table(f"Further keys of {title}", further)


def _session_part() -> Iterator[str]:
    """Yield the paragraphs on the keys that only `mibci session` has."""
    yield "## mibci session\n\nIt takes the keys above for its training, and [the `task.` keys](tasks.md)."
    yield _key_table("`session.`", declared_keys(SessionKeys, "session."))
    for source in (VirtualSource, RecordedSource, LslSource, BrainFlowSource):
        yield _key_table(f"`source={source.name}`", declared_keys(source, "source."))
    yield _key_table("`output.`", declared_keys(OutputKeys, "output."))


def reference_page() -> str:
    """Return the text of docs/configuration.md."""
    return "\n\n".join([_INTRODUCTION, *_training_part(), *_models_part(), *_session_part()]) + "\n"


if __name__ == "__main__":
    print(reference_page(), end="")
