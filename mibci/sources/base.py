"""The interface of every source of a live signal (`Amplifier`), and what all real devices share (`Hardware`)."""

import threading
import time
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mibci.core.errors import MibciError
from mibci.io.timeline import PATIENCE_SECONDS, Batch, Counter, Timeline
from mibci.sources.arrivals import Arrivals
from mibci.sources.view import View

POLL_SECONDS = 0.05  # the longest that `pull` waits
_SILENCE_SECONDS = 2.0  # without a sample, after which the signal counts as lost
_LOSS_MEMORY_SECONDS = 10.0  # the time constant of the running share of lost samples
_PATIENCE_CHUNKS = 3  # the timeline waits this many of the sender's chunks longer for late samples
_RATE_WINDOW_SECONDS = 5.0  # the span over which the actual rate is measured
_RATE_WINDOWS_TO_WARN = 3  # no warning about the rate comes before this many spans have passed
_DOUBLED_RATE = 1.9  # times the stated rate, above which the user is warned
_MILLISECOND_STAMPS = 1e11  # Unix time is below this in seconds, and above it in milliseconds


class Channel(NamedTuple):
    """One channel of a source.

    kind: an MNE channel type.
    in_volts: False for a channel that keeps the source's own numbers, such as a counter or a trigger.
    """

    name: str
    kind: str
    in_volts: bool = True


class SignalLost(MibciError):
    """The signal did not come back within `source.wait` seconds."""


class Amplifier:
    """A source of a live signal, real or simulated. Its reader calls `pull` again and again."""

    sfreq: float  # in Hz
    channels: list[Channel]
    description: str  # goes into the recording's sidecars, so it holds no serial number
    lost = False  # whether the signal is missing just now
    lag = 0.0  # the newest sample's age in seconds
    loss = 0.0  # the share of lost samples in about the last ten seconds
    pending_warnings: Sequence[str] = ()  # that the user has not been shown yet
    _all_warnings: Sequence[str] = ()

    # For a source that is not a live person.
    simulated = False
    notice = "Simulated data, from no real person."  # is written into its files
    label: str | None = None  # is shown on its pages in place of `task.texts.simulated`
    recordings: Sequence[str] = ()  # the files that the current run plays from, if it is made of recordings
    imagines: Sequence[str] = ()  # the classes that it can be asked for

    def pull(self) -> np.ndarray:
        """Return all new samples as (channels, samples), which may be none. Lost samples are there, as NaN."""
        raise NotImplementedError

    def warn_once(self, text: str) -> None:
        """Queue a warning for the user, unless the same warning has been given before."""
        if text not in self._all_warnings:
            self._all_warnings = [*self._all_warnings, text]
            self.pending_warnings = [*self.pending_warnings, text]

    def take_warnings(self) -> list[str]:
        """Return the queued warnings, and empty the queue."""
        warnings = list(self.pending_warnings)
        self.pending_warnings = ()
        return warnings

    def age(self, arrived: float) -> float:
        """Return the seconds since a sample `arrived`, which is a time of `time.perf_counter`.

        A simulation waits for its reader, so its samples never grow old.
        """
        return 0.0

    def start_block(self, number: int, online: bool) -> None:
        """Tell a simulated participant that the run with this number starts, and whether it is an online one."""

    def see(self, view: View) -> None:
        """Show a simulated participant what is now on the screen."""

    def close(self) -> None:
        """Release the device."""


