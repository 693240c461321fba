"""The `control.` keys."""

from dataclasses import dataclass
from typing import Literal

from mibci.core.settings.declare import key

BUDGETS = (0.1, 20.0)  # the false commands in a minute that can be asked for


@dataclass(frozen=True)
class Control:
    """How a decoder gives commands when there is no cue."""

    name: Literal["none", "self_paced"] = key(
        "none", "Set by control=. self_paced also learns when no command is meant."
    )
    false_per_minute: float = key(2, "The commands that you will put up with in a minute of rest.", *BUDGETS)

    @property
    def self_paced(self) -> bool:
        return self.name == "self_paced"
