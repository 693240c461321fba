"""The configuration of `mibci session`, and the training that it hands to the session."""

import importlib
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from mibci.config.compose import (
    compose_config,
    differing_keys,
    dump_config,
    explain,
    flatten,
    load_settings,
    quoted,
    read_config,
    to_settings,
)
from mibci.core.errors import MibciError, check_choice
from mibci.core.settings.data import Data, Simulation
from mibci.core.settings.declare import parse, plain
from mibci.core.settings.run import Settings
from mibci.core.settings.session import (
    BrainFlowSource,
    LslSource,
    OutputKeys,
    RecordedSource,
    SessionKeys,
    SourceKeys,
    VirtualSource,
)
from mibci.core.storage import natural_key, write_text
from mibci.data.movements import movement_of
from mibci.data.sources.base import open_source

_SOURCES: dict[str, Any] = {
    "recorded": RecordedSource,
    "virtual": VirtualSource,
    "lsl": LslSource,
    "brainflow": BrainFlowSource,
}
_SECTIONS = ("session", "source", "output", "task")
# Taken as typed: Hydra would read the label 1e3 as a number, and would not take a Windows path.
_TEXT_KEYS = (
    r"session\.(participant|decoder)|source\.(root|stream|board|serial_port|serial_number|mac_address|ip_address)"
    r"|output\.(host|prefix|ca_file|username)|task\.(home|texts\.\w+)"
)
_STORED_SOURCE_KEYS = ("name", "board", "ch_names", "unit", "skill", "channels", "sfreq")  # none holds a serial number
_FREE_KEYS = (  # that a resumed session may change
    *("source.", "output.", "session.display", "session.port", "session.open"),
    *("session.participant", "session.markers", "session.patch"),
)
_DATA_WORD = re.compile(r"data(\.[\w.]+)?=")
_CONTINUOUS_SETS = ("ds003810", "cnbi")
_UNUSED_KEYS = ("output_dir", "resume", "simulator", "search", "report", "cache")

OmegaConf.register_new_resolver("sum", lambda *terms: sum(terms), replace=True)


def _plain_overrides(overrides: Sequence[str]) -> list[str]:
    """The four sections check their own keys, so Hydra is told to take any."""
    words = []
    for override in overrides:
        key, equals, value = override.partition("=")
        if re.fullmatch(_TEXT_KEYS, key) and value != "null" and value[:1] not in ("'", '"'):
            value = quoted(value)
        own = equals and key.startswith(tuple(f"{section}." for section in _SECTIONS))
        words.append(f"++{key}={value}" if own else override)
    return words


def load_run_keys(overrides: Sequence[str], sfreq: float) -> tuple[SourceKeys, OutputKeys]:
    """For `mibci run`, whose only keys these are. A simulated participant fits the decoder's rate by default."""
    sections = "source|output|data" if "source=recorded" in overrides else "source|output"
    if other := [word for word in overrides if not re.match(rf"({sections})(\.[\w.]+)?=", word)]:
        raise MibciError(f"{other[0]} is not known here. This command takes source=, output= and their keys.")
    fitting = [f"source.sfreq={sfreq}", "source.channels=64"] if "source=virtual" in overrides else []
    config = load_session(["source=lsl", *fitting, *overrides])
    return config.source, config.output


