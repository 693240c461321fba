"""Logistic regression by Newton's method. It is written in torch so that an exported decoder can refit it."""

import math

import torch
from torch import Tensor

from mibci.core.errors import check_number
from mibci.layers.heads.lda import LinearHead
from mibci.linalg.covariance import identity_like

# TorchScript cannot read a module's constants, so the functions take them as default arguments.
_MAX_ITERATIONS = 100
_TOLERANCE = 1e-10  # on the gradient times the Newton step, which is twice the loss that is left to gain
_INTERCEPT_PENALTY = 1e-8  # as good as none, but it keeps the Hessian invertible
_CONSTANT_DEVIATION = 1e-12  # a deviation below this share of a feature's mean is only rounding


def _contrasts(n_classes: int, like: Tensor) -> Tensor:
    """Return orthogonal rows (classes - 1, classes) that each sum to zero, with the dtype and device of `like`.

    A softmax ignores what all logits share, so the weights are solved for in this basis.
    """
    rows = torch.ones(n_classes - 1, n_classes, dtype=like.dtype, device=like.device).tril()
    rows = rows - torch.diag(torch.arange(1, n_classes, dtype=like.dtype, device=like.device), 1)[:-1]
    unit_rows = rows / rows.square().sum(1, keepdim=True).sqrt()
    # With two classes scikit-learn penalises the one difference of logits, not the two logits.
    return unit_rows / (math.sqrt(2) if n_classes == 2 else 1.0)


def _loss(design: Tensor, y: Tensor, contrasts: Tensor, penalty: Tensor, weights: Tensor) -> float:
    """Return the summed cross-entropy plus the L2 penalty. The arguments are as in `_minimise`."""
    cross_entropy = torch.nn.functional.cross_entropy(design @ weights.T @ contrasts, y, reduction="sum")
    return float(cross_entropy + (penalty * weights.square()).sum() / 2)


def _derivatives(
    design: Tensor, targets: Tensor, contrasts: Tensor, penalty: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the gradient of `_loss`, shaped as `weights`, and its Hessian for the flattened weights.

    targets: (trials, classes - 1), the one-hot labels in the basis of the contrasts.
    """
    n_contrasts = len(contrasts)
    probabilities = (design @ weights.T @ contrasts).softmax(1)
    expected = probabilities @ contrasts.T
    gradient = (expected - targets).T @ design + penalty * weights
    curvature = (probabilities[:, None] * contrasts) @ contrasts.T - expected[:, :, None] * expected[:, None]
    blocks = design.T @ (curvature[:, :, :, None] * design[:, None, None]).flatten(1)
    hessian = blocks.view(design.shape[1], n_contrasts, -1).transpose(0, 1).flatten(0, 1)
    return gradient, hessian + identity_like(hessian) * penalty.repeat(n_contrasts)


def _minimise(
    design: Tensor,
    y: Tensor,
    contrasts: Tensor,
    penalty: Tensor,
    max_iterations: int = _MAX_ITERATIONS,
    tolerance: float = _TOLERANCE,
) -> Tensor:
    """Find the weights (classes - 1, columns) with the least `_loss`. A Newton step that raises the loss is halved.

    design: (trials, columns), the features and a column of ones.
    penalty: (columns,), the L2 penalty of each column's weights.
    """
    targets = torch.nn.functional.one_hot(y, contrasts.shape[1]).to(design.dtype) @ contrasts.T
    weights = design.new_zeros([len(contrasts), design.shape[1]])
    for _ in range(max_iterations):
        gradient, hessian = _derivatives(design, targets, contrasts, penalty, weights)
        step = torch.linalg.solve(hessian, gradient.flatten()).view_as(weights)
        if float((step * gradient).sum()) < tolerance:
            weights = weights - step
            break
        loss_before = _loss(design, y, contrasts, penalty, weights)
        while _loss(design, y, contrasts, penalty, weights - step) > loss_before + 1e-9:
            step = step / 2
        weights = weights - step
    return weights


def solve_logistic(
    features: Tensor, y: Tensor, n_classes: int, c: float, intercept_penalty: float = _INTERCEPT_PENALTY
) -> tuple[Tensor, Tensor]:
    """Return the weight (classes, n) and bias (classes,) that minimise c * cross-entropy + |weight|^2 / 2.

    features: (trials, n).
    y: (trials,) class indices.
    """
    mean = features.mean(0)
    centred = features - mean
    basis: Tensor | None = None
    if centred.shape[1] > centred.shape[0]:  # the solution lies in the span of the trials, which is the smaller space
        basis, triangle = torch.linalg.qr(centred.T)
        centred = triangle.T
    design = torch.cat([centred, torch.ones_like(centred[:, :1])], 1)
    contrasts = _contrasts(n_classes, design)
    penalty = torch.full_like(design[0], 1 / c)
    penalty[-1] = intercept_penalty
    solution = contrasts.T @ _minimise(design, y, contrasts, penalty)
    weight = solution[:, :-1]
    if basis is not None:
        weight = weight @ basis.T
    return weight, solution[:, -1] - weight @ mean


def feature_scale(features: Tensor, tolerance: float = _CONSTANT_DEVIATION) -> Tensor:
    """Return the standard deviation (n,) of features (trials, n), or 1 for a constant feature."""
    deviation = features.std(0, correction=0)
    return torch.where(deviation > tolerance * features.mean(0).abs(), deviation, 1.0)


class LogisticRegression(LinearHead):
    """Multinomial logistic regression with an L2 penalty. It equals scikit-learn's `LogisticRegression(C)`.

    C: the inverse of the penalty.
    standardize: scale the features first, as a `StandardScaler` does.
    """

    def __init__(self, C: float = 1.0, standardize: bool = True) -> None:
        super().__init__()
        check_number("model.head.C", C, 1e-9)
        self.C = float(C)
        self.standardize = standardize

    @torch.jit.export
    def fit(self, features: Tensor, y: Tensor, groups: Tensor | None = None) -> None:
        scale = feature_scale(features) if self.standardize else torch.ones_like(features[0])
        weight, bias = solve_logistic(features / scale, y, self.n_classes, self.C)
        self.weight = weight / scale
        self.bias = bias


class Readout(LogisticRegression):
    """A network's own last layer, trained together with it. On any other features it is a logistic regression."""
