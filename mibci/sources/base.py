"""What every source of a live signal offers, and what those that are hardware share."""

import threading
import time
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mibci.core.errors import MibciError
from mibci.io.timeline import PATIENCE_SECONDS, Batch, Counter, Timeline
from mibci.sources.arrivals import Arrivals

POLL_SECONDS = 0.05  # the longest that `pull` waits
_SILENCE_SECONDS = 2.0  # without a sample, after which the signal counts as lost
_LOSS_MEMORY_SECONDS = 10.0
_PACE_SECONDS = 5.0


class Channel(NamedTuple):
    """kind: an MNE channel type. A channel that is not `in_volts` keeps the source's own numbers."""

    name: str
    kind: str
    in_volts: bool = True


class SignalLost(MibciError):
    """It has stayed away for longer than the user would wait."""


class Amplifier:
    """description: for the sidecars, so without a serial number. lag: the newest sample's age in seconds.

    loss: the share of the last ten seconds' samples that were lost. news: what the user has not been told yet.
    """

    sfreq: float
    channels: list[Channel]
    description: str
    simulated = lost = False
    lag = loss = 0.0
    news: Sequence[str] = ()
    _told: Sequence[str] = ()
    notice = "Simulated data, from no real person."  # for the files of a simulated participant, and `label` its pages
    label: str | None = None
    imagines: Sequence[str] = ()  # the classes that a simulated participant can be asked for

    def pull(self) -> np.ndarray:
        """(channels, samples): all that has arrived, which may be nothing. Lost samples are there, as NaN."""
        raise NotImplementedError

    def tell_once(self, text: str) -> None:
        if text not in self._told:
            self._told = [*self._told, text]
            self.news = [*self.news, text]

    def take_news(self) -> list[str]:
        news, self.news = list(self.news), ()
        return news

    def age(self, arrived: float) -> float:
        """Seconds by which a sample that `arrived` then, on `time.perf_counter`, is out of date. A simulation waits."""
        return 0.0

    def start_block(self, number: int, online: bool) -> None:
        """For a simulated participant, as is `see`."""

    def see(self, view: Mapping[str, Any]) -> None:
        pass

    def close(self) -> None:
        pass


class Hardware(Amplifier):
    """A subclass says what arrived (`read`) and opens its source again (`reopen`). The timeline does the rest.

    wait: the seconds for which a lost signal is waited for.
    """

    reopen_after = _SILENCE_SECONDS

    def __init__(self, sfreq: float, channels: list[Channel], wait: float, counter: Counter | None = None) -> None:
        self.sfreq = sfreq
        self.channels = channels
        self.wait = wait
        self.timeline = Timeline(sfreq, counter)
        self.arrivals = Arrivals()
        self.closed = False
        self._heard = self.now()
        self._reopened = False
        self._reopening: threading.Thread | None = None
        self._refusal: MibciError | None = None
        self._paces: deque[tuple[float, int]] = deque()  # a stamp, and the samples that had arrived by then

    def now(self) -> float:
        """On the clock that the source's stamps should be on."""
        return time.perf_counter()

    def read(self) -> Batch | None:
        """All that has arrived, with every channel in volts. Waits at most POLL_SECONDS."""
        raise NotImplementedError

    def reopen(self) -> None:
        """One attempt, which may take seconds and runs in a thread of its own. Calls `note_reopened` on success."""
        raise NotImplementedError

    def note_reopened(self) -> None:
        self._reopened = True

    @property
    def silence(self) -> float:
        """Seconds since the next chunk was due."""
        return self.now() - self._heard - self.arrivals.chunk_seconds

    def pull(self) -> np.ndarray:
        if self._refusal is not None:
            raise self._refusal
        samples = self._wait() if (batch := self.read()) is None else self._place(batch)
        if n := samples.shape[1]:
            kept = np.exp(-n / self.sfreq / _LOSS_MEMORY_SECONDS)
            self.loss = float(kept * self.loss + (1 - kept) * np.isnan(samples).all(0).mean())
        return samples

    def age(self, arrived: float) -> float:
        return time.perf_counter() - arrived

    def _place(self, batch: Batch) -> np.ndarray:
        now, timeline = self.now(), self.timeline
        waited, shift, pieces = now - self._heard, timeline.shift, []
        if self._reopened:
            self._reopened = False
            pieces.append(self._flush())
            timeline.restart(float(batch.stamps[0]), max(0.0, waited - (len(batch.stamps) - 1) / self.sfreq))
        pieces.append(timeline.add(batch, waited, PATIENCE_SECONDS + 3 * self.arrivals.chunk_seconds))
        if timeline.shift != shift:
            self.arrivals = Arrivals()
            self._paces.clear()
        self.arrivals.add(float(batch.stamps[-1]), now)
        self._heard = now
        self.lost = False
        if timeline.count:
            self.lag = max(0.0, self.arrivals.age(timeline.stamp_of(timeline.count - 1), now))
        self._check_pace(float(batch.stamps[-1]))
        return np.hstack(pieces)

    def _flush(self) -> np.ndarray:
        return self.timeline.flush().reshape(len(self.channels), -1)

    def _wait(self) -> np.ndarray:
        """Silence adds nothing to the count: only the samples after it can tell whether any were lost."""
        if self.silence > _SILENCE_SECONDS + self.wait:
            raise SignalLost(f"The signal was lost, and did not come back within {self.wait:g} s (source.wait).")
        if self.silence > self.reopen_after and not (self._reopening and self._reopening.is_alive()):
            self._reopening = threading.Thread(target=self._try_reopening, daemon=True)
            self._reopening.start()
        if self.silence < _SILENCE_SECONDS or self.lost:
            return np.empty((len(self.channels), 0))
        self.lost = True
        return self._flush()

    def _try_reopening(self) -> None:
        try:
            self.reopen()
        except MibciError as error:
            self._refusal = error

    def _check_pace(self, stamp: float) -> None:
        timeline = self.timeline
        if timeline.n_repeated > self.sfreq / 10:
            self.tell_once("The source sends samples twice. Each counts once.")
        self._paces.append((stamp, timeline.count - timeline.n_lost))
        if (seconds := stamp - self._paces[0][0]) > _PACE_SECONDS:
            rate = (self._paces[-1][1] - self._paces.popleft()[1]) / seconds
            if rate > 1.9 * self.sfreq and timeline.count > 3 * _PACE_SECONDS * rate:
                self.tell_once(
                    f"The source gives about twice the {self.sfreq:g} samples a second that it states, or more. "
                    "They come twice or its rate is wrong, and then all times and frequencies are wrong too."
                )


def in_seconds(stamps: np.ndarray) -> np.ndarray:
    """Some devices stamp in milliseconds of Unix time."""
    return stamps / 1000 if stamps[-1] > 1e11 else stamps


def renamed(own: Sequence[str], given: Sequence[object] | None, what: str) -> list[str]:
    """`source.ch_names`, if it is set."""
    if given is not None and len(given) != len(own):
        raise MibciError(f"source.ch_names has {len(given)} names, but there are {len(own)} {what}.")
    return [" ".join(str(name).split()) for name in (own if given is None else given)]
