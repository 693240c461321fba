"""Covariance estimates and their shrinkage. Sizes go through `int` or `float`, so that a trace holds them fixed."""

import torch
from torch import Tensor


def split_rows(x: Tensor, n_groups: int) -> Tensor:
    """Reshape (trials, groups * rows, samples) to (trials, groups, rows, samples)."""
    # ONNX would lose the shape in `unflatten`.
    return x.reshape(x.shape[0], n_groups, int(x.shape[1]) // n_groups, int(x.shape[2]))


def trace(matrices: Tensor) -> Tensor:
    """Return the traces of (..., n, n) as (..., 1, 1), ready to divide by."""
    if torch.jit.is_tracing():  # the ONNX exporter's `diagonal` fails in float64
        return (matrices * identity_like(matrices)).sum([-2, -1], keepdim=True)
    return matrices.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]


def identity_like(matrices: Tensor) -> Tensor:
    """Return one identity matrix (n, n) with the size, dtype and device of (..., n, n)."""
    return torch.eye(int(matrices.shape[-1]), dtype=matrices.dtype, device=matrices.device)


def second_moment(x: Tensor) -> Tensor:
    """Return X X^T / samples, (..., channels, channels), for x (..., channels, samples). No mean is removed."""
    return (x @ x.transpose(-2, -1)).div_(float(x.shape[-1]))  # ONNX does not know `mT`


def covariance(x: Tensor) -> Tensor:
    """Return the covariance (..., channels, channels) of x (..., channels, samples), about each channel's mean."""
    return second_moment(x - x.mean(-1, keepdim=True))


def shifted_moment(x: Tensor, lag: int = 1) -> Tensor:
    """Return the product of x (..., channels, samples) with itself `lag` samples later, plus its transpose.

    The result (..., channels, channels) is a sum over the samples, not a mean.
    """
    product = x[..., lag:] @ x[..., :-lag].mT
    return product + product.mT


def quadratic_forms(rows: Tensor, matrices: Tensor) -> Tensor:
    """Return w^T M w, (batch, rows, matrices), for each row w and each matrix M.

    rows: (batch, rows, n).
    matrices: (batch, matrices, n, n), symmetric.
    """
    if matrices.requires_grad:  # the gradient of each slice below would be as large as all the matrices
        outer_products = rows[..., None] * rows[..., None, :]
        return outer_products.flatten(2) @ matrices.flatten(2).mT
    # One line of the upper triangles at a time halves the work and stays in the processor's cache.
    columns = rows.mT.contiguous()
    total = matrices.diagonal(dim1=-2, dim2=-1) @ columns.square()
    for i in range(rows.shape[-1] - 1):
        total.baddbmm_(matrices[:, :, i, i + 1 :], columns[:, i + 1 :] * columns[:, i : i + 1], alpha=2)
    return total.mT


def unit_trace(matrices: Tensor) -> Tensor:
    """Divide each matrix by its trace. A matrix of zeros, as from a flat trial, stays zero."""
    scale = trace(matrices)
    return matrices / torch.where(scale == 0, 1.0, scale)


def sphere(matrices: Tensor) -> Tensor:
    """Return, for each matrix, the multiple of the identity that has the same trace."""
    return trace(matrices) / float(matrices.shape[-1]) * identity_like(matrices)


def shrink(matrices: Tensor, amount: Tensor | float) -> Tensor:
    """Move each matrix towards the multiple of the identity with the same trace, by an `amount` from 0 to 1."""
    if isinstance(amount, Tensor):
        return torch.lerp(matrices, sphere(matrices), amount)
    else:  # TorchScript narrows the type only in an explicit branch
        return matrices if amount == 0 else torch.lerp(matrices, sphere(matrices), amount)


def ledoit_wolf(centred: Tensor, count: Tensor) -> Tensor:
    """Estimate a covariance (..., features, features) with the shrinkage of Ledoit and Wolf (2004).

    As in scikit-learn's LDA, the correlations are shrunk, and then scaled back.

    centred: (..., rows, features), with the rows that are to be left out set to zero.
    count: (..., 1, 1), the number of the other rows.
    """
    variance = centred.square().sum(-2, keepdim=True) / count
    scale = torch.where(variance > 0, variance, 1.0).sqrt()
    standardised = centred / scale
    correlation = standardised.mT @ standardised / count
    target = sphere(correlation)
    distance_to_target = (correlation - target).square().sum([-2, -1], keepdim=True)
    fourth_moment = standardised.square().sum(-1, keepdim=True).square().sum(-2, keepdim=True) / count
    sampling_error = (fourth_moment - correlation.square().sum([-2, -1], keepdim=True)) / count
    shrinkage = (sampling_error / distance_to_target.clamp_min(1e-30)).clamp(0.0, 1.0)
    return scale.mT * (correlation + shrinkage * (target - correlation)) * scale
