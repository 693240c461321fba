"""Covariance estimates."""

import torch
from torch import Tensor


def trace(matrices: Tensor) -> Tensor:
    """(..., n, n) -> (..., 1, 1), ready to divide by."""
    return matrices.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]


def identity_like(matrices: Tensor) -> Tensor:
    return torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)


def second_moment(x: Tensor) -> Tensor:
    """(..., channels, samples) -> (..., channels, channels): X X^T / samples, with no mean removed."""
    return (x @ x.mT).div_(x.shape[-1])


def covariance(x: Tensor) -> Tensor:
    """(..., channels, samples) -> (..., channels, channels), about each channel's mean."""
    return second_moment(x - x.mean(-1, keepdim=True))


def shifted_moment(x: Tensor, lag: int = 1) -> Tensor:
    """(..., channels, samples) -> (..., channels, channels): the product with x `lag` samples later, symmetrised."""
    product = x[..., lag:] @ x[..., :-lag].mT
    return product + product.mT


class DelayedMoments:
    """Of signals (trials, bands, channels, samples) stacked on their copy from some samples earlier. No gradient.

    Each half's moment is that of all samples less a few at one end, so a delay costs only the product between the two.
    """

    def __init__(self, signals: Tensor) -> None:
        self._shape, self._x, size = signals.shape[:2], signals.flatten(0, 1), signals.shape[2]
        self._products, self._sums = self._x @ self._x.mT, self._x.sum(-1)
        self._stacked = signals.new_empty(len(self._x), 2 * size, 2 * size)

    def at(self, delay: int) -> tuple[Tensor, Tensor]:
        """The second moments (trials, bands, rows, rows), which the next call overwrites, and the means."""
        size, n = self._x.shape[1], self._x.shape[2] - delay
        if not delay:
            return (self._products / n).unflatten(0, self._shape), (self._sums / n).unflatten(0, self._shape)
        step = max(1, 2**15 // size**2)  # trials that stay in the processor's cache
        for x, products, stacked in zip(
            *(t.split(step) for t in (self._x, self._products, self._stacked)), strict=True
        ):
            first, last, between = x[..., :delay], x[..., n:], (x[..., delay:] @ x[..., :n].mT).div_(n)
            stacked[:, :size, :size] = torch.baddbmm(products, first, first.mT, beta=1 / n, alpha=-1 / n)
            stacked[:, size:, size:] = torch.baddbmm(products, last, last.mT, beta=1 / n, alpha=-1 / n)
            stacked[:, :size, size:], stacked[:, size:, :size] = between, between.mT
        sums = torch.cat([self._sums - self._x[..., :delay].sum(-1), self._sums - self._x[..., n:].sum(-1)], 1)
        return self._stacked.unflatten(0, self._shape), (sums / n).unflatten(0, self._shape)


def quadratic_forms(rows: Tensor, matrices: Tensor) -> Tensor:
    """w^T M w for each row of (batch, rows, n) and each symmetric matrix of (batch, matrices, n, n).

    Returns (batch, rows, matrices).
    """
    if matrices.requires_grad:  # the gradient of each slice below would be as large as all the matrices
        return (rows[..., None] * rows[..., None, :]).flatten(2) @ matrices.flatten(2).mT
    # One line of the upper triangles at a time halves the work and stays in the processor's cache.
    columns = rows.mT.contiguous()
    total = matrices.diagonal(dim1=-2, dim2=-1) @ columns.square()
    for i in range(rows.shape[-1] - 1):
        total.baddbmm_(matrices[:, :, i, i + 1 :], columns[:, i + 1 :] * columns[:, i : i + 1], alpha=2)
    return total.mT


def unit_trace(matrices: Tensor) -> Tensor:
    """Divide by the trace. A flat trial stays zero."""
    scale = trace(matrices)
    return matrices / torch.where(scale == 0, 1.0, scale)


def sphere(matrices: Tensor) -> Tensor:
    """The multiple of the identity with the same trace."""
    return trace(matrices) / matrices.shape[-1] * identity_like(matrices)


def shrink(matrices: Tensor, amount: Tensor | float) -> Tensor:
    """Move towards `sphere`; `amount` runs from 0 to 1."""
    if isinstance(amount, Tensor):
        return torch.lerp(matrices, sphere(matrices), amount)
    else:  # TorchScript narrows the type only in an explicit branch
        return matrices if amount == 0 else torch.lerp(matrices, sphere(matrices), amount)


def ledoit_wolf(centred: Tensor, count: Tensor) -> Tensor:
    """Covariance of features with Ledoit-Wolf shrinkage, applied to their correlations as scikit-learn's LDA does.

    centred: (..., rows, features), with rows that do not belong set to zero. count: (..., 1, 1), the rows that do.
    """
    variance = centred.square().sum(-2, keepdim=True) / count
    scale = torch.where(variance > 0, variance, 1.0).sqrt()
    standard = centred / scale
    sample = standard.mT @ standard / count
    target = sphere(sample)
    distance = (sample - target).square().sum([-2, -1], keepdim=True)
    fourth = standard.square().sum(-1, keepdim=True).square().sum(-2, keepdim=True) / count
    noise = (fourth - sample.square().sum([-2, -1], keepdim=True)) / count
    amount = (noise / distance.clamp_min(1e-30)).clamp(0.0, 1.0)
    return scale.mT * (sample + amount * (target - sample)) * scale
