"""How large a signal is, measured alike for files and live streams."""

import numpy as np

UNITS = {"V": 1.0, "mV": 1e-3, "uV": 1e-6, "nV": 1e-9}
# Volts RMS at 5-35 Hz. Scalp EEG lies within PLAIN, which spans less than the factor of 1000 between two units.
PLAIN = (0.4e-6, 200e-6)
BELIEVABLE = (0.1e-6, 400e-6)


def bridged(pieces: np.ndarray, least: float = 0.5) -> np.ndarray:
    """For measuring and drawing: a lost sample takes its neighbour's value. A row with no more than `least` is NaN."""
    if (known := np.isfinite(pieces)).all():
        return pieces
    latest = np.maximum.accumulate(np.where(known, np.arange(pieces.shape[-1]), 0), -1)
    filled = np.take_along_axis(pieces, np.maximum(latest, known.argmax(-1)[..., None]), -1)
    return np.where(known.mean(-1, keepdims=True) > least, filled, np.nan)


def band_amplitude(pieces: np.ndarray, sfreq: float) -> np.ndarray:
    """(pieces, channels, samples) -> (channels,): the median RMS at 5-35 Hz, which offsets and mains hum spare."""
    n = pieces.shape[-1]
    pieces = bridged(pieces)
    taper = np.hanning(n + 2)[1:-1]
    pieces = pieces - pieces[..., :1]  # leaves a flat channel exactly zero
    spectrum = np.fft.rfft((pieces - pieces.mean(-1, keepdims=True)) * taper)
    frequencies = np.fft.rfftfreq(n, 1 / sfreq)
    power = (np.abs(spectrum[..., (frequencies >= 5) & (frequencies <= 35)]) ** 2).sum(-1)
    amplitudes = np.sqrt(2 * power / (n * (taper**2).sum()))
    if len(amplitudes) == 1:  # as live, where a masked median would be most of the cost
        return np.where(np.isfinite(amplitudes[0]), amplitudes[0], np.nan)
    return np.ma.filled(np.ma.median(np.ma.masked_invalid(amplitudes), 0), np.nan)


def typical_amplitude(amplitudes: np.ndarray) -> float:
    """The median over the channels that are not flat; NaN if all are."""
    alive = amplitudes[amplitudes > 0]
    return float(np.median(alive)) if len(alive) else float("nan")
