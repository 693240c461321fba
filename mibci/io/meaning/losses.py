"""Finding the samples that a file has lost or holds twice, and putting its signal back on an even time axis.

The file's counter and clock go through `mibci.io.timeline`, as those of a live source do. What goes through in place
of the samples is their row numbers, so the result says which row of the file belongs at each position in time.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mibci.io.recording import Marker, Recording
from mibci.io.timeline import Batch, Counter, Timeline, fingerprints

_BATCH_SECONDS = 0.5  # of the file that the timeline gets at a time
_BATCH_SECONDS_WITH_COUNTER = 10.0
_PATIENCE_SECONDS = 6.0  # a stalled recorder falls behind too, but then catches up
_LONGEST_GAP_SECONDS = 10.0  # more would only fill memory, as no trial spans it
_DRIFT_SECONDS = 4  # over which a clock's drift is measured
_DRIFT_MARGIN = 1e-3  # added to the measured drift, since a clock that is taken for too slow shows no false loss
_MAX_DRIFT = 0.02  # a clock that is up to this far off throughout loses nothing
_ENDLESS = 2**40  # the cycle of a counter that never starts again


class Counts(NamedTuple):
    """A file's packet counter: how it counts, and its value at each row, in steps of 1 from 0."""

    counter: Counter
    values: np.ndarray


def _analyse_counter(values: np.ndarray) -> Counts | None:
    """Find the cycle and the packet size of a counter from all its values. Return None if it cannot show losses."""
    steps = np.diff(values)
    if len(steps) < 2 or not (steps > 0).any():
        return None
    changes = np.flatnonzero(steps != 0)
    packet = round(float(np.median(np.diff(changes)))) if len(changes) > 1 else 1
    n_wraps = (steps < 0).sum()
    distinct, inverse, occurrences = np.unique(values, return_inverse=True, return_counts=True)
    is_regular = np.isfinite(distinct) & (occurrences >= n_wraps * packet / 4)
    if n_wraps >= 4 and is_regular.sum() > 2:
        # Each value that comes regularly counts by its rank, since a cycle may end on a stray value, as Emotiv's does.
        counts = np.where(is_regular, np.cumsum(is_regular) - 1, np.nan)[inverse]
        cycle = int(is_regular.sum())
    else:
        counts = np.round((values - np.nanmin(values)) / np.median(steps[steps > 0]))
        cycle = int(np.nanmax(counts)) + 1 if n_wraps else _ENDLESS
    jumps = np.flatnonzero(np.diff(counts) % cycle > 1)
    restarts_with_each_trial = (counts[jumps + 1] == 0).sum() > max(2, len(jumps) / 2)
    if restarts_with_each_trial or len(jumps) > len(changes) / 4:
        return None
    return Counts(Counter(cycle, packet=packet), counts)


def _counts_from_clock(times: np.ndarray, sfreq: float) -> Counts | None:
    """Turn timestamps into a counter if they lie on the samples' grid. Otherwise return None."""
    steps = np.diff(times) * sfreq
    whole_steps = np.round(steps)
    if whole_steps.min(initial=1) < 1 or np.abs(steps - whole_steps).max(initial=0) > 0.3:
        return None
    if np.mean(whole_steps == 1) < 0.75:
        return None
    return Counts(Counter(_ENDLESS), np.r_[0, np.cumsum(whole_steps)])


