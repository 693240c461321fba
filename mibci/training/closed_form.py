"""Models that are solved in one step, such as CSP with LDA."""

import copy

import numpy as np
import torch
from torch import Tensor

from mibci.data.blocks import Block, WindowIndex
from mibci.data.splits import first_subsample
from mibci.data.windows import cut_windows
from mibci.decoding.pipeline import Pipeline
from mibci.training.device import full_precision
from mibci.training.method import Method, NotFitted


class ClosedForm(Method):
    """Solves a pipeline's model from one batch of all calibration windows."""

    iterative = False

    def __init__(self, pipeline: Pipeline, seed: int) -> None:
        super().__init__(pipeline, seed)
        self._solved = False  # within the current fit

    def begin(self, blocks: list[Block], held_out: np.ndarray | None = None) -> None:
        super().begin(blocks, held_out)
        self._solved = False

    def solve(self, windows: Tensor, labels: Tensor, trials: Tensor) -> None:
        """Take the fit's one step. Without any windows, the model stays its cohort's."""
        if len(windows):
            with torch.no_grad(), full_precision(self.device):
                self.pipeline.model.eval().fit(windows, labels, trials)
        self._solved = True

    def logits(self, windows: Tensor) -> Tensor:
        pipeline = self.pipeline
        if not (self.fitted or self._solved):
            if self.blocks is None:
                raise NotFitted
            pipeline = solved_copy(pipeline, self.blocks)  # the fit has begun, but has not taken its step yet
        with full_precision(self.device):
            logits: Tensor = pipeline.model(windows.double())
        return logits

    def _fit_head(self, blocks: list[Block]) -> None:
        if not self._solved:
            self.solve(self.windows(blocks), *WindowIndex.of(blocks).tensors(self.device))

    def calibrate(self, blocks: list[Block], balance: bool = False) -> None:
        """Do a whole fit without a Trainer. balance: on equally many windows of each class."""
        self.begin(first_subsample(blocks, balance, self.seed))
        self.finish()


@torch.no_grad()
def solve(pipeline: Pipeline, blocks: list[Block]) -> None:
    """Solve the pipeline's model on the blocks' windows."""
    pipeline.model.fit(cut_windows(pipeline, blocks), *WindowIndex.of(blocks).tensors(pipeline.edges.device))


def solved_copy(pipeline: Pipeline, blocks: list[Block]) -> Pipeline:
    """Return a copy of the pipeline whose model is solved on these blocks, behind the same cleaning."""
    pipeline = copy.deepcopy(pipeline)
    if blocks:
        solve(pipeline, blocks)
    return pipeline


@torch.no_grad()
def solve_folds(method: Method, blocks: list[Block], train: np.ndarray) -> np.ndarray:
    """Return probabilities (folds, windows, classes), each fold solved on its row of the mask (folds, windows)."""
    labels, trials = WindowIndex.of(blocks).tensors(method.device)
    masks = torch.as_tensor(train, device=method.device)
    return method.pipeline.model.fold_logits(method.windows(blocks), labels, masks, trials).softmax(-1).cpu().numpy()
