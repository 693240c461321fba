"""Lost samples in a file. Its counter and its clock go through the timeline, as those of a live source do."""

from dataclasses import replace
from functools import partial

import numpy as np

from mibci.io.recording import Marker, Recording
from mibci.io.timeline import Batch, Counter, Timeline, fingerprints

_BATCH_SECONDS = 0.5
_PATIENCE_SECONDS = 6.0  # a stalled recorder falls behind too, but then catches up
_LONGEST_SECONDS = 10.0  # of a gap. More would only fill memory, as no trial spans it
_DRIFT_ERROR = 1e-3  # of its estimate. A clock that is taken for too slow shows no false loss
_MOST_DRIFT = 0.02  # a clock that is this far off throughout loses nothing


def read_counter(values: np.ndarray) -> tuple[Counter, np.ndarray] | None:
    """How a whole file's counter counts, and its values in those terms. None if it shows no losses."""
    steps = np.diff(values)
    if len(steps) < 2 or not (steps > 0).any():
        return None
    step = np.median(steps[steps > 0])
    changes = np.flatnonzero(steps != 0)
    packet = round(float(np.median(np.diff(changes)))) if len(changes) > 1 else 1
    # Values that it passes through regularly take their rank, so it may end each round on an odd one, as Emotiv's does.
    known, inverse, seen = np.unique(values, return_inverse=True, return_counts=True)
    wraps = (steps < 0).sum()
    if wraps >= 4 and (regular := np.isfinite(known) & (seen >= wraps * packet / 4)).sum() > 2:
        counts = np.where(regular, np.cumsum(regular) - 1, np.nan)[inverse]
        counter = Counter(int(regular.sum()), 1, packet)
    else:
        counts = np.round((values - np.nanmin(values)) / step)
        counter = Counter(int(np.nanmax(counts)) + 1 if wraps else 2**40, 1, packet)
    jumps = np.flatnonzero(np.diff(counts) % counter.cycle > 1)
    within_trials = (counts[jumps + 1] == 0).sum() > max(2, len(jumps) / 2)
    return None if within_trials or len(jumps) > len(changes) / 4 else (counter, counts)


def _counted_by_clock(times: np.ndarray, sfreq: float) -> tuple[Counter, np.ndarray] | None:
    """Stamps that lie on the samples' grid are as good as a counter."""
    steps = np.diff(times) * sfreq
    whole = np.round(steps)
    if whole.min(initial=1) < 1 or np.abs(steps - whole).max(initial=0) > 0.3 or np.mean(whole == 1) < 0.75:
        return None
    return Counter(2**40), np.r_[0, np.cumsum(whole)]


