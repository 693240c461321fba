"""What every kind of cohort offers to the subject that starts from it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from mibci.core.notes import Note
from mibci.data.blocks import Subject
from mibci.decoding.records import Recipe
from mibci.training.method import Method


class Cohort(ABC):
    """What a model has learnt from other people. A subject's run calls the methods in the order below."""

    def check(self, classes: Sequence[str], seconds: float) -> None:  # noqa: B027
        """Raise unless the cohort suits these classes, and windows this long. A session asks before it starts."""

    @abstractmethod
    def without(self, subject: Subject) -> "Cohort":
        """Return the cohort less anyone who is this subject, so that nobody is tested on what the model has seen."""

    def adjust(self, recipe: Recipe) -> Recipe:
        """Return the subject's recipe with all that its model needs to take the cohort's weights."""
        return recipe

    @abstractmethod
    def start(self, method: Method) -> None:
        """Make the subject's unfitted model start from the cohort, and add the cohort's recordings to its recipe."""

    @abstractmethod
    def notes(self, method: Method, subject: Subject) -> list[Note]:
        """Say who was learnt from and what became of it, once the subject's model is fitted."""

    def keep(self, run: Path) -> None:  # noqa: B027
        """Store in the run's folder what was learnt for this run alone."""


@dataclass(frozen=True)
class Joined(Cohort):
    """The cohorts of an ensemble's parts, as one."""

    parts: tuple[Cohort, ...]

    def check(self, classes: Sequence[str], seconds: float) -> None:
        for part in self.parts:
            part.check(classes, seconds)

    def without(self, subject: Subject) -> "Joined":
        return Joined(tuple(part.without(subject) for part in self.parts))

    def adjust(self, recipe: Recipe) -> Recipe:
        for part in self.parts:
            recipe = part.adjust(recipe)
        return recipe

    def start(self, method: Method) -> None:
        for part in self.parts:
            part.start(method)

    def notes(self, method: Method, subject: Subject) -> list[Note]:
        return [note for part in self.parts for note in part.notes(method, subject)]

    def keep(self, run: Path) -> None:
        for part in self.parts:
            part.keep(run)
