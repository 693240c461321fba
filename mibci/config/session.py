"""Composing the settings of `mibci session`, and the source and output of `mibci run`, from a command's words."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from mibci.config.compose import compose_config, load_settings, to_settings
from mibci.config.overrides import explain, quoted
from mibci.core.errors import MibciError, check_choice
from mibci.core.movements import REST, movement_of
from mibci.core.settings.data import Data, Simulation
from mibci.core.settings.declare import Section, parse, plain
from mibci.core.settings.run import Settings
from mibci.core.settings.session import (
    BrainFlowSource,
    LslSource,
    OutputKeys,
    RecordedSource,
    SessionKeys,
    SourceKeys,
    TaskKeys,
    VirtualSource,
)
from mibci.data.sources.base import open_source

_SOURCES: dict[str, type[SourceKeys]] = {
    "recorded": RecordedSource,
    "virtual": VirtualSource,
    "lsl": LslSource,
    "brainflow": BrainFlowSource,
}
_SECTION_PREFIXES = ("session.", "source.", "output.", "task.")  # the sections that `mibci train` does not have
# Taken as typed: Hydra would read the label 1e3 as a number, and would not take a Windows path.
_TEXT_KEYS = re.compile(
    r"session\.(participant|decoder)|source\.(root|stream|board|serial_port|serial_number|mac_address|ip_address)"
    r"|output\.(host|prefix|ca_file|username)|task\.(home|texts\.\w+)"
)
_DATA_OVERRIDE = re.compile(r"data(\.[\w.]+)?=")
_TRAINING_ONLY_OVERRIDE = re.compile(r"(data|experiment|sweep)=|simulator\.|data\.(root|classes)")
_STARTER_OVERRIDE = re.compile(r"task\b|seed=|data\.channels=|preprocess\.notch=")  # applies to the starter too
_CONTINUOUS_SETS = ("ds003810", "cnbi")  # the named data sets that source=recorded recognises by itself

OmegaConf.register_new_resolver("sum", lambda *terms: sum(terms), replace=True)


@dataclass(frozen=True)
class SessionConfig:
    """All settings of one session.

    settings: those of the training, as for `mibci train`.
    task: the `task.` keys as plain values. Each task declares its own, so its module parses them.
    starter: the settings of the decoder that gives feedback from the first trial on, if `task.starter` asks for one.
    named: the keys and groups that the command itself gave.
    """

    settings: Settings
    session: SessionKeys
    source: SourceKeys
    output: OutputKeys
    task: Section
    starter: Settings | None = None
    named: frozenset[str] = frozenset()

    def names(self, section: str) -> bool:
        """Return whether the command gave this key or group, or any key under it."""
        return any(re.match(rf"{re.escape(section)}($|[./])", name) for name in self.named)

    def for_task(self, classes: Sequence[str], keys: TaskKeys) -> "SessionConfig":
        """Return a copy that trains on the task's classes, and holds the task's keys as the task has parsed them."""
        starter = None if self.starter is None else _for_own_recordings(self.starter, classes)
        return replace(self, settings=_for_own_recordings(self.settings, classes), starter=starter, task=plain(keys))


def _for_own_recordings(settings: Settings, classes: Sequence[str]) -> Settings:
    """Return settings that read a session's files, in which each class is its own marker, and only cross-validate."""
    data = replace(settings.data, classes={name: name for name in classes}, unit="uV")
    evaluation = replace(settings.evaluation, conditions=("calibCV",))
    return replace(settings, data=data, evaluation=evaluation)


def load_session(overrides: Sequence[str], config_dir: Path | None = None) -> SessionConfig:
    """Compose conf/session.yaml with the command's `key=value` words, and check the result.

    config_dir: a folder with the user's own configuration files.
    """
    recordings = None
    if "source=recorded" in overrides:  # the data keys then describe the recordings, and not the session's own files
        recordings = _recorded_data(overrides, config_dir)
        overrides = [word for word in overrides if not _DATA_OVERRIDE.match(word)]
    _refuse_training_only(overrides)
    named = frozenset(word.partition("=")[0].lstrip("+~") for word in overrides)
    values = _compose(overrides, config_dir)
    if values["task"].get("model") and "model" not in named:
        values = _compose([f"model={values['task']['model']}", *overrides], config_dir)
    session = values.pop("session")
    source = values.pop("source")
    output = values.pop("output")
    task = values.pop("task")
    if recordings is not None:
        source["data"] = plain(recordings)
        if "commands" in task and task["commands"] is None:
            task["commands"] = _recorded_movements(recordings)
    check_choice("source.name", source.get("name"), _SOURCES)
    _refuse_other_sources_keys(source)
    starter = _load_starter(overrides, task["starter"], config_dir) if task.get("starter") else None
    return SessionConfig(
        settings=to_settings(OmegaConf.create(values)),
        session=parse(SessionKeys, session, "session."),
        source=parse(_SOURCES[source["name"]], source, "source."),
        output=parse(OutputKeys, output, "output."),
        task=task,
        starter=starter,
        named=named,
    )


