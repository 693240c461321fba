"""The batched, rank-aware, differentiable generalised eigensolver behind the CSP family."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mibci.linalg.covariance import trace
from mibci.linalg.tridiagonal import Tridiagonal, pays_off

# Directions with less than this share of the largest variance are rounding noise, as left by an average reference.
RANK_TOLERANCE = 1e-10


class _Eigh(torch.autograd.Function):
    """`torch.linalg.eigh`, whose own gradient is NaN at repeated eigenvalues.

    Any basis of a repeated eigenvalue's space is a valid answer, so turning within that space gets no gradient.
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
        distinct = gaps.abs() > torch.finfo(values.dtype).eps ** 0.5 * values.abs().amax(-1)[..., None, None]
        turn = torch.where(distinct, vectors.mT @ grad_vectors / torch.where(distinct, gaps, 1.0), 0.0)
        return vectors @ ((turn + turn.mT) / 2 + torch.diag_embed(grad_values)) @ vectors.mT


class Eigenpairs(NamedTuple):
    """values: (..., n), ascending. nullity: (..., 1). whitened: chosen vectors in the basis of `lower`, b's factor.

    The first `nullity` pairs span the null space of `b`; they mean nothing and are not to be used.
    """

    values: Tensor
    nullity: Tensor
    whitened: Callable[[Tensor], Tensor]
    lower: Tensor

    def rows(self, indices: Tensor) -> Tensor:
        """The eigenvectors (..., chosen, n) at `indices` (..., chosen). Only these are worked out."""
        return torch.linalg.solve_triangular(self.lower.mT, self.whitened(indices), upper=True).mT


def rank(matrices: Tensor, tolerance: float = RANK_TOLERANCE) -> Tensor:
    """(..., n, n), positive semi-definite -> (...,)."""
    return torch.linalg.matrix_rank(matrices.detach(), rtol=tolerance, hermitian=True)


def null_projector(matrices: Tensor) -> Tensor:
    """(..., n, n), positive semi-definite -> the projector onto each null space."""
    values, vectors = torch.linalg.eigh(matrices.detach())
    null = values <= RANK_TOLERANCE * values[..., -1:]
    return (vectors * null[..., None, :]) @ vectors.mT


def _factor(b: Tensor) -> tuple[Tensor, Tensor | None]:
    """Cholesky factor of `b` with its null space filled in, and the filling (None at full rank)."""
    scale = trace(b.detach())
    scale = torch.where(scale > 0, scale, 1.0)

    def attempt(filling: Tensor | None) -> Tensor | None:
        lower, failed = torch.linalg.cholesky_ex(b if filling is None else b + filling)
        pivots = lower.detach().diagonal(dim1=-2, dim2=-1).square()
        return None if failed.any() or (pivots < 100 * RANK_TOLERANCE * scale[..., 0]).any() else lower

    if (lower := attempt(None)) is not None:
        return lower, None
    # Folds of one recording nearly always share their null space, which then takes one decomposition to find.
    filling = scale * null_projector((b.detach() / scale).reshape(-1, *b.shape[-2:]).mean(0))
    if (lower := attempt(filling)) is not None:
        return lower, filling
    filling = scale * null_projector(b)
    return torch.linalg.cholesky(b + filling), filling


def generalized_eigh(a: Tensor, b: Tensor) -> Eigenpairs:
    """Solve a w = value * b w with w^T b w = 1, for symmetric a and semi-definite b, (..., n, n) and broadcastable."""
    lower, filling = _factor(b)

    def whiten(matrices: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(lower, matrices, upper=False)
        return torch.linalg.solve_triangular(lower, half.mT, upper=False)

    whitened = whiten(a)
    nullity = torch.zeros(*whitened.shape[:-2], 1, dtype=torch.long, device=a.device)
    if filling is not None:
        # The filling is a multiple of a projector, and stays one when whitened. Sink it below every true eigenvalue.
        scale = trace(b.detach())
        projector = filling / torch.where(scale > 0, scale, 1.0)
        whitened = whitened - (torch.linalg.matrix_norm(whitened.detach(), keepdim=True) + 1) * whiten(filling)
        nullity = nullity + trace(projector)[..., 0].round().long()
    if pays_off(whitened):
        reduced = Tridiagonal(whitened.mT)  # which is how the solver laid it out in memory
        return Eigenpairs(reduced.values, nullity, reduced.vectors, lower)
    values, vectors = _Eigh.apply(whitened)
    return Eigenpairs(values, nullity, lambda indices: vectors.take_along_dim(indices[..., None, :], -1), lower)


def fix_signs(rows: Tensor) -> Tensor:
    """Flip each row of (..., rows, n) so that its largest entry is positive."""
    return rows * rows.detach().gather(-1, rows.abs().argmax(-1, keepdim=True)).sign()
