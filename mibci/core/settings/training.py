"""The `model.training.` keys of the models that are trained by gradient descent.

`model.pretraining.` and `model.finetuning.` take the same keys, and replace these in their phase.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mibci.core.errors import MibciError
from mibci.core.settings.declare import key

Target = Mapping[str, Any]
"""A class under `_target_`, with the arguments to build it from."""


@dataclass(frozen=True)
class TrainingKeys:
    """What every trained model has. Its file in conf/model sets most of these."""

    epochs: int = key(500, "Passes over the windows.", 0)
    max_steps: int = key(10**9, "Fewer epochs are run if they would take more optimiser steps than this.", 1)
    lr: float = key(0.005, "The learning rate.", 0)
    batch_size: int | None = key(None, "About this many windows in a batch; null for all.", 2)
    weight_decay: float = key(0.0, "The optimiser's weight decay.", 0)
    validation: float = key(0.0, "The share of each class's latest calibration trials to stop early on.", 0, 0.5)
    patience: int = key(30, "Epochs without a better val_loss before training stops and returns to the best.", 0)
    optimizer: Target | None = key(None, "A torch optimiser: `_target_` and its arguments. By default AdamW.")
    scheduler: Target | None = key(None, "A torch schedule: `_target_` and its arguments. By default a cosine.")
    augment: tuple[str | Target, ...] | None = key(
        None, "Transforms of each training batch, each a name or a `_target_` with its arguments."
    )
    freeze: str | tuple[str, ...] = key((), "The layers that are not trained, each by the start of its name.")


@dataclass(frozen=True)
class NetworkKeys(TrainingKeys):
    """What networks have besides."""

    segments: int = key(4, "Without `augment`: recombine each window from this many pieces; 0 for not.", 0, 64)
    flip: bool = key(True, "Without `augment`: negate half of the windows.")
    label_smoothing: float = key(0.1, "The cross-entropy's label smoothing.", 0, 1)

    def __post_init__(self) -> None:
        if self.augment is not None and self.segments not in (0, NetworkKeys.segments):
            raise MibciError(
                "model.training.augment replaces model.training.segments. Put it into the list, as "
                f"{{_target_:recombine,segments:{self.segments}}}."
            )


@dataclass(frozen=True)
class BandKeys(TrainingKeys):
    """What the `deep_*` models have besides."""

    n_folds: int = key(5, "Each batch is split this many ways, and each part is scored by the others' solution.", 2)
    stiffness: float = key(0.3, "The weight of the penalty on moving the band edges.", 0)
