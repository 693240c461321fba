"""Models that are trained by gradient descent: what networks and the `deep_*` models share."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NotRequired, TypedDict

from torch import Tensor

from mibci.core.settings.declare import Section, parse
from mibci.core.settings.training import Target, TrainingKeys
from mibci.decoding.pipeline import Pipeline
from mibci.training.augment import Augmentation
from mibci.training.method import Method


class History(TypedDict):
    """A value for each epoch so far. edges: each band's (low, high) in Hz, for the `deep_*` models."""

    train_loss: list[float]
    val_loss: list[float]
    edges: NotRequired[list[list[list[float]]]]


class GradientTraining(Method):
    """The settings, the augmentation and the loss of a trained model. `DecoderModule` takes its steps."""

    iterative = True
    keys_class: ClassVar[type[TrainingKeys]] = TrainingKeys

    def __init__(self, pipeline: Pipeline, seed: int) -> None:
        super().__init__(pipeline, seed)
        self.keys = self.read_keys(pipeline.recipe["model"])
        self.batch_size = self.keys.batch_size
        self.validation = self.keys.validation
        self.augmentation = Augmentation(self._transforms(), pipeline)
        self.history = History(train_loss=[], val_loss=[])

    @classmethod
    def read_keys(cls, model: Section) -> Any:
        """Check the `model.training.` keys, and return them as this class's `keys_class`."""
        values = {name: value for name, value in model["training"].items() if name != "_target_"}
        return parse(cls.keys_class, values, "model.training.")

    def _transforms(self) -> tuple[str | Target, ...]:
        """Return the transforms of each training batch, as `model.training.augment` lists them."""
        return self.keys.augment or ()

    def plan_epochs(self, n_windows: int) -> int:
        n_batches = max(1, round(n_windows / (self.batch_size or max(1, n_windows))))
        return int(max(1, min(self.keys.epochs, self.keys.max_steps // n_batches)))

    @abstractmethod
    def loss(self, logits: Tensor, labels: Tensor) -> Tensor:
        """Return the loss of logits (windows, classes), given the class indices (windows,)."""

    def penalty(self) -> Tensor | float:
        """Return what a training step adds to the loss, whatever the batch."""
        return 0.0

    def record_epoch(self, train_loss: float) -> None:
        """Add an epoch that has just ended to the history."""
        self.history["train_loss"].append(train_loss)

    def forget_history(self) -> None:
        """Empty the history, for a copy that is trained anew."""
        self.history = History(train_loss=[], val_loss=[])

    @abstractmethod
    def start_from(self, earlier: Pipeline) -> None:
        """Take over what an earlier training learnt, before a fit."""

    def describe(self) -> Mapping[str, object]:
        return {**super().describe(), "history": self.history}
