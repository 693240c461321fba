"""Remarks for the user that go with a result. Code decides by a note's kind, and never by its wording."""

from dataclasses import dataclass
from enum import StrEnum


class NoteKind(StrEnum):
    """What a note is about. The values are stored in result.json."""

    INFO = "info"
    BELOW_CHANCE = "below_chance"
    NO_USEFUL_CONTROL = "no_useful_control"
    SIDES_SWAPPED = "sides_swapped"
    UNFINISHED = "unfinished"


@dataclass(frozen=True)
class Note:
    """A sentence or two for the user, with its kind."""

    text: str
    kind: NoteKind = NoteKind.INFO
