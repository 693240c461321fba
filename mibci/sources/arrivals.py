"""Estimating how old a stream's samples are, whatever clock their time stamps are on.

A stream stamps its samples on this computer's clock or on a foreign one, such as Unix time or the time since the device
started. Either way, a chunk's arrival time minus its newest stamp is a constant (the clocks' offset plus the shortest
transport time) plus that chunk's own lateness. The smallest difference so far estimates the constant, and is allowed to
rise slowly, because clocks drift. What a sample takes beyond that constant is its age.
"""

import statistics
from collections import deque
from typing import NamedTuple

FOREIGN_CLOCK_SECONDS = 5.0  # a stamp that is further than this from the time of its arrival is not on this clock
_SAME_CLOCK_SECONDS = 2 * FOREIGN_CLOCK_SECONDS  # two times that are this close count as being on one clock
_SHORTEST_WAIT_SECONDS = 0.1  # a shorter time between two chunks does not count as a wait
_REMEMBERED_WAITS = 8
_WAITING_SHARE = 0.6  # a stream that keeps us waiting for more of the time than this sends long chunks
_LONGEST_CHUNK_SECONDS = 4.0  # a longer wait is a stall, and not a chunk
_MAX_DRIFT = 1e-3  # seconds per second; more than any two clocks differ by


class _Wait(NamedTuple):
    """A noticeable time between two chunks, in seconds."""

    end: float
    length: float


class Arrivals:
    """The arrival times of one stream's chunks, and what they reveal about its clock. All times are in seconds.

    delay: the shortest time from a stamp to its arrival.
    foreign: whether the stamps are on another clock than this computer's.
    """

    def __init__(self) -> None:
        self.delay = 0.0
        self.foreign = False
        self._last_arrival: float | None = None
        self._waits: deque[_Wait] = deque(maxlen=_REMEMBERED_WAITS)

    def add(self, newest: float, now: float) -> None:
        """Record that a chunk, whose last stamp is `newest`, has arrived `now`."""
        delay = now - newest
        if self._last_arrival is None:
            self.delay = delay
            self.foreign = abs(delay) > FOREIGN_CLOCK_SECONDS
        else:
            waited = now - self._last_arrival
            self.delay = min(delay, self.delay + _MAX_DRIFT * max(0.0, waited))
            if waited > _SHORTEST_WAIT_SECONDS:
                self._waits.append(_Wait(now, waited))
        self._last_arrival = now

    @property
    def chunk_seconds(self) -> float:
        """Return how long the sender collects samples before it sends them, or 0 if it sends them promptly."""
        if self._last_arrival is None or len(self._waits) < 2:
            return 0.0
        lengths = [wait.length for wait in self._waits]
        usual = statistics.median_low(lengths)
        oldest = self._waits[0]
        observed = self._last_arrival - oldest.end + oldest.length
        mostly_waiting = sum(lengths) > _WAITING_SHARE * observed
        return usual if usual <= _LONGEST_CHUNK_SECONDS and mostly_waiting else 0.0

    @property
    def _clock_offset(self) -> float:
        """Return this computer's time minus the stream's."""
        return self.delay if self.foreign else 0.0

    def age(self, stamp: float, now: float) -> float:
        """Return a sample's age, without the time that all of this stream's samples take to arrive."""
        usual_delay = self.delay if self.foreign else max(0.0, self.delay)
        return now - stamp - usual_delay

    def to_stream_clock(self, stamp: float, arrival: float, span: tuple[float, float]) -> float:
        """Convert the stamp of another stream's marker to this stream's clock.

        arrival: when the marker arrived, on this computer's clock.
        span: the first and the last stamp of this stream's samples that arrived with the marker.
        """
        first, last = span
        distance_to_signal = max(first - stamp, stamp - last, 0.0)
        tolerance = 1 + 2 * self.chunk_seconds if self.foreign else _SAME_CLOCK_SECONDS
        if distance_to_signal <= tolerance:  # it is on this stream's clock already
            return stamp
        if abs(stamp - arrival) <= _SAME_CLOCK_SECONDS:  # it is on this computer's clock
            return stamp - self._clock_offset
        return arrival - self._clock_offset  # on a third clock, only its arrival says when it happened
