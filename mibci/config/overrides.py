"""Translating between the user and Hydra: overrides as they are typed, and Hydra's errors as plain messages."""

import re

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig

from mibci.core.errors import MibciError, not_installed
from mibci.core.settings.declare import declared_keys, unknown_key
from mibci.core.settings.run import Settings

# Their values are paths, which are taken letter for letter.
_PATH_KEYS = (
    "data.root",
    "output_dir",
    "checkpoint",
    "cohort",
    "data.labels",
    "data.hold.decoder",
    "hydra.sweep.dir",
    "data.subject_files",
)
# These configure classes that have more arguments than the YAML files list, and that check them themselves.
OPEN_SECTIONS = (
    *("trainer.", "logger.", "callbacks.", "model.arguments"),
    *("model.training.optimizer", "model.training.scheduler", "model.training.augment"),
    *("model.training.freeze", "model.pretraining.", "model.finetuning."),
)
# A whole value or list item such as 1_1 or 2024_01, which Hydra would read as one number.
_DIGITS_WITH_UNDERSCORES = re.compile(r"(?<![^\[{,:])\d+(_\d+)+(?![^\]},])")
# One item of a list or mapping: a quoted text, or a bare one that may hold a glob's [12].
_ITEM = re.compile(r"""'[^']*'|"[^"]*"|(?:[^\[\]{},:]|(?<=[^\[\]{},:])\[[^\[\],]*\])+""")


def quoted(text: str) -> str:
    """Quote a text for Hydra's grammar, in which backslashes are doubled only before a quote."""

    def escape(match: re.Match[str]) -> str:
        backslashes, quote = match.groups()
        return 2 * backslashes + ("\\'" if quote else "")

    return "'" + re.sub(r"(\\*)('|$)", escape, text) + "'"


def as_hydra_override(argument: str) -> str:
    """Rewrite `key=value` so that Hydra takes it as it was typed, also with accents, spaces or backslashes."""
    key, equals, value = argument.partition("=")
    if not equals:
        return argument
    if key.startswith(OPEN_SECTIONS):
        key = f"++{key}"
    if key in _PATH_KEYS and value != "null" and not value.startswith(("'", '"')):
        return f"{key}={quoted(value)}"
    if key.startswith("data."):
        value = _DIGITS_WITH_UNDERSCORES.sub(r"'\g<0>'", value)
    if _parses(f"{key}={value}"):
        return f"{key}={value}"
    is_container = value[:1] + value[-1:] in ("[]", "{}")
    return f"{key}={_ITEM.sub(_quoted_if_needed, value) if is_container else quoted(value)}"


def _parses(override: str) -> bool:
    """Return whether Hydra's grammar accepts the override."""
    try:
        OverridesParser.create().parse_override(override)
    except HydraException:
        return False
    return True


def _quoted_if_needed(match: re.Match[str]) -> str:
    """Quote one item of a list or mapping, unless Hydra accepts it as it is."""
    item = match[0]
    if not item.strip() or _parses(f"key={item}"):
        return item
    return quoted(item.strip())


def explain(error: Exception) -> MibciError:
    """Turn an error of Hydra, OmegaConf or the YAML parser into a message that says what to change."""
    text = str(error).strip()
    if isinstance(error, yaml.YAMLError):
        return MibciError(f"A configuration file is not valid YAML: {' '.join(text.split())}")
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        if "launcher" in group or "sweeper" in group:
            return not_installed(f"{group}={name}", "sweep")
        return MibciError(f"{group}={name} is not known. Choose from: {', '.join(error.options)}.")
    if unknown := re.search(r"Could not override '([^']+)'", text):
        return unknown_key(unknown[1], _candidate_keys(unknown[1], error))
    if "Ambiguous value" in text:
        return MibciError(f"{text.splitlines()[0]}. Add -m to try each value, or write a list as [a,b].")
    return MibciError(f"{text.splitlines()[0]}. Settings are written key=value; see mibci train --help.")


def _candidate_keys(mistyped: str, error: Exception) -> list[str]:
    """List the keys that the user may have meant: those of the same section, then all declared ones."""
    section = mistyped.rpartition(".")[0]
    node = getattr(error.__cause__, "parent_node", None)
    siblings = [f"{section}.{name!s}".lstrip(".") for name in node] if isinstance(node, DictConfig) else []
    declared = [name for name, _ in declared_keys(Settings)]
    return list(dict.fromkeys([*siblings, *declared]))
