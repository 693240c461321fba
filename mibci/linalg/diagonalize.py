"""Approximate joint diagonalisation."""

import torch
from torch import Tensor

from mibci.linalg.covariance import identity_like


def _rounds(n: int, device: torch.device) -> list[Tensor]:
    """A round-robin tournament: each round is (2, pairs) of disjoint indices, and every pair meets once."""
    seats, rounds = list(range(n + n % 2)), []
    for _ in range(len(seats) - 1):
        pairs = [pair for pair in zip(seats[: len(seats) // 2], reversed(seats), strict=False) if max(pair) < n]
        rounds.append(torch.tensor(pairs, dtype=torch.long, device=device).view(-1, 2).T)
        seats.insert(1, seats.pop())
    return rounds


def joint_diagonalizer(matrices: Tensor, sweeps: int = 30) -> Tensor:
    """Pham's algorithm (2001): (..., k, n, n), positive definite -> rows (..., n, n) that nearly diagonalise all k.

    Disjoint pairs of rows do not interact, so each round updates all of its pairs at once.
    """
    identity = identity_like(matrices).expand(*matrices.shape[:-3], -1, -1)
    matrices = matrices + 1e-10 * identity_like(matrices)
    result, rounds = identity, _rounds(matrices.shape[-1], matrices.device)
    for _ in range(sweeps):
        for i, j in rounds:
            first, second, cross = matrices[..., i, i], matrices[..., j, j], matrices[..., i, j]
            slope_i, slope_j = (cross / first).mean(-2), (cross / second).mean(-2)
            curve_i, curve_j = (second / first).mean(-2), (first / second).mean(-2)
            determinant = (curve_i * curve_j - 1).clamp_min(1e-9)
            step_i, step_j = (curve_j * slope_i - slope_j) / determinant, (curve_i * slope_j - slope_i) / determinant
            damping = 2 / (1 + (1 - 4 * step_i * step_j).clamp_min(0).sqrt())
            update = identity.clone()
            update[..., i, j], update[..., j, i] = -damping * step_i, -damping * step_j
            result = update @ result
            matrices = update[..., None, :, :] @ matrices @ update[..., None, :, :].mT
    return result
