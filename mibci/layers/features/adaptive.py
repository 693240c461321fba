"""The features of `model=adaptive`: re-centred tangent vectors, with an unadapted CCACSP beside them."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from mibci.core.errors import MibciError, check_number
from mibci.layers.base import Features, WindowSpec
from mibci.layers.features.csp import CCACSP
from mibci.layers.features.tangent import TangentSpace
from mibci.layers.folds import all_rows
from mibci.linalg.spd import upper_triangle


class TangentAndCSP(Features):
    """The tangent features of every band but the first, followed by the CCACSP log-variances of the first.

    The first band is never re-centred. It keeps the absolute level of each rhythm, which a running reference forgets.

    n_filters: CCACSP's filters per class.
    shrinkage: 0 to 1, of the covariances behind the tangent features.
    diagonal: the weight of each channel's own power against the covariances between channels, which are many and noisy.
    """

    unadapted_bands = 1
    weights: Tensor  # (tangent features,): `diagonal` for the entries on a diagonal, and 1 for the others

    def __init__(self, n_filters: int = 3, shrinkage: float = 0.01, diagonal: float = 2.0) -> None:
        super().__init__()
        check_number("model.diagonal", diagonal, 0)
        self.csp = CCACSP(n_filters)
        self.tangent = TangentSpace(shrinkage)
        self.diagonal = diagonal

    def setup(self, spec: WindowSpec) -> None:
        """Give the first band to CCACSP, and the others to the tangent space."""
        if spec.n_bands < 2:
            raise MibciError("model=adaptive needs at least one band in preprocess.extra_bands.")
        self.n_channels = spec.n_channels
        self.csp.setup(replace(spec, n_bands=1))
        self.tangent.setup(replace(spec, n_bands=spec.n_bands - 1))
        on_diagonal = upper_triangle(torch.eye(spec.n_channels, dtype=torch.float64))
        self.register_buffer("weights", (1 + (self.diagonal - 1) * on_diagonal).repeat(spec.n_bands - 1))

    def fit(self, x: Tensor, y: Tensor, groups: Tensor | None = None) -> Self:
        first_band, other_bands = self._split_bands(x)
        self.csp.fit(first_band, y)
        self.tangent.fit(other_bands, y)
        return self

    def forward(self, x: Tensor) -> Tensor:
        first_band, other_bands = self._split_bands(x)
        return torch.cat([self.weights * self.tangent(other_bands), self.csp(first_band)], 1)

    def fold_features(self, x: Tensor, y: Tensor, train: Tensor, groups: Tensor) -> Iterable[Tensor]:
        """Fit CCACSP in each fold. The folds share the tangent space, which like the re-centring uses no labels."""
        first_band, other_bands = self._split_bands(x)
        (tangent,) = self.tangent.fold_features(other_bands, y, all_rows(y), groups)
        csp_by_fold = self.csp.fold_features(first_band, y, train, groups)
        return (torch.cat([self.weights * tangent, csp], 1) for csp in csp_by_fold)

    def spatial_filters(self) -> Tensor:
        return self.csp.filters

    def _split_bands(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Split windows (trials, bands * channels, samples) into the rows of the first band and those of the others."""
        return x[:, : self.n_channels], x[:, self.n_channels :]
