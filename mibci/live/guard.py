"""Whether the signal can be trusted just now. A wrong command is worse than none."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from mibci.core.errors import MibciError
from mibci.decoding.quality import band_amplitude, typical_amplitude
from mibci.layers.filters.losses import LossWatch

GAP = "a gap in the signal"
_STUCK_SECONDS = 0.1  # no live electrode repeats one value for this long, unless it is flat or at the rail
_SCALE_LIMIT = 100.0  # between any change of session and the factor of 1000 of a wrong unit
_ARTEFACT_LIMIT = 20.0
_CHANNEL_LIMIT = 50.0  # for one channel, and well above a blink


class Expected(NamedTuple):
    """What a sound signal is like. amplitude: in volts RMS at 5-35 Hz, or None. window: a decision's, in seconds.

    flat: the channels that were so in the calibration too. bursts: they are the signal itself, as in EMG.
    """

    channels: Sequence[str]
    sfreq: float
    amplitude: float | None
    window: float
    max_missing: float
    flat: Sequence[str] = ()
    bursts: bool = False

    @classmethod
    def of(cls, metadata: Mapping[str, Any]) -> "Expected":
        """From a decoder.json. A decoder from before `max_missing` bridges nothing."""
        settings = metadata["preprocessing"]
        return cls(
            metadata["channels"],
            metadata["sfreq"],
            metadata["amplitude"],
            metadata["window_seconds"],
            settings.get("max_missing", 0.0),
            metadata["flat_channels"],
            (settings["band"][1] or 0) > 80,
        )


class Guard:
    """A fault lasts until it has left the window, and the filters have settled.

    check_unit: refuse a first second whose amplitude shows a wrong unit. amplitude: the last second's, in volts.
    """

    def __init__(self, expected: Expected, check_unit: bool = False) -> None:
        self.expected = expected
        self.amplitude = float("nan")
        self._check_unit = check_unit
        self._channels = np.array(expected.channels)
        self._watched = ~np.isin(self._channels, expected.flat)
        self._second = round(expected.sfreq)
        self._stuck = max(8, round(_STUCK_SECONDS * expected.sfreq))
        self._losses = LossWatch(round(expected.window * expected.sfreq), expected.max_missing, expected.sfreq)
        self._amplitudes = np.zeros(len(self._channels))
        self._recent = np.empty((len(self._channels), 0))
        self._since_measured = self._since_loss = self._wait = 0
        self._reason: str | None = None

    def judge(self, samples: np.ndarray) -> str | None:
        """samples: the next (channels, n) in volts. Returns why the window that ends with them is of no use."""
        self._wait -= samples.shape[1]
        known = np.isfinite(samples)
        there = known.all(0)
        if there.all():
            self._since_loss += len(there)
        else:
            wait = self._losses.take(torch.from_numpy(~there), self._since_loss)
            self._since_loss = 0
            if wait > max(0, self._wait):
                broken = ~known.all(1)
                self._note(GAP if broken.all() else f"NaN in {self._names(broken)}", wait)
        if there.any():
            if stuck := self._find_stuck(samples[:, there]):
                self._note(stuck, self._losses.recovery)
            elif loud := self._check_amplitude():  # often the effect of another fault, whose name then stays
                self._note(self._reason if self._wait > 0 else loud, self._losses.recovery)
        return self._reason if self._wait > 0 else None

    def _note(self, reason: str | None, wait: int) -> None:
        self._reason = reason
        self._wait = wait

    def _find_stuck(self, samples: np.ndarray) -> str | None:
        self._recent = np.concatenate([self._recent[:, -self._second :], samples], 1)
        self._since_measured += samples.shape[1]
        tail = self._recent[:, -(samples.shape[1] + self._stuck) :]
        if tail.shape[1] <= self._stuck:
            return None
        changes = np.cumsum(np.c_[np.zeros(len(tail)), tail[:, 1:] != tail[:, :-1]], 1)
        stuck = (changes[:, self._stuck :] == changes[:, : -self._stuck]).any(1) & self._watched
        return f"flat or saturated signal in {self._names(stuck)}" if stuck.any() else None

    def _check_amplitude(self) -> str | None:
        if self._recent.shape[1] >= self._second and self._since_measured >= self._second / 4:
            self._since_measured = 0
            self._amplitudes = band_amplitude(self._recent[None, :, -self._second :], self.expected.sfreq)
            self.amplitude = typical_amplitude(self._amplitudes)
        if (usual := self.expected.amplitude) is None or np.isnan(self.amplitude):
            return None
        ratio = self.amplitude / usual
        if self._check_unit and not 1 / _SCALE_LIMIT < ratio < _SCALE_LIMIT:
            raise MibciError(
                f"The stream's amplitude is {self.amplitude * 1e6:.3g} uV, {ratio:.3g} times the calibration's "
                f"{usual * 1e6:.3g} uV. Its unit is probably wrong: state it with --unit."
            )
        self._check_unit = False
        if self.expected.bursts:
            return None
        if not 1 / _ARTEFACT_LIMIT < ratio < _ARTEFACT_LIMIT:
            return "amplitude far from the calibration's"
        wild = self._watched & (self._amplitudes > _CHANNEL_LIMIT * usual)
        return f"noise in {self._names(wild)}" if wild.any() else None

    def _names(self, mask: np.ndarray) -> str:
        names = self._channels[mask].tolist()
        return ", ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")
