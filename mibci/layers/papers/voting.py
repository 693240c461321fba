"""Pairwise LDAs that vote, as in Table I of Wang et al. (2007)."""

from collections.abc import Iterable

import torch
from torch import Tensor

from mibci.core.errors import MibciError
from mibci.layers.base import WindowSpec
from mibci.layers.folds import all_rows
from mibci.layers.heads.lda import LinearHead, membership, solve_lda

# The paper's initial weights on the power at C3 and C4: left against right, left against feet, right against feet.
_WANG_WEIGHTS = [[1.0, -1.0], [0.0, -1.0], [-1.0, 0.0]]


class PairwiseVote(LinearHead):
    """A head with one LDA for each pair of classes. A class's logit is the pairs that it wins minus those it loses.

    When the votes go round in a circle, all logits tie, which is the decision `none`. `weight` and `bias` have a row
    for each pair.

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
        weights, biases = self._solve(features[None], y, all_rows(y))
        self.weight = weights[0]
        self.bias = biases[0]

    def forward(self, features: Tensor) -> Tensor:
        return self.vote(torch.nn.functional.linear(features, self.weight, self.bias))

    def vote(self, scores: Tensor) -> Tensor:
        """Turn the LDAs' scores (..., pairs) into each class's wins minus losses (..., classes)."""
        signs = 2 * (scores > 0).to(scores.dtype) - 1
        return signs @ self.pairs

    def fold_logits(self, features: Iterable[Tensor], y: Tensor, train: Tensor, groups: Tensor) -> Tensor:
        """Solve all folds in one batch if their features come as one tensor, and otherwise one by one."""
        if not isinstance(features, Tensor):
            return super().fold_logits(features, y, train, groups)
        weights, biases = self._solve(features, y, train)
        return self.vote(features @ weights.mT + biases[:, None])

    def start_fixed(self, features: Tensor) -> None:
        """Take the paper's initial weights. Its bias of zero needs centred features, so ours removes their mean."""
        names = [name.casefold() for name in self.classes]
        if features.shape[1] != 2 or len(names) > 3 or "left" not in names[0] or "right" not in names[1]:
            raise MibciError(
                "The co-adaptive start is for model=bandpower with the classes left, right and feet, in that order."
            )
        self.weight = features.new_tensor(_WANG_WEIGHTS[: len(self.pairs)])
        self.bias = -self.weight @ features.mean(0)

    def _solve(self, features: Tensor, y: Tensor, train: Tensor) -> tuple[Tensor, Tensor]:
        """Return the LDAs' weights (folds, pairs, n) and biases (folds, pairs), for features (folds, trials, n)."""
        members = membership(y, train, self.n_classes)
        n_pairs = len(self.pairs)
        n_features = features.shape[2]
        if self.own_features and n_features % n_pairs != 0:
            raise ValueError("model.head.own_features needs the features of model=csp_ovo.")
        n_seen = n_features // n_pairs if self.own_features else n_features
        weights = features.new_zeros([len(train), n_pairs, n_features])
        biases = features.new_zeros([len(train), n_pairs])
        for pair in range(n_pairs):
            start = pair * n_seen if self.own_features else 0
            stop = start + n_seen
            class_weights, class_biases = solve_lda(features[:, :, start:stop], members[:, self.pairs[pair] != 0])
            weights[:, pair, start:stop] = class_weights[:, 0] - class_weights[:, 1]
            biases[:, pair] = class_biases[:, 0] - class_biases[:, 1]
        return weights, biases
