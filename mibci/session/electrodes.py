"""Judging each electrode's contact from the last two seconds of the signal."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from mibci.core.channels import match_channels
from mibci.core.errors import MibciError
from mibci.core.settings.declare import Names, as_tuple
from mibci.decoding.quality import band_amplitude, typical_amplitude
from mibci.sources.base import Channel

DEAD = ("flat", "saturated")  # the states in which an electrode carries no signal
_WINDOW_SECONDS = 2.0  # of signal that the states are measured on
_LEAST_SHARE = 0.25  # of that window, which must be there and not lost
_FLAT = 0.1e-6  # volts RMS at 5-35 Hz, below which an electrode is flat
_NOISY = 60e-6  # volts RMS at 5-35 Hz, above which it is noisy
_HUM = 15e-6  # volts RMS at 50 or 60 Hz, above which it picks up the mains
_HUM_RATIO = 2  # the hum must also be this many times the amplitude at 5-35 Hz
_RAIL = 0.05  # volts: no electrode's offset is this large, so a constant there is the amplifier's limit
_CLIPPED_SHARE = 0.1  # of the samples at the lowest or the highest value, above which an electrode is saturated
_PLAUSIBLE = (1e-8, 0.1)  # volts RMS; a loose cap lies within, and a unit that is a million times off does not
_SCALE_LIMIT = 100  # the factor by which the amplitude may differ from that in a decoder's calibration


def decoded_channels(channels: Sequence[Channel], wanted: Names) -> list[str]:
    """Return the source's names for the channels that `data.channels` selects, as a type or as a list of names."""
    names = [channel.name for channel in channels]
    if wanted not in ("eeg", "emg", "eog"):
        listed = [str(name) for name in as_tuple(wanted)]
        return [names[index] for index in match_channels(listed, names, "The source")]
    chosen = [channel.name for channel in channels if channel.kind == wanted]
    if not chosen:
        raise MibciError(
            f"The source has no {str(wanted).upper()} channels. List some in data.channels, from: {', '.join(names)}."
        )
    return chosen


