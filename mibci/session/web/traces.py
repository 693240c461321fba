"""Preparing the signal for the traces on the operator's page."""

import numpy as np
from scipy import signal

from mibci.decoding.quality import fill_lost_samples

_BAND = (1.0, 40.0)  # in Hz
_HIGHEST_EDGE = 0.45  # times the rate, which keeps the band below the Nyquist frequency
_LEAST_RATE = 100  # in Hz, below which the signal is not thinned
_LIMIT_VOLTS = 1e3  # at which the traces are clipped, so that they fit 32 bits


class TraceFilter:
    """Band-passes a signal of rate `sfreq` chunk by chunk, and keeps only every few samples."""

    def __init__(self, sfreq: float) -> None:
        self._stride = max(1, int(sfreq // _LEAST_RATE))
        self.rate = sfreq / self._stride  # of what `take` returns, in Hz
        band = (_BAND[0], min(_BAND[1], _HIGHEST_EDGE * sfreq))
        self._sos = signal.butter(2, band, "bandpass", fs=sfreq, output="sos")
        self._state: np.ndarray | None = None
        self._last_sample = np.empty((0, 0))
        self._count = 0

    def take(self, samples: np.ndarray) -> np.ndarray:
        """Turn (channels, samples) in volts into (fewer samples, channels) in microvolts, as 32 bits. NaN stays NaN."""
        missing = ~np.isfinite(samples)
        n_samples = samples.shape[1]
        # The last chunk's last sample can bridge a gap at this chunk's start.
        extended = np.hstack([self._last_sample, samples]) if self._last_sample.size else samples
        filled = np.nan_to_num(fill_lost_samples(extended, 0)[:, -n_samples:])
        if self._state is None:
            self._state = signal.sosfilt_zi(self._sos)[:, None] * filled[:, :1]
        filtered, self._state = signal.sosfilt(self._sos, filled, zi=self._state)
        self._last_sample = filled[:, -1:]
        first = -self._count % self._stride  # so that the stride carries on across chunks
        self._count += n_samples
        microvolts = np.where(missing, np.nan, 1e6 * filtered.clip(-_LIMIT_VOLTS, _LIMIT_VOLTS))
        return np.ascontiguousarray(microvolts[:, first :: self._stride].T, dtype="<f4")
