"""Riemannian tangent-space features: log(M^(-1/2) C M^(-1/2)) for a trial's covariance C and the training mean M."""

from collections.abc import Iterable
from typing import Self

from torch import Tensor

from mibci.core.errors import check_number
from mibci.layers.base import Features, WindowSpec
from mibci.linalg.covariance import covariance, shrink, split_rows
from mibci.linalg.spd import geometric_mean, logm, roots, upper_triangle


class TangentSpace(Features):
    """Each band's covariance, mapped to the tangent space at the training trials' Riemannian mean.

    The layer maps (trials, bands * channels, samples) to (trials, bands * channels (channels + 1) / 2).

    shrinkage: 0 to 1, of each trial's covariance towards a multiple of the identity.
    """

    whitener: Tensor  # (bands, channels, channels): the inverse square root of the mean

    def __init__(self, shrinkage: float = 0.01) -> None:
        super().__init__()
        check_number("model.shrinkage", shrinkage, 0, 1)
        self.shrinkage = float(shrinkage)
        self.n_bands = 1
        self.declare("whitener")

    def setup(self, spec: WindowSpec) -> None:
        self.n_bands = spec.n_bands

    def fit(self, x: Tensor, y: Tensor, groups: Tensor | None = None) -> Self:
        """Find each band's Riemannian mean. The labels are not used."""
        self.whitener = _whitener(self._covariances(x))
        return self

    def forward(self, x: Tensor) -> Tensor:
        return _tangent_vectors(self._covariances(x), self.whitener)

    def fold_features(self, x: Tensor, y: Tensor, train: Tensor, groups: Tensor) -> Iterable[Tensor]:
        """Find each fold's own mean. If the layer is fitted, the search starts from its mean, to take fewer steps."""
        covariances = self._covariances(x)
        fitted_mean = self.whitener.inverse().matrix_power(2) if self.whitener.numel() else None
        return (_tangent_vectors(covariances, _whitener(covariances[rows], fitted_mean)) for rows in train)

    def _covariances(self, x: Tensor) -> Tensor:
        """Return the shrunk covariances (trials, bands, channels, channels) of the windows."""
        return shrink(covariance(split_rows(x.double(), self.n_bands)), self.shrinkage)


def _whitener(covariances: Tensor, start: Tensor | None = None) -> Tensor:
    """Return the inverse square root of the covariances' Riemannian mean. `start` is a first guess of that mean."""
    _, inverse_root = roots(geometric_mean(covariances, start=start))
    return inverse_root


def _tangent_vectors(covariances: Tensor, whitener: Tensor) -> Tensor:
    """Map covariances (trials, bands, n, n) to their tangent vectors (trials, features), one band after another."""
    return upper_triangle(logm(whitener @ covariances @ whitener)).flatten(1)
