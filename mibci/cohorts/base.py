"""What every kind of cohort offers to the subject that starts from it."""

from abc import ABC, abstractmethod

from mibci.core.notes import Note
from mibci.data.blocks import Subject
from mibci.decoding.pipeline import Pipeline
from mibci.training.method import Method


class Cohort(ABC):
    """What a model has learnt from other people. A subject's run calls the methods in the order below."""

    @abstractmethod
    def without(self, subject: Subject) -> "Cohort":
        """Return the cohort less anyone who is this subject, so that nobody is tested on what the model has seen."""

    def restrict(self, subject: Subject) -> Subject:
        """Return the subject with only the channels that the model should get."""
        return subject

    @abstractmethod
    def start(self, method: Method) -> None:
        """Make the subject's unfitted model start from the cohort."""

    @abstractmethod
    def note(self, pipeline: Pipeline, subject: Subject) -> Note:
        """Say what became of the cohort, once the subject's pipeline is fitted."""
