"""Functions of symmetric positive semi-definite matrices (..., n, n), and their Riemannian geometry.

All are scriptable. They work through `eigh`, except during an ONNX export, when they hand over to `products`.
"""

import math

import torch
from torch import Tensor

from mibci.linalg import products
from mibci.linalg.covariance import trace

_MEAN_ITERATIONS = 30  # the most that `geometric_mean` takes
_SHORTEST_STEP = 0.1  # of a whole step of that search


def compose(values: Tensor, vectors: Tensor) -> Tensor:
    """Build the matrices V diag(values) V^T from eigenvalues (..., n) and eigenvectors (..., n, n) in columns."""
    return vectors @ (values.unsqueeze(-1) * vectors.mT)


def expm(matrices: Tensor) -> Tensor:
    """Return the matrix exponential of symmetric matrices."""
    if not torch.jit.is_scripting() and products.wanted():
        return products.expm(matrices)
    values, vectors = torch.linalg.eigh(matrices)
    return compose(values.exp(), vectors)


def logm(matrices: Tensor, dead: float = 1e-9, limit: float = 100.0) -> Tensor:
    """Return the matrix logarithm of whitened covariances.

    dead: a direction with less variance than this has no signal, so it is no evidence, and its logarithm is 0.
    limit: the logarithm's eigenvalues are clipped to +-limit.
    """
    if not torch.jit.is_scripting() and products.wanted():
        return products.logm(matrices, dead, limit)
    values, vectors = torch.linalg.eigh(matrices)
    return compose(torch.threshold(values, dead, 1.0).log().clamp(-limit, limit), vectors)


def roots(matrices: Tensor, dead: float = 1e-10) -> tuple[Tensor, Tensor]:
    """Return the matrix square root and its inverse.

    dead: a direction with less than this share of the mean variance is given the mean, so that the inverse exists.
    """
    if not torch.jit.is_scripting() and products.wanted():
        return products.roots(matrices, dead)
    values, vectors = torch.linalg.eigh(matrices)
    mean_variance = values.mean(-1, keepdim=True).clamp_min(1e-37)
    root = torch.where(values > dead * mean_variance, values, mean_variance).sqrt()
    return compose(root, vectors), compose(1 / root, vectors)


def geometric_mean(
    matrices: Tensor,
    limit: float = 100.0,
    tolerance: float = 1e-4,
    damped: bool = True,
    start: Tensor | None = None,
    max_iterations: int = _MEAN_ITERATIONS,
    shortest_step: float = _SHORTEST_STEP,
) -> Tensor:
    """Find the Riemannian mean over the first dimension, by gradient descent.

    Each iteration whitens the matrices by the current mean, and moves the mean along the average of their logarithms.

    limit: clips each logarithm as in `logm`, which bounds the pull of an outlier.
    tolerance: the search stops when no entry of that average is larger.
    damped: shorten the steps by the rule of Barzilai and Borwein. Whole steps overshoot among the widely spread
        covariances of short windows.
    start: the first guess; by default the mean of the trace-normalised matrices, at their median trace.
    """
    if start is None:
        traces = trace(matrices)
        start = (matrices / traces.clamp_min(1e-37)).mean(0) * traces.median(0).values
    # The mean is kept as a factor and not as its root, so that successive directions lie in the same frame.
    factor, whitener = roots(start)
    step = torch.ones_like(trace(start))
    last_direction = torch.zeros_like(start)
    for iteration in range(max_iterations):
        direction = logm(whitener @ matrices @ whitener.mT, limit=limit).mean(0)
        if damped and iteration > 0:
            change = last_direction - direction
            step = step * trace(last_direction @ change) / trace(change @ change).clamp_min(1e-37)
            step = step.clamp(shortest_step, 1)
        factor = factor @ expm(step * direction / 2)
        whitener = expm(-step * direction / 2) @ whitener
        last_direction = direction
        if float(direction.abs().max()) < tolerance:
            break
    return factor @ factor.mT


def distance(reference: Tensor, matrices: Tensor) -> Tensor:
    """Return the affine-invariant Riemannian distance (...) of each matrix from the reference."""
    _, whitener = roots(reference)
    return torch.linalg.matrix_norm(logm(whitener @ matrices @ whitener))


def upper_triangle(matrices: Tensor, diagonal: float = 1.0) -> Tensor:
    """Flatten symmetric matrices (..., n, n) to vectors (..., n (n + 1) / 2).

    Entries off the diagonal are multiplied by sqrt(2), which keeps the norm, and those on it by `diagonal`.
    """
    n = int(matrices.shape[-1])  # so that a trace holds the indices as constants
    rows, columns = torch.triu_indices(n, n, device=matrices.device).unbind(0)
    weights = math.sqrt(2) + (diagonal - math.sqrt(2)) * (rows == columns).to(matrices.dtype)
    return matrices.flatten(-2)[..., rows * n + columns] * weights
