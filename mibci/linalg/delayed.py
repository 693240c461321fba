"""The moments of signals that are stacked on a delayed copy of themselves, for CSSP's search over delays.

A stacked signal's second moment has four blocks. The two on the diagonal are the moment of all samples, less a few at
one end. So the moment of all samples is computed once, and each delay costs only the product between the two copies.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from mibci.linalg.covariance import second_moment
from mibci.linalg.eigen import RANK_TOLERANCE, IllConditioned

_CACHED_ENTRIES = 2**15  # matrix entries worked on at a time: few enough to stay in the processor's cache


class StackedMoments(NamedTuple):
    """The moments for one delay. There are twice as many rows as channels, unless the delay is 0."""

    moments: Tensor  # (trials, bands, rows, rows)
    means: Tensor  # (trials, bands, rows)
    # (trials,): each trial's trace over its trace before whitening, up to one factor for all; 1 without whitening.
    trace_ratios: Tensor | float


class DelayedMoments:
    """A source of the stacked moments of some trials, for one delay after another. It passes no gradient.

    signals: (trials, bands, channels, samples).
    powers: (channels,), if the signals were whitened: each row's share of the variance before that.
    """

    def __init__(self, signals: Tensor, powers: Tensor | None = None) -> None:
        n_channels = signals.shape[2]
        self._trials_and_bands = signals.shape[:2]
        self._signals = signals.flatten(0, 1)
        self._products = self._signals @ self._signals.mT
        self._sums = self._signals.sum(-1)
        self._powers = powers
        self._stacked = signals.new_empty(len(self._signals), 2 * n_channels, 2 * n_channels)

    @classmethod
    def whitened(cls, signals: Tensor) -> Self:
        """Whiten the signals of one band, and work in float32 from then on.

        Channels as recorded are too much alike for float32, and CSP is the same in any basis. Flat signals raise
        `IllConditioned`.
        """
        powers, directions = torch.linalg.eigh(second_moment(signals).mean((0, 1)))
        kept = powers > RANK_TOLERANCE * powers[-1]
        if not kept.any():
            raise IllConditioned
        whitener = (directions[:, kept] * powers[kept].rsqrt()).mT
        return cls((whitener @ signals).float(), powers[kept] / powers.sum())

    def for_delay(self, delay: int) -> StackedMoments:
        """Return the moments for a delay in samples. The next call overwrites their `moments`."""
        n_samples = self._signals.shape[2] - delay
        if delay:
            moments = self._stack(delay)
            sums_without_start = self._sums - self._signals[..., :delay].sum(-1)
            sums_without_end = self._sums - self._signals[..., n_samples:].sum(-1)
            sums = torch.cat([sums_without_start, sums_without_end], 1)
        else:
            moments = self._products / n_samples
            sums = self._sums
        trace_ratios: Tensor | float = 1.0
        if self._powers is not None:
            diagonals = moments.diagonal(dim1=1, dim2=2).double()
            traces_before = diagonals @ self._powers.repeat(2 if delay else 1)
            trace_ratios = diagonals.sum(1) / traces_before.clamp_min(1e-300)
        shape = self._trials_and_bands
        return StackedMoments(moments.unflatten(0, shape), (sums / n_samples).unflatten(0, shape), trace_ratios)

    def _stack(self, delay: int) -> Tensor:
        """Fill in the four blocks of the second moments (trials * bands, rows, rows) for a delay above 0."""
        size = self._signals.shape[1]
        n = self._signals.shape[2] - delay
        batch = max(1, _CACHED_ENTRIES // size**2)
        batches = zip(self._signals.split(batch), self._products.split(batch), self._stacked.split(batch), strict=True)
        for x, products, stacked in batches:
            start = x[..., :delay]
            end = x[..., n:]
            between = (x[..., delay:] @ x[..., :n].mT).div_(n)
            stacked[:, :size, :size] = torch.baddbmm(products, start, start.mT, beta=1 / n, alpha=-1 / n)
            stacked[:, size:, size:] = torch.baddbmm(products, end, end.mT, beta=1 / n, alpha=-1 / n)
            stacked[:, :size, size:] = between
            stacked[:, size:, :size] = between.mT
        return self._stacked