def _compose(overrides: Sequence[str], config_dir: Path | None) -> Any:
    """Return conf/session.yaml with the overrides, as plain values."""
    composed = compose_config([_for_hydra(word) for word in overrides], config_dir, "session")
    try:
        return OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise explain(error) from error


def load_run_keys(overrides: Sequence[str], sfreq: float) -> tuple[SourceKeys, OutputKeys]:
    """Return the source and the output of `mibci run`, which takes no other keys.

    sfreq: the decoder's rate in Hz, which the virtual participant takes by default.
    """
    sections = "source|output|data" if "source=recorded" in overrides else "source|output"
    for word in overrides:
        if not re.match(rf"({sections})(\.[\w.]+)?=", word):
            raise MibciError(f"{word} is not known here. This command takes source=, output= and their keys.")
    defaults = ["source=lsl"]
    if "source=virtual" in overrides:
        defaults += [f"source.sfreq={sfreq}", "source.channels=64"]
    config = load_session([*defaults, *overrides])
    return config.source, config.output


def _for_hydra(override: str) -> str:
    """Quote a value that is text, and let Hydra accept any key in a session's own sections, which check their keys."""
    key, equals, value = override.partition("=")
    if not equals or not key.startswith(_SECTION_PREFIXES):
        return override
    if _TEXT_KEYS.fullmatch(key) and value != "null" and not value.startswith(("'", '"')):
        value = quoted(value)
    return f"++{key}={value}"


def _refuse_training_only(overrides: Sequence[str]) -> None:
    """Refuse the keys of `mibci train` that mean nothing in a session."""
    for word in overrides:
        if _TRAINING_ONLY_OVERRIDE.match(word):
            raise MibciError(f"{word} does not apply to a session, where task= and source= decide such things.")
    if "data.calibration_trials=0" in overrides:
        raise MibciError("For no calibration, give task.calibration_blocks=0 with model=multiview cohort=builtin.")


def _refuse_other_sources_keys(source: Section) -> None:
    """Refuse a `source.` key that belongs to another source than the chosen one, and name that source."""
    for key in source:
        owners = [name for name, keys in _SOURCES.items() if any(field.name == key for field in fields(keys))]
        if owners and source["name"] not in owners:
            raise MibciError(f"source.{key} is a key of source={' and '.join(owners)}, not of source={source['name']}.")


def _load_starter(overrides: Sequence[str], starter_overrides: Sequence[str], config_dir: Path | None) -> Settings:
    """Return the starter's settings: those that `task.starter` lists, on the user's task, seed, channels and notch."""
    shared = [word for word in overrides if _STARTER_OVERRIDE.match(word)]
    return load_session([*shared, *starter_overrides, "task.starter=null"], config_dir).settings


def _recorded_data(overrides: Sequence[str], config_dir: Path | None) -> Data:
    """Return the `data.` keys that read the recordings of `source=recorded`.

    Without `data=` or `data.calibration`, they are those of the first named set whose files are in `source.root`.
    """
    words = [
        word.replace("source.root=", "data.root=")
        for word in overrides
        if _DATA_OVERRIDE.match(word) or word.startswith("source.root=")
    ]
    if not any(word.startswith("data.root=") for word in words):
        raise MibciError("source=recorded needs source.root, the folder with the person's recordings.")
    if any(word.startswith(("data=", "data.calibration=")) for word in words):
        return load_settings(["data=files", *words], config_dir).data
    for name in _CONTINUOUS_SETS:
        data = load_settings([f"data={name}", *words]).data
        with suppress(MibciError):
            source = open_source(data, Simulation())
            if source.runs(source.subjects()[0]):
                return data
    raise MibciError("Say what source.root holds, with data= or with data.calibration, data.online and data.classes.")


def _recorded_movements(data: Data) -> list[str]:
    """Return the different movements that the recordings' classes stand for, without rest."""
    names = [movement_of(name, data.movements) or name for name in data.classes or ()]
    return [name for name in dict.fromkeys(names) if name != REST]
