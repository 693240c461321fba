"""The matrix functions of `spd` and `eigen.rank` from matrix products alone, for ONNX, which has no `eigh`.

All take symmetric float64 matrices (..., n, n). Each loop runs until it has converged, in the exported graph too.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import torch
from numpy.polynomial import Chebyshev, Polynomial
from torch import Tensor

from mibci.linalg.covariance import identity_like, trace, unit_trace

_WANTED = ContextVar("products", default=False)
_ROUNDING = 1e-14  # of a matrix's norm: added to its diagonal, so that rounding leaves no eigenvalue below zero
# log(1 + x) / x for x from 0 to 1, to about 1e-7.
_LOG_SERIES = Chebyshev.interpolate(lambda x: np.log1p(x) / x, 7, [0, 1]).convert(kind=Polynomial).coef
_TAYLOR_ORDER, _SQUARINGS = 5, 12


@contextmanager
def in_place_of_eigh() -> Iterator[None]:
    """Within this, the functions that have a namesake here hand their work over to it."""
    token = _WANTED.set(True)
    try:
        yield
    finally:
        _WANTED.reset(token)


@torch.jit.unused
def wanted() -> bool:
    return _WANTED.get()


def expm(matrices: Tensor) -> Tensor:
    """For eigenvalues within +-100: a Taylor series of a small share of the matrix, squared back up."""
    identity = identity_like(matrices)
    small = matrices / 2**_SQUARINGS
    power = identity + small / _TAYLOR_ORDER
    for order in range(_TAYLOR_ORDER - 1, 0, -1):
        power = identity + small @ power / order
    for _ in range(_SQUARINGS):
        power = power @ power
    return _shaped_as(power, matrices)


def logm(matrices: Tensor, dead: float, limit: float) -> Tensor:
    identity = identity_like(matrices)
    logs = _log(matrices)
    logs = _projector(logs, _log_level(matrices, dead), identity) @ logs
    bound = torch.tensor(limit, dtype=torch.float64)
    excess = _projector(logs, bound, identity) @ (logs - bound * identity)
    shortfall = _projector(-logs, bound, identity) @ (logs + bound * identity)
    return _shaped_as(logs - excess - shortfall, matrices)


def roots(matrices: Tensor, dead: float) -> tuple[Tensor, Tensor]:
    typical = (trace(matrices) / matrices.shape[-1]).clamp_min(1e-37)
    halved = logm(matrices / typical, dead, 100.0) / 2
    return expm(halved) * typical.sqrt(), expm(-halved) / typical.sqrt()


def rank(matrices: Tensor, tolerance: float) -> Tensor:
    leading = matrices = unit_trace(matrices)
    for _ in range(10):  # a high power holds only the direction of the largest eigenvalue
        leading = leading / _norm(leading)
        leading = leading @ leading
    level = _log_level(matrices, tolerance * _norm(matrices @ leading))
    projector = _projector(_log(matrices), level, identity_like(matrices))
    return trace(_shaped_as(projector, matrices))[..., 0, 0].round()


def _shaped_as(result: Tensor, matrices: Tensor) -> Tensor:
    """The ONNX exporter forgets the shape of what comes out of a loop, or of a product with it."""
    return result.reshape([int(size) for size in matrices.shape])


def _norm(matrices: Tensor) -> Tensor:
    """(..., 1, 1): positive, and no less than the size of any eigenvalue."""
    return (matrices * matrices).sum([-2, -1], keepdim=True).sqrt() + 1e-30


def _log(matrices: Tensor) -> Tensor:
    """For semi-definite matrices, by 1 / (1 - x) = (1 + x)(1 + x^2)(1 + x^4)..., whose factors each suit a series."""
    identity = identity_like(matrices)
    size = _norm(matrices)
    remainder = identity - _ROUNDING * identity - matrices / size
    return size.log() * identity - _sum_of_logs(remainder, torch.tensor(_LOG_SERIES))


def _log_level(matrices: Tensor, eigenvalue: Tensor | float) -> Tensor:
    """(..., 1, 1): a level just above what `_log` makes of this eigenvalue, rounding included."""
    return (eigenvalue + 2 * _ROUNDING * _norm(matrices)).log()


@torch.jit.script_if_tracing
def _sum_of_logs(x: Tensor, series: Tensor) -> Tensor:
    """log(1 + x) + log(1 + x^2) + log(1 + x^4) + ..., for eigenvalues from 0 to below 1."""
    total = torch.zeros_like(x)
    for _ in range(60):  # even 1 - _ROUNDING vanishes within these
        square = x @ x
        terms = series[6] * x + series[7] * square
        terms = series[4] * x + series[5] * square + square @ terms
        terms = series[2] * x + series[3] * square + square @ terms
        total = total + series[0] * x + series[1] * square + square @ terms
        x = square
        if bool(x.max() < 1e-10):
            break
    return total


@torch.jit.script_if_tracing
def _projector(matrices: Tensor, level: Tensor, identity: Tensor) -> Tensor:
    """Onto the eigenvectors whose eigenvalues exceed `level`, by the Newton-Schulz iteration for a matrix's sign."""
    size = _norm(matrices)
    if bool((level.abs() - size).min() > 0):  # the usual case: no eigenvalue is even near
        sign = -level / level.abs() * identity + torch.zeros_like(matrices)
    else:
        sign = (matrices - level * identity) / (size + level.abs())
        for _ in range(60):  # which tells apart what is 1e-9 of the norm from the level
            change = sign @ (identity - sign @ sign) / 2
            sign = sign + change
            if bool(change.abs().max() < 1e-12):
                break
    return (identity + sign) / 2
