"""How a model is fitted, with no Lightning in it: the part that solved and trained models share."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from mibci.core.errors import MibciError
from mibci.data.blocks import Block
from mibci.data.windows import cut_windows
from mibci.decoding.pipeline import Pipeline
from mibci.decoding.self_paced import Detector
from mibci.training.device import full_precision
from mibci.training.seen import record_seen
from mibci.training.self_paced import fit_detector


class NotFitted(MibciError):
    """The model was asked for something that only fitting gives it."""

    def __init__(self) -> None:
        super().__init__("The module is not fitted yet. Call trainer.fit(module, datamodule=data) first.")


@dataclass
class _StageResults:
    """What follows from the stages before the model, and stays valid while those do not change.

    windows: by the ids of the blocks, which are kept beside them so that no id is used again.
    detector: fitted on the blocks of the current fit.
    """

    windows: dict[tuple[int, ...], tuple[list[Block], Tensor]] = field(default_factory=dict)
    detector: Detector | None = None


class Method(ABC):
    """One way of fitting a pipeline's model. A fit is `begin`, then any steps, then `finish`.

    Nothing else here changes the pipeline. `logits` is the model as it stands, before, during or after a fit.
    """

    iterative: bool  # whether the model takes gradient steps
    batch_size: int | None = None  # None for one batch of all windows
    validation = 0.0  # the share of the trials that is held out of the steps

    def __init__(self, pipeline: Pipeline, seed: int) -> None:
        self.pipeline = pipeline
        self.seed = seed
        self.fitted = False
        self.blocks: list[Block] | None = None  # those of the fit that is under way
        self._results = _StageResults()

    def __getstate__(self) -> dict[str, object]:
        """Leave the recordings out of copies and pickles, such as Lightning's weight averaging makes."""
        return {**vars(self), "blocks": None, "_results": _StageResults()}

    def with_pipeline(self, pipeline: Pipeline) -> Self:
        """Return this method for scoring another pipeline that has the same stages before its model."""
        method = copy.copy(self)
        method.pipeline = pipeline
        method._results = self._results
        return method

    def parts(self) -> dict[str, nn.Module | Tensor]:
        """Return all that holds the model's state, by the names that it has in a checkpoint."""
        return {"pipeline": self.pipeline}

    @property
    def device(self) -> torch.device:
        """The device that the pipeline is on."""
        return self.pipeline.edges.device

    def plan_epochs(self, n_windows: int) -> int:
        """Return how many epochs a fit on this many windows takes by default."""
        return 1

    @torch.no_grad()
    def windows(self, blocks: list[Block]) -> Tensor:
        """Return the blocks' filtered windows (windows, bands * channels, samples). They are cut only once."""
        key = tuple(map(id, blocks))
        if key not in self._results.windows:
            self._results.windows[key] = (blocks, cut_windows(self.pipeline, blocks))
        return self._results.windows[key][1].to(self.device)

    def examples(self, blocks: list[Block]) -> Tensor:
        """Return what a training batch holds of each of the blocks' windows."""
        return self.windows(blocks)

    def stages_changed(self) -> None:
        """Forget what was computed with the stages before the model."""
        self._results = _StageResults()

    def begin(self, blocks: list[Block], held_out: np.ndarray | None = None) -> None:
        """Start a fit on these blocks. held_out: a mask of their windows that the steps will not train on."""
        self.blocks = blocks
        self.fitted = False
        self._results.detector = None
        record_seen(self.pipeline.recipe, blocks)

    @contextmanager
    def training_batch(self, labels: Tensor, trials: Tensor) -> Iterator[None]:
        """Tell `logits` that the windows it is about to get are a training batch, with these labels and trials."""
        yield

    @abstractmethod
    def logits(self, windows: Tensor) -> Tensor:
        """Map windows, as `windows` or `examples` gives them, to logits (windows, classes)."""

    def finish(self) -> None:
        """End the fit: make the pipeline a whole decoder, by fitting its head and then its detector."""
        if self.blocks is None:
            raise NotFitted
        self.pipeline.eval()
        with torch.inference_mode(False), torch.no_grad(), full_precision(self.device):
            self._fit_head(self.blocks)
            self._fit_detector(self.blocks)
        self.blocks = None
        self.fitted = True

    def share_fit(self, original: Self) -> None:
        """Let this copy of a method finish the fit that `original` has under way, without cutting windows again."""
        self.blocks = original.blocks
        self._results = original._results

    @abstractmethod
    def _fit_head(self, blocks: list[Block]) -> None:
        """Fit whatever of the model the steps have not."""

    def _fit_detector(self, blocks: list[Block]) -> None:
        """Fit the detector of `control=self_paced`. It reads only the stages, so a fit's checkpoints share one."""
        if self.pipeline.detector is None:
            return
        if self._results.detector is None:
            fit_detector(self.pipeline, blocks)
            self._results.detector = copy.deepcopy(self.pipeline.detector)
        else:
            self.pipeline.detector = copy.deepcopy(self._results.detector).to(self.device)

    def describe(self) -> Mapping[str, object]:
        """Return what fitting chose, for the report. Each model has keys of its own."""
        return self.pipeline.model.features.describe()
