"""The batched, rank-aware, differentiable generalised eigensolver behind the CSP family."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mibci.linalg import products
from mibci.linalg.covariance import trace
from mibci.linalg.tridiagonal import Tridiagonal, pays_off

# Directions with less than this share of the largest variance are rounding noise, as left by an average reference.
RANK_TOLERANCE = 1e-10
_LEAST_SINGLE_PIVOT = 1e-3  # of the mean variance: float32 then keeps about four digits


class IllConditioned(ArithmeticError):
    """A problem in float32 needs float64."""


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


class _Decomposed:
    """As `Tridiagonal`, on any device and with a gradient."""

    def __init__(self, matrices: Tensor) -> None:
        self.values, self._vectors = _Eigh.apply(matrices)

    def vectors(self, indices: Tensor) -> Tensor:
        return self._vectors.take_along_dim(indices[..., None, :], -1)


class Eigenpairs(NamedTuple):
    """whitened: the problem in the basis of `lower`, which is b's factor. nullity: (..., 1).

    The first `nullity` pairs span the null space of `b`; they mean nothing and are not to be used.
    """

    whitened: _Decomposed | Tridiagonal
    lower: Tensor
    nullity: Tensor

    @property
    def values(self) -> Tensor:
        """(..., n), ascending."""
        return self.whitened.values

    def rows(self, indices: Tensor) -> Tensor:
        """The eigenvectors (..., chosen, n) at `indices` (..., chosen). Only these are worked out."""
        return torch.linalg.solve_triangular(self.lower.mT, self.whitened.vectors(indices), upper=True).mT


def rank(matrices: Tensor, tolerance: float = RANK_TOLERANCE) -> Tensor:
    """(..., n, n), positive semi-definite -> (...,)."""
    if not torch.jit.is_scripting() and products.wanted():
        return products.rank(matrices, tolerance)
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
        if b.dtype == torch.float32 and (
            failed.any() or (pivots * b.shape[-1] < _LEAST_SINGLE_PIVOT * scale[..., 0]).any()
        ):
            raise IllConditioned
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
        half = torch.linalg.solve_triangular(lower.mT, matrices.mT, upper=True, left=False)  # the faster side
        return torch.linalg.solve_triangular(lower.mT, half.mT, upper=True, left=False).mT

    whitened = whiten(a)
    nullity = torch.zeros(*whitened.shape[:-2], 1, dtype=torch.long, device=a.device)
    if filling is not None:
        # The filling is a multiple of a projector, and stays one when whitened. Sink it below every true eigenvalue.
        scale = trace(b.detach())
        projector = filling / torch.where(scale > 0, scale, 1.0)
        whitened = whitened - (torch.linalg.matrix_norm(whitened.detach(), keepdim=True) + 1) * whiten(filling)
        nullity = nullity + trace(projector)[..., 0].round().long()
    return Eigenpairs(Tridiagonal(whitened) if pays_off(whitened) else _Decomposed(whitened), lower, nullity)


def fix_signs(rows: Tensor) -> Tensor:
    """Flip each row of (..., rows, n) so that its largest entry is positive."""
    return rows * rows.detach().gather(-1, rows.abs().argmax(-1, keepdim=True)).sign()
