"""Where a 10-5 name lies on the scalp, roughly, and whether a montage reaches the hand areas."""

import math
import re
from collections.abc import Sequence

from mibci.core.channels import canonical

_ROWS = ("fp", "afp", "af", "aff", "f", "ffc fft", "fc ft", "fcc ftt", "c t")
_ROWS_BEHIND = ("ccp ttp", "cp tp", "cpp tpp", "p", "ppo", "po", "poo", "o")
_FORWARD = {name: 4 - at / 2 for at, names in enumerate((*_ROWS, *_ROWS_BEHIND)) for name in names.split()}
_BESIDE, _AROUND = 1.0, 1.5


def place(name: str) -> tuple[float, float] | None:
    """(to the right, to the front) of Cz, in steps of 10 %, which are about 3.5 cm. None for any other name."""
    found = re.fullmatch(r"([a-z]+?)(z|\d+)(h?)", canonical(name))
    if found is None or found[1] not in _FORWARD:
        return None
    number = 0 if found[2] == "z" else int(found[2])
    steps = (number + 1) // 2 - 0.5 * bool(found[3])
    return (-steps if number % 2 else steps), _FORWARD[found[1]]


def uncovered_hand_areas(names: Sequence[str]) -> list[str]:
    """Those of C3 and C4 with neither an electrode beside them nor two around them."""
    places = list(filter(None, map(place, names)))

    def near(site: str, reach: float) -> int:
        return sum(math.dist(place(site) or (), each) <= reach for each in places)

    return [site for site in ("C3", "C4") if not near(site, _BESIDE) and near(site, _AROUND) < 2]
