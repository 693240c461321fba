"""Principal components of the flattened window (Jana et al.)."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from mibci.core.errors import check_number
from mibci.layers.base import Features, WindowSpec
from mibci.layers.folds import all_rows, each_its_own, inner_folds, nested_accuracy
from mibci.layers.heads.lda import LDA
from mibci.linalg.eigen import RANK_TOLERANCE, fix_signs


def principal_axes(centred: Tensor) -> tuple[Tensor, Tensor]:
    """(rows, n) -> variances, descending, and their axes (k, n). The smaller of the two Gram matrices is decomposed."""
    wide = centred.shape[1] > centred.shape[0]
    values, vectors = torch.linalg.eigh(centred @ centred.T if wide else centred.T @ centred)
    real = values > RANK_TOLERANCE * values[-1]
    values, axes = values[real].flip(0), vectors.T[real].flip(0)
    return values / len(centred), fix_signs(axes @ centred / values[:, None].sqrt() if wide else axes)


class WindowPCA(Features):
    """Keeps the number of components, among `sizes`, with which an LDA cross-validates best on the training trials."""

    mean: Tensor
    axes: Tensor

    def __init__(self, sizes: Sequence[int] = (25, 50, 100, 200, 400, 800), n_folds: int = 4) -> None:
        super().__init__()
        for size in sizes:
            check_number("Each of model.sizes", size, 1, whole=True)
        self.sizes, self.n_folds, self.n_classes = sorted(sizes), n_folds, 2
        self.declare("mean", "axes")

    def setup(self, spec: WindowSpec) -> None:
        self.n_classes = len(spec.classes)

    def fit(self, x: Tensor, y: Tensor, groups: Tensor | None = None) -> Self:
        self.mean = x.flatten(1).mean(0)
        self.axes = principal_axes(x.flatten(1) - self.mean)[1][: self.sizes[-1]]
        scores, groups = self(x), each_its_own(y, groups)
        sizes = sorted({min(size, len(self.axes)) for size in self.sizes})

        def candidate(size: int, masks: Tensor) -> Tensor:
            return scores[:, :size].expand(len(masks), -1, -1)

        folds = inner_folds(y, all_rows(y), groups, self.n_folds)
        accuracy = nested_accuracy([partial(candidate, size) for size in sizes], LDA(self.n_classes), y, folds, groups)
        self.axes = self.axes[: sizes[int(accuracy.argmax())]].clone()
        return self

    def forward(self, x: Tensor) -> Tensor:
        return (x.flatten(1) - self.mean) @ self.axes.T

    def describe(self) -> dict[str, Any]:
        return {"components": len(self.axes)}
