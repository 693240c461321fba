"""Principal components of the flattened window, as in Jana et al."""

from collections.abc import Sequence
from functools import partial
from typing import Self, TypedDict

import torch
from torch import Tensor

from mibci.core.errors import check_number
from mibci.layers.base import Features, WindowSpec
from mibci.layers.folds import all_rows, groups_or_singletons, inner_folds, nested_accuracy
from mibci.layers.heads.lda import LDA
from mibci.linalg.eigen import RANK_TOLERANCE, fix_signs


class ChosenComponents(TypedDict):
    """What `WindowPCA` tells the report."""

    components: int


def principal_axes(centred: Tensor) -> tuple[Tensor, Tensor]:
    """Return the principal variances (rank,), descending, and their axes (rank, n), of centred data (rows, n)."""
    is_wide = centred.shape[1] > centred.shape[0]
    smaller_gram = centred @ centred.T if is_wide else centred.T @ centred
    values, vectors = torch.linalg.eigh(smaller_gram)
    nonzero = values > RANK_TOLERANCE * values[-1]
    values = values[nonzero].flip(0)
    axes = vectors.T[nonzero].flip(0)
    if is_wide:
        axes = axes @ centred / values[:, None].sqrt()
    return values / len(centred), fix_signs(axes)


class WindowPCA(Features):
    """The leading principal components of the window, with all channels and samples flattened into one vector.

    sizes: the numbers of components to try. The layer keeps the number with which an LDA does best in an
        `n_folds`-fold cross-validation on the training trials.
    """

    mean: Tensor  # (channels * samples,)
    axes: Tensor  # (components, channels * samples)

    def __init__(self, sizes: Sequence[int] = (25, 50, 100, 200, 400, 800), n_folds: int = 4) -> None:
        super().__init__()
        for size in sizes:
            check_number("Each of model.sizes", size, 1, whole=True)
        self.sizes = sorted(sizes)
        self.n_folds = n_folds
        self.n_classes = 2
        self.declare("mean", "axes")

    def setup(self, spec: WindowSpec) -> None:
        self.n_classes = len(spec.classes)

    def fit(self, x: Tensor, y: Tensor, groups: Tensor | None = None) -> Self:
        self.mean = x.flatten(1).mean(0)
        _, axes = principal_axes(x.flatten(1) - self.mean)
        self.axes = axes[: self.sizes[-1]]
        best_size = self._best_size(self(x), y, groups_or_singletons(y, groups))
        self.axes = self.axes[:best_size].clone()
        return self

    def _best_size(self, scores: Tensor, y: Tensor, groups: Tensor) -> int:
        """Choose how many leading columns of the scores (trials, components) to keep. Ties go to the fewest."""

        def leading_scores(size: int, masks: Tensor) -> Tensor:
            """Give every fold the same features: the axes use no labels, and are not found again."""
            return scores[:, :size].expand(len(masks), -1, -1)

        sizes = sorted({min(size, scores.shape[1]) for size in self.sizes})
        candidates = [partial(leading_scores, size) for size in sizes]
        folds = inner_folds(y, all_rows(y), groups, self.n_folds)
        accuracy = nested_accuracy(candidates, LDA(self.n_classes), y, folds, groups)
        return sizes[int(accuracy.argmax())]

    def forward(self, x: Tensor) -> Tensor:
        return (x.flatten(1) - self.mean) @ self.axes.T

    def describe(self) -> ChosenComponents:
        return {"components": len(self.axes)}
