"""Giving each sample its position in time, for files and live sources alike.

A wireless headset loses some samples, sends others twice, and delivers the rest in late bursts. The timeline returns
an even signal in which sample k was taken at k / sfreq, with NaN in the place of each lost sample. Each batch goes
through four steps:

1. Samples that came before, with the same values and the same count or timestamp, are dropped.
2. If the sender's clock was set, the jump is taken out of the timestamps.
3. The packet counter, if there is one, shows short losses exactly: a step of 3 means that two packets are missing.
4. The timestamps show the other losses. A sample's lag is its timestamp minus `position / sfreq`, and the baseline is
   the lag of a sample that is on time (see `mibci.io.lags`). Samples near the baseline are released at once. Later
   samples are held back, because the cause is not yet known. After a stall, the backlog arrives faster than real time
   and the lag shrinks again, so nothing was lost. After a loss, the lag stays high, and its excess over the baseline
   is the length of the gap.

Without a counter, losses that are too short to make any sample late add up, and are filled in together.
"""

import math
from typing import NamedTuple

import numpy as np

from mibci.io.lags import MAX_OVERESTIMATE_SECONDS, LagTracker

PATIENCE_SECONDS = 0.4  # of late signal, which shows whether the source is catching up
_LATE_SECONDS = 0.08  # a sample whose lag is further above the baseline is held back
_SMALLEST_LOSS_SECONDS = 0.03  # a smaller excess than _LATE_SECONDS is a loss too, from this size on, if it lasts
_CATCH_UP_RATE = 0.05  # a lag that shrinks faster, in seconds per second of signal, is that of a backlog
_PATIENCE_AGAINST_COUNTER = 4  # times the usual patience, for a loss that the counter does not confirm
_RECENT_PACKETS = 64  # whose lags a jump of the counter is checked against
_MAX_DRIFT = 1e-4  # by which a device's clock may be slow without that counting as a loss
_MAX_DRIFT_WITH_COUNTER = 5e-3  # larger, since the counter finds the small losses
_BACKWARD_JUMP_SECONDS = 1.0  # timestamps that go back by more than this come from a clock that was set
_FORWARD_JUMP_SECONDS = 5.0  # and so do timestamps that advance this much more than the time that has passed


class Counter(NamedTuple):
    """The way that a device numbers its packets.

    cycle: the range of the count, after which it starts again, such as 256 for one byte.
    step: the rise of the count from one packet to the next.
    packet: the samples in each packet, which all have the same count.
    """

    cycle: int
    step: int = 1
    packet: int = 1

    @property
    def cycle_samples(self) -> int:
        """The number of samples after which the count repeats."""
        return round(self.cycle / self.step) * self.packet


class Batch(NamedTuple):
    """The samples that have arrived from a source since its last batch.

    samples: (channels, n).
    stamps: (n,), the timestamps in seconds.
    counts: (n,), the packet counter's values, if the source has a counter.
    prints: (n,), from `fingerprints`, to recognise a sample that comes twice. None keeps every sample.
    """

    samples: np.ndarray
    stamps: np.ndarray
    counts: np.ndarray | None = None
    prints: np.ndarray | None = None


def fingerprints(samples: np.ndarray) -> np.ndarray:
    """Hash each sample of (channels, n) to one integer. Samples that are equal to the last bit get equal hashes."""
    bits = np.ascontiguousarray(samples, dtype=np.float64).view(np.uint64)
    # An odd multiplier for each channel, so that the order of the channels matters.
    factors = (2 * np.arange(len(bits), dtype=np.uint64) + 1) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (bits ^ (bits >> np.uint64(31))) * factors[:, None]
    hashes: np.ndarray = ((mixed ^ (mixed >> np.uint64(29))) * factors[:, None]).sum(0)
    return hashes


