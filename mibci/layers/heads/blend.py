"""The head of `model=adaptive`, which blends a logistic regression with an LDA."""

import torch
from torch import Tensor

from mibci.core.errors import check_number
from mibci.layers.base import WindowSpec
from mibci.layers.folds import all_rows
from mibci.layers.heads.lda import LinearHead, membership, solve_lda
from mibci.layers.heads.logistic import solve_logistic


class Blend(LinearHead):
    """A logistic regression on the tangent features of `TangentAndCSP`, plus an LDA on its CSP features.

    The two are fitted apart, because CSP features look better on their own training trials than they are.
    `weight` holds both side by side, and `bias` (2, classes) has a row for each.

    C: the logistic regression's inverse penalty, as in scikit-learn.
    lda_weight: the factor on the LDA's logits.
    lda_limit: the most that the LDA can add to a logit. The CSP features are not re-centred, so after a large shift
        the LDA can be confidently wrong.
    """

    def __init__(self, C: float = 0.05, lda_weight: float = 0.25, lda_limit: float = 0.5) -> None:
        super().__init__()
        check_number("model.head.C", C, 1e-9)
        check_number("model.head.lda_weight", lda_weight, 0)
        check_number("model.head.lda_limit", lda_limit, 1e-9)
        self.C = float(C)
        self.lda_weight = float(lda_weight)
        self.lda_limit = float(lda_limit)
        self.n_tangent = 0

    def setup(self, spec: WindowSpec) -> None:
        """Count the tangent features: a covariance's upper triangle for each band but the first."""
        super().setup(spec)
        self.n_tangent = (spec.n_bands - 1) * spec.n_channels * (spec.n_channels + 1) // 2

    @torch.jit.export
    def fit(self, features: Tensor, y: Tensor, groups: Tensor | None = None) -> None:
        if self.n_tangent == 0 or features.shape[1] <= self.n_tangent:
            raise ValueError("model/head=blend needs the features of model=adaptive.")
        weight, bias = solve_logistic(features[:, : self.n_tangent], y, self.n_classes, self.C)
        members = membership(y, all_rows(y), self.n_classes)
        lda_weights, lda_biases = solve_lda(features[None, :, self.n_tangent :], members)
        # The LDA's logits are centred over the classes, so that `lda_limit` clips them evenly.
        self.weight = torch.cat([weight, lda_weights[0] - lda_weights[0].mean(0)], 1)
        self.bias = torch.stack([bias, lda_biases[0] - lda_biases[0].mean()])

    def forward(self, features: Tensor) -> Tensor:
        n = self.n_tangent
        logistic = torch.nn.functional.linear(features[:, :n], self.weight[:, :n], self.bias[0])
        lda = torch.nn.functional.linear(features[:, n:], self.weight[:, n:], self.bias[1])
        return logistic + self.lda_limit * torch.tanh(self.lda_weight / self.lda_limit * lda)
