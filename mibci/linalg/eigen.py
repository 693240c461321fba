"""The generalised eigensolver behind the CSP family. It is batched, differentiable, and accepts singular matrices.

To solve a w = value * b w, the matrix a is whitened by b's Cholesky factor, which leaves an ordinary symmetric problem.
An average reference or a flat channel makes b singular. Its null space is then filled in so that the factor exists, and
the eigenvalues of those directions are pushed below all the others, where callers skip them. Every problem in a batch
thus keeps the same size, whatever its rank.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mibci.linalg import products
from mibci.linalg.covariance import trace

# Directions with less than this share of the largest variance are rounding noise, as left by an average reference.
RANK_TOLERANCE = 1e-10
_LEAST_PIVOT = 100 * RANK_TOLERANCE  # of the trace: a smaller squared Cholesky pivot shows a null space
_LEAST_FLOAT32_PIVOT = 1e-3  # of the mean variance: float32 then keeps about four digits


class IllConditioned(ArithmeticError):
    """An error for a problem that was given in float32 and needs float64."""


class _Eigh(torch.autograd.Function):
    """`torch.linalg.eigh` with a gradient that stays finite at repeated eigenvalues, where torch's own is NaN.

    Any basis of a repeated eigenvalue's space is a valid answer, so a rotation within that space gets no gradient.
    """

    @staticmethod
    def forward(ctx: Any, matrices: Tensor) -> tuple[Tensor, Tensor]:
        values, vectors = torch.linalg.eigh(matrices)
        ctx.save_for_backward(values, vectors)
        return values, vectors

    @staticmethod
    def backward(ctx: Any, grad_values: Tensor, grad_vectors: Tensor) -> Tensor:
        values, vectors = ctx.saved_tensors
        gaps = values[..., None, :] - values[..., :, None]
        tolerance = torch.finfo(values.dtype).eps ** 0.5 * values.abs().amax(-1)[..., None, None]
        distinct = gaps.abs() > tolerance
        rotation = torch.where(distinct, vectors.mT @ grad_vectors / torch.where(distinct, gaps, 1.0), 0.0)
        return vectors @ ((rotation + rotation.mT) / 2 + torch.diag_embed(grad_values)) @ vectors.mT


class Eigenpairs(NamedTuple):
    """The solution of `generalized_eigh`. The first `nullity` pairs span b's null space, and must not be used."""

    values: Tensor  # (..., n), ascending
    whitened_vectors: Tensor  # (..., n, n): the eigenvectors of the whitened problem, as columns
    lower: Tensor  # (..., n, n): b's Cholesky factor
    nullity: Tensor  # (..., 1)

    def rows(self, indices: Tensor) -> Tensor:
        """Return the eigenvectors at `indices` (..., chosen) as rows (..., chosen, n)."""
        chosen = self.whitened_vectors.take_along_dim(indices[..., None, :], -1)
        return torch.linalg.solve_triangular(self.lower.mT, chosen, upper=True).mT


def rank(matrices: Tensor, tolerance: float = RANK_TOLERANCE) -> Tensor:
    """Count the eigenvalues (...) above `tolerance` times the largest, in positive semi-definite (..., n, n)."""
    if not torch.jit.is_scripting() and products.wanted():
        return products.rank(matrices, tolerance)
    return torch.linalg.matrix_rank(matrices.detach(), rtol=tolerance, hermitian=True)


def null_projector(matrices: Tensor) -> Tensor:
    """Return the projector (..., n, n) onto the null space of each positive semi-definite matrix."""
    values, vectors = torch.linalg.eigh(matrices.detach())
    is_null = values <= RANK_TOLERANCE * values[..., -1:]
    return (vectors * is_null[..., None, :]) @ vectors.mT


def _positive_trace(matrices: Tensor) -> Tensor:
    """Return the traces (..., 1, 1) without a gradient, and 1 for a matrix of zeros."""
    traces = trace(matrices.detach())
    return torch.where(traces > 0, traces, 1.0)


def _cholesky_if_regular(matrices: Tensor, scale: Tensor) -> Tensor | None:
    """Return the Cholesky factors, or None if any matrix is singular. In float32, raise `IllConditioned` well before.

    scale: (..., 1, 1), the traces against which the pivots are judged.
    """
    lower, failed = torch.linalg.cholesky_ex(matrices)
    pivots = lower.detach().diagonal(dim1=-2, dim2=-1).square()
    if matrices.dtype == torch.float32:
        imprecise = pivots * matrices.shape[-1] < _LEAST_FLOAT32_PIVOT * scale[..., 0]
        if failed.any() or imprecise.any():
            raise IllConditioned
    if failed.any() or (pivots < _LEAST_PIVOT * scale[..., 0]).any():
        return None
    return lower


def _filled_cholesky(b: Tensor) -> tuple[Tensor, Tensor | None]:
    """Return the Cholesky factor of b + filling, and the filling: b's trace times the projector onto its null space.

    The filling is None if every b has full rank.
    """
    scale = _positive_trace(b)
    lower = _cholesky_if_regular(b, scale)
    if lower is not None:
        return lower, None
    # Folds of one recording nearly always share their null space, which then takes one decomposition to find.
    mean_matrix = (b.detach() / scale).reshape(-1, *b.shape[-2:]).mean(0)
    filling = scale * null_projector(mean_matrix)
    lower = _cholesky_if_regular(b + filling, scale)
    if lower is not None:
        return lower, filling
    filling = scale * null_projector(b)
    return torch.linalg.cholesky(b + filling), filling


def _whiten(matrices: Tensor, lower: Tensor) -> Tensor:
    """Return L^-1 M L^-T for each matrix M and Cholesky factor L."""
    half = torch.linalg.solve_triangular(lower.mT, matrices.mT, upper=True, left=False)  # the faster side
    return torch.linalg.solve_triangular(lower.mT, half.mT, upper=True, left=False).mT


def generalized_eigh(a: Tensor, b: Tensor) -> Eigenpairs:
    """Solve a w = value * b w with w^T b w = 1.

    a: (..., n, n), symmetric.
    b: (..., n, n), positive semi-definite. Its batch dimensions broadcast to those of a.
    """
    lower, filling = _filled_cholesky(b)
    whitened = _whiten(a, lower)
    nullity = torch.zeros(*whitened.shape[:-2], 1, dtype=torch.long, device=a.device)
    if filling is not None:
        # Whitened, the filling is a projector. Subtracting a large multiple sinks it below every true eigenvalue.
        depth = torch.linalg.matrix_norm(whitened.detach(), keepdim=True) + 1
        whitened = whitened - depth * _whiten(filling, lower)
        projector = filling / _positive_trace(b)
        nullity = nullity + trace(projector)[..., 0].round().long()
    values, vectors = _Eigh.apply(whitened)
    return Eigenpairs(values, vectors, lower, nullity)


def fix_signs(rows: Tensor) -> Tensor:
    """Flip each row of (..., rows, n) so that its entry of largest size is positive."""
    largest = rows.detach().gather(-1, rows.abs().argmax(-1, keepdim=True))
    return rows * largest.sign()
