"""A few eigenvectors of large symmetric matrices, in half the time that all of them take. On the CPU, no gradient."""

from functools import cached_property

import numpy as np
import torch
from scipy.linalg import get_lapack_funcs
from torch import Tensor

_LEAST_SIZE = 48  # below which a batched decomposition is faster than a loop


def pays_off(matrices: Tensor) -> bool:
    plain = matrices.device.type == "cpu" and not matrices.requires_grad
    return plain and matrices.shape[-1] >= _LEAST_SIZE and bool(matrices.sum().isfinite())


class Tridiagonal:
    """Matrices (..., n, n), reduced once. `scipy.linalg.eigh` would do that again for each end of the spectrum."""

    def __init__(self, matrices: Tensor) -> None:
        self._shape, size = matrices.shape, matrices.shape[-1]
        self._matrices = matrices.reshape(-1, size, size).numpy()
        names = ("sytrd", "sterf", "stebz", "stein", "ormqr")
        sytrd, self._sterf, self._stebz, self._stein, self._ormqr = get_lapack_funcs(names, [self._matrices])
        self._reduced = [sytrd(matrix.T, lower=1, lwork=8 * size)[:4] for matrix in self._matrices]
        self._one_block = np.ones(size, np.int32), np.full(size, size, np.int32)

    @cached_property
    def values(self) -> Tensor:
        """(..., n), ascending."""
        values = [self._sterf(diagonal, beside)[0] for _, diagonal, beside, _ in self._reduced]
        return torch.from_numpy(np.stack(values)).view(self._shape[:-1])

    def vectors(self, indices: Tensor) -> Tensor:
        """The columns (..., n, chosen) that belong to the values at `indices` (..., chosen)."""
        chosen = indices.reshape(len(self._matrices), -1).tolist()
        columns = [self._vectors(at, own) for at, own in enumerate(chosen)]
        return torch.from_numpy(np.stack(columns)).view(*self._shape[:-1], -1)

    def _vectors(self, at: int, indices: list[int]) -> np.ndarray:
        reflectors, diagonal, beside, factors = self._reduced[at]
        ascending = sorted(set(indices))
        values: list[float] = []
        firsts = [index for index in ascending if index - 1 not in ascending]
        lasts = [index for index in ascending if index + 1 not in ascending]
        for first, last in zip(firsts, lasts, strict=True):
            count, found, *_, failed = self._stebz(diagonal, beside, 2, 0, 0, first + 1, last + 1, 0, "E")
            values += [] if failed else found[:count].tolist()
        if len(values) == len(ascending):
            vectors, failed = self._stein(diagonal, beside, sorted(values), *self._one_block)
            if not failed and np.isfinite(vectors).all():
                vectors[1:] = self._ormqr("L", "N", reflectors[1:, :-1], factors, vectors[1:], len(values))[0]
                return vectors[:, [ascending.index(index) for index in indices]]
        # Bisection and inverse iteration need not converge, as on a matrix of zeros.
        return np.linalg.eigh(self._matrices[at])[1][:, indices]
