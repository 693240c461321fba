"""Recognising a clock or a counter by its values, and finding the sampling rate and the unit of a clock."""

from typing import NamedTuple

import numpy as np

from mibci.core.errors import MibciError

UNIX_SECONDS = 1e9  # a larger timestamp is Unix time, which passed this value in 2001
USUAL_RATES = np.array([100, 125, 128, 160, 200, 250, 256, 300, 500, 512, 600, 1000, 1024, 1200, 2000, 2048, 5000])
_RARER_RATES = np.array([220, 2400, 4000, 4096, 4800, 8000, 16000])
# How close to a usual rate a measured rate must be to be taken for it, as a share of the rate.
_EVEN_TOLERANCE = 0.002
_UNEVEN_TOLERANCE = 0.02
_RARER_TOLERANCE = 0.005
_TYPICAL_RATE = 300  # Hz, to guess a clock's unit when the rate is not known
_FEWEST_STAMPS = 64  # to judge a clock by
_OUTLIER_STEPS = 50  # a timestamp that is so many usual steps away from its neighbours is an outlier


class Timing(NamedTuple):
    """A signal's rate in Hz, its timestamps in seconds if it has usable ones, and notes for the user."""

    sfreq: float
    seconds: np.ndarray | None
    notes: list[str]


def is_counter(values: np.ndarray) -> bool:
    """Return whether nearly every change of the values is a rise. A counter may also stand still, or start again."""
    steps = np.diff(values[:20_000].astype(float))
    changes = steps[np.nan_to_num(steps) != 0]
    return len(changes) >= 20 and bool(np.mean(changes > 0) >= 0.9)


def outlying_stamps(stamps: np.ndarray) -> np.ndarray:
    """Return a mask of the timestamps that lie, alone or in pairs, far from their neighbours on both sides.

    A gap or a restart is no outlier, since the next timestamps follow on from it. If 1 % or more look like outliers,
    none is taken to be.
    """
    known = np.flatnonzero(np.isfinite(stamps))
    outlying = np.zeros(len(stamps), bool)
    if len(known) >= _FEWEST_STAMPS:
        values = stamps[known].astype(float)
        running_median = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(values, 2, "reflect"), 5), 1)
        steps = np.abs(np.diff(running_median))
        usual_step = np.median(steps[steps > 0]) if steps.any() else np.inf
        outlying[known] = np.abs(values - running_median) > _OUTLIER_STEPS * usual_step
    return outlying if outlying.mean() < 0.01 else np.zeros(len(stamps), bool)


def is_clock(values: np.ndarray) -> bool:
    """Return whether the values rise from start to end, unlike a packet counter, which starts again.

    Timestamps in Unix time may jitter backwards a little.
    """
    known = values[np.isfinite(values) & ~outlying_stamps(values)].astype(float)
    if len(known) < _FEWEST_STAMPS or known[-1] <= known[0]:
        return False
    ticks_often = len(np.unique(known)) > len(known) / 300
    never_falls_far = np.diff(known).min() > -0.01 * np.ptp(known)
    rises_throughout = (np.diff(known[:: len(known) // 16]) > 0).all()
    return bool(ticks_often and never_falls_far and rises_throughout and (known[0] > UNIX_SECONDS or is_counter(known)))


def find_timing(where: str, sfreq: float | None, times: np.ndarray | None, in_ms: bool = False) -> Timing:
    """Settle the sampling rate, and convert the timestamps to seconds.

    where: the file's name, for messages.
    sfreq: the stated rate, if there is one. Otherwise the timestamps give the rate.
    times: a timestamp for each sample, in seconds, milliseconds or a finer unit; or the samples' numbers.
    in_ms: whether steps of 1 are known to be milliseconds, rather than samples.
    """
    if times is None or len(times) < 2 or not np.isfinite(times).all() or times[-1] <= times[0]:
        if sfreq is None:
            raise MibciError(f"{where} states no sampling rate and has no usable time column. Set data.sfreq.")
        return Timing(float(sfreq), None, [])
    steps = np.diff(times)
    median_step = np.median(steps)
    if median_step == 1 and steps.min() >= 1 and not (in_ms or times[0] > 1000 * UNIX_SECONDS):
        if sfreq is None:  # a sample counter, or milliseconds at 1000 Hz
            raise MibciError(f"{where}: the time column counts in steps of 1, which gives no rate. Set data.sfreq.")
        return Timing(float(sfreq), times / sfreq, [])

    is_even = median_step > 0 and np.mean(np.abs(steps / median_step - 1) < 0.3) > 0.95
    if is_even:
        step = steps[steps < 1.5 * median_step].mean()  # without the steps across lost samples
    else:
        without_pauses = steps[steps <= 20 * np.percentile(steps, 99.9)]
        step = without_pauses.mean() or steps.mean()
    if UNIX_SECONDS < times[0] < 10 * UNIX_SECONDS:
        ticks_per_second = 1.0
    else:  # the power of 1000 that fits the rate best
        ticks_per_second = 1000.0 ** max(0, round(np.log10(step * (sfreq or _TYPICAL_RATE)) / 3))
    seconds = times / ticks_per_second
    if sfreq is not None:
        return Timing(float(sfreq), seconds, [])
    rate, notes = _nominal_rate(ticks_per_second / step, bool(is_even), where)
    return Timing(rate, seconds, notes)


def _nominal_rate(measured: float, is_even: bool, where: str) -> tuple[float, list[str]]:
    """Return the rate that the device was set to, from the rate of its timestamps, with a note if it is a guess."""
    tolerance = _EVEN_TOLERANCE if is_even else _UNEVEN_TOLERANCE
    usual = _nearest_rate(USUAL_RATES, measured)
    if abs(measured / usual - 1) < tolerance:
        return usual, []
    rarer = _nearest_rate(_RARER_RATES, measured)
    if abs(measured / rarer - 1) < min(tolerance, _RARER_TOLERANCE):
        return rarer, []
    if is_even:
        return round(measured, 2), []
    if not 0.85 < measured / usual < 1:  # lost samples lower the measured rate, and never raise it
        raise MibciError(f"{where}: the uneven time column gives {measured:.1f} Hz, no usual rate. Set data.sfreq.")
    return usual, [f"{where} states no rate; {usual:g} Hz is assumed. data.sfreq overrides this."]


def _nearest_rate(rates: np.ndarray, measured: float) -> float:
    """Return the entry of `rates` whose ratio to the measured rate is nearest to 1."""
    return float(rates[np.abs(np.log(rates / measured)).argmin()])