class _RepeatFinder:
    """A memory of the last `reach` samples, which recognises a sample that is sent again."""

    def __init__(self, reach: int) -> None:
        self._reach = reach
        self._recent_keys = np.empty(0, np.uint64)
        self._last_two_hashes = np.arange(2, dtype=np.uint64)

    def find(self, hashes: np.ndarray, tags: np.ndarray) -> np.ndarray:
        """Return a mask of the new samples whose values and tag both equal those of a recent sample.

        hashes: (n,), from `fingerprints`.
        tags: (n,), each sample's count, or its timestamp if there is no counter.
        """
        keys = np.r_[self._recent_keys, hashes + np.uint64(3) * fingerprints(tags[None])]
        order = np.argsort(keys, kind="stable")  # puts each key right after its previous occurrence
        seen_before = np.zeros(len(keys), dtype=bool)
        seen_before[order[1:]] = (keys[order[1:]] == keys[order[:-1]]) & (np.diff(order) <= self._reach)
        # A dead input repeats its value by itself, so the third equal sample in a row is kept.
        recent = np.r_[self._last_two_hashes, hashes]
        flat = (recent[2:] == recent[1:-1]) & (recent[2:] == recent[:-2])
        self._recent_keys = keys[-self._reach :]
        self._last_two_hashes = recent[-2:]
        return seen_before[-len(hashes) :] & ~flat


