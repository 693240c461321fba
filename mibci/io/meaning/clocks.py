"""What a column of times or a counter says: whether it is one, and the rate."""

import numpy as np

from mibci.core.errors import MibciError

USUAL_RATES = np.array([100, 125, 128, 160, 200, 250, 256, 300, 500, 512, 600, 1000, 1024, 1200, 2000, 2048, 5000])
_FASTER_RATES = np.array([220, 2400, 4000, 4096, 4800, 8000, 16000])


def is_counter(values: np.ndarray) -> bool:
    """Whether it rises, though it may wait or start again."""
    steps = np.diff(values[:20_000].astype(float))
    moves = steps[np.nan_to_num(steps) != 0]
    return len(moves) >= 20 and bool(np.mean(moves > 0) >= 0.9)


def wild_stamps(stamps: np.ndarray) -> np.ndarray:
    """Where a stamp or two lie far from those on both sides. After a gap or a restart, the next ones follow on."""
    known, wild = np.flatnonzero(np.isfinite(stamps)), np.zeros(len(stamps), bool)
    if len(known) >= 64:
        values = stamps[known].astype(float)
        around = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(values, 2, "reflect"), 5), 1)
        steps = np.abs(np.diff(around))
        wild[known] = np.abs(values - around) > 50 * np.median(steps[steps > 0] if steps.any() else np.inf)
    return wild if wild.mean() < 0.01 else np.zeros(len(stamps), bool)


def is_clock(values: np.ndarray) -> bool:
    """Whether it rises all along, as no packet counter does. Stamps in Unix time may well jitter backwards."""
    known = values[np.isfinite(values) & ~wild_stamps(values)].astype(float)
    if len(known) < 64 or known[-1] <= known[0]:
        return False
    thinned = np.diff(known[:: len(known) // 16])
    fine = len(np.unique(known)) > len(known) / 300 and np.diff(known).min() > -0.01 * np.ptp(known)
    return bool(fine and (thinned > 0).all() and (known[0] > 1e9 or is_counter(known)))


def in_seconds(
    where: str, sfreq: float | None, times: np.ndarray | None, in_ms: bool = False
) -> tuple[float, np.ndarray | None, list[str]]:
    """The rate, the times in seconds whatever their unit was, and what the user should be told."""
    if times is None or len(times) < 2 or not np.isfinite(times).all() or times[-1] <= times[0]:
        if sfreq is None:
            raise MibciError(f"{where} states no sampling rate and has no usable time column. Set data.sfreq.")
        return float(sfreq), None, []
    steps = np.diff(times)
    if np.median(steps) == 1 and steps.min() >= 1 and not (in_ms or times[0] > 1e12):
        if sfreq is None:  # a sample counter, or milliseconds at 1000 Hz
            raise MibciError(f"{where}: the time column counts in steps of 1, which gives no rate. Set data.sfreq.")
        return float(sfreq), times / sfreq, []
    regular = np.median(steps) > 0 and np.mean(np.abs(steps / np.median(steps) - 1) < 0.3) > 0.95
    running = steps[steps <= 20 * np.percentile(steps, 99.9)]  # a pause says nothing of the rate
    step = steps[steps < 1.5 * np.median(steps)].mean() if regular else running.mean() or steps.mean()
    per_second = 1000.0 ** max(0, round(np.log10(step * (sfreq or 300)) / 3))  # seconds, milliseconds or finer
    per_second = 1.0 if 1e9 < times[0] < 1e10 else per_second
    if sfreq is not None:
        return float(sfreq), times / per_second, []
    effective, seconds = per_second / step, times / per_second
    if usual := _usual_rate(effective, 0.002 if regular else 0.02):
        return usual, seconds, []
    if regular:
        return round(effective, 2), seconds, []
    usual = float(USUAL_RATES[np.abs(np.log(USUAL_RATES / effective)).argmin()])
    if not 0.85 < effective / usual < 1:
        raise MibciError(f"{where}: the uneven time column gives {effective:.1f} Hz, no usual rate. Set data.sfreq.")
    return usual, seconds, [f"{where} states no rate; {usual:g} Hz is assumed. data.sfreq overrides this."]


def _usual_rate(rate: float, within: float) -> float:
    for rates, limit in ((USUAL_RATES, within), (_FASTER_RATES, min(within, 0.005))):
        nearest = float(rates[np.abs(np.log(rates / rate)).argmin()])
        if abs(rate / nearest - 1) < limit:
            return nearest
    return 0.0
