"""Judging whether a live signal can be trusted just now, because a wrong command is worse than none.

The guard looks for three kinds of fault: too many lost samples, a channel that is stuck at one value, and an amplitude
far from the calibration's. A fault lasts until it has left the decoder's window and the filters have settled.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from mibci.core.errors import MibciError
from mibci.decoding.quality import band_amplitude, typical_amplitude
from mibci.decoding.records import DecoderMetadata
from mibci.layers.filters.losses import LossWatch

GAP = "a gap in the signal"
_STUCK_SECONDS = 0.1  # no working electrode repeats one value for this long; a flat or saturated one does
_MIN_STUCK_SAMPLES = 8  # the least number of repeats, for low rates
_MEASUREMENTS_PER_SECOND = 4  # of the amplitude
_EMG_BAND_HZ = 80  # a decoder whose band reaches above this is taken to read EMG
_LISTED_CHANNELS = 4  # in a fault's description

# Limits on the amplitude, as factors of the calibration's.
_WRONG_UNIT_FACTOR = 100.0  # between any change from session to session and the factor of 1000 between two units
_ARTEFACT_FACTOR = 20.0  # for the typical channel, up or down
_NOISY_CHANNEL_FACTOR = 50.0  # for one channel, and well above a blink


class Expected(NamedTuple):
    """What a valid signal is like.

    amplitude: the calibration's, in volts RMS at 5-35 Hz. With None, the amplitude is not judged.
    window: the seconds of signal behind each decision.
    max_missing: the share of a window's samples that may be lost.
    flat: the channels that were flat in the calibration too, and so are not watched.
    bursts: large bursts are the signal itself, as in EMG, and no artefact.
    """

    channels: Sequence[str]
    sfreq: float
    amplitude: float | None
    window: float
    max_missing: float
    flat: Sequence[str] = ()
    bursts: bool = False

    @classmethod
    def of(cls, metadata: DecoderMetadata) -> "Expected":
        """Read from an exported decoder's metadata what signal it expects."""
        preprocessing = metadata["preprocessing"]
        upper_edge = preprocessing["band"][1] or 0
        return cls(
            channels=metadata["channels"],
            sfreq=metadata["sfreq"],
            amplitude=metadata["amplitude"],
            window=metadata["window_seconds"],
            max_missing=preprocessing.get("max_missing", 0.0),  # a decoder from before this key bridges nothing
            flat=metadata["flat_channels"],
            bursts=upper_edge > _EMG_BAND_HZ,
        )


