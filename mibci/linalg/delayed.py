"""The moments of signals that are stacked on a delayed copy of themselves, for one delay after another."""

from typing import Self

import torch
from torch import Tensor

from mibci.linalg.covariance import second_moment
from mibci.linalg.eigen import RANK_TOLERANCE, IllConditioned


class DelayedMoments:
    """signals: (trials, bands, channels, samples). No gradient. powers: (channels,), what whitening took from each.

    Each half's moment is that of all samples less a few at one end, so a delay costs only the product between the two.
    """

    def __init__(self, signals: Tensor, powers: Tensor | None = None) -> None:
        self._shape, self._x, size = signals.shape[:2], signals.flatten(0, 1), signals.shape[2]
        self._products, self._sums, self._powers = self._x @ self._x.mT, self._x.sum(-1), powers
        self._stacked = signals.new_empty(len(self._x), 2 * size, 2 * size)

    @classmethod
    def whitened(cls, signals: Tensor) -> Self:
        """Of one band, in float32, for which channels as recorded are too much alike. CSP is the same in any basis."""
        powers, directions = torch.linalg.eigh(second_moment(signals).mean((0, 1)))
        if not (kept := powers > RANK_TOLERANCE * powers[-1]).any():
            raise IllConditioned
        return cls(((directions[:, kept] * powers[kept].rsqrt()).mT @ signals).float(), powers[kept] / powers.sum())

    def at(self, delay: int) -> tuple[Tensor, Tensor, Tensor | float]:
        """The second moments (trials, bands, rows, rows), which the next call overwrites, and the means.

        Then each trial's trace as a multiple of what it was before whitening, up to one factor for all.
        """
        n = self._x.shape[2] - delay
        if delay:
            moments = self._stack(delay)
            sums = torch.cat([self._sums - self._x[..., :delay].sum(-1), self._sums - self._x[..., n:].sum(-1)], 1)
        else:
            moments, sums = self._products / n, self._sums
        growth: Tensor | float = 1.0
        if self._powers is not None:
            diagonals = moments.diagonal(dim1=1, dim2=2).double()
            growth = diagonals.sum(1) / (diagonals @ self._powers.repeat(2 if delay else 1)).clamp_min(1e-300)
        return moments.unflatten(0, self._shape), (sums / n).unflatten(0, self._shape), growth

    def _stack(self, delay: int) -> Tensor:
        size, n = self._x.shape[1], self._x.shape[2] - delay
        step = max(1, 2**15 // size**2)  # trials that stay in the processor's cache
        parts = (whole.split(step) for whole in (self._x, self._products, self._stacked))
        for x, products, stacked in zip(*parts, strict=True):
            first, last, between = x[..., :delay], x[..., n:], (x[..., delay:] @ x[..., :n].mT).div_(n)
            stacked[:, :size, :size] = torch.baddbmm(products, first, first.mT, beta=1 / n, alpha=-1 / n)
            stacked[:, size:, size:] = torch.baddbmm(products, last, last.mT, beta=1 / n, alpha=-1 / n)
            stacked[:, :size, size:], stacked[:, size:, :size] = between, between.mT
        return self._stacked
