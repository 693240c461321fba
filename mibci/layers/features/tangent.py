"""Riemannian tangent-space features."""

from collections.abc import Iterable
from typing import Self

from torch import Tensor

from mibci.core.errors import check_number
from mibci.layers.base import Features, WindowSpec
from mibci.linalg.covariance import covariance, shrink, split_rows
from mibci.linalg.spd import geometric_mean, logm, roots, upper_triangle


class TangentSpace(Features):
    """Each band's covariance, mapped to the tangent space at the training trials' Riemannian mean.

    (trials, bands * channels, samples) -> (trials, bands * channels (channels + 1) / 2).
    shrinkage: 0 to 1, of each trial's covariance towards a multiple of the identity.
    """

    whitener: Tensor  # (bands, channels, channels)

    def __init__(self, shrinkage: float = 0.01) -> None:
        super().__init__()
        check_number("model.shrinkage", shrinkage, 0, 1)
        self.shrinkage = float(shrinkage)
        self.n_bands = 1
        self.declare("whitener")

    def setup(self, spec: WindowSpec) -> None:
        self.n_bands = spec.n_bands

    def fit(self, x: Tensor, y: Tensor, groups: Tensor | None = None) -> Self:
        self.whitener = _whitener(self._covariances(x))
        return self

    def forward(self, x: Tensor) -> Tensor:
        return _project(self._covariances(x), self.whitener)

    def fold_features(self, x: Tensor, y: Tensor, train: Tensor, groups: Tensor) -> Iterable[Tensor]:
        covariances = self._covariances(x)
        near = self.whitener.inverse().matrix_power(2) if self.whitener.numel() else None  # only shortens the search
        return (_project(covariances, _whitener(covariances[rows], near)) for rows in train)

    def _covariances(self, x: Tensor) -> Tensor:
        return shrink(covariance(split_rows(x.double(), self.n_bands)), self.shrinkage)


def _whitener(covariances: Tensor, start: Tensor | None = None) -> Tensor:
    return roots(geometric_mean(covariances, start=start))[1]


def _project(covariances: Tensor, whitener: Tensor) -> Tensor:
    return upper_triangle(logm(whitener @ covariances @ whitener)).flatten(1)
