"""Filter-bank CSP (Ang et al. 2008)."""

from collections.abc import Iterable
from typing import Self

import torch
from torch import Tensor, nn

from mibci.core.errors import check_number
from mibci.layers.base import Features
from mibci.layers.features.csp import CSP

_NEIGHBOURS = 10


class _Select(nn.Module):
    indices: Tensor

    def __init__(self, indices: Tensor) -> None:
        super().__init__()
        self.register_buffer("indices", indices)

    def forward(self, features: Tensor) -> Tensor:
        return features.index_select(1, self.indices)


class FilterBankCSP(Features):
    """CSP in each band, then the `n_features` log-variances that share the most information with the label."""

    selected: Tensor

    def __init__(self, n_filters: int = 2, n_features: int = 8, shrinkage: float = 0.0) -> None:
        super().__init__()
        check_number("model.n_features", n_features, 1, whole=True)
        self.csp, self.n_features = CSP(n_filters, shrinkage), n_features
        self.declare("selected")

    def fit(self, x: Tensor, y: Tensor, groups: Tensor | None = None) -> Self:
        self.selected = self._most_informative(self.csp.fit(x, y)(x), y)
        return self

    def forward(self, x: Tensor) -> Tensor:
        return self.csp(x).index_select(1, self.selected)

    def fold_features(self, x: Tensor, y: Tensor, train: Tensor, groups: Tensor) -> Iterable[Tensor]:
        folds = zip(self.csp.fold_features(x, y, train, groups), train, strict=True)
        return torch.stack([fold[:, self._most_informative(fold[rows], y[rows])] for fold, rows in folds])

    def split_spatial(self) -> tuple[Tensor, nn.Module]:
        filters, rest = self.csp.split_spatial()
        return filters, nn.Sequential(rest, _Select(self.selected))

    def _most_informative(self, features: Tensor, y: Tensor) -> Tensor:
        return mutual_information(features, y).argsort(descending=True, stable=True)[: self.n_features]


def mutual_information(features: Tensor, y: Tensor) -> Tensor:
    """(trials, n) -> (n,) in nats, by nearest neighbours (Ross 2014).

    scikit-learn's is the same, but on about 20 trials a class or fewer it computes one distance in two ways, and
    whether a neighbour counts then turns on the last bit.
    """
    sizes = y.bincount()[y]
    features, y, sizes = features[sizes > 1], y[sizes > 1], sizes[sizes > 1]
    neighbours = (sizes - 1).clamp_max(_NEIGHBOURS)
    estimates = []
    for values in features.T:
        distances = (values[:, None] - values).abs()
        nearest = distances.where(y[:, None] == y, torch.inf).topk(int(neighbours.max()) + 1, largest=False).values
        closer = (distances < nearest.gather(1, neighbours[:, None])).sum(1).clamp_min(1)
        estimates.append(-closer.sort().values.double().digamma().mean())
    constant = features.new_tensor(len(y)).digamma() + (neighbours.double().digamma() - sizes.double().digamma()).mean()
    return (torch.stack(estimates) + constant).clamp_min(0)
