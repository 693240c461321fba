"""What the models that are trained by gradients share. `DecoderModule` takes their steps."""

from typing import Any

from torch import Tensor

from mibci.core.errors import check_number
from mibci.data.blocks import Block
from mibci.decoding.pipeline import Pipeline
from mibci.training.closed_form import ClosedForm


class GradientTraining(ClosedForm):
    """Subclasses give `examples`, `loss`, `finish` and `start_from`.

    max_steps: fewer epochs are run if they would take more steps than this.
    validation: the share of calibration trials, the latest of each class, that is held out to stop early on.
    patience: epochs without a better validation loss before training stops and returns to the best weights.
    """

    iterative = True

    def __init__(
        self,
        pipeline: Pipeline,
        seed: int,
        epochs: int,
        lr: float,
        batch_size: int | None = None,
        max_steps: int = 10**9,
        weight_decay: float = 0.0,
        validation: float = 0.0,
        patience: int = 30,
    ) -> None:
        super().__init__(pipeline, seed)
        check_number("model.training.epochs", epochs, 1, whole=True)
        check_number("model.training.lr", lr, 0)
        check_number("model.training.batch_size", 2 if batch_size is None else batch_size, 2, whole=True)
        check_number("model.training.validation", validation, 0, 0.5)
        self.epochs = epochs
        self.lr = lr
        self.batch_size = batch_size
        self.max_steps = max_steps
        self.weight_decay = weight_decay
        self.validation = validation
        self.patience = patience
        self.history: dict[str, list[Any]] = {"train_loss": [], "val_loss": []}

    def plan_epochs(self, n_windows: int) -> int:
        batches = max(1, round(n_windows / (self.batch_size or n_windows)))
        return max(1, min(self.epochs, self.max_steps // batches))

    def loss(self, x: Tensor, y: Tensor, groups: Tensor) -> Tensor:
        raise NotImplementedError

    def note_epoch(self, loss: float) -> None:
        self.history["train_loss"].append(loss)

    def finish(self, blocks: list[Block]) -> None:
        """Leave the pipeline fitted, from what was learnt and all of `blocks`."""
        raise NotImplementedError

    def start_from(self, earlier: Pipeline) -> None:
        """Take over what an earlier training learnt."""
        raise NotImplementedError

    def describe(self) -> dict[str, Any]:
        return {**super().describe(), "history": self.history}
