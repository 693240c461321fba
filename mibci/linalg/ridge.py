"""Ridge regression with its leave-one-out predictions, in closed form."""

import torch
from torch import Tensor

from mibci.linalg.eigen import RANK_TOLERANCE


def _left_singular(x: Tensor, tolerance: float = RANK_TOLERANCE) -> tuple[Tensor, Tensor]:
    """Squared singular values (rank,) and left vectors (rows, rank), from the smaller of the two Gram matrices."""
    wide = x.shape[1] >= x.shape[0]
    values, vectors = torch.linalg.eigh(x @ x.T if wide else x.T @ x)
    real = values > tolerance * values[-1].clamp_min(1e-200)
    return values[real], vectors[:, real] if wide else x @ vectors[:, real] / values[real].sqrt()


def _by_group(rows: Tensor, present: Tensor) -> Tensor:
    """(rows, ...) -> (groups, most rows of one, ...), padded with zeros."""
    padded = rows.new_zeros(present.shape + rows.shape[1:])
    padded[present] = rows
    return padded


def ridge_path(x: Tensor, targets: Tensor, groups: Tensor, penalties: Tensor) -> tuple[Tensor, Tensor]:
    """Weights (penalties, features, outputs), and predictions (penalties, rows, outputs) without each row's group.

    x: (rows, features) and targets: (rows, outputs), both centred. groups: (rows,), ascending.
    The predictions leave out the intercept, which without a group always leans against that group's target.
    """
    n = len(x)
    values, vectors = _left_singular(x)
    inverse, projected = 1 / (values + penalties[:, None]), vectors.T @ targets
    weights = x.T @ (vectors @ (inverse[..., None] * projected))
    residuals = targets - vectors @ ((values * inverse)[..., None] * projected)

    sizes = torch.unique_consecutive(groups, return_counts=True)[1]
    present = torch.arange(int(sizes.max()), device=x.device) < sizes[:, None]
    own = _by_group(vectors, present)
    leverage = (own * (values * inverse)[:, None, None]) @ own.mT + (present[:, :, None] & present[:, None]).to(x) / n
    identity = torch.eye(present.shape[1], dtype=x.dtype, device=x.device)
    errors = torch.linalg.solve(identity - leverage, _by_group(residuals.transpose(0, 1), present).permute(2, 0, 1, 3))
    intercepts = (-_by_group(targets, present).sum(1) / (n - sizes[:, None])).repeat_interleave(sizes, 0)
    return weights, targets - errors.flatten(1, 2)[:, present.flatten()] - intercepts