@dataclass(frozen=True)
class SessionConfig:
    """task: plain values, which the task's module parses. starter: the settings of the task's first decoder."""

    settings: Settings
    session: SessionKeys
    source: SourceKeys
    output: OutputKeys
    task: Mapping[str, Any]
    starter: Settings | None = None

    @property
    def trials(self) -> dict[str, Any]:
        return {key: plain(getattr(self.settings.data, key)) for key in ("classes", "window", "end_markers", "steps")}

    def for_task(self, classes: Sequence[str], keys: Any) -> "SessionConfig":
        """With the task's classes, each marked by its own name, and its keys as it has parsed them."""

        def fitted(settings: Settings) -> Settings:
            data = replace(settings.data, classes={name: name for name in classes}, unit="uV")
            return replace(settings, data=data, evaluation=replace(settings.evaluation, conditions=("calibCV",)))

        starter = self.starter and fitted(self.starter)
        return replace(self, settings=fitted(self.settings), starter=starter, task=plain(keys))

    def check_training(self) -> None:
        """What would otherwise fail only after the calibration."""
        from mibci.data.trials import TrialRules
        from mibci.decoding.pipeline import build_model

        if (cohort := self.settings.cohort) is not None:
            from mibci.cohorts.builtin import movement_rows, read_builtin
            from mibci.cohorts.members import read_cohort

            if cohort == "others" or self.settings.model["name"] != "multiview":
                raise MibciError("A session takes a cohort as model=multiview cohort=builtin, or cohort=FILE.")
            if self.settings.builtin:
                read_builtin(cohort)
                movement_rows(list(self.settings.data.classes or ()), self.settings.data.movements)
            else:
                read_cohort(Path(cohort).expanduser())
        for settings in filter(None, (self.settings, self.starter)):
            if settings.preprocess.zero_phase:
                raise MibciError("preprocess.zero_phase looks ahead, so it cannot give feedback.")
            TrialRules.of(settings.data)
            if "training" not in settings.model:  # a network of the user's own is imported only by its training
                build_model(settings.model, settings.adapt.supervised)

    def check_source(self, sfreq: float, electrodes: Sequence[str]) -> None:
        if self.settings.builtin:
            from mibci.cohorts.builtin import check_montage

            check_montage(electrodes)
        for settings in filter(None, (self.settings, self.starter)):
            settings.preprocess.check_rate(min(sfreq, settings.preprocess.sfreq or sfreq))

    @property
    def lean(self) -> bool:
        """Whether training can do without Lightning, for which the person would have to wait."""
        return not (self.settings.model.get("training") or self.settings.callbacks or self.settings.logger["_target_"])

    def warm_up(self) -> None:
        """In the training's process, while the person calibrates."""
        importlib.import_module("mibci.runs.run")
        importlib.import_module("mibci.data.sources.session" if self.lean else "mibci.runs.lightning")

    def train(self, folder: Path, paths: list[Path], channels: list[str] | None, simulated: bool, basis: str) -> Path:
        """Runs in another process. Returns the subject's folder."""
        from mibci.data.sources.session import SessionSoFar
        from mibci.runs.run import run_job

        settings = self.starter if basis == "starter" and self.starter else self.settings
        data = replace(settings.data, channels=tuple(channels)) if channels else settings.data
        if basis == "cohort":  # the rest then stands for the online files, which give the channels and the scale
            data = replace(data, calibration_trials=0)
            settings = replace(settings, evaluation=replace(settings.evaluation, conditions=("online",)))
        if self.lean and not settings.model.get("training"):
            settings = replace(settings, trainer={**settings.trainer, "lightning": False})
        source = SessionSoFar(data, paths, simulated, unlabelled=basis != "trials")
        run = run_job(replace(settings, data=data, cache=False, report=False), folder, source=source)
        if run.failures:
            raise MibciError(*run.failures.values())
        return folder / next(iter(run.subjects))

    def dump(self) -> dict[str, Any]:
        """For config.yaml: without the folders, names and addresses that could identify a person or a device."""
        config = {
            key: value for key, value in yaml.safe_load(dump_config(self.settings)).items() if key not in _UNUSED_KEYS
        }
        for key in ("cohort", "checkpoint"):
            if isinstance(config.get(key), str):
                config[key] = Path(config[key]).name
        decoder = self.session.decoder and Path(self.session.decoder).name
        return {
            "simulated": self.source.name in ("virtual", "recorded")
            or getattr(self.source, "board", "") == "synthetic",
            "task": dict(self.task),
            "source": {key: value for key, value in plain(self.source).items() if key in _STORED_SOURCE_KEYS},
            "session": {**plain(self.session), "decoder": decoder},
            "output": {"name": self.output.name},
            **config,
        }

    def keep(self, folder: Path, trained: bool) -> None:
        """Write config.yaml. A resumed session must have the same settings, but until it has a decoder may mend the
        training's, which then go into a further file."""
        config, earlier = self.dump(), sorted(folder.glob("config*.yaml"), key=lambda path: natural_key(path.stem))
        if earlier:
            both = [read_config(earlier[-1]), {**read_config(earlier[-1]), **config}]
            known = flatten(both[0])  # a key that is newer than the session changes nothing about it
            changed = [
                key
                for key in differing_keys(both)
                if not key.startswith(_FREE_KEYS) and (key in known or key.startswith("model."))
            ]
            fixed = [key for key in changed if trained or key.startswith(("task.", "session.", "seed", "simulated"))]
            if fixed:
                raise MibciError(
                    f"{folder} was run with other settings ({', '.join(fixed[:5])}), so it cannot be resumed. "
                    "Repeat its command, or leave out resume=true for a new session."
                )
            if not changed:
                return
        name = f"config-{len(earlier) + 1}.yaml" if earlier else "config.yaml"
        write_text(folder / name, yaml.safe_dump(config, sort_keys=False, allow_unicode=True))


