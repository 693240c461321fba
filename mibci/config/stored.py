"""A configuration as a tree of plain values, which is how a run's config.yaml stores it."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import fields
from importlib.metadata import version
from pathlib import Path
from typing import Any

import yaml

import mibci
from mibci.core.errors import MibciError
from mibci.core.renamed import with_current_names
from mibci.core.settings.declare import parse, plain, unknown_key
from mibci.core.settings.run import Settings
from mibci.core.storage import check_version

ConfigTree = dict[str, Any]
"""Nested dictionaries and lists. Models and users add keys of their own, so only `Settings` has fixed fields."""

RUN_FORMAT = 1
_RECORDED_PACKAGES = ("torch", "lightning", "hydra-core", "mne", "numpy", "scipy", "scikit-learn")
# These change where and how a run is written, and none of its results.
_BOOKKEEPING = ("output_dir", "resume", "report", "cache", "workers", "versions", "format_version")
_TYPO_SIMILARITY = 0.75  # an unknown top-level key this like a declared one is taken for a typo


def from_config(config: ConfigTree) -> Settings:
    """Check a tree and return its typed settings. A top-level key of the user's own goes into `extra`."""
    declared = [entry.name for entry in fields(Settings)]
    values = {name: value for name, value in config.items() if name in declared}
    extra = {name: value for name, value in config.items() if name not in (*declared, *_BOOKKEEPING)}
    for name in extra:
        if difflib.get_close_matches(name, declared, cutoff=_TYPO_SIMILARITY):
            raise unknown_key(name, declared)
    classes = values["data"].get("classes")
    if isinstance(classes, list):  # each class is then named after its marker
        values["data"] = {**values["data"], "classes": {str(marker): marker for marker in classes}}
    for name in ("name", "_target_", "head"):
        if name not in values["model"]:
            raise MibciError(f"The model's file sets no model.{name}. See `Adding a model` in docs/architecture.md.")
    return parse(Settings, {**values, "extra": extra})


def as_config(settings: Settings) -> ConfigTree:
    """Return the settings as a tree. This is the inverse of `from_config`."""
    config = plain(settings)
    extra = config.pop("extra")
    return {**config, **extra}


def dump_config(settings: Settings) -> str:
    """Return the text of config.yaml: the settings, with the versions of the format and of the main packages."""
    versions = {"mibci": mibci.__version__, **{name: version(name) for name in _RECORDED_PACKAGES}}
    config = {"format_version": RUN_FORMAT, **as_config(settings), "versions": versions}
    return yaml.safe_dump(config, sort_keys=False, allow_unicode=True)


def read_config(path: Path) -> ConfigTree:
    """Read a config.yaml of this or an earlier release, with today's class names and with newer keys filled in."""
    try:
        config = yaml.safe_load(path.read_text(encoding="utf-8"))
    except (OSError, ValueError, yaml.YAMLError) as error:
        raise MibciError(f"{path} cannot be read as a run's config.yaml ({type(error).__name__}).") from error
    if not isinstance(config, dict) or "format_version" not in config:
        raise MibciError(f"{path} is not a run's config.yaml.")
    check_version(config["format_version"], RUN_FORMAT, path)
    return _with_defaults(with_current_names(config), as_config(Settings()))


def _with_defaults(config: ConfigTree, defaults: ConfigTree) -> ConfigTree:
    """Fill in the keys that a saved run lacks. A new key's default always leaves such a run as it was."""
    filled = {**defaults, **config}
    for name, default in defaults.items():
        if isinstance(default, dict) and isinstance(filled[name], dict):
            filled[name] = _with_defaults(filled[name], default)
    return filled


def essentials(config: ConfigTree) -> ConfigTree:
    """Return only the settings that decide the results."""
    return {key: value for key, value in config.items() if key not in _BOOKKEEPING}


def flatten(node: Mapping[str, Any], prefix: str = "") -> ConfigTree:
    """Return a tree's leaves by their dotted keys, such as `preprocess.band`."""
    flat = {}
    for key, value in node.items():
        if isinstance(value, Mapping):
            flat.update(flatten(value, f"{prefix}{key}."))
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def differing_keys(configs: Sequence[ConfigTree]) -> list[str]:
    """List the dotted keys that decide results, and on which the configurations do not all agree."""
    flat = [flatten(essentials(config)) for config in configs]
    keys = dict.fromkeys(key for config in flat for key in config)
    return [key for key in keys if any(config.get(key) != flat[0].get(key) for config in flat)]
