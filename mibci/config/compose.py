"""From the command line to typed settings, by way of Hydra."""

import difflib
import pkgutil
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields
from importlib.metadata import version
from pathlib import Path
from typing import Any

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

import mibci
from mibci.core.errors import MibciError, not_installed
from mibci.core.renamed import with_current_names
from mibci.core.settings.declare import declared_keys, parse, plain, unknown_key
from mibci.core.settings.run import Settings
from mibci.core.storage import check_version

RUN_FORMAT = 1
_PACKAGES = ("torch", "lightning", "hydra-core", "mne", "numpy", "scipy", "scikit-learn")
_PATH_KEYS = ("data.root", "output_dir", "checkpoint", "cohort", "data.labels", "data.hold.decoder", "hydra.sweep.dir")
_BOOKKEEPING = ("output_dir", "resume", "report", "cache", "workers", "versions", "format_version")

# conf/config.yaml starts from this, so that a default stands only where its key is declared.
ConfigStore.instance().store("declared", {key: value for key, value in plain(Settings()).items() if key != "extra"})
OmegaConf.register_new_resolver("unless_null", lambda key, value: None if key is None else value, replace=True)
# conf/data/session.yaml reads its trial rules from the recorded session.
OmegaConf.register_new_resolver(
    "recorded", lambda *words: pkgutil.resolve_name("mibci.data.sources.session:recorded")(*words), replace=True
)


def conf_folder() -> Path:
    """Inside the package when it was installed from a wheel, and beside it in a checkout."""
    package = Path(mibci.__file__).parent
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def quoted(text: str) -> str:
    return "'" + re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + ("\\'" if m[2] else ""), text) + "'"


def _parses(override: str) -> bool:
    try:
        OverridesParser.create().parse_override(override)
    except HydraException:
        return False
    return True


def as_hydra_override(argument: str) -> str:
    """Quote what Hydra's grammar would refuse, such as accents, so that paths and markers work as typed."""
    key, equals, value = argument.partition("=")
    if not equals:
        return argument
    if key.startswith(("trainer.", "logger.", "callbacks.", "model.arguments")):
        key = f"++{key}"  # these classes have more arguments than the configuration lists, and check them themselves
    if key in _PATH_KEYS and value != "null" and not value.startswith(("'", '"')):
        return f"{key}={quoted(value)}"
    if key.startswith("data."):  # Hydra would read the marker 1_1, or the subject 2024_01, as a number
        value = re.sub(r"""(?<![^\[{,:])\d+(_\d+)+(?![^\]},])""", r"'\g<0>'", value)
    if _parses(f"{key}={value}"):
        return f"{key}={value}"
    if value[:1] + value[-1:] not in ("[]", "{}"):
        return f"{key}={quoted(value)}"

    def element(match: re.Match[str]) -> str:
        return match[0] if not match[0].strip() or _parses(f"k={match[0]}") else quoted(match[0].strip())

    return f"{key}=" + re.sub(r"""'[^']*'|"[^"]*"|(?:[^\[\]{},:]|(?<=[^\[\]{},:])\[[^\[\],]*\])+""", element, value)


def explain(error: Exception) -> MibciError:
    """One of Hydra's errors as a plain message."""
    text = str(error).strip()
    if isinstance(error, yaml.YAMLError):
        return MibciError(f"A configuration file is not valid YAML: {' '.join(text.split())}")
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        if "launcher" in group or "sweeper" in group:
            return not_installed(f"{group}={name}", "sweep")
        return MibciError(f"{group}={name} is not known. Choose from: {', '.join(error.options)}.")
    if unknown := re.search(r"Could not override '([^']+)'", text):
        section, node = unknown[1].rpartition(".")[0], getattr(error.__cause__, "parent_node", None)
        beside = [f"{section}.{name!s}".lstrip(".") for name in node] if isinstance(node, DictConfig) else []
        return unknown_key(unknown[1], dict.fromkeys([*beside, *(name for name, _ in declared_keys(Settings))]))
    if "Ambiguous value" in text:
        return MibciError(f"{text.splitlines()[0]}. Add -m to try each value, or write a list as [a,b].")
    return MibciError(f"{text.splitlines()[0]}. Settings are written key=value; see mibci train --help.")


def search_path(config_dir: Path | None) -> list[str]:
    """The override that adds the user's folder. Hydra would pass over a file there that has the name of one of ours."""
    if config_dir is None:
        return []
    if not (folder := config_dir.expanduser().absolute()).is_dir():
        raise MibciError(f"--config-dir {config_dir} is not a folder.")
    for path in folder.glob("*/**/*.yaml"):
        ours = conf_folder() / path.relative_to(folder)
        if ours.is_file() and ours.read_bytes() != path.read_bytes():
            raise MibciError(
                f"{path} has the name of one of mibci's own files, which Hydra would take instead. Rename it; "
                f"with `defaults: [{path.stem}, _self_]` it builds on mibci's."
            )
    return [f"hydra.searchpath=[{quoted(f'file://{folder}')}]"]


@contextmanager
def own_hydra() -> Iterator[None]:
    """The caller may be a Hydra program itself, whose state is put back."""
    earlier = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        yield
    finally:
        GlobalHydra.instance().hydra = earlier


def compose_config(
    overrides: Sequence[str], config_dir: Path | None = None, name: str = "config", with_hydra: bool = False
) -> DictConfig:
    # Of a key that is given twice the last value counts, where Hydra would merge two dictionaries.
    overrides = list({override.partition("=")[0]: override for override in overrides}.values())
    try:
        with own_hydra(), initialize_config_dir(str(conf_folder()), version_base="1.3"):
            return compose(name, [*map(as_hydra_override, overrides), *search_path(config_dir)], with_hydra)
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise explain(error) from error


