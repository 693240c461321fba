"""Where the electrodes of the 10-5 system roughly lie, and whether a montage covers the hand areas."""

import math
import re
from collections.abc import Sequence

from mibci.core.channels import canonical

# The rows of electrodes from front to back, half a step apart. A row can have other letters at the temples.
_ROWS = (
    *("fp", "afp", "af", "aff", "f", "ffc fft", "fc ft", "fcc ftt"),
    "c t",
    *("ccp ttp", "cp tp", "cpp tpp", "p", "ppo", "po", "poo", "o"),
)
_STEPS_FORWARD = {letters: 4 - index / 2 for index, row in enumerate(_ROWS) for letters in row.split()}
# A site is covered by one electrode within the first distance, or by two within the second. Both are in steps.
_BESIDE = 1.0
_AROUND = 1.5


def place(name: str) -> tuple[float, float] | None:
    """Return how far an electrode lies (to the right, to the front) of Cz, or None if the name is no 10-5 site.

    The unit is a step of the 10-10 system, which is about 3.5 cm.
    """
    match = re.fullmatch(r"([a-z]+?)(z|\d+)(h?)", canonical(name))
    if match is None or match[1] not in _STEPS_FORWARD:
        return None
    letters, digits, half = match.groups()
    number = 0 if digits == "z" else int(digits)
    sideways = float((number + 1) // 2)
    if half:  # as in C3h, half a step nearer to the midline
        sideways -= 0.5
    if number % 2:  # odd numbers lie on the left
        sideways = -sideways
    return sideways, _STEPS_FORWARD[letters]


def uncovered_hand_areas(names: Sequence[str]) -> list[str]:
    """Return those of C3 and C4 that have neither one of the named electrodes beside them nor two around them."""
    positions = list(filter(None, map(place, names)))
    uncovered = []
    for site in ("C3", "C4"):
        centre = place(site)
        assert centre is not None
        distances = [math.dist(centre, position) for position in positions]
        n_beside = sum(distance <= _BESIDE for distance in distances)
        n_around = sum(distance <= _AROUND for distance in distances)
        if n_beside < 1 and n_around < 2:
            uncovered.append(site)
    return uncovered
