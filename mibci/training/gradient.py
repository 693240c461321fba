"""Models that are trained by gradient descent: what networks and the `deep_*` models share."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal, NotRequired, TypedDict

from torch import Tensor, nn

from mibci.core.errors import MibciError
from mibci.core.settings.declare import Section, as_tuple, parse
from mibci.core.settings.training import Target, TrainingKeys
from mibci.decoding.pipeline import Pipeline
from mibci.training.augment import Augmentation
from mibci.training.method import Method

Phase = Literal["training", "pretraining", "finetuning"]
_VALIDATED_PEOPLE = 0.15  # the share of the people that pre-training leaves out to validate on


class History(TypedDict):
    """A value for each epoch so far. edges: each band's (low, high) in Hz, for the `deep_*` models."""

    train_loss: list[float]
    val_loss: list[float]
    edges: NotRequired[list[list[list[float]]]]


class GradientTraining(Method):
    """The settings, the augmentation and the loss of a trained model. `DecoderModule` takes its steps."""

    iterative = True
    keys_class: ClassVar[type[TrainingKeys]] = TrainingKeys
    batches_by_person = False  # whether a batch of pre-training must come from one person

    def __init__(self, pipeline: Pipeline, seed: int, phase: Phase | None = None) -> None:
        """phase: by default fine-tuning if the model starts from a cohort, and otherwise training."""
        super().__init__(pipeline, seed)
        start = pipeline.recipe.get("start")
        self.phase: Phase = phase or ("finetuning" if start == "cohort" else "training")
        self.keys = self.read_keys(pipeline.recipe["model"], self.phase, continued=start == "checkpoint")
        self.batch_size = self.keys.batch_size
        self.validation = self.keys.validation
        self.augmentation = Augmentation(self.transforms(), pipeline)
        self.history = History(train_loss=[], val_loss=[])

    @classmethod
    def read_keys(cls, model: Section, phase: Phase = "training", continued: bool = False) -> Any:
        """Check a phase's keys, and return them as this class's `keys_class`.

        A phase has the keys of `model.training`, then its own defaults, then its own section.
        continued: training goes on from a checkpoint, so `model.finetuning` applies too, without its defaults.
        """
        values = {name: value for name, value in model["training"].items() if name != "_target_"}
        keys = parse(cls.keys_class, values, "model.training.")
        if phase == "training" and not continued:
            return keys
        section = "finetuning" if phase == "training" else phase
        own = {name: value for name, value in (model.get(section) or {}).items() if value is not None}
        return parse(cls.keys_class, {**values, **cls._phase_defaults(keys, phase), **own}, f"model.{section}.")

    @classmethod
    def _phase_defaults(cls, training: TrainingKeys, phase: Phase) -> Section:
        """Return what a phase changes of the `model.training` keys, unless its own section says otherwise."""
        return {"validation": _VALIDATED_PEOPLE} if phase == "pretraining" else {}

    def freeze(self) -> None:
        """Exclude the layers that the `freeze` key names from training."""
        parameters = self.layers()
        for wanted in as_tuple(self.keys.freeze):
            found = [parameter for name, parameter in parameters.items() if f"{name}.".startswith(f"{wanted}.")]
            if not found:
                known = dict.fromkeys(name.removesuffix(".weight").removesuffix(".bias") for name in parameters)
                raise MibciError(
                    f"model.{self.phase}.freeze: there is no layer {wanted}. Choose from: {', '.join(known)}."
                )
            for parameter in found:
                parameter.requires_grad_(False)
        if not any(parameter.requires_grad for parameter in parameters.values()):
            raise MibciError(f"model.{self.phase}.freeze leaves nothing to train. For that, set its epochs to 0.")

    @abstractmethod
    def layers(self) -> dict[str, nn.Parameter]:
        """Return the trained parameters, by the names that `freeze` takes."""

    @abstractmethod
    def learnt(self) -> nn.Module:
        """Return a module of all that training learns, which is what a cohort holds."""

    @abstractmethod
    def pretraining_logits(self, batch: Sequence[Tensor], montage: Tensor, classes: Tensor) -> Tensor:
        """Return the logits of a batch (windows, labels, trials) of other people.

        montage: (the cohort's channels, the batch's). classes: the cohort's index of each of the batch's classes.
        """

    @abstractmethod
    def start_from_cohort(self, state: Mapping[str, Tensor], montage: Tensor, classes: Sequence[int]) -> None:
        """Take over the state of a cohort's `learnt`. The other arguments are those of `pretraining_logits`."""

    def transforms(self) -> tuple[str | Target, ...]:
        """Return the transforms of each training batch, as `model.training.augment` lists them."""
        return self.keys.augment or ()

    def plan_epochs(self, n_windows: int) -> int:
        n_batches = max(1, round(n_windows / (self.batch_size or max(1, n_windows))))
        return int(min(self.keys.epochs, max(1, self.keys.max_steps // n_batches)))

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
