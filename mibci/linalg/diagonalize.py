"""Approximate joint diagonalisation of several covariance matrices, by the algorithm of Pham (2001).

The algorithm sweeps over all pairs of rows. For each pair it takes a Newton step on a 2 x 2 transform that makes the
pair less correlated in all the matrices together. Disjoint pairs do not interact, so a sweep is arranged like a
round-robin tournament, and each round updates all of its pairs at once.
"""

import torch
from torch import Tensor

from mibci.linalg.covariance import identity_like

_JITTER = 1e-10  # added to the diagonals, which the steps divide by


def _rounds(n: int, device: torch.device) -> list[Tensor]:
    """Schedule all pairs of n indices in rounds. Each round is a tensor (2, pairs) in which no index comes twice."""
    seats = list(range(n + n % 2))  # with an odd n, whoever meets the extra seat sits the round out
    rounds = []
    for _ in range(len(seats) - 1):
        opponents = zip(seats[: len(seats) // 2], reversed(seats), strict=False)
        pairs = [pair for pair in opponents if max(pair) < n]
        rounds.append(torch.tensor(pairs, dtype=torch.long, device=device).view(-1, 2).T)
        seats.insert(1, seats.pop())
    return rounds


def _pair_steps(matrices: Tensor, i: Tensor, j: Tensor) -> tuple[Tensor, Tensor]:
    """Return the entries (i, j) and (j, i) of the next transform, each (..., pairs), for matrices (..., k, n, n)."""
    variance_i = matrices[..., i, i]
    variance_j = matrices[..., j, j]
    covariance = matrices[..., i, j]
    gradient_i = (covariance / variance_i).mean(-2)
    gradient_j = (covariance / variance_j).mean(-2)
    curvature_i = (variance_j / variance_i).mean(-2)
    curvature_j = (variance_i / variance_j).mean(-2)
    determinant = (curvature_i * curvature_j - 1).clamp_min(1e-9)
    step_i = (curvature_j * gradient_i - gradient_j) / determinant
    step_j = (curvature_i * gradient_j - gradient_i) / determinant
    damping = 2 / (1 + (1 - 4 * step_i * step_j).clamp_min(0).sqrt())
    return -damping * step_i, -damping * step_j


def joint_diagonalizer(matrices: Tensor, sweeps: int = 30) -> Tensor:
    """Find W (..., n, n) such that W M W^T is nearly diagonal for all k positive definite M of (..., k, n, n)."""
    identity = identity_like(matrices).expand(*matrices.shape[:-3], -1, -1)
    matrices = matrices + _JITTER * identity_like(matrices)
    rounds = _rounds(matrices.shape[-1], matrices.device)
    diagonalizer = identity
    for _ in range(sweeps):
        for i, j in rounds:
            transform = identity.clone()
            transform[..., i, j], transform[..., j, i] = _pair_steps(matrices, i, j)
            diagonalizer = transform @ diagonalizer
            matrices = transform[..., None, :, :] @ matrices @ transform[..., None, :, :].mT
    return diagonalizer