def load_session(overrides: Sequence[str], config_dir: Path | None = None) -> SessionConfig:
    recorded = None
    if "source=recorded" in overrides:  # the data keys then describe the recordings, and not the session's own files
        recorded = recorded_data(overrides, config_dir)
        overrides = [word for word in overrides if not _DATA_WORD.match(word)]
    if other := [
        word for word in overrides if re.match(r"(data|experiment|sweep)=|simulator\.|data\.(root|classes)", word)
    ]:
        raise MibciError(f"{other[0]} does not apply to a session, where task= and source= decide such things.")
    if "data.calibration_trials=0" in overrides:
        raise MibciError("For no calibration, give task.calibration_blocks=0 with model=multiview cohort=builtin.")
    composed = compose_config(_plain_overrides(overrides), config_dir, "session")
    try:
        values: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise explain(error) from error
    session, source, output, task = (values.pop(section) for section in _SECTIONS)
    if recorded is not None:
        source["data"] = plain(recorded)
        if "commands" in task and task["commands"] is None:
            names = [movement_of(name, recorded.movements) or name for name in recorded.classes or ()]
            task["commands"] = [name for name in dict.fromkeys(names) if name != "rest"]
    check_choice("source.name", source.get("name"), _SOURCES)
    _refuse_other_sources_keys(source)
    starter = None
    if task.get("starter"):
        shared = [word for word in overrides if re.match(r"task\b|seed=|data\.channels=|preprocess\.notch=", word)]
        starter = load_session([*shared, *task["starter"], "task.starter=null"], config_dir).settings
    return SessionConfig(
        to_settings(OmegaConf.create(values)),
        parse(SessionKeys, session, "session."),
        parse(_SOURCES[source["name"]], source, "source."),
        parse(OutputKeys, output, "output."),
        task,
        starter,
    )


def recorded_data(overrides: Sequence[str], config_dir: Path | None) -> Data:
    """For `source=recorded`. Without `data=` or a file's name, it is the named set whose files are there."""
    words = [
        word.replace("source.root=", "data.root=")
        for word in overrides
        if _DATA_WORD.match(word) or word.startswith("source.root=")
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


def _refuse_other_sources_keys(source: Mapping[str, Any]) -> None:
    for key in source:
        owners = [name for name, kind in _SOURCES.items() if key in [entry.name for entry in fields(kind)]]
        if owners and source["name"] not in owners:
            raise MibciError(f"source.{key} is a key of source={' and '.join(owners)}, not of source={source['name']}.")
