"""The way that samples take once they have their places: the guard, then the decoder, a hop at a time.

`mibci run`, `mibci predict` and a session all drive this. It follows the sample count, and reads no clock.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mibci.decoding.exported import Reading
from mibci.decoding.rules import NONE
from mibci.live.guard import Guard

Decode = Callable[[np.ndarray], Reading]


class Step(NamedTuple):
    """sample: how many have come. reading: None without a decoder. fault: why it is of no use, if so.

    at_hop: False for a stop between two hops. backlog: the samples that came with these, after them.
    """

    sample: int
    reading: Reading | None
    fault: str | None
    at_hop: bool
    backlog: int


class Chain:
    """picks: the channels that are judged and decoded. hop: the samples between decisions, or None for no hops.

    keep: is given every part of the signal first, and returns it as it will be read again.
    """

    def __init__(
        self,
        guard: Guard,
        decode: Decode | None,
        picks: Sequence[int],
        hop: float | None,
        keep: Callable[[np.ndarray], np.ndarray] = np.asarray,
    ) -> None:
        self.guard = guard
        self.picks = list(picks)
        self.received = 0
        self._decode = decode
        self._hop = hop
        self._keep = keep
        self._hops = 1
        self._fault: str | None = None
        self._command = NONE  # one that fell between two hops waits for the next
        self._unjudged: list[np.ndarray] = []
        self._undecoded: list[np.ndarray] = []

    def feed(self, chunk: np.ndarray, stop: Callable[[], int | None] = lambda: None) -> Iterator[Step]:
        """chunk: (all channels, samples) in volts. stop: the next count, if any, at which to decode between hops."""
        while chunk.shape[1]:
            hop_due = np.inf if self._hop is None else round(self._hops * self._hop)
            due = hop_due if (wanted := stop()) is None else min(hop_due, max(wanted, self.received))
            n = int(min(due - self.received, chunk.shape[1]))
            part, chunk = self._keep(chunk[:, :n]), chunk[:, n:]
            self.received += n
            self._undecoded.append(part)
            self._unjudged += [part] * (self._hop is not None)
            if self.received == due:
                yield self._step(due == hop_due, chunk.shape[1])
            elif self._hop is None:
                self._read()  # so that a long file is not held until its next stop

    def _step(self, at_hop: bool, backlog: int) -> Step:
        if at_hop:
            self._hops += 1
            self._fault = self.guard.judge(np.hstack(self._unjudged)[self.picks])
            self._unjudged = []
        reading, fault = self._read(), self._fault
        if reading is not None and not np.isfinite(reading.probabilities).all():
            fault = fault or "NaN in the output"
        if at_hop:
            self._command = NONE
        return Step(self.received, reading, fault, at_hop, backlog)

    def _read(self) -> Reading | None:
        parts, self._undecoded = self._undecoded, []
        if self._decode is None:
            return None
        reading = self._decode(np.hstack(parts)[self.picks])
        self._command = self._command if reading.command == NONE else reading.command
        return reading._replace(command=self._command)
