"""Telling from a class's name which imagined movement it is, whatever a lab calls it."""

import re
from collections.abc import Mapping

MOVEMENTS = ("left", "right", "hands", "feet", "rest")
_FILLERS = r"imagined?|imagery|mi|motor|move(ment)?|both|class"  # words that say nothing about the limb
_PATTERNS = {
    "left": r"(left|l)(hand|fist|arm)?|(hand|fist)(left|l)|lh",
    "right": r"(right|r)(hand|fist|arm)?|(hand|fist)(right|r)|rh",
    "hands": r"hands|fists",
    "feet": r"feet|foot|legs",
    "rest": r"rest(ing)?|idle|relax(ed)?|baseline|neutral",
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
