"""The way that samples take once they have their places: the guard, then the decoder, a hop at a time.

`mibci run`, `mibci predict` and a session all drive this. It follows the sample count, and reads no clock.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mibci.live.guard import Guard

Decode = Callable[[np.ndarray], np.ndarray]


class Step(NamedTuple):
    """sample: how many have come. probabilities: None without a decoder. fault: why they are of no use, if so.

    at_hop: False for a stop between two hops. backlog: the samples that came with these, after them.
    """

    sample: int
    probabilities: np.ndarray | None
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
                self._probabilities()  # so that a long file is not held until its next stop

    def _step(self, at_hop: bool, backlog: int) -> Step:
        if at_hop:
            self._hops += 1
            self._fault = self.guard.judge(np.hstack(self._unjudged)[self.picks])
            self._unjudged = []
        probabilities, fault = self._probabilities(), self._fault
        if probabilities is not None and not np.isfinite(probabilities).all():
            fault = fault or "NaN in the output"
        return Step(self.received, probabilities, fault, at_hop, backlog)

    def _probabilities(self) -> np.ndarray | None:
        parts, self._undecoded = self._undecoded, []
        return None if self._decode is None else self._decode(np.hstack(parts)[self.picks])
