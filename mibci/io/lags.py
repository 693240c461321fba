"""Tracking the lag of a sample that arrives on time, for `mibci.io.timeline`.

A sample's lag is its timestamp minus the time that its position implies, `position / sfreq`. Jitter and stalls only
ever add to a lag, so the smallest recent lag is that of a sample on time. This is the baseline. It may rise only as
fast as a device's clock can drift, so that lost samples show as lags that stay above it. It falls once the lags have
stayed below it for several seconds.
"""

import math
from collections import deque

MAX_OVERESTIMATE_SECONDS = 0.1  # by which a loss that only the timestamps showed may have been overestimated
_FORGET_SECONDS = 20  # after which that allowance is gone, so that a fast clock cannot use it up to hide a later loss
_HISTORY_SECONDS = 2.0  # the recent lags span at least this long,
_HISTORY_BATCHES = 6  # and at least this many batches
_FALL_SECONDS = 5  # for which the lags must stay low before the baseline follows them


class LagTracker:
    """The baseline of a source's lags, and the smallest lag of each recent batch. All lags are in seconds.

    max_drift: how fast the baseline may rise, in seconds per second.
    """

    def __init__(self, sfreq: float, max_drift: float) -> None:
        self.sfreq = sfreq
        self.max_drift = max_drift
        self.baseline = math.inf  # until the first batch
        self._overestimate = 0.0  # by which the gaps so far may be too long, which makes later lags too small
        self._second_minima: deque[tuple[int, float]] = deque(maxlen=_FALL_SECONDS)  # (second, its smallest lag)
        self._batch_minima: deque[tuple[int, float]] = deque()  # (position at a batch's end, its smallest lag)

    def smallest_recent(self) -> float:
        """Return the smallest lag of the recent batches."""
        return min(lag for _, lag in self._batch_minima)

    def add_batch(self, lag: float, length: int, position: int) -> None:
        """Update the baseline with a batch that was on time.

        lag: the batch's smallest lag.
        length: the positions that the batch filled.
        position: the positions filled so far, including this batch.
        """
        if not math.isfinite(self.baseline):
            self.baseline = lag
        elif lag > self.baseline:
            self.baseline = min(lag, self.baseline + self.max_drift * length / self.sfreq)
        self._follow_low_lags(lag, int(position / self.sfreq))
        self._batch_minima.append((position, lag))
        oldest_needed = position - _HISTORY_SECONDS * self.sfreq
        while len(self._batch_minima) > _HISTORY_BATCHES and self._batch_minima[1][0] < oldest_needed:
            self._batch_minima.popleft()

    def _follow_low_lags(self, lag: float, second: int) -> None:
        """Keep the smallest lag of each second, and lower the baseline if every recent second lay below it.

        One low lag is not enough: a sender that dates a burst of samples back stamps them too early.
        """
        minima = self._second_minima
        if minima and minima[-1][0] == second:
            minima[-1] = (second, min(lag, minima[-1][1]))
            return
        if minima:
            highest = max(minimum for _, minimum in minima)
            self.baseline = min(self.baseline, highest + self._overestimate)
            self._overestimate = max(0.0, self._overestimate - MAX_OVERESTIMATE_SECONDS / _FORGET_SECONDS)
        minima.append((second, lag))

    def take_accumulated_loss(self, position: int, tolerance: float) -> int:
        """Return the samples that many small losses have added up to, and take their time off the recent lags.

        The result is 0 unless all lags of the last _HISTORY_SECONDS lie `tolerance` or more above the baseline.
        """
        minima = self._batch_minima
        if len(minima) < _HISTORY_BATCHES or position - minima[0][0] < _HISTORY_SECONDS * self.sfreq:
            return 0
        excess = self.smallest_recent() - self.baseline
        if excess < tolerance:
            return 0
        lost = round(excess * self.sfreq)
        self._batch_minima = deque((end, lag - lost / self.sfreq) for end, lag in minima)
        return lost

    def add_gap(self, lost: int, filled: int, position: int) -> None:
        """Account for a gap that starts at `position`, where `filled` NaN stand for `lost` samples.

        A long gap is not filled completely, and the rest of its time stays in every later lag.
        """
        self.baseline += (lost - filled) / self.sfreq
        if lost > filled:
            self._batch_minima = deque([(position, self.baseline)])
        self._overestimate = min(MAX_OVERESTIMATE_SECONDS, self._overestimate + lost / self.sfreq)