def to_settings(composed: DictConfig) -> Settings:
    """Resolved, and with the data set's presets filled in."""
    try:
        config: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise explain(error) from error
    data = config["data"]
    if "experiment" in config or "model" in config["model"]:
        raise MibciError(
            "A file in experiment/ or model/ must start with the line `# @package _global_`, or its keys do not apply."
        )
    # Hydra would merge a user's classes into a set's own, so the set's are kept aside until here.
    data.update({key: value for key, value in data["preset"].items() if data[key] is None})
    data["preset"] = {key: value for key, value in data["preset"].items() if key == "window"}  # to warn of another
    return from_config(with_current_names(config))


def from_config(config: Mapping[str, Any]) -> Settings:
    """From the plain values of a config.yaml. A top-level key of the user's own is kept, unless it looks mistyped."""
    declared = [entry.name for entry in fields(Settings)]
    values = {name: value for name, value in config.items() if name in declared}
    extra = {name: value for name, value in config.items() if name not in (*declared, *_BOOKKEEPING)}
    for name in extra:
        if difflib.get_close_matches(name, declared, cutoff=0.75):
            raise unknown_key(name, declared)
    if isinstance(classes := values["data"].get("classes"), list):
        values["data"] = {**values["data"], "classes": {str(marker): marker for marker in classes}}
    if missing := [name for name in ("name", "_target_", "head") if name not in values["model"]]:
        raise MibciError(f"The model's file sets no model.{missing[0]}. See `Adding a model` in docs/architecture.md.")
    return parse(Settings, {**values, "extra": extra})


def as_config(settings: Settings) -> dict[str, Any]:
    """The inverse of `from_config`."""
    config = plain(settings)
    extra = config.pop("extra")
    return {**config, **extra}


def load_settings(overrides: Sequence[str], config_dir: Path | None = None) -> Settings:
    return to_settings(compose_config(overrides, config_dir))


def dump_config(settings: Settings) -> str:
    versions = {"mibci": mibci.__version__, **{name: version(name) for name in _PACKAGES}}
    config = {"format_version": RUN_FORMAT, **as_config(settings), "versions": versions}
    return yaml.safe_dump(config, sort_keys=False, allow_unicode=True)


def _with_defaults(config: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """A key that is newer than a saved run has the default under which that run would have been the same."""
    filled = {**defaults, **config}
    for name, default in defaults.items():
        if isinstance(default, Mapping) and isinstance(filled[name], Mapping):
            filled[name] = _with_defaults(filled[name], default)
    return filled


def read_config(path: Path) -> dict[str, Any]:
    try:
        config = yaml.safe_load(path.read_text(encoding="utf-8"))
    except (OSError, ValueError, yaml.YAMLError) as error:
        raise MibciError(f"{path} cannot be read as a run's config.yaml ({type(error).__name__}).") from error
    if not isinstance(config, dict) or "format_version" not in config:
        raise MibciError(f"{path} is not a run's config.yaml.")
    check_version(config["format_version"], RUN_FORMAT, path)
    return _with_defaults(with_current_names(config), as_config(Settings()))


def repeat_settings(path: Path, overrides: Sequence[str], config_dir: Path | None = None) -> Settings:
    """A saved run's settings, for a new folder, with single keys overridden, or with another `model=` or `adapt=`."""
    saved = read_config(path / "config.yaml" if path.is_dir() else path)
    config = {**as_config(Settings()), **essentials(saved)}
    overrides = [re.sub("^control=", "control.name=", word) for word in overrides]  # the group sets nothing else
    if groups := [word for word in overrides if re.match(r"(model|model/head|adapt)=", word)]:
        config = _with_groups(config, groups, config_dir)
    for argument in (word for word in overrides if word not in groups):
        try:
            override = OverridesParser.create().parse_override(as_hydra_override(argument))
        except HydraException as error:
            raise explain(error) from error
        *parents, last = override.key_or_group.split(".")
        node: Any = config
        for parent in parents:
            node = node.get(parent) if isinstance(node, dict) else None
        if (
            not isinstance(node, dict)
            or (last not in node and parents != ["trainer"])
            or (not parents and isinstance(node[last], dict))
        ):
            raise MibciError(f"With --repeat, only single keys of {path} can be overridden, and not {argument}.")
        node[last] = override.value()
    return from_config(config)


def _with_groups(config: dict[str, Any], groups: Sequence[str], config_dir: Path | None) -> dict[str, Any]:
    """Another model brings its own preprocessing and adaptation, but for what the data dictate."""
    if not any(word.startswith("model=") for word in groups):
        raise MibciError(f"With --repeat, {groups[0]} goes together with model=.")
    chosen = as_config(load_settings(groups, config_dir))
    kept = {key: config["preprocess"][key] for key in ("reference", "notch", "ica", "reject")}
    preprocess = {**chosen["preprocess"], **{key: value for key, value in kept.items() if value not in (None, "none")}}
    starts = {"checkpoint": None, "pretrain": False, "cohort": None}
    return {**config, "model": chosen["model"], "adapt": chosen["adapt"], "preprocess": preprocess, **starts}


def essentials(config: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that decide the results."""
    return {key: value for key, value in config.items() if key not in _BOOKKEEPING}


def flatten(node: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for key, value in node.items():
        flat.update(flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value})
    return flat


def differing_keys(configs: Sequence[Mapping[str, Any]]) -> list[str]:
    flat = [flatten(essentials(config)) for config in configs]
    keys = dict.fromkeys(key for config in flat for key in config)
    return [key for key in keys if any(config.get(key) != flat[0].get(key) for config in flat)]
