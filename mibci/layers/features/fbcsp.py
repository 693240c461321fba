"""Filter-bank CSP (Ang et al. 2008), and the mutual information by which it selects its features."""

from collections.abc import Iterable
from typing import Self

import torch
from torch import Tensor, nn

from mibci.core.errors import check_number
from mibci.layers.base import Features
from mibci.layers.features.csp import CSP

_NEIGHBOURS = 10  # the k of the nearest-neighbour estimate, where a class has enough trials


class _Select(nn.Module):
    """A module that keeps the features at `indices`."""

    indices: Tensor

    def __init__(self, indices: Tensor) -> None:
        super().__init__()
        self.register_buffer("indices", indices)

    def forward(self, features: Tensor) -> Tensor:
        return features.index_select(1, self.indices)


class FilterBankCSP(Features):
    """CSP in each band, followed by a selection of the log-variances that share the most information with the label.

    n_filters: filters for each class and band.
    n_features: how many log-variances are kept, over all bands.
    shrinkage: as in `CSP`.
    """

    selected: Tensor  # (n_features,): indices into the log-variances of all bands

    def __init__(self, n_filters: int = 2, n_features: int = 8, shrinkage: float = 0.0) -> None:
        super().__init__()
        check_number("model.n_features", n_features, 1, whole=True)
        self.csp = CSP(n_filters, shrinkage)
        self.n_features = n_features
        self.declare("selected")

    def fit(self, x: Tensor, y: Tensor, groups: Tensor | None = None) -> Self:
        self.csp.fit(x, y)
        self.selected = self._most_informative(self.csp(x), y)
        return self

    def forward(self, x: Tensor) -> Tensor:
        return self.csp(x).index_select(1, self.selected)

    def fold_features(self, x: Tensor, y: Tensor, train: Tensor, groups: Tensor) -> Iterable[Tensor]:
        """Let each fold select its own features, on its own training trials."""
        kept = []
        for features, rows in zip(self.csp.fold_features(x, y, train, groups), train, strict=True):
            kept.append(features[:, self._most_informative(features[rows], y[rows])])
        return torch.stack(kept)

    def split_spatial(self) -> tuple[Tensor, nn.Module]:
        filters, log_variance = self.csp.split_spatial()
        return filters, nn.Sequential(log_variance, _Select(self.selected))

    def _most_informative(self, features: Tensor, y: Tensor) -> Tensor:
        """Return the indices of the `n_features` best features of (trials, n), with the best first."""
        return mutual_information(features, y).argsort(descending=True, stable=True)[: self.n_features]


def mutual_information(features: Tensor, y: Tensor) -> Tensor:
    """Estimate the mutual information (n,) in nats between each of the features (trials, n) and the label.

    This is the nearest-neighbour estimate of Ross (2014). For each trial it finds the distance to the k-th nearest
    trial of the same class, and counts the trials of any class that are closer.

    scikit-learn's estimate is the same. But with about 20 trials a class or fewer, it computes one distance in two
    ways, and whether a neighbour counts then depends on the last bit.
    """
    class_sizes = y.bincount()[y]
    has_neighbour = class_sizes > 1
    features = features[has_neighbour]
    y = y[has_neighbour]
    class_sizes = class_sizes[has_neighbour]
    k = (class_sizes - 1).clamp_max(_NEIGHBOURS)
    same_class = y[:, None] == y

    count_terms = []
    for values in features.T:
        distances = (values[:, None] - values).abs()
        nearest = distances.where(same_class, torch.inf).topk(int(k.max()) + 1, largest=False).values
        radius = nearest.gather(1, k[:, None])  # column 0 is the trial itself
        n_closer = (distances < radius).sum(1).clamp_min(1)
        count_terms.append(-n_closer.sort().values.double().digamma().mean())  # sorted, so that ties stay exact
    constant = features.new_tensor(len(y)).digamma() + (k.double().digamma() - class_sizes.double().digamma()).mean()
    return (torch.stack(count_terms) + constant).clamp_min(0)
