"""Each electrode's state, from the last two seconds of the signal."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from mibci.core.channels import match_channels
from mibci.core.errors import MibciError
from mibci.core.settings.declare import Names, as_tuple
from mibci.decoding.quality import band_amplitude, typical_amplitude
from mibci.sources.base import Channel

DEAD = ("flat", "saturated")
_SECONDS = 2.0
_FLAT = 0.1e-6  # volts RMS at 5-35 Hz, as is _NOISY
_NOISY = 60e-6
_MAINS = 15e-6  # volts RMS at 50 or 60 Hz
_RAIL = 0.05  # volts: no electrode's offset is this large, so a constant there is the amplifier's limit
_CLIPPED_SHARE = 0.1


def decoded_channels(channels: Sequence[Channel], wanted: Names) -> list[str]:
    """wanted: `data.channels`, a type or a list of names."""
    names = [channel.name for channel in channels]
    if wanted not in ("eeg", "emg", "eog"):
        return [names[at] for at in match_channels([str(name) for name in as_tuple(wanted)], names, "The source")]
    if not (chosen := [channel.name for channel in channels if channel.kind == wanted]):
        raise MibciError(
            f"The source has no {str(wanted).upper()} channels. List some in data.channels, from: {', '.join(names)}."
        )
    return chosen


class ElectrodeMonitor:
    """names: the electrodes to watch, among `channels`."""

    def __init__(self, channels: Sequence[Channel], names: list[str], sfreq: float) -> None:
        self.names, self.sfreq, self.length = names, sfreq, round(_SECONDS * sfreq)
        self.picks = [[channel.name for channel in channels].index(name) for name in names]
        self._in_volts = np.array([channels[pick].in_volts for pick in self.picks])
        self._muscles = np.array([channels[pick].kind == "emg" for pick in self.picks])
        self._chunks: deque[np.ndarray] = deque()
        self._held = 0

    def take(self, chunk: np.ndarray) -> None:
        """chunk: (all channels, samples)."""
        self._chunks.append(chunk)
        self._held += chunk.shape[1]
        while self._held - self._chunks[0].shape[1] >= self.length:
            self._held -= self._chunks.popleft().shape[1]

    @property
    def full(self) -> bool:
        return self._held >= self.length

    def _recent(self) -> np.ndarray:
        """Without the dropped samples, which are no electrode's fault."""
        signal = np.hstack(self._chunks)[self.picks, -self.length :]
        return signal[:, ~np.isnan(signal).all(0)]

    def amplitude(self) -> float:
        """The typical electrode's, in volts RMS at 5-35 Hz; NaN if there is none."""
        signal = self._recent()
        enough = signal.shape[1] >= self.length / 4
        return typical_amplitude(band_amplitude(signal[None], self.sfreq)) if enough else float("nan")

    def states(self) -> dict[str, str]:
        """Each name's `good`, `flat`, `saturated`, `noisy` or `mains`. Empty while there is too little signal."""
        if not self.full or (signal := self._recent()).shape[1] < self.length / 4:
            return {}
        signal = np.where(np.isfinite(signal).all(1, keepdims=True), signal, 0.0)
        amplitudes, n = band_amplitude(signal[None], self.sfreq), signal.shape[1]
        latest = signal[:, -max(8, n // 8) :]
        constant = np.ptp(latest, axis=1) == 0
        at_limit = np.maximum(*((signal == edge(signal, 1)[:, None]).mean(1) for edge in (np.min, np.max)))
        taper = np.hanning(n) / np.hanning(n).sum()
        waves = np.exp(2j * np.pi * np.outer(np.arange(n), [f for f in (50, 60) if f < self.sfreq / 2]) / self.sfreq)
        hum = np.sqrt(2) * np.abs(((signal - signal.mean(1, keepdims=True)) * taper) @ waves).max(1, initial=0)
        tests = {
            "saturated": np.where(constant, np.abs(latest[:, 0]) > _RAIL, at_limit > _CLIPPED_SHARE) & self._in_volts,
            "flat": constant | (amplitudes < _FLAT),
            "noisy": (amplitudes > _NOISY) & self._in_volts & ~self._muscles,
            "mains": (hum > np.maximum(_MAINS, 2 * amplitudes)) & self._in_volts,
        }
        return dict(zip(self.names, np.select(list(tests.values()), list(tests), "good").tolist(), strict=True))


def describe_states(states: dict[str, str]) -> str:
    """Those that are not good, as in `flat: C3; mains: Cz, Pz`."""
    kinds = dict.fromkeys(state for state in states.values() if state != "good")
    return "; ".join(f"{kind}: {', '.join(name for name in states if states[name] == kind)}" for kind in kinds)
