"""Placing markers by a file's timestamps."""

import numpy as np

PAUSED = "across a pause in the recording"


def _lag(times: np.ndarray, sfreq: float) -> np.ndarray:
    return times - times[0] - np.arange(len(times)) / sfreq


def samples_at(moments: np.ndarray, times: np.ndarray, sfreq: float) -> np.ndarray:
    """The sample nearest to each moment, by the samples' own timestamps with their jitter smoothed away."""
    from scipy import ndimage

    lag = _lag(times, sfreq)
    smooth = np.maximum.accumulate(times - lag + ndimage.median_filter(lag, round(2 * sfreq) | 1, mode="nearest"))
    inside = np.interp(moments, smooth, np.arange(len(times)))
    return np.round(inside + (moments - moments.clip(smooth[0], smooth[-1])) * sfreq).astype(int)
