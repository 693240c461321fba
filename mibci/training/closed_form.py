"""How a model is fitted, with no Lightning in it. This is the one-step way; trained models build on it."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mibci.core.imports import find_class
from mibci.data.blocks import Block, WindowIndex
from mibci.data.splits import first_subsample
from mibci.data.windows import cut_windows
from mibci.decoding.pipeline import Pipeline


class ClosedForm(nn.Module):
    """Solves a pipeline's model from one batch of all calibration windows."""

    iterative = False
    batch_size: int | None = None
    validation = 0.0

    def __init__(self, pipeline: Pipeline, seed: int) -> None:
        super().__init__()
        self.pipeline = pipeline
        self.seed = seed
        self._windows: dict[tuple[int, ...], tuple[list[Block], Tensor]] = {}

    @property
    def device(self) -> torch.device:
        return self.pipeline.edges.device

    def plan_epochs(self, n_windows: int) -> int:
        return 1

    def examples(self, blocks: list[Block]) -> Tensor:
        """What a training batch holds of each window."""
        return self.windows(blocks)

    @torch.no_grad()
    def solve(self, x: Tensor, y: Tensor, groups: Tensor) -> None:
        if len(x):  # without a calibration, the model stays its cohort's
            self.pipeline.model.eval().fit(x, y, groups)

    def calibrate(self, blocks: list[Block], balance: bool = False) -> None:
        """Solve without a Trainer. With `balance`, on equally many windows of each class."""
        training = first_subsample(blocks, balance, self.seed)
        self.eval().solve(self.examples(training), *WindowIndex.of(training).tensors(self.device))

    @torch.no_grad()
    def windows(self, blocks: list[Block]) -> Tensor:
        """`cut_windows`, once for each list of blocks."""
        key = tuple(map(id, blocks))
        if key not in self._windows:
            self._windows[key] = (blocks, cut_windows(self.pipeline, blocks))
        return self._windows[key][1].to(self.device)

    def forget_windows(self) -> None:
        """For when the stages that cut them have changed."""
        self._windows.clear()

    def describe(self) -> dict[str, Any]:
        """What training found, for the report."""
        return self.pipeline.model.features.describe()

    def refit(self, blocks: list[Block]) -> Pipeline:
        """A new model from `blocks`, behind the same cleaning. This one stays as it is."""
        pipeline = copy.deepcopy(self.pipeline)
        solve(pipeline, blocks)
        return pipeline

    def cross_validate(self, blocks: list[Block], train: np.ndarray) -> np.ndarray:
        """Probabilities (folds, windows, classes), each fold fitted on its row of the mask `train` (folds, windows)."""
        y, groups = WindowIndex.of(blocks).tensors(self.device)
        masks = torch.as_tensor(train, device=self.device)
        with torch.no_grad():
            return self.pipeline.model.fold_logits(self.windows(blocks), y, masks, groups).softmax(-1).cpu().numpy()


@torch.no_grad()
def solve(pipeline: Pipeline, blocks: list[Block]) -> None:
    pipeline.model.fit(cut_windows(pipeline, blocks), *WindowIndex.of(blocks).tensors(pipeline.edges.device))


def make_method(pipeline: Pipeline, seed: int) -> ClosedForm:
    """The way of fitting that the model's `training` names."""
    arguments = dict(pipeline.recipe["model"].get("training") or {})
    if not arguments:
        return ClosedForm(pipeline, seed)
    method: ClosedForm = find_class(arguments.pop("_target_"), ClosedForm)(pipeline, seed, **arguments)
    return method
