"""The signal as the operator's page draws it."""

import numpy as np
from scipy import signal

from mibci.decoding.quality import bridged

_BAND = (1.0, 40.0)
_LEAST_RATE = 100


class TraceFilter:
    """Band-passes and thins the signal. rate: of what `take` returns, in Hz."""

    def __init__(self, sfreq: float) -> None:
        self.every = max(1, int(sfreq // _LEAST_RATE))
        self.rate = sfreq / self.every
        self._sos = signal.butter(2, (_BAND[0], min(_BAND[1], 0.45 * sfreq)), "bandpass", fs=sfreq, output="sos")
        self._state: np.ndarray | None = None
        self._last = np.empty((0, 0))
        self._count = 0

    def take(self, samples: np.ndarray) -> np.ndarray:
        """(channels, samples) in volts -> (fewer samples, channels) in microvolts, as 32 bits. NaN stays NaN."""
        missing = ~np.isfinite(samples)
        filled = bridged(np.hstack([self._last, samples]) if self._last.size else samples, 0)[:, -samples.shape[1] :]
        filled = np.nan_to_num(filled)
        if self._state is None:
            self._state = signal.sosfilt_zi(self._sos)[:, None] * filled[:, :1]
        filtered, self._state = signal.sosfilt(self._sos, filled, zi=self._state)
        self._last = filled[:, -1:]
        first, self._count = -self._count % self.every, self._count + samples.shape[1]
        shown = np.where(missing, np.nan, 1e6 * filtered.clip(-1e3, 1e3))[:, first :: self.every]
        return np.ascontiguousarray(shown.T, dtype="<f4")
