"""The default decoder: re-centred tangent features, with an unadapted CCACSP beside them."""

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
    """Tangent features of every band but the first, followed by the CCACSP log-variances of the first.

    The first band is never re-centred. It keeps the absolute level of each rhythm, which a running reference forgets.
    diagonal: the weight of each channel's own power against the covariances between channels, which are many and noisy.
    """

    unadapted_bands = 1
    weights: Tensor

    def __init__(self, n_filters: int = 3, shrinkage: float = 0.01, diagonal: float = 2.0) -> None:
        super().__init__()
        check_number("model.diagonal", diagonal, 0)
        self.csp, self.tangent, self.diagonal = CCACSP(n_filters), TangentSpace(shrinkage), diagonal

    def setup(self, spec: WindowSpec) -> None:
        if spec.n_bands < 2:
            raise MibciError("model=adaptive needs at least one band in preprocess.extra_bands.")
        self.n_channels = spec.n_channels
        self.csp.setup(replace(spec, n_bands=1))
        self.tangent.setup(replace(spec, n_bands=spec.n_bands - 1))
        on_diagonal = upper_triangle(torch.eye(spec.n_channels, dtype=torch.float64))
        self.register_buffer("weights", (1 + (self.diagonal - 1) * on_diagonal).repeat(spec.n_bands - 1))

    def fit(self, x: Tensor, y: Tensor, groups: Tensor | None = None) -> Self:
        self.csp.fit(x[:, : self.n_channels], y)
        self.tangent.fit(x[:, self.n_channels :], y)
        return self

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([self.weights * self.tangent(x[:, self.n_channels :]), self.csp(x[:, : self.n_channels])], 1)

    def fold_features(self, x: Tensor, y: Tensor, train: Tensor, groups: Tensor) -> Iterable[Tensor]:
        """The folds share the tangent space, which uses no labels, as they share the re-centring before it."""
        (tangent,) = self.tangent.fold_features(x[:, self.n_channels :], y, all_rows(y), groups)
        csp = self.csp.fold_features(x[:, : self.n_channels], y, train, groups)
        return (torch.cat([self.weights * tangent, own], 1) for own in csp)

    def spatial_filters(self) -> Tensor:
        return self.csp.filters
