"""Measuring the amplitude of a signal, in the same way for files and for live streams."""

import numpy as np

UNITS = {"V": 1.0, "mV": 1e-3, "uV": 1e-6, "nV": 1e-9}
AMPLITUDE_BAND = (5, 35)  # Hz: above the electrodes' offsets and drift, and below mains hum
# Ranges of amplitude, in volts RMS within that band.
TYPICAL_RANGE = (0.4e-6, 200e-6)  # typical scalp EEG; it spans less than the factor of 1000 between two units
PLAUSIBLE_RANGE = (0.1e-6, 400e-6)  # a wider range, which scalp EEG may still reach


def fill_lost_samples(pieces: np.ndarray, least: float = 0.5) -> np.ndarray:
    """Fill each lost (not finite) sample with the last valid one before it, for measuring and drawing.

    Lost samples at the start of a row take the first valid one.

    pieces: (..., samples).
    least: a row in which no more than this share of the samples is valid becomes all NaN.
    """
    valid = np.isfinite(pieces)
    if valid.all():
        return pieces
    last_valid = np.maximum.accumulate(np.where(valid, np.arange(pieces.shape[-1]), 0), -1)
    first_valid = valid.argmax(-1)[..., None]
    filled = np.take_along_axis(pieces, np.maximum(last_valid, first_valid), -1)
    return np.where(valid.mean(-1, keepdims=True) > least, filled, np.nan)


def band_amplitude(pieces: np.ndarray, sfreq: float) -> np.ndarray:
    """Return each channel's RMS amplitude (channels,) at 5-35 Hz, as the median over the pieces.

    A channel that is mostly lost in every piece gets NaN.

    pieces: (pieces, channels, samples).
    """
    n_samples = pieces.shape[-1]
    pieces = fill_lost_samples(pieces)
    pieces = pieces - pieces[..., :1]  # leaves a flat channel exactly zero
    taper = np.hanning(n_samples + 2)[1:-1]
    spectrum = np.fft.rfft((pieces - pieces.mean(-1, keepdims=True)) * taper)
    frequencies = np.fft.rfftfreq(n_samples, 1 / sfreq)
    low, high = AMPLITUDE_BAND
    in_band = (frequencies >= low) & (frequencies <= high)
    power = (np.abs(spectrum[..., in_band]) ** 2).sum(-1)
    amplitudes = np.sqrt(2 * power / (n_samples * (taper**2).sum()))
    if len(amplitudes) == 1:  # the live case, where a masked median would be most of the cost
        return np.where(np.isfinite(amplitudes[0]), amplitudes[0], np.nan)
    return np.ma.filled(np.ma.median(np.ma.masked_invalid(amplitudes), 0), np.nan)


def typical_amplitude(amplitudes: np.ndarray) -> float:
    """Return the median amplitude of the channels that are not flat, or NaN if all are flat."""
    not_flat = amplitudes[amplitudes > 0]
    return float(np.median(not_flat)) if len(not_flat) else float("nan")