class ElectrodeMonitor:
    """Keeps the last two seconds of the signal, and measures the electrodes on them.

    channels: all of the source's.
    names: the electrodes to watch, among `channels`.
    """

    def __init__(self, channels: Sequence[Channel], names: list[str], sfreq: float) -> None:
        self.names = names
        self.sfreq = sfreq
        all_names = [channel.name for channel in channels]
        self.picks = [all_names.index(name) for name in names]  # each electrode's row in a chunk
        self._window_samples = round(_WINDOW_SECONDS * sfreq)
        self._in_volts = np.array([channels[pick].in_volts for pick in self.picks])
        self._is_emg = np.array([channels[pick].kind == "emg" for pick in self.picks])
        self._chunks: deque[np.ndarray] = deque()
        self._n_buffered = 0

    def take(self, chunk: np.ndarray) -> None:
        """Add a chunk (all channels, samples), and drop the chunks that have left the window."""
        self._chunks.append(chunk)
        self._n_buffered += chunk.shape[1]
        while self._n_buffered - self._chunks[0].shape[1] >= self._window_samples:
            self._n_buffered -= self._chunks.popleft().shape[1]

    @property
    def full(self) -> bool:
        """Return whether a whole window has arrived."""
        return self._n_buffered >= self._window_samples

    def _recent(self) -> np.ndarray | None:
        """Return the window (electrodes, samples) without its lost samples, or None if too few are left."""
        signal = np.hstack(self._chunks)[self.picks, -self._window_samples :]
        signal = signal[:, ~np.isnan(signal).all(0)]  # a lost sample is no electrode's fault
        return signal if signal.shape[1] >= _LEAST_SHARE * self._window_samples else None

    def amplitude(self) -> float:
        """Return the typical electrode's amplitude in volts RMS at 5-35 Hz, or NaN if there is too little signal."""
        signal = self._recent()
        return float("nan") if signal is None else typical_amplitude(band_amplitude(signal[None], self.sfreq))

    def check_amplitude(self, expected: float | None) -> None:
        """Refuse an amplitude that suggests a wrong unit.

        expected: the amplitude in the decoder's calibration, in volts RMS, if there is a decoder.
        """
        found = self.amplitude()
        low, high = (expected / _SCALE_LIMIT, expected * _SCALE_LIMIT) if expected else _PLAUSIBLE
        if self._in_volts[0] and (found < low or found > high):
            against = f", against {expected * 1e6:.3g} uV in the decoder's calibration" if expected else ""
            raise MibciError(
                f"The signal's amplitude is {found * 1e6:.3g} uV{against}. Its unit is probably wrong (source.unit), "
                "or the electrodes have no contact."
            )

    def states(self) -> dict[str, str]:
        """Return each electrode's state: `good`, `flat`, `saturated`, `noisy` or `mains`.

        The result is empty while there is too little signal.
        """
        signal = self._recent() if self.full else None
        if signal is None:
            return {}
        signal = np.where(np.isfinite(signal).all(1, keepdims=True), signal, 0.0)  # an electrode with NaN is flat
        amplitudes = band_amplitude(signal[None], self.sfreq)
        latest = signal[:, -max(8, signal.shape[1] // 8) :]  # the last eighth, so that a dead electrode shows early
        constant = np.ptp(latest, axis=1) == 0
        saturated = np.where(constant, np.abs(latest[:, 0]) > _RAIL, _clipped_share(signal) > _CLIPPED_SHARE)
        humming = _hum_amplitude(signal, self.sfreq) > np.maximum(_HUM, _HUM_RATIO * amplitudes)
        tests = {  # the first that holds gives the state
            "saturated": saturated & self._in_volts,
            "flat": constant | (amplitudes < _FLAT),
            "noisy": (amplitudes > _NOISY) & self._in_volts & ~self._is_emg,
            "mains": humming & self._in_volts,
        }
        states = np.select(list(tests.values()), list(tests), "good")
        return dict(zip(self.names, states.tolist(), strict=True))

    def dead_electrodes(self) -> list[str]:
        """Return the flat and the saturated electrodes. If all are, the fault is not theirs, and none is returned."""
        states = self.states()
        dead = [name for name, state in states.items() if state in DEAD]
        return dead if len(dead) < len(states) else []


def _clipped_share(signal: np.ndarray) -> np.ndarray:
    """Return, for each row of (electrodes, samples), the larger of its shares of samples at its minimum and maximum."""
    at_minimum = (signal == signal.min(1, keepdims=True)).mean(1)
    at_maximum = (signal == signal.max(1, keepdims=True)).mean(1)
    return np.maximum(at_minimum, at_maximum)


def _hum_amplitude(signal: np.ndarray, sfreq: float) -> np.ndarray:
    """Return, for each row of (electrodes, samples), its RMS amplitude at 50 or at 60 Hz, whichever is larger."""
    n_samples = signal.shape[1]
    frequencies = [frequency for frequency in (50, 60) if frequency < sfreq / 2]
    waves = np.exp(2j * np.pi * np.outer(np.arange(n_samples), frequencies) / sfreq)
    taper = np.hanning(n_samples) / np.hanning(n_samples).sum()
    centred = signal - signal.mean(1, keepdims=True)
    return np.sqrt(2) * np.abs((centred * taper) @ waves).max(1, initial=0)


def describe_states(states: dict[str, str]) -> str:
    """List the electrodes that are not good, as in `flat: C3; mains: Cz, Pz`."""
    names_by_state: dict[str, list[str]] = {}
    for name, state in states.items():
        if state != "good":
            names_by_state.setdefault(state, []).append(name)
    return "; ".join(f"{state}: {', '.join(names)}" for state, names in names_by_state.items())
