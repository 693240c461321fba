"""The part of the live path that every caller shares: samples go through the guard and the decoder, a hop at a time.

The offline score, `mibci run`, `mibci predict` and a session all drive a `Chain`, and push its readings into a rule. It
counts samples and reads no clock, so its steps are the same however the signal is divided into chunks.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from mibci.decoding.guard import FILLING, Expected, Fault, Guard, describe_fault
from mibci.decoding.records import DecoderMetadata
from mibci.decoding.rules import NONE, Reading

Read = Callable[[np.ndarray], Reading]


def ask_guard(guard: Any, channels: Sequence[str]) -> str | None:
    """Return why a guard, or a decoder that has one inside, withholds commands just now. None if it does not."""
    code = guard.fault()
    return describe_fault(code, guard.faulty_channels() if code else [], channels)


class GuardAlone:
    """Reads a signal that nothing decodes. Its readings have only `withheld`."""

    def __init__(self, expected: Expected) -> None:
        self.guard = Guard(expected)
        self._channels = expected.channels

    def read(self, samples: np.ndarray) -> Reading:
        """Take the next samples (channels, n) in volts, and return the guard's verdict."""
        self.guard.take(torch.from_numpy(samples))
        return Reading(np.empty(0), withheld=ask_guard(self.guard, self._channels))


class GuardedDecoder:
    """Reads one run through a decoder of any release. One from before guards were exported gets a guard beside it."""

    def __init__(self, decoder: Any, metadata: DecoderMetadata) -> None:
        self._decoder = decoder
        self._metadata = metadata
        self._outer_guard = None if "faults" in metadata else GuardAlone(Expected.of(metadata))

    def blamed_channels(self) -> list[str]:
        """Return the names of the channels that the guard blames just now. A fault of the whole cap has none."""
        guard = self._decoder if self._outer_guard is None else self._outer_guard.guard
        if guard.fault() not in (Fault.FLAT, Fault.NOISE):
            return []
        return [self._metadata["channels"][index] for index in guard.faulty_channels()]

    def read(self, samples: np.ndarray) -> Reading:
        """Take the next samples (channels, n) in volts, and return the decoder's output with the guard's verdict."""
        decoder = self._decoder
        probabilities = decoder(torch.from_numpy(samples)).numpy()
        if self._outer_guard is None:
            withheld = ask_guard(decoder, self._metadata["channels"])
        else:
            withheld = self._outer_guard.read(samples).withheld
        if not np.isfinite(probabilities).all():
            withheld = withheld or "NaN in the output"
        if "control" not in self._metadata:
            return Reading(probabilities, withheld=withheld)
        commands = decoder.commands()
        return Reading(probabilities, commands[-1] if commands else NONE, decoder.evidence(), withheld)


class Step(NamedTuple):
    """What the chain found at one of its stops.

    sample: the number of samples received so far.
    at_hop: False for an extra stop between two hops, such as the end of a cued window.
    backlog: how many later samples of the same chunk are still waiting.
    """

    sample: int
    reading: Reading
    at_hop: bool
    backlog: int

    @property
    def fault(self) -> str | None:
        """What is wrong with the signal here, or None. A window that is still filling is no fault."""
        return None if self.reading.withheld == FILLING else self.reading.withheld


class Chain:
    """Cuts incoming chunks at each hop, and has the signal read up to there.

    read: takes the next samples (picks, n) in volts.
    picks: the indices of the channels that are read.
    hop: the samples between two decisions, which need not be a whole number. With None, the chain stops only where it
        is asked to.
    keep: is given each part of the signal first, as a recorder needs. The chain goes on with what it returns, which
        is the part as it will be read back from the recording.
    """

    def __init__(
        self, read: Read, picks: Sequence[int], hop: float | None, keep: Callable[[np.ndarray], np.ndarray] = np.asarray
    ) -> None:
        self.read = read
        self.picks = list(picks)
        self.received = 0
        self._hop = hop
        self._keep = keep
        self._next_hop = 1  # the number of the hop that is due next
        self._command = NONE  # a self-paced decoder's command since the last hop, which waits for the next
        self._unread: list[np.ndarray] = []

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
            self._unread.append(self._keep(chunk[:, :n_samples]))
            self.received += n_samples
            chunk = chunk[:, n_samples:]
            if self.received == due:
                yield self._step(at_hop=due == hop_due, backlog=chunk.shape[1])
            elif self._hop is None:
                self._read_pending()  # so that a long file is not held in memory until its next stop

    def _step(self, at_hop: bool, backlog: int) -> Step:
        """Read the queued samples."""
        reading = self._read_pending()
        if at_hop:
            self._next_hop += 1
            self._command = NONE
        return Step(self.received, reading, at_hop, backlog)

    def _read_pending(self) -> Reading:
        """Return the reading of the queued samples, with the latest command since the last hop."""
        samples = np.hstack(self._unread)[self.picks]
        self._unread = []
        reading = self.read(samples)
        if reading.command != NONE:
            self._command = reading.command
        return reading._replace(command=self._command)
