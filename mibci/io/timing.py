"""Placing markers and pauses on a file's samples."""

import numpy as np

from mibci.io.recording import Span

PAUSED = "across a pause in the recording"  # the reason of the `Span` that marks a pause
_SMOOTHING_SECONDS = 2  # the width of the median filter that removes the timestamps' jitter


def pause_at(sample: int) -> Span:
    """Return the span that marks a pause, where `sample` is the first sample after the pause."""
    return Span(0, sample - 1, sample + 1, PAUSED)


def samples_at(moments: np.ndarray, times: np.ndarray, sfreq: float) -> np.ndarray:
    """Return the index of the sample nearest to each moment.

    moments: in seconds, on the samples' clock. A moment outside the recording gets an index outside it.
    times: each sample's timestamp, in seconds. Their jitter is smoothed away first.
    """
    from scipy import ndimage

    lag = times - times[0] - np.arange(len(times)) / sfreq
    odd_width = round(_SMOOTHING_SECONDS * sfreq) | 1
    smooth_lag = ndimage.median_filter(lag, odd_width, mode="nearest")
    smooth_times = np.maximum.accumulate(times - lag + smooth_lag)
    inside = np.interp(moments, smooth_times, np.arange(len(times)))
    seconds_outside = moments - moments.clip(smooth_times[0], smooth_times[-1])
    return np.round(inside + seconds_outside * sfreq).astype(int)
