"""`model=ensemble`: `multiview` and a network on the same windows, with their logits added."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from mibci.core.errors import check_number
from mibci.layers.base import Features, Head, WindowSpec
from mibci.layers.features.multiview import MultiView
from mibci.layers.heads.logistic import Readout
from mibci.layers.heads.ridge import RidgeViews
from mibci.layers.networks.base import Network


class Ensemble(Features):
    """The features of `multiview`, followed by those of a network that sees the first band."""

    needs_whitening = True

    def __init__(self, multiview: MultiView, network: Network) -> None:
        super().__init__()
        self.multiview = multiview
        self.network = network

    def pick_channels(self, names: Sequence[str]) -> list[int] | None:
        return self.multiview.pick_channels(names)

    def setup(self, spec: WindowSpec) -> None:
        self.n_channels = spec.n_channels
        self.multiview.setup(spec)
        self.network.setup(replace(spec, n_bands=1))
        self.views = (*self.multiview.views, self.network.n_features)

    def fit(self, x: Tensor, y: Tensor, groups: Tensor | None = None) -> Self:
        self.network.fit(x[:, : self.n_channels], y, groups)
        return self

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([self.multiview(x), self.network(x[:, : self.n_channels]).double()], 1)


class WeightedSum(Head):
    """The head of an `Ensemble`: a weighted sum of the ridge's logits and the logits of the network's read-out.

    The weights are fixed, since a calibration has too few trials to choose them by. `fit` fits the ridge alone: the
    read-out is trained with its network.
    """

    def __init__(self, ridge: RidgeViews, ridge_weight: float = 0.6, network_weight: float = 0.5) -> None:
        super().__init__()
        check_number("model.head.ridge_weight", ridge_weight, 0)
        check_number("model.head.network_weight", network_weight, 0)
        self.ridge = ridge
        self.readout = Readout()
        self.ridge_weight = float(ridge_weight)
        self.network_weight = float(network_weight)

    def setup(self, spec: WindowSpec) -> None:
        super().setup(replace(spec, views=spec.views[:-1]))
        self.n_ridge_features = sum(spec.views[:-1])

    def fit(self, features: Tensor, y: Tensor, groups: Tensor | None = None) -> None:
        self.ridge.fit(features[:, : self.n_ridge_features], y, groups)

    def forward(self, features: Tensor) -> Tensor:
        ridge_logits = self.ridge(features[:, : self.n_ridge_features])
        network_logits = self.readout(features[:, self.n_ridge_features :])
        return torch.as_tensor(self.ridge_weight * ridge_logits + self.network_weight * network_logits)
