"""Telling from a class's name which imagined movement it is, whatever a lab calls it."""

import re
from collections.abc import Iterable, Mapping

REST = "rest"
MOVEMENTS = ("left", "right", "hands", "feet", REST)
_FILLERS = r"imagined?|imagery|mi|motor|move(ment)?|both|class"  # words that say nothing about the limb
_PATTERNS = {
    "left": r"(left|l)(hand|fist|arm)?|(hand|fist)(left|l)|lh",
    "right": r"(right|r)(hand|fist|arm)?|(hand|fist)(right|r)|rh",
    "hands": r"hands|fists",
    "feet": r"feet|foot|legs",
    REST: r"(rest(ing)?|idle|idling|relax(ed|ation)?|baseline|neutral)(state)?|nothing|no(task|control|command)",
}


def movement_of(name: str, movements: Mapping[str, str] | None = None) -> str | None:
    """Return which of MOVEMENTS a class name such as `Left`, `left_hand` or `both_feet` stands for, or None.

    movements: the user's `data.movements`, which wins over what the name suggests.
    """
    if movements and name in movements:
        return movements[name]
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", name)  # also splits camelCase
    text = "".join(word.casefold() for word in words if not re.fullmatch(_FILLERS, word.casefold()))
    return next((movement for movement, pattern in _PATTERNS.items() if re.fullmatch(pattern, text)), None)


def rest_classes(classes: Iterable[str], movements: Mapping[str, str] | None = None) -> list[int]:
    """Return the indices of the classes that stand for rest, such as `Rest` or `idle`. They never give a command."""
    return [index for index, name in enumerate(classes) if movement_of(name, movements) == REST]
