"""Telling how old a stream's samples are, whatever clock their stamps are on."""

import statistics
from collections import deque

OTHER_ORIGIN_SECONDS = 5.0  # a stamp that is further than this from the time of its arrival is not on this clock
_WAIT_SECONDS = 0.1
_LONGEST_CHUNK_SECONDS = 4.0
_DRIFT = 1e-3  # more than any two clocks differ by


class Arrivals:
    """When a stream's chunks arrive, which tells how old a sample is whatever its stamp counts from.

    delay: the least time from a stamp to its arrival. foreign: the stamps are not on this computer's clock.
    """

    def __init__(self) -> None:
        self.delay, self.foreign = 0.0, False
        self.first: float | None = None
        self.last = 0.0
        self.waits: deque[tuple[float, float]] = deque(maxlen=8)  # the end and the length of each noticeable one

    def add(self, newest: float, now: float) -> None:
        if self.first is None:
            self.first, self.delay, self.foreign = now, now - newest, abs(now - newest) > OTHER_ORIGIN_SECONDS
        else:
            self.delay = min(now - newest, self.delay + _DRIFT * max(0.0, now - self.last))
            if now - self.last > _WAIT_SECONDS:
                self.waits.append((now, now - self.last))
        self.last = now

    @property
    def chunk_seconds(self) -> float:
        """How long the sender collects samples before it sends them: the usual wait, if waiting is the rule."""
        if len(self.waits) < 2:
            return 0.0
        usual = statistics.median_low(length for _, length in self.waits)
        span = self.last - self.waits[0][0] + self.waits[0][1]
        return usual if usual <= _LONGEST_CHUNK_SECONDS and sum(w for _, w in self.waits) > 0.6 * span else 0.0

    def local(self, stamp: float) -> float:
        """A stamp of this stream on this computer's clock."""
        return stamp + self.delay * self.foreign

    def age(self, stamp: float, now: float) -> float:
        """Seconds more than this stream's samples always take to arrive."""
        return now - stamp - (self.delay if self.foreign else max(0.0, self.delay))

    def own(self, stamp: float, arrival: float, span: tuple[float, float]) -> float:
        """Another stream's stamp on this stream's clock. span: the stamps of the samples that came with it."""
        to_ours, to_local = max(span[0] - stamp, stamp - span[1], 0.0), abs(stamp - arrival)
        if to_ours <= (1 + 2 * self.chunk_seconds if self.foreign else 2 * OTHER_ORIGIN_SECONDS):
            return stamp
        # On a third clock, only its arrival says when it happened.
        return (stamp if to_local <= 2 * OTHER_ORIGIN_SECONDS else arrival) - self.delay * self.foreign