def _rate_and_jitter(times: np.ndarray, sfreq: float) -> tuple[float, float]:
    """Return how fast the device really samples by this clock, and by how many seconds its timestamps scatter."""
    per_second = round(sfreq)
    lags = times - np.arange(len(times)) / sfreq
    lags = lags[: len(times) // per_second * per_second].reshape(-1, per_second)  # a row for each second
    if len(lags) <= _DRIFT_SECONDS:
        return sfreq, 0.0
    smallest = lags.min(1)
    drift = float(np.median(smallest[_DRIFT_SECONDS:] - smallest[:-_DRIFT_SECONDS])) / _DRIFT_SECONDS + _DRIFT_MARGIN
    rate = sfreq / (1 + drift) if drift <= _MAX_DRIFT else sfreq
    return rate, float(np.median(np.ptp(lags, axis=1)))


def find_rows(
    sfreq: float, times: np.ndarray | None, counts: Counts | None, hashes: np.ndarray | None = None
) -> np.ndarray:
    """Return, for each position in time, the row of the file that belongs there, or -1 for a lost sample.

    times: each row's timestamp in seconds. At least one of `times` and `counts` is needed.
    hashes: each row's `fingerprints`, if rows that come twice are to be dropped.
    """
    if times is None:  # then the counter is all there is, and it is believed
        assert counts is not None
        packets = np.nan_to_num(np.diff(counts.values, prepend=counts.values[0]) % counts.counter.cycle).cumsum()
        times = packets * counts.counter.packet / sfreq
    if counts is None:
        rate, jitter = _rate_and_jitter(times, sfreq)
        timeline = Timeline(rate, None, _LONGEST_GAP_SECONDS, jitter)
        batch_size = round(_BATCH_SECONDS * sfreq) + 1
    else:
        timeline = Timeline(sfreq, counts.counter, _LONGEST_GAP_SECONDS)
        batch_size = round(_BATCH_SECONDS_WITH_COUNTER * sfreq) + 1
    pieces = []
    for start in range(0, len(times), batch_size):
        stop = min(start + batch_size, len(times))
        batch = Batch(
            np.arange(start, stop, dtype=float)[None],
            times[start:stop],
            None if counts is None else counts.values[start:stop],
            None if hashes is None else hashes[start:stop],
        )
        pieces.append(timeline.add(batch, patience=_PATIENCE_SECONDS))
    rows = np.hstack([*pieces, timeline.flush()])[0]
    return np.nan_to_num(rows, nan=-1).astype(int)


def restore_losses(recording: Recording, times: np.ndarray | None, counter: np.ndarray | None) -> Recording:
    """Return the recording with NaN in the place of each lost sample, and without the samples that came twice.

    times: each sample's timestamp in seconds, if the file has a clock.
    counter: each sample's count, if the file has a packet counter.
    """
    counts = None if counter is None else _analyse_counter(counter)
    if counts is None and times is not None:
        counts = _counts_from_clock(times, recording.sfreq)
    if counts is None and times is None:
        return recording
    hashes = None
    if counts is not None:
        steps = np.diff(counts.values)
        if (steps == 1).all() and (times is None or np.ptp(times) < (recording.n_samples + 1) / recording.sfreq):
            return recording
        if np.mean(steps == 0) > 0.001:  # some rows may be repeats
            eeg = [index for index, kind in enumerate(recording.ch_types) if kind == "eeg"]
            hashes = np.concatenate([fingerprints(piece[0, eeg]) for _, piece in recording.pieces()])
            packet = counts.counter.packet
            if np.mean(hashes[1:] == hashes[:-1]) > 0.4 and packet % 2 == 0:  # every sample is there twice
                counts = Counts(counts.counter._replace(packet=packet // 2), counts.values)
    rows = find_rows(recording.sfreq, times, counts, hashes)
    _add_notes(recording, rows, times)
    if len(rows) == recording.n_samples and rows.min() >= 0:
        return recording
    return _rearranged(recording, rows)


def _add_notes(recording: Recording, rows: np.ndarray, times: np.ndarray | None) -> None:
    """Tell the user of lost samples, of repeated samples, and of a clock that disagrees with the rate."""
    lost = rows < 0
    if lost.any():
        n_gaps = int((np.diff(lost.astype(int)) == 1).sum())
        recording.notes.append(
            f"{recording.name}: {lost.sum()} samples were dropped ({100 * lost.mean():.2g} %), in {n_gaps} places. "
            "They are bridged, up to preprocess.max_missing of a window."
        )
    if n_repeated := recording.n_samples - int((~lost).sum()):
        recording.notes.append(f"{recording.name}: {n_repeated} samples are there twice, and count once.")
    if times is not None and not lost.any() and times[-1] > times[0]:
        measured_rate = (len(rows) - 1) / (times[-1] - times[0])
        if abs(measured_rate / recording.sfreq - 1) > _MAX_DRIFT:
            recording.notes.append(
                f"{recording.name}: {measured_rate:.0f} Hz in effect against {recording.sfreq:g} Hz declared. "
                "The rate or the clock is wrong."
            )


def _read_rows(recording: Recording, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Return the recording's samples at `rows[start:stop]` as (1, channels, samples), with NaN where a row is -1."""
    wanted = rows[start:stop]
    present = wanted >= 0
    samples = np.full((1, len(recording.ch_names), len(wanted)), np.nan)
    if present.any():
        first, last = wanted[present][[0, -1]]
        samples[..., present] = recording.source(int(first), int(last) + 1)[..., wanted[present] - first]
    return samples


def _rearranged(recording: Recording, rows: np.ndarray) -> Recording:
    """Return the recording with its samples, markers and bad spans moved to the positions that `find_rows` gave."""
    positions = np.flatnonzero(rows >= 0)
    kept_rows = rows[positions]

    def new_position(sample: int) -> int:
        index = max(0, int(np.searchsorted(kept_rows, sample, "right")) - 1)
        beyond_the_ends = min(0, sample) + max(0, sample - recording.n_samples + 1)
        return int(positions[index]) + beyond_the_ends

    def moved(markers: list[Marker]) -> list[Marker]:
        return [marker._replace(sample=new_position(marker.sample)) for marker in markers]

    sources = [replace(source, readings=list(map(moved, source.readings))) for source in recording.marker_sources]
    spans = [
        span._replace(start=new_position(span.start), stop=new_position(span.stop)) for span in recording.bad_spans
    ]
    return replace(
        recording,
        n_samples=len(rows),
        source=partial(_read_rows, recording, rows),
        markers=moved(recording.markers),
        marker_sources=sources,
        bad_spans=spans,
    )
