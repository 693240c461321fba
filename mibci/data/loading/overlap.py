"""Finding samples that two blocks share, whatever format, unit, reference or filter each was saved with.

If calibration and online files overlap, the online score is false. Equal values cannot show that, because a copy may
have been filtered or resampled. So each block is reduced to a trace that such changes leave alone:

1. Take a few differences of two channels, which are the same under any reference.
2. Whiten the 6-26 Hz band, so that neither mains hum, a blink nor a strong rhythm makes two recordings look alike.
3. Keep only the phase of that band, as complex numbers of size 1 at 32 Hz.

Stretches of 3 s from one trace are then cross-correlated with the whole of the other. The blocks overlap if a stretch
correlates strongly at one sharp, isolated place, and the other channel pairs agree there.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from mibci.core.errors import MibciError

_BAND = (6.0, 26.0)  # Hz
_RATE = 32  # of the phases, in Hz
_STRETCH_SECONDS = 3
_N_STRETCHES = 10
_FRAME = 2048  # phases in each FFT of the cross-correlation
_FRAME_HOP = _FRAME - _STRETCH_SECONDS * _RATE  # frames overlap by a stretch, so that each stretch lies within a frame
_MIN_CORRELATION = 0.7  # two unrelated stretches agree this well less than once in 10**12
_MIN_PHASES = 2 * _RATE  # in all pairs of a stretch; fewer cannot be told from chance
_POP_FACTOR = 5  # a step between two samples that is this many times the median step is an electrode's pop
_TINY = 1e-300  # added to divisors that may be zero

ChannelPair = tuple[int, int | None]  # the second channel is subtracted from the first, if there is a second


class Signal(NamedTuple):
    """A block's samples (segments, channels, samples), with its name and session for the error message."""

    name: str
    session: str
    samples: np.ndarray


class _Trace(NamedTuple):
    """What is compared of a block, with all its segments joined end to end."""

    phases: np.ndarray  # (pairs, samples at _RATE): complex numbers of size 1, or 0 where the signal is constant
    frames: np.ndarray  # (frames, _FRAME): the spectra of overlapping frames of the first pair's phases
    starts: np.ndarray  # where the stretches start that are looked for in other traces
    length: int  # of a stretch


class _Match(NamedTuple):
    """The times at which two traces hold the same samples, in seconds from the start of each."""

    first: float
    second: float

    def swapped(self) -> "_Match":
        """Return the match with the two traces in the other order."""
        return _Match(self.second, self.first)


def refuse_overlap(signals: Sequence[Signal], sfreq: float) -> None:
    """Raise an error if any two signals share samples. All must have the same channels, at the rate `sfreq`."""
    signals = [signal for signal in signals if signal.samples.shape[2] > sfreq / 2]  # longer than half a second
    if len(signals) < 2 or sfreq < 2 * _BAND[1]:
        return
    pairs = _channel_pairs(signals)
    traces = [_trace(signal.samples, pairs, sfreq) for signal in signals]
    for later in range(len(signals)):
        for earlier in range(later):
            if match := _find_overlap(traces[earlier], traces[later]):
                raise _overlap_error(signals[earlier], signals[later], match)


def _overlap_error(first: Signal, second: Signal, match: _Match) -> MibciError:
    """Return the error that says where two signals overlap, and what to do."""
    return MibciError(
        f"{first.name} ({first.session}) and {second.name} ({second.session}) contain the same samples: the signal "
        f"{match.first:.0f} s into the first is that {match.second:.0f} s into the second. One is a copy, a crop "
        "or a part of the other, and a score on it would be false. Use recordings that do not overlap, "
        "or split one file with data.split.trials or data.split.marker."
    )


