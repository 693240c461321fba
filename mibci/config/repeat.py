"""`--repeat`: the settings of a saved run, with some of them changed."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from mibci.config.compose import load_settings
from mibci.config.overrides import OPEN_SECTIONS, as_hydra_override, explain
from mibci.config.stored import ConfigTree, as_config, essentials, from_config, read_config
from mibci.core.errors import MibciError
from mibci.core.settings.run import Settings

_MODEL_GROUP = re.compile(r"(model|model/head|adapt)=")
# These follow from the recordings rather than from the model, so they outlast a change of model.
_PREPROCESS_OF_THE_DATA = ("reference", "notch", "ica", "reject")


def repeat_settings(path: Path, overrides: Sequence[str], config_dir: Path | None = None) -> Settings:
    """Return a saved run's settings, for a new folder.

    path: the run's folder, or its config.yaml.
    overrides: single keys, or another `model=`, which may come with `adapt=` and `model/head=`.
    """
    saved = read_config(path / "config.yaml" if path.is_dir() else path)
    config = {**as_config(Settings()), **essentials(saved)}
    overrides = [re.sub("^control=", "control.name=", word) for word in overrides]  # the group sets nothing else
    groups = [word for word in overrides if _MODEL_GROUP.match(word)]
    if groups:
        config = _with_other_model(config, groups, config_dir)
    for argument in overrides:
        if argument not in groups:
            _override_key(config, argument, path)
    return from_config(config)


def _override_key(config: ConfigTree, argument: str, path: Path) -> None:
    """Apply one `key=value` to the tree that was read from `path`."""
    try:
        override = OverridesParser.create().parse_override(as_hydra_override(argument))
    except HydraException as error:
        raise explain(error) from error
    *parents, last = override.key_or_group.split(".")
    is_open = override.key_or_group.startswith(OPEN_SECTIONS)
    section: Any = config
    for parent in parents:
        if is_open and isinstance(section, dict) and section.get(parent) is None:
            section[parent] = {}
        section = section.get(parent) if isinstance(section, dict) else None
    is_known = isinstance(section, dict) and (last in section or is_open)
    is_group = not parents and isinstance(config.get(last), dict)
    if not is_known or is_group:
        raise MibciError(f"With --repeat, only single keys of {path} can be overridden, and not {argument}.")
    section[last] = override.value()


def _with_other_model(config: ConfigTree, groups: Sequence[str], config_dir: Path | None) -> ConfigTree:
    """Replace the model, together with its preprocessing and adaptation. It starts from no checkpoint or cohort."""
    if not any(word.startswith("model=") for word in groups):
        raise MibciError(f"With --repeat, {groups[0]} goes together with model=.")
    chosen = as_config(load_settings(groups, config_dir))
    for key in _PREPROCESS_OF_THE_DATA:
        if config["preprocess"][key] not in (None, "none"):
            chosen["preprocess"][key] = config["preprocess"][key]
    replaced = {section: chosen[section] for section in ("model", "adapt", "preprocess")}
    return {**config, **replaced, "checkpoint": None, "pretrain": False, "cohort": None}