class Timeline:
    """A buffer that takes samples as they arrive, and returns them evenly spaced, with NaN for the lost samples.

    longest: the most seconds of NaN that one loss gives.
    jitter: the scatter of the timestamps in seconds, if it is known.

    The attribute `count` is the number of positions returned so far, NaN included. `n_lost` and `n_repeated` count
    samples. `shift` is the seconds that are added to the timestamps since their clock was set.
    """

    def __init__(
        self, sfreq: float, counter: Counter | None = None, longest: float = 600.0, jitter: float = 0.0
    ) -> None:
        self.sfreq = sfreq
        self.counter = counter
        self.count = 0
        self.n_lost = 0
        self.n_repeated = 0
        self.shift = 0.0
        self._longest_gap = round(longest * sfreq)
        self._smallest_loss = max(_SMALLEST_LOSS_SECONDS, jitter)
        reach = min(sfreq, counter.cycle_samples / 2) if counter else sfreq
        self._repeats = _RepeatFinder(max(2, round(reach)))
        self._lags = LagTracker(sfreq, _MAX_DRIFT if counter is None else _MAX_DRIFT_WITH_COUNTER)
        # The samples that are held back until their positions are certain.
        self._samples = np.empty((0, 0))
        self._stamps = np.empty(0)
        self._counts = np.empty(0)
        self._last_stamp: float | None = None  # of the last sample that arrived
        self._last_count = math.nan  # of the last sample that was released
        self._released_of_packet = 0  # the samples released since the count last changed

    def add(self, batch: Batch, waited: float = math.inf, patience: float = PATIENCE_SECONDS) -> np.ndarray:
        """Take a batch, and return the samples (channels, n) whose positions are now certain.

        waited: the seconds since the last batch, by the receiver's clock.
        patience: the seconds of late signal to collect before deciding between a stall and a loss.
        """
        samples = batch.samples
        stamps = batch.stamps
        counts = np.zeros(len(stamps)) if batch.counts is None else batch.counts
        if batch.prints is not None:
            repeated = self._repeats.find(batch.prints, stamps if batch.counts is None else counts)
            self.n_repeated += int(repeated.sum())
            fresh = ~repeated
            samples = samples[:, fresh]
            stamps = stamps[fresh]
            counts = counts[fresh]
        self._samples = np.hstack([self._samples, samples]) if self._samples.size else samples
        self._stamps = np.r_[self._stamps, self._remove_clock_jumps(stamps, waited)]
        self._counts = np.r_[self._counts, counts]
        return self._release_certain(max(4, round(patience * self.sfreq)))

    def flush(self) -> np.ndarray:
        """Return all samples that are still held back, for when no more are coming."""
        certain = self._release_certain(max(4, len(self._stamps)))
        rest = self._release(np.zeros(len(self._stamps), dtype=int))
        return np.hstack([certain, rest])

    def restart(self, first_stamp: float, silence: float) -> None:
        """Prepare for a source that was opened again, whose counter and clock may start anew. Call `flush` first.

        first_stamp: the timestamp of the first new sample.
        silence: the seconds without samples, by the receiver's clock.
        """
        self._last_count = math.nan
        if self._last_stamp is not None:
            gap = first_stamp + self.shift - self._last_stamp
            if abs(gap - silence) > _BACKWARD_JUMP_SECONDS:
                self.shift += silence - gap

    def sample_at(self, stamp: float) -> int:
        """Return the position that belongs to a timestamp on the source's clock."""
        return round((stamp - self.stamp_of(0)) * self.sfreq)

    def stamp_of(self, sample: int) -> float:
        """Return the timestamp of a position, on the source's clock and without its jitter."""
        return self._lags.smallest_recent() + sample / self.sfreq - self.shift

    def _remove_clock_jumps(self, stamps: np.ndarray, waited: float) -> np.ndarray:
        """Return the timestamps as they would be if their clock had never been set, and update `shift`."""
        if not len(stamps):
            return stamps
        stamps = stamps + self.shift
        steps = np.diff(stamps, prepend=stamps[0] if self._last_stamp is None else self._last_stamp)
        expected = np.full(len(steps), 1 / self.sfreq)
        if math.isfinite(waited):
            expected[0] += max(0.0, waited - len(steps) / self.sfreq)
        jumped = (steps < -_BACKWARD_JUMP_SECONDS) | (steps > waited + _FORWARD_JUMP_SECONDS)
        corrections = np.cumsum(np.where(jumped, expected - steps, 0.0))
        self.shift += float(corrections[-1])
        self._last_stamp = float(stamps[-1] + corrections[-1])
        return np.asarray(stamps + corrections)

    def _release_certain(self, patience: int) -> np.ndarray:
        """Release held samples and insert gaps, until the position of the next sample is uncertain.

        patience: as in `add`, but in samples.
        """
        pieces = [self._samples[:, :0]]
        while len(self._stamps):
            missing, packet_ends = self._read_counter()
            if not len(packet_ends):
                break
            lags = self._packet_lags(packet_ends, missing)
            on_time = np.flatnonzero(lags <= self._lags.baseline + _LATE_SECONDS)
            if len(on_time):
                # A packet that is on time shows that the late packets before it were only stalled.
                released = self._release(missing[: packet_ends[on_time[-1]] + 1])
                self._lags.add_batch(float(lags.min()), released.shape[1], self.count)
                pieces += [released, self._insert_gap(self._accumulated_loss())]
            elif lost := self._loss_before_late_packets(lags, patience):
                pieces.append(self._insert_gap(lost))
            else:
                break
        return np.hstack(pieces)

    def _packet_lags(self, packet_ends: np.ndarray, missing: np.ndarray) -> np.ndarray:
        """Return the lag of each held packet, in seconds. The arguments are those that `_read_counter` returns.

        Only a packet's last timestamp counts, since some drivers spread the others over any gap before the packet.
        """
        positions = self.count + packet_ends + np.cumsum(missing)[packet_ends]
        return np.asarray(self._stamps[packet_ends] - positions / self.sfreq)

    def _read_counter(self) -> tuple[np.ndarray, np.ndarray]:
        """Return how many samples the counter shows missing before each held sample, and where each packet ends.

        The ends are indices into the held samples. Without a counter, each sample is a packet and none is missing.
        """
        n_held = len(self._stamps)
        counter = self.counter
        missing = np.zeros(n_held, dtype=int)
        if counter is None:
            return missing, np.arange(n_held)
        steps = np.round(np.diff(self._counts, prepend=self._last_count) % counter.cycle / counter.step)
        packet_starts = np.flatnonzero(steps != 0)  # an unknown count (NaN) starts a packet, and shows no loss
        previous_sizes = np.diff(packet_starts, prepend=-self._released_of_packet)
        if math.isnan(self._last_count):  # the first packet may have been joined half way
            previous_sizes[1:2] = previous_sizes[1:2].clip(counter.packet)
        # Comparing with the samples that really came means that a count which is sent twice shows no loss.
        missing[packet_starts] = np.nan_to_num(steps[packet_starts] * counter.packet - previous_sizes).clip(0)

        packet_numbers = np.searchsorted(packet_starts, np.arange(n_held), "right")
        own_starts = np.r_[-self._released_of_packet, packet_starts][packet_numbers]
        is_end = np.arange(n_held) - own_starts + 1 >= counter.packet
        is_end[packet_starts[packet_starts > 0] - 1] = True
        packet_ends = np.flatnonzero(is_end)
        self._reject_impossible_losses(missing, packet_ends)
        return missing, packet_ends

    def _reject_impossible_losses(self, missing: np.ndarray, packet_ends: np.ndarray) -> None:
        """Set to 0 the entries of `missing` that claim more lost time than the timestamps leave room for.

        Such a loss would have the next sample arrive before it was taken. The counter restarted, or was garbled.
        """
        assert self.counter is not None
        if not len(packet_ends):
            return
        tolerance = min(MAX_OVERESTIMATE_SECONDS, self.counter.cycle_samples / self.sfreq / 4)
        lags = self._packet_lags(packet_ends, missing)
        rejected_seconds = 0.0
        for index in np.flatnonzero(missing[: packet_ends[-1] + 1] > tolerance * self.sfreq):
            packet = np.searchsorted(packet_ends, index)
            recent_lag = lags[max(0, packet - _RECENT_PACKETS) : packet].min(initial=math.inf)
            baseline = min(self._lags.baseline, recent_lag + rejected_seconds)
            if lags[packet] + rejected_seconds < baseline - tolerance:
                rejected_seconds += missing[index] / self.sfreq
                missing[index] = 0

    def _loss_before_late_packets(self, lags: np.ndarray, patience: int) -> int:
        """Return the number of samples that were lost before the held packets, all of which are late.

        The result is 0 while the packets may still be a backlog: fewer than `patience` samples have come, or the lag
        is smaller in the second half of those samples than in the first.
        """
        lost = round((float(lags.min()) - self._lags.baseline) * self.sfreq)
        packet_size = 1
        if self.counter is not None:
            packet_size = self.counter.packet
            # The only losses that a counter cannot show are whole cycles.
            whole_cycles = round(lost / self.counter.cycle_samples) * self.counter.cycle_samples
            if whole_cycles > 0 and abs(lost - whole_cycles) <= _LATE_SECONDS * self.sfreq:
                lost = whole_cycles
            elif not math.isnan(self._last_count):
                patience *= _PATIENCE_AGAINST_COUNTER
        half = max(2, patience // 2 // packet_size)  # in packets
        if len(lags) < 2 * half:
            return 0
        caught_up = lags[-2 * half : -half].min() - lags[-half:].min()
        return 0 if caught_up > _CATCH_UP_RATE * half * packet_size / self.sfreq else lost

    def _accumulated_loss(self) -> int:
        """Return the samples lost in gaps too short to make any sample late. A counter has shown those already."""
        if self.counter is not None:
            return 0
        return self._lags.take_accumulated_loss(self.count, self._smallest_loss)

    def _insert_gap(self, lost: int) -> np.ndarray:
        """Count a loss that the timestamps showed, and return its NaN as (channels, n)."""
        filled = min(lost, self._longest_gap)
        self._lags.add_gap(lost, filled, self.count)
        self.count += filled
        self.n_lost += filled
        return np.full((len(self._samples), filled), np.nan)

    def _release(self, missing: np.ndarray) -> np.ndarray:
        """Remove the first `len(missing)` held samples and return them, with `missing[i]` NaN before sample i."""
        n_released = len(missing)
        missing = missing.clip(max=self._longest_gap)
        placed = np.full((len(self._samples), n_released + missing.sum()), np.nan)
        placed[:, np.cumsum(missing + 1) - 1] = self._samples[:, :n_released]
        if n_released and self.counter is not None:
            self._remember_counts(self._counts[:n_released], self.counter)
        self._samples = self._samples[:, n_released:]
        self._stamps = self._stamps[n_released:]
        self._counts = self._counts[n_released:]
        self.count += placed.shape[1]
        self.n_lost += int(missing.sum())
        return placed

    def _remember_counts(self, counts: np.ndarray, counter: Counter) -> None:
        """Keep the last count of the released samples, and how much of its packet has been released."""
        changes = np.flatnonzero(np.diff(counts, prepend=self._last_count) % counter.cycle != 0)
        if len(changes):
            self._released_of_packet = len(counts) - int(changes[-1])
        else:
            self._released_of_packet += len(counts)
        if math.isnan(self._last_count) and len(changes) == 1:  # the first packet may have been joined half way
            self._released_of_packet = max(self._released_of_packet, counter.packet)
        self._last_count = float(counts[-1])
