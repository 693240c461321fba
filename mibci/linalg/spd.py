"""Functions of symmetric positive semi-definite matrices (..., n, n). All are scriptable."""

import math

import torch
from torch import Tensor

from mibci.linalg import products
from mibci.linalg.covariance import trace


def compose(values: Tensor, vectors: Tensor) -> Tensor:
    return vectors @ (values.unsqueeze(-1) * vectors.mT)


def expm(matrices: Tensor) -> Tensor:
    if not torch.jit.is_scripting() and products.wanted():
        return products.expm(matrices)
    values, vectors = torch.linalg.eigh(matrices)
    return compose(values.exp(), vectors)


def logm(matrices: Tensor, dead: float = 1e-9, limit: float = 100.0) -> Tensor:
    """Logarithm of whitened covariances, with its eigenvalues held within +-`limit`.

    A direction with less variance than `dead` has no signal, so it is no evidence: its logarithm is 0.
    """
    if not torch.jit.is_scripting() and products.wanted():
        return products.logm(matrices, dead, limit)
    values, vectors = torch.linalg.eigh(matrices)
    return compose(torch.threshold(values, dead, 1.0).log().clamp(-limit, limit), vectors)


def roots(matrices: Tensor, dead: float = 1e-10) -> tuple[Tensor, Tensor]:
    """The square root and its inverse. A direction with less than `dead` of the mean variance is given the mean."""
    if not torch.jit.is_scripting() and products.wanted():
        return products.roots(matrices, dead)
    values, vectors = torch.linalg.eigh(matrices)
    typical = values.mean(-1, keepdim=True).clamp_min(1e-37)
    root = torch.where(values > dead * typical, values, typical).sqrt()
    return compose(root, vectors), compose(1 / root, vectors)


def geometric_mean(
    matrices: Tensor, limit: float = 100.0, tolerance: float = 1e-4, damped: bool = True, start: Tensor | None = None
) -> Tensor:
    """The Riemannian mean over the first dimension. With a `limit` (see `logm`), outliers pull with bounded force.

    damped: take Barzilai-Borwein steps. Whole ones overshoot among the widely spread covariances of short windows.
    """
    if start is None:
        sizes = trace(matrices)
        start = (matrices / sizes.clamp_min(1e-37)).mean(0) * sizes.median(0).values
    # A factor of the mean, not its root, so that each pull lies in the frame of the one before.
    factor, whitener = roots(start)
    length, last = torch.ones_like(trace(start)), torch.zeros_like(start)
    for turn in range(30):
        pull = logm(whitener @ matrices @ whitener.mT, 1e-9, limit).mean(0)
        if damped and turn > 0:
            change = last - pull
            length = (length * trace(last @ change) / trace(change @ change).clamp_min(1e-37)).clamp(0.1, 1)
        factor, whitener = factor @ expm(length * pull / 2), expm(-length * pull / 2) @ whitener
        last = pull
        if float(pull.abs().max()) < tolerance:
            break
    return factor @ factor.mT


def distance(reference: Tensor, matrices: Tensor) -> Tensor:
    """The affine-invariant Riemannian distance, (...,)."""
    whitener = roots(reference)[1]
    return torch.linalg.matrix_norm(logm(whitener @ matrices @ whitener))


def upper_triangle(matrices: Tensor, diagonal: float = 1.0) -> Tensor:
    """(..., n, n) -> (..., n (n + 1) / 2), weighted to keep the norm; the diagonal is then times `diagonal`."""
    n = int(matrices.shape[-1])  # so that a trace holds the indices as constants
    rows, columns = torch.triu_indices(n, n, device=matrices.device).unbind(0)
    weights = math.sqrt(2) + (diagonal - math.sqrt(2)) * (rows == columns).to(matrices.dtype)
    return matrices.flatten(-2)[..., rows * n + columns] * weights