class Hardware(Amplifier):
    """A real device, whose samples can be late, lost or repeated, and whose connection can break.

    A subclass returns what has arrived (`read`) and connects again (`reopen`). The timeline places the samples.

    wait: the seconds for which a lost signal is waited for.
    counter: how the device numbers its packets, if it does.
    """

    reopen_after = _SILENCE_SECONDS  # seconds of silence after which `reopen` is called

    def __init__(self, sfreq: float, channels: list[Channel], wait: float, counter: Counter | None = None) -> None:
        self.sfreq = sfreq
        self.channels = channels
        self.wait = wait
        self.timeline = Timeline(sfreq, counter)
        self.arrivals = Arrivals()
        self.closed = False
        self._last_arrival = self.now()
        self._reopened = False
        self._reopening: threading.Thread | None = None
        self._reopen_error: MibciError | None = None
        self._received: deque[tuple[float, int]] = deque()  # a stamp, and the samples that had arrived by then

    def now(self) -> float:
        """Return the time in seconds, on the clock that the source's stamps should be on."""
        return time.perf_counter()

    def read(self) -> Batch | None:
        """Return all that has arrived, scaled to volts, or None. Wait at most POLL_SECONDS."""
        raise NotImplementedError

    def reopen(self) -> None:
        """Try once to connect again, and call `note_reopened` on success.

        This runs in a thread of its own, so it may take seconds.
        """
        raise NotImplementedError

    def note_reopened(self) -> None:
        """Record that the next samples come from a new connection, whose counter and clock may have restarted."""
        self._reopened = True

    @property
    def silence(self) -> float:
        """Return the seconds since the next chunk was due."""
        return self.now() - self._last_arrival - self.arrivals.chunk_seconds

    def pull(self) -> np.ndarray:
        """Return the samples (channels, n) that the timeline has placed since the last call."""
        if self._reopen_error is not None:
            raise self._reopen_error
        batch = self.read()
        samples = self._handle_silence() if batch is None else self._place(batch)
        if n_samples := samples.shape[1]:
            decay = np.exp(-n_samples / self.sfreq / _LOSS_MEMORY_SECONDS)
            lost_share = np.isnan(samples).all(0).mean()
            self.loss = float(decay * self.loss + (1 - decay) * lost_share)
        return samples

    def age(self, arrived: float) -> float:
        """Return the seconds since a sample `arrived`."""
        return time.perf_counter() - arrived

    def _place(self, batch: Batch) -> np.ndarray:
        """Give a batch to the timeline, and return the samples (channels, n) whose places are now certain."""
        timeline = self.timeline
        now = self.now()
        waited = now - self._last_arrival
        earlier_shift = timeline.shift
        pieces = []
        if self._reopened:
            self._reopened = False
            pieces.append(self._flush())
            batch_seconds = (len(batch.stamps) - 1) / self.sfreq
            timeline.restart(float(batch.stamps[0]), max(0.0, waited - batch_seconds))
        patience = PATIENCE_SECONDS + _PATIENCE_CHUNKS * self.arrivals.chunk_seconds
        pieces.append(timeline.add(batch, waited, patience))
        if timeline.shift != earlier_shift:  # the source's clock has jumped, so what was known of it is void
            self.arrivals = Arrivals()
            self._received.clear()
        newest_stamp = float(batch.stamps[-1])
        self.arrivals.add(newest_stamp, now)
        self._last_arrival = now
        self.lost = False
        if timeline.count:
            self.lag = max(0.0, self.arrivals.age(timeline.stamp_of(timeline.count - 1), now))
        self._check_rate(newest_stamp)
        return np.hstack(pieces)

    def _flush(self) -> np.ndarray:
        """Return the samples (channels, n) that the timeline still holds back."""
        return self.timeline.flush().reshape(len(self.channels), -1)

    def _handle_silence(self) -> np.ndarray:
        """Reconnect, or give up, if nothing has arrived for long. Return the held-back samples once the signal is lost.

        Silence adds no NaN samples: only the samples after it can tell whether any were lost.
        """
        if self.silence > _SILENCE_SECONDS + self.wait:
            raise SignalLost(f"The signal was lost, and did not come back within {self.wait:g} s (source.wait).")
        already_reopening = self._reopening is not None and self._reopening.is_alive()
        if self.silence > self.reopen_after and not already_reopening:
            self._reopening = threading.Thread(target=self._try_reopening, daemon=True)
            self._reopening.start()
        if self.silence < _SILENCE_SECONDS or self.lost:
            return np.empty((len(self.channels), 0))
        self.lost = True
        return self._flush()

    def _try_reopening(self) -> None:
        """Call `reopen`, and keep its error for the next `pull` to raise in the reader's thread."""
        try:
            self.reopen()
        except MibciError as error:
            self._reopen_error = error

    def _check_rate(self, newest_stamp: float) -> None:
        """Warn if the source repeats samples, or sends about twice as many as its stated rate."""
        timeline = self.timeline
        if timeline.n_repeated > self.sfreq / 10:
            self.warn_once("The source sends samples twice. Each counts once.")
        n_received = timeline.count - timeline.n_lost
        self._received.append((newest_stamp, n_received))
        oldest_stamp, n_received_then = self._received[0]
        seconds = newest_stamp - oldest_stamp
        if seconds > _RATE_WINDOW_SECONDS:
            self._received.popleft()
            rate = (n_received - n_received_then) / seconds
            settled = timeline.count > _RATE_WINDOWS_TO_WARN * _RATE_WINDOW_SECONDS * rate
            if rate > _DOUBLED_RATE * self.sfreq and settled:
                self.warn_once(
                    f"The source gives about twice the {self.sfreq:g} samples a second that it states, or more. "
                    "Either it sends each sample twice or its stated rate is wrong. In both cases, all times and "
                    "frequencies are wrong too."
                )


def in_seconds(stamps: np.ndarray) -> np.ndarray:
    """Return time stamps in seconds. Some devices stamp in milliseconds of Unix time."""
    return stamps / 1000 if stamps[-1] > _MILLISECOND_STAMPS else stamps


def channel_names(stated: Sequence[str], given: Sequence[object] | None, what: str) -> list[str]:
    """Return the names `given` by `source.ch_names`, or else those that the source has `stated`, with tidy spaces.

    what: what the names are of, for the message if their numbers differ.
    """
    if given is not None and len(given) != len(stated):
        raise MibciError(f"source.ch_names has {len(given)} names, but there are {len(stated)} {what}.")
    names = stated if given is None else given
    return [" ".join(str(name).split()) for name in names]
