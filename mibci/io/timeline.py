"""Giving each sample its place in time, for files and live sources alike.

A counter shows small losses exactly. The stamps show the others: jitter and stalls only ever delay a stamp, so the
smallest lag of the stamps behind the sample count stays level unless samples were lost.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

_LATE_SECONDS = 0.08  # later samples wait until it is plain whether any before them were lost
_CREEP_SECONDS = 0.03  # a smaller lag is a loss too, once it has lasted for _MEMORY_SECONDS
_MEMORY_SECONDS = 2.0
_MEMORY_BATCHES = 6
_LOW_SECONDS = 5
_DOUBT_SECONDS = 0.1  # by which a loss that only the stamps showed may have been overrated
_DRIFT, _DRIFT_WITH_COUNTER = 1e-4, 5e-3  # by which a device's clock may be slow without that counting as a loss
_RESTART_SECONDS = 1.0  # stamps that go back by more than this come from a clock that was set
_LEAP_SECONDS = 5.0  # and so do stamps that advance this much more than the time that has passed
PATIENCE_SECONDS = 0.4


class Counter(NamedTuple):
    """How a device numbers its packets.

    cycle: the value after which it starts again. step: from one packet to the next. packet: the samples in each.
    """

    cycle: int
    step: int = 1
    packet: int = 1

    @property
    def cycle_samples(self) -> int:
        return round(self.cycle / self.step) * self.packet


class Batch(NamedTuple):
    """What a source says has arrived. samples: (channels, n). stamps: (n,) in seconds. counts: (n,), or None.

    prints: (n,), from `fingerprints`, by which a sample that comes twice is known; None to keep every sample.
    """

    samples: np.ndarray
    stamps: np.ndarray
    counts: np.ndarray | None = None
    prints: np.ndarray | None = None


def fingerprints(samples: np.ndarray) -> np.ndarray:
    """(channels, n) -> (n,), equal for samples that are equal to the last bit."""
    bits = np.ascontiguousarray(samples, dtype=np.float64).view(np.uint64)
    factors = (2 * np.arange(len(bits), dtype=np.uint64) + 1) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (bits ^ (bits >> np.uint64(31))) * factors[:, None]
    prints: np.ndarray = ((mixed ^ (mixed >> np.uint64(29))) * factors[:, None]).sum(0)
    return prints


class _Repeats:
    """Finds the samples that came before with the same values and the same count, or without a counter, stamp."""

    def __init__(self, reach: int) -> None:
        self._reach = reach
        self._keys = np.empty(0, np.uint64)
        self._prints = np.arange(2, dtype=np.uint64)

    def among(self, prints: np.ndarray, tags: np.ndarray) -> np.ndarray:
        keys = np.r_[self._keys, prints + np.uint64(3) * fingerprints(tags[None])]
        order = np.argsort(keys, kind="stable")
        again = np.zeros(len(keys), dtype=bool)
        again[order[1:]] = (keys[order[1:]] == keys[order[:-1]]) & (np.diff(order) <= self._reach)
        recent = np.r_[self._prints, prints]
        flat = (recent[2:] == recent[1:-1]) & (recent[2:] == recent[:-2])  # a dead input repeats its value by itself
        self._keys = keys[-self._reach :]
        self._prints = recent[-2:]
        return again[-len(prints) :] & ~flat


class Timeline:
    """Takes samples as they arrive, and returns them in their places, with NaN for those that were lost.

    count: the places so far. n_lost, n_repeated: in samples. shift: added to the stamps, once their clock was set.
    longest: the seconds of NaN that one loss gives at most. jitter: of the stamps in seconds, if it is known.
    """

    def __init__(
        self, sfreq: float, counter: Counter | None = None, longest: float = 600.0, jitter: float = 0.0
    ) -> None:
        self.sfreq = sfreq
        self.counter = counter
        self.longest = round(longest * sfreq)
        self.count = self.n_lost = self.n_repeated = 0
        self.shift = 0.0
        self._creep = max(_CREEP_SECONDS, jitter)
        self._repeats = _Repeats(max(2, round(min(sfreq, counter.cycle_samples / 2 if counter else sfreq))))
        self._samples = np.empty((0, 0))  # these three wait for their places
        self._stamps = self._counts = np.empty(0)
        self._last_stamp: float | None = None
        self._last_count = math.nan
        self._in_packet = 0  # the samples placed since the counter last changed
        self._level = math.inf  # the lag of a sample that is on time
        self._doubt = 0.0
        self._lows: deque[tuple[int, float]] = deque(maxlen=_LOW_SECONDS)  # each recent second, and its smallest lag
        self._lags: deque[tuple[int, float]] = deque()  # each recent batch's end, and its smallest lag

    def add(self, batch: Batch, waited: float = math.inf, patience: float = PATIENCE_SECONDS) -> np.ndarray:
        """Returns the samples (channels, n) whose places are now certain.

        waited: the seconds since the last batch. patience: how much late signal shows whether it is catching up.
        """
        samples, stamps = batch.samples, batch.stamps
        counts = np.zeros(len(stamps)) if batch.counts is None else batch.counts
        if batch.prints is not None:
            fresh = ~self._repeats.among(batch.prints, stamps if batch.counts is None else counts)
            self.n_repeated += int((~fresh).sum())
            samples, stamps, counts = samples[:, fresh], stamps[fresh], counts[fresh]
        self._samples = np.hstack([self._samples, samples]) if self._samples.size else samples
        self._stamps = np.r_[self._stamps, self._on_one_clock(stamps, waited)]
        self._counts = np.r_[self._counts, counts]
        return self._place(max(4, round(patience * self.sfreq)))

    def flush(self) -> np.ndarray:
        """The samples that still wait, for when no more are coming."""
        placed = self._place(max(4, len(self._stamps)))
        return np.hstack([placed, self._release(np.zeros(len(self._stamps), dtype=int))])

    def restart(self, first_stamp: float, silence: float) -> None:
        """The source was opened again, so its counter and its clock may have too. Call `flush` before."""
        self._last_count = math.nan
        if self._last_stamp is not None:
            gap = first_stamp + self.shift - self._last_stamp
            self.shift += silence - gap if abs(gap - silence) > _RESTART_SECONDS else 0.0

    def sample_at(self, stamp: float) -> int:
        return round((stamp - self.stamp_of(0)) * self.sfreq)

    def stamp_of(self, sample: int) -> float:
        """Without the jitter."""
        return min(lag for _, lag in self._lags) + sample / self.sfreq - self.shift

    def _on_one_clock(self, stamps: np.ndarray, waited: float) -> np.ndarray:
        if not len(stamps):
            return stamps
        stamps = stamps + self.shift
        steps = np.diff(stamps, prepend=stamps[0] if self._last_stamp is None else self._last_stamp)
        likely = np.full(len(steps), 1 / self.sfreq)
        likely[0] += max(0.0, waited - len(steps) / self.sfreq) if math.isfinite(waited) else 0.0
        was_set = (steps < -_RESTART_SECONDS) | (steps > waited + _LEAP_SECONDS)
        corrections = np.cumsum(np.where(was_set, likely - steps, 0.0))
        self.shift += float(corrections[-1])
        self._last_stamp = float(stamps[-1] + corrections[-1])
        return np.asarray(stamps + corrections)

    def _place(self, patience: int) -> np.ndarray:
        pieces = [self._samples[:, :0]]
        while len(self._stamps):
            missing, ends = self._read_counter()
            if not len(ends):
                break
            lags = self._lags_at(ends, missing)
            on_time = np.flatnonzero(lags <= self._level + _LATE_SECONDS)
            if len(on_time):
                pieces.append(self._release(missing[: ends[on_time[-1]] + 1]))
                self._note_lag(float(lags.min()), pieces[-1].shape[1])
                pieces.append(self._gap(self._crept()))
            elif lost := self._lasting_loss(lags, patience):
                pieces.append(self._gap(lost))
            else:
                break
        return np.hstack(pieces)

    def _lags_at(self, ends: np.ndarray, missing: np.ndarray) -> np.ndarray:
        """Only a packet's last stamp counts, since some drivers spread the others over any gap before it."""
        places = self.count + ends + np.cumsum(missing)[ends]
        return np.asarray(self._stamps[ends] - places / self.sfreq)

    def _read_counter(self) -> tuple[np.ndarray, np.ndarray]:
        """The samples missing before each that waits, and the indices of those that end a packet."""
        n, counter = len(self._stamps), self.counter
        missing = np.zeros(n, dtype=int)
        if counter is None:
            return missing, np.arange(n)
        steps = np.round(np.diff(self._counts, prepend=self._last_count) % counter.cycle / counter.step)
        starts = np.flatnonzero(steps != 0)  # of packets. An unknown count starts one, and claims no loss
        sizes = np.diff(starts, prepend=-self._in_packet)
        if math.isnan(self._last_count):  # the first packet may have been joined half way
            sizes[1:2] = sizes[1:2].clip(counter.packet)
        # By what came since the last change, so a count that a lost half-packet repeats claims no loss either.
        missing[starts] = np.nan_to_num(steps[starts] * counter.packet - sizes).clip(0)
        begun = np.r_[-self._in_packet, starts][np.searchsorted(starts, np.arange(n), "right")]
        is_end = np.arange(n) - begun + 1 >= counter.packet
        is_end[starts[starts > 0] - 1] = True
        ends = np.flatnonzero(is_end)
        self._refuse_impossible(missing, ends)
        return missing, ends

    def _refuse_impossible(self, missing: np.ndarray, ends: np.ndarray) -> None:
        """No sample arrives before it is taken, so a counter that restarts or is garbled claims more than can be."""
        assert self.counter is not None
        slack = min(_DOUBT_SECONDS, self.counter.cycle_samples / self.sfreq / 4)
        lags, refused = self._lags_at(ends, missing), 0.0
        for at in np.flatnonzero(missing[: ends[-1] + 1] > slack * self.sfreq) if len(ends) else ():
            packet = np.searchsorted(ends, at)
            level = min(self._level, lags[max(0, packet - 64) : packet].min(initial=math.inf) + refused)
            if lags[packet] + refused < level - slack:
                refused += missing[at] / self.sfreq
                missing[at] = 0

    def _lasting_loss(self, lags: np.ndarray, patience: int) -> int:
        """For packets that are all late: the samples lost before them, or 0 while they may yet catch up."""
        lost = round((float(lags.min()) - self._level) * self.sfreq)
        packet, exact = 1, False
        if self.counter is not None:
            cycle, packet = self.counter.cycle_samples, self.counter.packet
            whole = round(lost / cycle) * cycle
            exact = whole > 0 and abs(lost - whole) <= _LATE_SECONDS * self.sfreq
            lost = whole if exact else lost
            patience *= 1 if exact or math.isnan(self._last_count) else 4  # the counter speaks against it
        half = max(2, patience // 2 // packet)
        if len(lags) < 2 * half:
            return 0
        gained = lags[-2 * half : -half].min() - lags[-half:].min()
        return 0 if gained > 0.05 * half * packet / self.sfreq else lost

    def _crept(self) -> int:
        """The samples that losses too small to make any late have added up to."""
        if len(self._lags) < _MEMORY_BATCHES or self.count - self._lags[0][0] < _MEMORY_SECONDS * self.sfreq:
            return 0
        behind = min(lag for _, lag in self._lags) - self._level
        if behind < self._creep or self.counter is not None:
            return 0
        lost = round(behind * self.sfreq)
        self._lags = deque((end, lag - lost / self.sfreq) for end, lag in self._lags)
        return lost

    def _note_lag(self, lag: float, n_places: int) -> None:
        drift = _DRIFT if self.counter is None else _DRIFT_WITH_COUNTER
        if not math.isfinite(self._level):
            self._level = lag
        elif lag > self._level:
            self._level = min(lag, self._level + drift * n_places / self.sfreq)
        # A sender that dates a burst back stamps it too early, so the level falls only once the lag has stayed low.
        second = int(self.count / self.sfreq)
        if not self._lows or self._lows[-1][0] != second:
            if self._lows:
                self._level = min(self._level, max(low for _, low in self._lows) + self._doubt)
            self._lows.append((second, lag))
        else:
            self._lows[-1] = second, min(lag, self._lows[-1][1])
        self._lags.append((self.count, lag))
        while len(self._lags) > _MEMORY_BATCHES and self._lags[1][0] < self.count - _MEMORY_SECONDS * self.sfreq:
            self._lags.popleft()

    def _gap(self, lost: int) -> np.ndarray:
        """NaN for a loss that the stamps show."""
        given = min(lost, self.longest)
        self._level += (lost - given) / self.sfreq
        if lost > given:
            self._lags = deque([(self.count, self._level)])
        self._doubt = min(_DOUBT_SECONDS, self._doubt + lost / self.sfreq)
        self.count += given
        self.n_lost += given
        return np.full((len(self._samples), given), np.nan)

    def _release(self, missing: np.ndarray) -> np.ndarray:
        """The first of the waiting samples, each after so many NaN."""
        n, missing = len(missing), missing.clip(max=self.longest)
        placed = np.full((len(self._samples), n + missing.sum()), np.nan)
        placed[:, np.cumsum(missing + 1) - 1] = self._samples[:, :n]
        if n and self.counter is not None:
            changes = np.flatnonzero(np.diff(self._counts[:n], prepend=self._last_count) % self.counter.cycle != 0)
            self._in_packet = n - int(changes[-1]) if len(changes) else self._in_packet + n
            if math.isnan(self._last_count) and len(changes) == 1:
                self._in_packet = max(self._in_packet, self.counter.packet)
            self._last_count = float(self._counts[n - 1])
        self._samples, self._stamps, self._counts = self._samples[:, n:], self._stamps[n:], self._counts[n:]
        self.count += placed.shape[1]
        self.n_lost += int(missing.sum())
        return placed
