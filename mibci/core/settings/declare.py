"""Declaring configuration keys as the fields of frozen dataclasses, and checking plain values against them.

A key is written once, as `folds: int = key(5, "Folds of a cross-validation.", 2, 1000)`. `parse` checks a user's value
against that annotation and those limits, and `allowed` puts both into words for error messages and the manual.
"""

import difflib
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import Field, field, fields, is_dataclass
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin

from mibci.core.errors import MibciError

Section = Mapping[str, Any]  # a part of the configuration as plain values, whose keys are checked by whatever reads it
SectionT = TypeVar("SectionT")
Name = str | int | float  # a marker, a subject or a channel may well be called by a number
Names = Name | tuple[Name, ...]
_TYPE_IN_WORDS = {
    bool: "true or false",
    str: "text",
    NoneType: "null",
    int: "a whole number",
    float: "a number",
    Any: "anything",
}


def key(default: Any, meaning: str, low: float = -math.inf, high: float = math.inf) -> Any:
    """Declare a configuration key as a dataclass field.

    meaning: what the key does, for the user.
    low, high: the limits, both included, of every number in the key's value.
    """
    details = {"meaning": meaning, "low": low, "high": high}
    if isinstance(default, dict):
        return field(default_factory=default.copy, metadata=details)
    return field(default=default, metadata=details)


def as_tuple(names: Names | None) -> tuple[Name, ...]:
    """Return as a tuple the value of a key that takes one name, a list of names, or null."""
    if names is None:
        return ()
    return names if isinstance(names, tuple) else (names,)


def parse(kind: type[SectionT], values: Section, prefix: str = "") -> SectionT:
    """Check plain values against the dataclass `kind`, and build it from them.

    Lists become tuples, and keys that are left out take their defaults.

    prefix: what error messages put before each key, such as `data.`.
    """
    declared = {entry.name: entry for entry in fields(kind)}  # type: ignore[arg-type]
    parsed = {}
    for name, value in values.items():
        if name not in declared:
            raise unknown_key(f"{prefix}{name}", (prefix + known for known in declared))
        parsed[name] = _parse_field(declared[name], value, f"{prefix}{name}")
    return kind(**parsed)


def _parse_field(entry: Field[Any], value: Any, name: str) -> Any:
    """Check and convert the value of one key, or of one nested section, whose dotted name is `name`."""
    if isinstance(entry.type, type) and is_dataclass(entry.type):
        if not isinstance(value, Mapping):
            example = fields(entry.type)[0].name
            raise MibciError(f"{name} is a group of keys, such as {name}.{example}, not {value!r}.")
        return parse(entry.type, value, f"{name}.")
    try:
        return _convert(value, entry.type, entry.metadata["low"], entry.metadata["high"])
    except TypeError:
        raise MibciError(f"{name} must be {allowed(entry)}, not {value!r}. {entry.metadata['meaning']}") from None


def _convert(value: Any, kind: Any, low: float, high: float) -> Any:
    """Convert a value to the annotation `kind`. Raise TypeError if it does not fit, or a number is out of range."""
    origin = get_origin(kind)
    arguments = get_args(kind)
    if origin in (Union, UnionType):
        # Text is tried last, so that a number stays a number where the key allows both.
        for option in sorted(arguments, key=lambda option: option is str):
            with suppress(TypeError):
                return _convert(value, option, low, high)
    elif origin is tuple:
        if isinstance(value, list | tuple):
            item_kinds = arguments[:1] * len(value) if Ellipsis in arguments else arguments
            if len(item_kinds) == len(value):
                items = zip(value, item_kinds, strict=True)
                return tuple(_convert(item, item_kind, low, high) for item, item_kind in items)
    elif origin is Mapping:
        if isinstance(value, Mapping):
            return {name: _convert(item, arguments[1], low, high) for name, item in value.items()}
    elif origin is Literal:
        if value in arguments:
            return value
    elif origin is None:
        return _convert_scalar(value, kind, low, high)
    raise TypeError(kind)


def _convert_scalar(value: Any, kind: Any, low: float, high: float) -> Any:
    """Do the work of `_convert` for a plain type such as `int` or `str`."""
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if kind in (int, float):
        in_range = is_number and low <= value <= high
        if in_range and kind is float:
            return value
        if in_range and value % 1 == 0:
            return int(value)
    elif kind is str and is_number:
        return str(value)
    elif kind is Any or isinstance(value, kind):
        return value
    raise TypeError(kind)


def allowed(entry: Field[Any]) -> str:
    """Describe the values that a key may take, as in `a whole number from 2 to 1000`."""
    low = entry.metadata["low"]
    high = entry.metadata["high"]
    if high < math.inf:
        limits = f" from {low:g} to {high:.10g}"
    elif low > -math.inf:
        limits = f" of at least {low:g}"
    else:
        limits = ""
    return _describe(entry.type, limits)


def _describe(kind: Any, limits: str) -> str:
    """Put the annotation `kind` into words, with `limits` after each mention of a number."""
    origin = get_origin(kind)
    arguments = get_args(kind)
    if origin in (Union, UnionType):
        name_types = set(get_args(Name))
        takes_names = name_types <= set(arguments)
        options = [
            "a name" if takes_names and option in name_types else _describe(option, limits)
            for option in arguments
            if option != tuple[()]  # the empty list is not worth a mention
        ]
        return " or ".join(dict.fromkeys(options))
    if origin is Literal:
        choices = ", ".join(map(str, arguments))
        return f"one of {choices}" if len(arguments) > 1 else choices
    if origin is tuple:
        container = "a list" if arguments[-1] is Ellipsis else "a pair"
        return f"{container} (each {_describe(arguments[0], limits)})"
    if origin is Mapping:
        return "a mapping"
    words = _TYPE_IN_WORDS[kind]
    return words + limits if kind in (int, float) else words


def plain(value: Any) -> Any:
    """Convert settings to nested dictionaries and lists, as YAML files and checkpoints store them."""
    if is_dataclass(value):
        return {entry.name: plain(getattr(value, entry.name)) for entry in fields(value)}
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value


def declared_keys(kind: Any, prefix: str = "") -> Iterator[tuple[str, Field[Any]]]:
    """Yield the dotted name and the field of each key in the dataclass `kind` and in its nested sections."""
    for entry in fields(kind):
        if is_dataclass(entry.type):
            yield from declared_keys(entry.type, f"{prefix}{entry.name}.")
        else:
            yield prefix + entry.name, entry


def similar_keys(name: str, known: Iterable[str]) -> list[str]:
    """Suggest up to two keys for a mistyped name: the same key in another section, or else the closest spellings."""
    candidates = list(known)
    last_part = name.rpartition(".")[2]
    in_other_sections = [other for other in candidates if other.rpartition(".")[2] == last_part]
    return in_other_sections[:2] or difflib.get_close_matches(name, candidates, n=2)


def unknown_key(name: str, known: Iterable[str]) -> MibciError:
    """Return the error for a key that does not exist, with any similar keys as a hint."""
    close = similar_keys(name, known)
    hint = f"Did you mean {' or '.join(close)}?" if close else "List the keys by adding --cfg to the command."
    return MibciError(f"{name} is not a configuration key. {hint}")
