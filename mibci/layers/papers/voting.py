"""Pairwise LDAs that vote, as in Table I of Wang et al. (2007)."""

from collections.abc import Iterable

import torch
from torch import Tensor

from mibci.core.errors import MibciError
from mibci.layers.base import WindowSpec
from mibci.layers.folds import all_rows
from mibci.layers.heads.lda import LinearHead, membership, solve_lda

# Left against right, left against feet and right against feet, on the power at C3 and C4.
_WANG_WEIGHTS = [[1.0, -1.0], [0.0, -1.0], [-1.0, 0.0]]


class PairwiseVote(LinearHead):
    """A class's logit is twice its votes. When the votes go round in a circle they tie, which is the decision `none`.

    own_features: each pair sees only its own equal share of the features, in order, as one-versus-one CSP gives them.
    """

    pairs: Tensor  # (pairs, classes): +1 for the class that a positive score votes for, -1 for the other

    def __init__(self, own_features: bool = False) -> None:
        super().__init__()
        self.own_features = own_features
        self.declare("pairs")

    def setup(self, spec: WindowSpec) -> None:
        super().setup(spec)
        first, second = torch.triu_indices(self.n_classes, self.n_classes, 1)
        identity = torch.eye(self.n_classes, dtype=torch.float64)
        self.pairs = identity[first] - identity[second]
        self.classes = spec.classes

    @torch.jit.export
    def fit(self, features: Tensor, y: Tensor, groups: Tensor | None = None) -> None:
        weight, bias = self._solve(features[None], y, all_rows(y))
        self.weight, self.bias = weight[0], bias[0]

    def forward(self, features: Tensor) -> Tensor:
        return self.vote(torch.nn.functional.linear(features, self.weight, self.bias))

    def vote(self, scores: Tensor) -> Tensor:
        """(..., pairs) -> (..., classes)."""
        return (2 * (scores > 0).to(scores.dtype) - 1) @ self.pairs

    def fold_logits(self, features: Iterable[Tensor], y: Tensor, train: Tensor, groups: Tensor) -> Tensor:
        if not isinstance(features, Tensor):
            return super().fold_logits(features, y, train, groups)
        weight, bias = self._solve(features, y, train)
        return self.vote(features @ weight.mT + bias[:, None])

    def start_fixed(self, features: Tensor) -> None:
        """The paper's initial weights. Its bias of zero needs centred features, so the bias removes their mean."""
        names = [name.casefold() for name in self.classes]
        if features.shape[1] != 2 or len(names) > 3 or "left" not in names[0] or "right" not in names[1]:
            raise MibciError(
                "The co-adaptive start is for model=bandpower with the classes left, right and feet, in that order."
            )
        self.weight = features.new_tensor(_WANG_WEIGHTS[: len(self.pairs)])
        self.bias = -self.weight @ features.mean(0)

    def _solve(self, features: Tensor, y: Tensor, train: Tensor) -> tuple[Tensor, Tensor]:
        """(folds, trials, n) -> weights (folds, pairs, n) and biases (folds, pairs)."""
        members, n_pairs, n = membership(y, train, self.n_classes), len(self.pairs), features.shape[2]
        if self.own_features and n % n_pairs != 0:
            raise ValueError("model.head.own_features needs the features of model=csp_ovo.")
        weight, bias = features.new_zeros([len(train), n_pairs, n]), features.new_zeros([len(train), n_pairs])
        for pair in range(n_pairs):
            start, stop = (pair * n // n_pairs, (pair + 1) * n // n_pairs) if self.own_features else (0, n)
            both = solve_lda(features[:, :, start:stop], members[:, self.pairs[pair] != 0])
            weight[:, pair, start:stop] = both[0][:, 0] - both[0][:, 1]
            bias[:, pair] = both[1][:, 0] - both[1][:, 1]
        return weight, bias