def _rate_and_jitter(times: np.ndarray, sfreq: float) -> tuple[float, float]:
    """A whole file shows how fast its device really samples, and by how many seconds its stamps scatter."""
    width = round(sfreq)
    lags = (times - np.arange(len(times)) / sfreq)[: len(times) // width * width].reshape(-1, width)
    if len(lags) <= 4:
        return sfreq, 0.0
    lows = lags.min(1)
    drift = float(np.median(lows[4:] - lows[:-4])) / 4 + _DRIFT_ERROR
    return sfreq / (1 + drift) if drift <= _MOST_DRIFT else sfreq, float(np.median(np.ptp(lags, axis=1)))


def find_rows(
    sfreq: float, times: np.ndarray | None, counted: tuple[Counter, np.ndarray] | None, prints: np.ndarray | None = None
) -> np.ndarray:
    """For each place in time, the file's sample that belongs there, or -1. times: in seconds."""
    counter, counts = counted or (None, None)
    if times is None:  # then the counter is all there is, and it is believed
        assert counter is not None and counts is not None
        packets = np.nan_to_num(np.diff(counts, prepend=counts[0]) % counter.cycle).cumsum()
        times = packets * counter.packet / sfreq
    rate, jitter = (sfreq, 0.0) if counted else _rate_and_jitter(times, sfreq)
    timeline = Timeline(rate, counter, _LONGEST_SECONDS, jitter)
    size = round((_BATCH_SECONDS if counter is None else 20 * _BATCH_SECONDS) * sfreq) + 1
    pieces = []
    for start in range(0, len(times), size):
        part = slice(start, start + size)
        rows = np.arange(start, start + len(times[part]), dtype=float)[None]
        batch = Batch(rows, times[part], *(None if each is None else each[part] for each in (counts, prints)))
        pieces.append(timeline.add(batch, patience=_PATIENCE_SECONDS))
    return np.nan_to_num(np.hstack([*pieces, timeline.flush()])[0], nan=-1).astype(int)


def restore_losses(recording: Recording, times: np.ndarray | None, counter: np.ndarray | None) -> Recording:
    """With NaN in the place of each lost sample, and without those that came twice."""
    counted = None if counter is None else read_counter(counter)
    if counted is None and times is not None:
        counted = _counted_by_clock(times, recording.sfreq)
    if counted is None and times is None:
        return recording
    unbroken = counted is not None and bool((np.diff(counted[1]) == 1).all())
    if unbroken and (times is None or np.ptp(times) < (recording.n_samples + 1) / recording.sfreq):
        return recording
    prints = None
    if counted is not None and np.mean(np.diff(counted[1]) == 0) > 0.001:
        eeg = [at for at, kind in enumerate(recording.ch_types) if kind == "eeg"]
        prints = np.concatenate([fingerprints(piece[0, eeg]) for _, piece in recording.pieces()])
        if np.mean(prints[1:] == prints[:-1]) > 0.4 and counted[0].packet % 2 == 0:  # every sample is there twice
            counted = counted[0]._replace(packet=counted[0].packet // 2), counted[1]
    rows = find_rows(recording.sfreq, times, counted, prints)
    _tell(recording, rows, times)
    return recording if len(rows) == recording.n_samples and rows.min() >= 0 else _rearranged(recording, rows)


def _tell(recording: Recording, rows: np.ndarray, times: np.ndarray | None) -> None:
    lost = rows < 0
    if lost.any():
        places = int((np.diff(lost.astype(int)) == 1).sum())
        recording.notes.append(
            f"{recording.name}: {lost.sum()} samples were dropped ({100 * lost.mean():.2g} %), in {places} places. "
            "They are bridged, up to preprocess.max_missing of a window."
        )
    if repeated := recording.n_samples - int((~lost).sum()):
        recording.notes.append(f"{recording.name}: {repeated} samples are there twice, and count once.")
    if times is not None and not lost.any() and times[-1] > times[0]:
        effective = (len(rows) - 1) / (times[-1] - times[0])
        if abs(effective / recording.sfreq - 1) > _MOST_DRIFT:
            recording.notes.append(
                f"{recording.name}: {effective:.0f} Hz in effect against {recording.sfreq:g} Hz declared. "
                "The rate or the clock is wrong."
            )


def _read_rows(recording: Recording, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
    wanted = rows[start:stop]
    there = wanted >= 0
    samples = np.full((1, len(recording.ch_names), len(wanted)), np.nan)
    if there.any():
        first, last = wanted[there][[0, -1]]
        samples[..., there] = recording.source(int(first), int(last) + 1)[..., wanted[there] - first]
    return samples


def _rearranged(recording: Recording, rows: np.ndarray) -> Recording:
    places = np.flatnonzero(rows >= 0)
    kept = rows[places]

    def place(sample: int) -> int:
        at = max(0, int(np.searchsorted(kept, sample, "right")) - 1)
        outside = min(0, sample) + max(0, sample - recording.n_samples + 1)
        return int(places[at]) + outside

    def moved(markers: list[Marker]) -> list[Marker]:
        return [marker._replace(sample=place(marker.sample)) for marker in markers]

    return replace(
        recording,
        n_samples=len(rows),
        source=partial(_read_rows, recording, rows),
        markers=moved(recording.markers),
        marker_sources=[replace(each, readings=list(map(moved, each.readings))) for each in recording.marker_sources],
        bad_spans=[span._replace(start=place(span.start), stop=place(span.stop)) for span in recording.bad_spans],
    )
