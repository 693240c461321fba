"""The matrix functions of `spd`, and `eigen.rank`, from matrix products alone. ONNX needs them, as it has no `eigh`.

The exponential is a Taylor series with scaling and squaring. The logarithm is a sum of polynomials (`_log`). Whatever
depends on single eigenvalues, such as clipping them or counting them, uses the projector onto the eigenvectors above a
level (`_projector`).

All take symmetric float64 matrices (..., n, n). Loops that test for convergence do so in the exported graph too.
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
_TAYLOR_ORDER = 5
_SQUARINGS = 12
_POWER_SQUARINGS = 10  # the 1024th power of a matrix holds only the direction of its largest eigenvalue
_NO_LIMIT = 100.0  # a bound on log-eigenvalues that no covariance reaches


@contextmanager
def in_place_of_eigh() -> Iterator[None]:
    """Make `spd.expm`, `spd.logm`, `spd.roots` and `eigen.rank` call this module's versions, within the context."""
    token = _WANTED.set(True)
    try:
        yield
    finally:
        _WANTED.reset(token)


@torch.jit.unused
def wanted() -> bool:
    """Tell whether the caller runs within `in_place_of_eigh`."""
    return _WANTED.get()


def expm(matrices: Tensor) -> Tensor:
    """Compute `spd.expm`, for eigenvalues within +-100: a Taylor series of the matrix scaled down, then squared."""
    identity = identity_like(matrices)
    small = matrices / 2**_SQUARINGS
    power = identity + small / _TAYLOR_ORDER
    for order in range(_TAYLOR_ORDER - 1, 0, -1):
        power = identity + small @ power / order
    for _ in range(_SQUARINGS):
        power = power @ power
    return _shaped_as(power, matrices)


def logm(matrices: Tensor, dead: float, limit: float) -> Tensor:
    """Compute `spd.logm`: take the logarithm, zero its dead directions, and subtract what lies beyond +-`limit`."""
    identity = identity_like(matrices)
    logs = _log(matrices)
    logs = _projector(logs, _log_level(matrices, dead), identity) @ logs
    bound = torch.tensor(limit, dtype=torch.float64)
    excess = _projector(logs, bound, identity) @ (logs - bound * identity)
    shortfall = _projector(-logs, bound, identity) @ (logs + bound * identity)
    return _shaped_as(logs - excess - shortfall, matrices)


def roots(matrices: Tensor, dead: float) -> tuple[Tensor, Tensor]:
    """Compute `spd.roots`, as the exponentials of plus and minus half the logarithm."""
    mean_variance = (trace(matrices) / matrices.shape[-1]).clamp_min(1e-37)
    half_log = logm(matrices / mean_variance, dead, _NO_LIMIT) / 2
    return expm(half_log) * mean_variance.sqrt(), expm(-half_log) / mean_variance.sqrt()


def rank(matrices: Tensor, tolerance: float) -> Tensor:
    """Compute `eigen.rank`, as the trace of the projector onto the directions above the tolerance."""
    matrices = unit_trace(matrices)
    leading = matrices
    for _ in range(_POWER_SQUARINGS):
        leading = leading / _norm(leading)
        leading = leading @ leading
    largest_eigenvalue = _norm(matrices @ leading)
    level = _log_level(matrices, tolerance * largest_eigenvalue)
    projector = _projector(_log(matrices), level, identity_like(matrices))
    return trace(_shaped_as(projector, matrices))[..., 0, 0].round()


def _shaped_as(result: Tensor, matrices: Tensor) -> Tensor:
    """Restate that a result has the shape of `matrices`. The ONNX exporter forgets shapes after a loop."""
    return result.reshape([int(size) for size in matrices.shape])


def _norm(matrices: Tensor) -> Tensor:
    """Return the Frobenius norm (..., 1, 1), which bounds the size of every eigenvalue. It is never zero."""
    return (matrices * matrices).sum([-2, -1], keepdim=True).sqrt() + 1e-30


def _log(matrices: Tensor) -> Tensor:
    """Return the plain logarithm of positive semi-definite matrices.

    Divided by its norm, a matrix is 1 - x with x's eigenvalues from 0 to 1. Then 1 / (1 - x) is the product
    (1 + x)(1 + x^2)(1 + x^4)..., and one short polynomial gives the logarithm of each factor.
    """
    identity = identity_like(matrices)
    size = _norm(matrices)
    remainder = identity - _ROUNDING * identity - matrices / size
    return size.log() * identity - _sum_of_logs(remainder, torch.tensor(_LOG_SERIES))


def _log_level(matrices: Tensor, eigenvalue: Tensor | float) -> Tensor:
    """Return a level (..., 1, 1) just above what `_log` makes of this eigenvalue, rounding included."""
    return (eigenvalue + 2 * _ROUNDING * _norm(matrices)).log()


@torch.jit.script_if_tracing
def _sum_of_logs(x: Tensor, series: Tensor) -> Tensor:
    """Return log(1 + x) + log(1 + x^2) + log(1 + x^4) + ..., for matrices x with eigenvalues from 0 to below 1.

    series: the eight coefficients of log(1 + x) / x.
    """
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
    """Return the projector onto the eigenvectors whose eigenvalues exceed `level`.

    That is (1 + sign(matrix - level)) / 2, and the Newton-Schulz iteration finds the sign.
    """
    size = _norm(matrices)
    if bool((level.abs() - size).min() > 0):  # the usual case: all eigenvalues lie on one side of the level
        sign = -level / level.abs() * identity + torch.zeros_like(matrices)
    else:
        sign = (matrices - level * identity) / (size + level.abs())
        for _ in range(60):  # enough for an eigenvalue that is only 1e-9 of the norm from the level
            change = sign @ (identity - sign @ sign) / 2
            sign = sign + change
            if bool(change.abs().max() < 1e-12):
                break
    return (identity + sign) / 2
