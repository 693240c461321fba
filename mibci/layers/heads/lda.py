"""Linear discriminant analysis with Ledoit-Wolf shrinkage: batched, differentiable and scriptable."""

from collections.abc import Iterable

import torch
from torch import Tensor

from mibci.core.errors import MibciError
from mibci.layers.base import Head
from mibci.linalg.covariance import identity_like, ledoit_wolf

# Up to this many features, solving all folds at once is faster than one by one and fits in memory.
_BATCHED_FEATURES = 64
_CONSTANT_VARIANCE = 1e-24  # a variance below this share of a feature's squared mean is only rounding
_JITTER = 1e-10  # added to the covariance's diagonal, so that constant features leave it invertible


def membership(y: Tensor, train: Tensor, n_classes: int) -> Tensor:
    """Return a float64 mask (folds, classes, trials) that is 1 where a trial trains that fold and has that class.

    y: (trials,) class indices.
    train: (folds, trials), True where a trial trains a fold.
    """
    has_class = y == torch.arange(n_classes, device=y.device)[:, None]
    return (train[:, None] & has_class).double()


def _inverse_deviation(variance: Tensor, mean: Tensor, tolerance: float = _CONSTANT_VARIANCE) -> Tensor:
    """Return 1 / standard deviation, or 0 for a constant feature."""
    varies = variance > tolerance * mean.square()
    nonzero_variance = torch.where(varies, variance, 1.0)  # a zero would make the gradient NaN
    return torch.where(varies, nonzero_variance.rsqrt(), 0.0)


def solve_lda(features: Tensor, members: Tensor, jitter: float = _JITTER) -> tuple[Tensor, Tensor]:
    """Solve an LDA for each fold, and return the weights (folds, classes, n) and biases (folds, classes).

    features: (folds, trials, n).
    members: (folds, classes, trials), from `membership`.
    """
    counts = members.sum(-1, keepdim=True)
    total = counts.sum(1, keepdim=True).clamp_min(1.0)
    in_fold = members.sum(1, keepdim=True)
    centre = in_fold @ features / total
    variance = in_fold @ (features - centre).square() / total
    scale = _inverse_deviation(variance, centre)
    standardised = (features - centre) * scale

    class_means = members @ standardised / counts.clamp_min(1.0)
    pooled = torch.zeros(1, dtype=features.dtype, device=features.device)  # the within-class covariance
    for k in range(members.shape[1]):
        centred = (standardised - class_means[:, k : k + 1]) * members[:, k, :, None]
        count = counts[:, k : k + 1]
        pooled = pooled + count / total * ledoit_wolf(centred, count.clamp_min(1.0))

    standardised_weight = torch.linalg.solve(pooled + jitter * identity_like(pooled), class_means.mT).mT
    weight = standardised_weight * scale
    log_prior = (counts / total).clamp_min(1e-12).log()[..., 0]
    bias = log_prior - (standardised_weight * class_means).sum(-1) / 2 - (weight * centre).sum(-1)
    return weight, bias


class LinearHead(Head):
    """A head whose fit is stored in `weight` and `bias` alone.

    A subclass keeps its `fit` scriptable, so that an exported decoder can refit it with `adapt=supervised`.
    """

    weight: Tensor
    bias: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.declare("weight", "bias")

    def forward(self, features: Tensor) -> Tensor:
        return torch.nn.functional.linear(features, self.weight, self.bias)

    def start_fixed(self, features: Tensor) -> None:
        """Take initial weights that need no labels, for a co-adaptive start. Only a head that has some overrides it."""
        raise MibciError(
            "The co-adaptive start needs fixed initial weights, which need model=bandpower model/head=vote."
        )


class LDA(LinearHead):
    """Linear discriminant analysis with Ledoit-Wolf shrinkage, from features (trials, n) to logits (trials, classes).

    It equals scikit-learn's `LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")`.
    """

    def __init__(self, n_classes: int = 2) -> None:
        super().__init__()
        self.n_classes = n_classes

    @torch.jit.export
    def fit(self, features: Tensor, y: Tensor, groups: Tensor | None = None) -> None:
        one_fold = torch.ones_like(y, dtype=torch.bool)[None]
        weights, biases = solve_lda(features[None], membership(y, one_fold, self.n_classes))
        self.weight = weights[0]
        self.bias = biases[0]

    def fold_logits(self, features: Iterable[Tensor], y: Tensor, train: Tensor, groups: Tensor) -> Tensor:
        """Solve all folds in one batch if their features come as one small tensor, and otherwise one by one."""
        if not isinstance(features, Tensor) or features.shape[-1] > _BATCHED_FEATURES:
            return super().fold_logits(features, y, train, groups)
        weights, biases = solve_lda(features, membership(y, train, self.n_classes))
        return features @ weights.mT + biases[:, None]