def _channel_pairs(signals: Sequence[Signal]) -> list[ChannelPair]:
    """Choose up to three pairs of consecutive channels, spread over the channels that vary in every signal."""
    varying = []
    for signal in signals:
        beginning = signal.samples[:8, :, :20_000]  # enough to tell a dead channel
        varying.append((np.diff(beginning) != 0).mean((0, 2)) > 0.5)
    channels = np.flatnonzero(np.all(varying, 0)).tolist() or list(range(signals[0].samples.shape[1]))
    if len(channels) == 1:
        return [(channels[0], None)]
    last = len(channels) - 1
    return [(channels[index], channels[index + 1]) for index in sorted({0, last // 3, 2 * last // 3})]


def _trace(samples: np.ndarray, pairs: list[ChannelPair], sfreq: float) -> _Trace:
    """Reduce a block's samples (segments, channels, samples) to its trace."""
    phases = _band_phases(_steps(samples, pairs), sfreq)
    segment_length = samples.shape[2] / sfreq * _RATE
    length = int(min(_STRETCH_SECONDS * _RATE, 0.9 * segment_length))
    padded = np.pad(phases[0], (0, _FRAME))
    frames = np.lib.stride_tricks.sliding_window_view(padded, _FRAME)[::_FRAME_HOP]
    return _Trace(phases, fft.fft(frames), _stretch_starts(len(samples), segment_length, length), length)


def _steps(samples: np.ndarray, pairs: list[ChannelPair]) -> np.ndarray:
    """Return each pair's change from sample to sample (pairs, all samples), with 0 at pops and at segments' starts."""
    rows = []
    for first, second in pairs:
        difference = samples[:, first] if second is None else samples[:, first] - samples[:, second]
        rows.append(np.diff(difference, prepend=np.nan).ravel())
    steps = np.nan_to_num(rows)
    for row in steps:
        if row.any():  # a pop must go, because the ringing after it is the same in every recording
            limit = _POP_FACTOR * np.median(np.abs(row[row != 0]))
            row[np.abs(row) > limit] = 0
    return steps


def _band_phases(steps: np.ndarray, sfreq: float) -> np.ndarray:
    """Return the phases (pairs, samples at _RATE) of the whitened _BAND, with 0 where the signal is constant."""
    duration = steps.shape[1] / sfreq
    bins_per_hz = fft.next_fast_len(int(duration) + 2)  # which is the padded duration in seconds
    low, high = (round(edge * bins_per_hz) for edge in _BAND)
    spectrum = fft.rfft(steps, round(bins_per_hz * sfreq))[:, low:high]

    # Divide by the amplitude averaged over about half a hertz, and taper the edges of the band.
    level = np.sqrt(ndimage.uniform_filter1d(np.abs(spectrum) ** 2, bins_per_hz // 2 + 8).clip(0))
    floor = 0.01 * np.median(level, 1, keepdims=True)
    taper = np.hanning(spectrum.shape[1]) ** 0.5
    spectrum *= taper / (level + floor + _TINY)

    # Transforming only the band's bins back shifts it down to 0 Hz, and resamples it to _RATE.
    band = fft.ifft(spectrum, bins_per_hz * _RATE)[:, : int(duration * _RATE)]
    original_samples = (np.arange(band.shape[1]) * sfreq / _RATE).astype(int)
    varies = ndimage.maximum_filter1d(steps != 0, 5)[:, original_samples]
    return np.asarray((band / (np.abs(band) + _TINY) * varies).astype(np.complex64))


def _stretch_starts(n_segments: int, segment_length: float, length: int) -> np.ndarray:
    """Return where the stretches start that are looked for in other traces. All counts are at _RATE."""
    margin = (segment_length - length) / 2
    if n_segments > 1:  # epochs may have been shuffled, so each stretch is the middle of one epoch
        epochs = np.unique(np.linspace(0, n_segments - 1, 2 * _N_STRETCHES).round())
        starts = epochs * segment_length + margin
    else:  # where two crops overlap, one of them starts or ends, so the outer stretches lie close to the ends
        margin = min(_RATE / 2, margin)
        starts = np.linspace(margin, segment_length - length - margin, _N_STRETCHES)
    return np.asarray(starts.astype(int))


def _find_overlap(first: _Trace, second: _Trace) -> _Match | None:
    """Look for all stretches of the shorter trace in the longer, then for both ends of the longer in the shorter."""
    if first.phases.size > second.phases.size:
        match = _find_overlap(second, first)
    elif match := _search(first, first.starts, second):
        return match
    else:
        match = _search(second, second.starts[[0, -1]], first)
    return None if match is None else match.swapped()


def _search(sought: _Trace, starts: np.ndarray, within: _Trace) -> _Match | None:
    """Find the first of the stretches of `sought` at `starts` that `within` holds too."""
    length = min(sought.length, within.length)
    if length * len(sought.phases) < _MIN_PHASES:
        return None
    for start in starts.tolist():
        stretch = sought.phases[:, start : start + length]
        by_frame = fft.ifft(within.frames * fft.fft(stretch[0], _FRAME).conj())[:, :_FRAME_HOP]
        correlation = np.abs(by_frame).ravel() / length  # of the first pair, at each position in `within`
        peak = int(correlation.argmax())
        found = within.phases[:, peak : peak + length]
        if found.shape != stretch.shape or correlation[peak] < _MIN_CORRELATION or not _is_isolated(correlation, peak):
            continue
        pair_correlations = np.abs((found * stretch.conj()).mean(1))
        if np.median(pair_correlations) > _MIN_CORRELATION:
            return _Match(start / _RATE, peak / _RATE)
    return None


def _is_isolated(correlation: np.ndarray, peak: int) -> bool:
    """Return whether the correlation's peak is narrow, and has few rivals elsewhere."""
    height = correlation[peak]
    within_a_second = correlation[max(0, peak - _RATE) : peak + _RATE]
    is_rhythm = (within_a_second > 0.6 * height).sum() > 4  # a rhythm fits as well a little earlier or later
    is_test_signal = (correlation > 0.85 * height).sum() > 3 + len(correlation) / 500  # which repeats everywhere
    return not (is_rhythm or is_test_signal)
