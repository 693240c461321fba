"""Covariance estimates. Sizes go through `int` or `float`, so that a trace holds them as constants."""

import torch
from torch import Tensor


def split_rows(x: Tensor, n_groups: int) -> Tensor:
    """(trials, groups * rows, samples) -> (trials, groups, rows, samples). ONNX loses the shape in `unflatten`."""
    return x.reshape(x.shape[0], n_groups, int(x.shape[1]) // n_groups, int(x.shape[2]))


def trace(matrices: Tensor) -> Tensor:
    """(..., n, n) -> (..., 1, 1), ready to divide by."""
    if torch.jit.is_tracing():  # the ONNX exporter's `diagonal` fails in float64
        return (matrices * identity_like(matrices)).sum([-2, -1], keepdim=True)
    return matrices.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]


def identity_like(matrices: Tensor) -> Tensor:
    return torch.eye(int(matrices.shape[-1]), dtype=matrices.dtype, device=matrices.device)


def second_moment(x: Tensor) -> Tensor:
    """(..., channels, samples) -> (..., channels, channels): X X^T / samples, with no mean removed."""
    return (x @ x.transpose(-2, -1)).div_(float(x.shape[-1]))  # ONNX does not know `mT`


def covariance(x: Tensor) -> Tensor:
    """(..., channels, samples) -> (..., channels, channels), about each channel's mean."""
    return second_moment(x - x.mean(-1, keepdim=True))


def shifted_moment(x: Tensor, lag: int = 1) -> Tensor:
    """(..., channels, samples) -> (..., channels, channels): the product with x `lag` samples later, symmetrised."""
    product = x[..., lag:] @ x[..., :-lag].mT
    return product + product.mT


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
    return trace(matrices) / float(matrices.shape[-1]) * identity_like(matrices)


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
