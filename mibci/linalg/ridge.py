"""Ridge regression for several penalties at once, with its leave-one-group-out predictions in closed form.

One singular value decomposition of the features gives the fit for every penalty. The errors that a refit without one
group would make on that group are (I - H)^-1 r, where r holds the group's residuals in the full fit, and H is the
group's block of the hat matrix (its leverage). So nothing is refitted.
"""

import torch
from torch import Tensor

from mibci.linalg.eigen import RANK_TOLERANCE


def _left_singular(x: Tensor, tolerance: float = RANK_TOLERANCE) -> tuple[Tensor, Tensor]:
    """Return x's squared singular values (rank,) and left singular vectors (rows, rank), by its smaller Gram matrix."""
    is_wide = x.shape[1] >= x.shape[0]
    values, vectors = torch.linalg.eigh(x @ x.T if is_wide else x.T @ x)
    nonzero = values > tolerance * values[-1].clamp_min(1e-200)
    values = values[nonzero]
    vectors = vectors[:, nonzero]
    if is_wide:
        return values, vectors
    return values, x @ vectors / values.sqrt()


def _by_group(rows: Tensor, present: Tensor) -> Tensor:
    """Arrange (rows, ...) as (groups, largest group, ...), with zeros where the mask `present` is False."""
    padded = rows.new_zeros(present.shape + rows.shape[1:])
    padded[present] = rows
    return padded


def ridge_path(x: Tensor, targets: Tensor, groups: Tensor, penalties: Tensor) -> tuple[Tensor, Tensor]:
    """Return the ridge weights (penalties, features, outputs) and held-out predictions (penalties, rows, outputs).

    A row's prediction is from a fit without its group. The other groups' mean target is left out of the prediction,
    since that mean always leans against the held-out group's own target.

    x: (rows, features), centred.
    targets: (rows, outputs), centred.
    groups: (rows,), ascending.
    """
    n_rows = len(x)
    values, vectors = _left_singular(x)
    inverse = 1 / (values + penalties[:, None])
    fitted_share = values * inverse  # (penalties, rank): how much of each direction the ridge keeps
    projected_targets = vectors.T @ targets
    weights = x.T @ (vectors @ (inverse[..., None] * projected_targets))
    residuals = targets - vectors @ (fitted_share[..., None] * projected_targets)

    # The groups are padded to one size, so that all of them are solved in one batch.
    sizes = torch.unique_consecutive(groups, return_counts=True)[1]
    present = torch.arange(int(sizes.max()), device=x.device) < sizes[:, None]
    group_vectors = _by_group(vectors, present)
    intercept_leverage = (present[:, :, None] & present[:, None]).to(x) / n_rows
    leverage = (group_vectors * fitted_share[:, None, None]) @ group_vectors.mT + intercept_leverage
    group_residuals = _by_group(residuals.transpose(0, 1), present).permute(2, 0, 1, 3)
    identity = torch.eye(present.shape[1], dtype=x.dtype, device=x.device)
    errors = torch.linalg.solve(identity - leverage, group_residuals).flatten(1, 2)[:, present.flatten()]

    mean_of_others = -_by_group(targets, present).sum(1) / (n_rows - sizes[:, None])
    return weights, targets - errors - mean_of_others.repeat_interleave(sizes, 0)
