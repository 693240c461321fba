"""The keys for control without cues."""

from dataclasses import dataclass
from typing import Literal

from mibci.core.settings.declare import key

BUDGETS = (0.1, 20.0)  # the lowest and the highest `control.false_per_minute`


@dataclass(frozen=True)
class Control:
    """The `control.` keys: how a decoder gives commands when there is no cue."""

    name: Literal["none", "self_paced"] = key(
        "none", "Set by control=. self_paced also learns when no command is meant."
    )
    false_per_minute: float = key(
        2, "How many false commands you accept in a minute of rest. It sets the threshold.", *BUDGETS
    )

    @property
    def self_paced(self) -> bool:
        """Return whether the decoder also learns when no command is meant."""
        return self.name == "self_paced"
