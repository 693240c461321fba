"""A few eigenvectors of large symmetric matrices, in half the time that all of them take. On the CPU, no gradient."""

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor

_LEAST_SIZE = 48  # below which a batched decomposition is faster than a loop


def pays_off(matrices: Tensor) -> bool:
    plain = matrices.device.type == "cpu" and matrices.dtype == torch.float64 and not matrices.requires_grad
    return plain and matrices.shape[-1] >= _LEAST_SIZE and bool(matrices.sum().isfinite())


class Tridiagonal:
    """Matrices (..., n, n), reduced once. values: (..., n), ascending.

    `scipy.linalg.eigh` would repeat the reduction for the values and for each end of the spectrum.
    """

    def __init__(self, matrices: Tensor) -> None:
        size = matrices.shape[-1]
        self._matrices = matrices.reshape(-1, size, size).numpy()
        self._reduced = [lapack.dsytrd(matrix.T, lower=1, lwork=8 * size)[:4] for matrix in self._matrices]
        self._values = np.stack([lapack.dsterf(diagonal, beside)[0] for _, diagonal, beside, _ in self._reduced])
        self.values = torch.from_numpy(self._values).view(matrices.shape[:-1])

    def vectors(self, indices: Tensor) -> Tensor:
        """The columns (..., n, chosen) that belong to the values at `indices` (..., chosen)."""
        columns = [
            self._vectors(at, chosen) for at, chosen in enumerate(indices.reshape(len(self._values), -1).numpy())
        ]
        return torch.from_numpy(np.stack(columns)).view(*self.values.shape, -1)

    def _vectors(self, at: int, indices: np.ndarray) -> np.ndarray:
        reflectors, diagonal, beside, factors = self._reduced[at]
        ascending, places = np.unique(indices, return_inverse=True)
        one_block = np.ones(len(diagonal), np.int32), np.full(len(diagonal), len(diagonal), np.int32)
        vectors, failed = lapack.dstein(diagonal, beside, self._values[at, ascending], *one_block)
        if failed or not np.isfinite(vectors).all():  # inverse iteration need not converge, as on a matrix of zeros
            return np.linalg.eigh(self._matrices[at])[1][:, indices]
        vectors[1:] = lapack.dormqr("L", "N", reflectors[1:, :-1], factors, vectors[1:], len(ascending))[0]
        return vectors[:, places]
