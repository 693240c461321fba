"""The part of the live path that every caller shares: samples go through the guard and the decoder, a hop at a time.

`mibci run`, `mibci predict` and a session all drive a `Chain`. It counts samples and reads no clock, so its steps are
the same however the signal is divided into chunks.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mibci.decoding.exported import Reading
from mibci.decoding.rules import NONE
from mibci.live.guard import Guard

Decode = Callable[[np.ndarray], Reading]


class Step(NamedTuple):
    """What the chain found at one of its stops.

    sample: the number of samples received so far.
    reading: the decoder's output, or None if the chain has no decoder.
    fault: why the signal cannot be trusted here, or None if it can.
    at_hop: False for an extra stop between two hops, such as the end of a cued window.
    backlog: how many later samples of the same chunk are still waiting.
    """

    sample: int
    reading: Reading | None
    fault: str | None
    at_hop: bool
    backlog: int


class Chain:
    """Cuts incoming chunks at each hop, and has the guard judge and the decoder decode the signal up to there.

    decode: takes the next samples (picks, n) in volts. None for a chain that only judges.
    picks: the indices of the channels that are judged and decoded.
    hop: the samples between two decisions, which need not be a whole number. With None, the chain stops only where it
        is asked to, and the guard is not used.
    keep: is given each part of the signal first, as a recorder needs. The chain goes on with what it returns, which
        is the part as it will be read back from the recording.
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
        self._next_hop = 1  # the number of the hop that is due next
        self._fault: str | None = None  # the guard's verdict at the last hop
        self._command = NONE  # a self-paced decoder's command since the last hop, which waits for the next
        self._unjudged: list[np.ndarray] = []
        self._undecoded: list[np.ndarray] = []

    def feed(self, chunk: np.ndarray, stop: Callable[[], int | None] = lambda: None) -> Iterator[Step]:
        """Take the next samples, and yield a step at each hop and at each extra stop within them.

        chunk: (all channels, samples) in volts.
        stop: returns the sample count of the next extra stop, or None. It is asked again after each step.
        """
        while chunk.shape[1]:
            hop_due = np.inf if self._hop is None else round(self._next_hop * self._hop)
            due = hop_due
            if (extra_stop := stop()) is not None:
                due = min(hop_due, max(extra_stop, self.received))  # a stop that is overdue happens now
            n_samples = int(min(due - self.received, chunk.shape[1]))
            self._take(chunk[:, :n_samples])
            chunk = chunk[:, n_samples:]
            if self.received == due:
                yield self._step(at_hop=due == hop_due, backlog=chunk.shape[1])
            elif self._hop is None:
                self._decode_pending()  # so that a long file is not held in memory until its next stop

    def _take(self, samples: np.ndarray) -> None:
        """Count the samples, and queue them for the guard and the decoder."""
        kept = self._keep(samples)
        self.received += samples.shape[1]
        self._undecoded.append(kept)
        if self._hop is not None:
            self._unjudged.append(kept)

    def _step(self, at_hop: bool, backlog: int) -> Step:
        """Decode the queued samples, and at a hop also judge them."""
        if at_hop:
            self._next_hop += 1
            self._fault = self.guard.judge(np.hstack(self._unjudged)[self.picks])
            self._unjudged = []
        reading = self._decode_pending()
        fault = self._fault
        if reading is not None and not np.isfinite(reading.probabilities).all():
            fault = fault or "NaN in the output"
        if at_hop:
            self._command = NONE
        return Step(self.received, reading, fault, at_hop, backlog)

    def _decode_pending(self) -> Reading | None:
        """Give the decoder the queued samples. Returns its output, with the latest command since the last hop."""
        parts = self._undecoded
        self._undecoded = []
        if self._decode is None:
            return None
        reading = self._decode(np.hstack(parts)[self.picks])
        if reading.command != NONE:
            self._command = reading.command
        return reading._replace(command=self._command)
