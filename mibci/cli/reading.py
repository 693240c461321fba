"""Parsing `--set data.KEY=VALUE`, for the commands that read files without Hydra."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import yaml

from mibci.core.errors import MibciError, check_choice
from mibci.core.settings.data import ReadOptions
from mibci.core.settings.declare import parse


def read_options(settings: Sequence[str], saved: Mapping[str, Any] | None = None) -> ReadOptions:
    """Return the options for reading a file.

    settings: the arguments of `--set`, such as `data.unit=uV`. The prefix `data.` may be left out.
    saved: `data.` keys to use where `settings` has none, such as those that a decoder was trained with.
    """
    known = [entry.name for entry in fields(ReadOptions)]
    values = {key: value for key, value in (saved or {}).items() if key in known}
    for setting in settings:
        key, _, text = setting.removeprefix("data.").partition("=")
        check_choice("--set data.KEY", key, known)
        try:
            # A name such as {stem}.mat is no valid YAML.
            values[key] = text if key == "labels" else yaml.safe_load(text)
        except yaml.YAMLError as error:
            raise MibciError(f"--set {setting} cannot be read. Write a list as [a,b].") from error
    return parse(ReadOptions, values, "data.")