class Guard:
    """Watches a stream for faults. Give every sample to `judge`, in order.

    check_unit: raise an error if the first second's amplitude shows a wrong unit.
    amplitude: the typical channel's over the last second, in volts RMS at 5-35 Hz; NaN until it is measured.
    """

    def __init__(self, expected: Expected, check_unit: bool = False) -> None:
        self.expected = expected
        self.amplitude = float("nan")
        self._check_unit = check_unit
        self._channels = np.array(expected.channels)
        self._watched = ~np.isin(self._channels, expected.flat)
        self._losses = LossWatch(round(expected.window * expected.sfreq), expected.max_missing, expected.sfreq)
        self._channel_amplitudes = np.zeros(len(self._channels))
        self._recent = np.empty((len(self._channels), 0))  # the newest valid samples, and the second before them
        self._fault: str | None = None  # the latest, which holds while `_wait` is above 0
        # These count samples.
        self._one_second = round(expected.sfreq)
        self._stuck_length = max(_MIN_STUCK_SAMPLES, round(_STUCK_SECONDS * expected.sfreq))
        self._since_measured = 0
        self._since_loss = 0
        self._wait = 0

    def judge(self, samples: np.ndarray) -> str | None:
        """Return why the window that ends with these samples cannot be trusted, or None if it can.

        samples: the next (channels, n) in volts, with NaN where they were lost.
        """
        self._wait -= samples.shape[1]
        finite = np.isfinite(samples)
        valid = finite.all(0)
        if valid.all():
            self._since_loss += len(valid)
        else:
            self._judge_losses(finite, valid)
        if valid.any():
            self._judge_values(samples[:, valid])
        return self._fault if self._wait > 0 else None

    def _judge_losses(self, finite: np.ndarray, valid: np.ndarray) -> None:
        """Start a fault if too many samples are lost. finite: (channels, n). valid: (n,), finite in all channels."""
        wait = self._losses.take(torch.from_numpy(~valid), self._since_loss)
        self._since_loss = 0
        if wait > max(0, self._wait):
            broken = np.logical_not(finite.all(1))
            self._fault = GAP if broken.all() else f"NaN in {self._names(broken)}"
            self._wait = wait

    def _judge_values(self, samples: np.ndarray) -> None:
        """Start or prolong a fault if these valid samples are stuck, or much too large or small."""
        self._recent = np.concatenate([self._recent[:, -self._one_second :], samples], 1)
        self._since_measured += samples.shape[1]
        if fault := self._find_stuck(samples.shape[1]):
            self._fault = fault
            self._wait = self._losses.recovery
        elif fault := self._check_amplitude():
            if self._wait <= 0:  # an odd amplitude is often the effect of a running fault, whose name then stays
                self._fault = fault
            self._wait = self._losses.recovery

    def _find_stuck(self, n_new: int) -> str | None:
        """Return the fault if a channel has kept one value for too long, up to any of the last `n_new` samples."""
        length = self._stuck_length
        tail = self._recent[:, -(n_new + length) :]
        if tail.shape[1] <= length:
            return None
        n_changes = np.cumsum(np.c_[np.zeros(len(tail)), tail[:, 1:] != tail[:, :-1]], 1)  # up to each sample
        stuck = (n_changes[:, length:] == n_changes[:, :-length]).any(1) & self._watched
        return f"flat or saturated signal in {self._names(stuck)}" if stuck.any() else None

    def _check_amplitude(self) -> str | None:
        """Return the fault if the last second's amplitude is far from the calibration's."""
        self._measure_if_due()
        usual = self.expected.amplitude
        if usual is None or np.isnan(self.amplitude):
            return None
        ratio = self.amplitude / usual
        if self._check_unit and not 1 / _WRONG_UNIT_FACTOR < ratio < _WRONG_UNIT_FACTOR:
            raise MibciError(
                f"The stream's amplitude is {self.amplitude * 1e6:.3g} uV, {ratio:.3g} times the calibration's "
                f"{usual * 1e6:.3g} uV. Its unit is probably wrong: state it with --unit."
            )
        self._check_unit = False
        if self.expected.bursts:
            return None
        if not 1 / _ARTEFACT_FACTOR < ratio < _ARTEFACT_FACTOR:
            return "amplitude far from the calibration's"
        noisy = self._watched & (self._channel_amplitudes > _NOISY_CHANNEL_FACTOR * usual)
        return f"noise in {self._names(noisy)}" if noisy.any() else None

    def _measure_if_due(self) -> None:
        """Measure the last second's amplitudes, unless that has just been done or no whole second has come yet."""
        has_second = self._recent.shape[1] >= self._one_second
        if has_second and self._since_measured >= self._one_second / _MEASUREMENTS_PER_SECOND:
            self._since_measured = 0
            self._channel_amplitudes = band_amplitude(self._recent[None, :, -self._one_second :], self.expected.sfreq)
            self.amplitude = typical_amplitude(self._channel_amplitudes)

    def _names(self, mask: np.ndarray) -> str:
        """List the first few channels of a mask by name."""
        names = self._channels[mask].tolist()
        listed = ", ".join(names[:_LISTED_CHANNELS])
        n_more = len(names) - _LISTED_CHANNELS
        return f"{listed} and {n_more} more" if n_more > 0 else listed
