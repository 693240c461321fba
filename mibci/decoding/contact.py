"""Telling from a second of signal whether the electrodes still pick up this person's EEG.

The brain's sources reach several electrodes at once, whereas an electrode without contact picks up noise of its own. So
each channel has two measures, both from the covariance at 8-30 Hz:

coupling: its highest correlation with any other channel. Neither a gain nor a shift of the cap changes that much.
isolated amplitude: the RMS of the part that this best partner does not explain.

A blink or closed eyes raise the amplitude but also the coupling, and are no fault. The calibration's `Profile` says
what is usual for this person. The idea is that of the Riemannian potato (Barachant et al. 2013), and the
correlation is that of the PREP pipeline (Bigdely-Shamlo et al. 2015).
"""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import fft
from torch import Tensor, nn

from mibci.decoding.records import Profile
from mibci.linalg.covariance import identity_like

FRAME_SECONDS = 0.25  # the signal is judged at the end of each frame
N_FRAMES = 4  # that are judged together
LOWEST_RATE = 64  # Hz; a slower signal does not hold the band
_BAND = (8, 30)  # Hz
_MAINS = (50, 60)  # Hz
_MICROVOLT = 1e-6  # the unit within this module, which keeps products of variances far from zero
_TINY = 1e-12  # a floor for divisors

# Limits on the amplitude, as factors of the calibration's typical channel. They need no profile.
_ARTEFACT_FACTOR = 20.0  # for most channels, up or down
_NOISY_CHANNEL_FACTOR = 50.0  # for one channel, and well above a blink

# A loose electrode is coupled less than this, and its isolated amplitude is some factor above the profile's.
_LOOSE_COUPLING = 0.7
_SUDDEN_FACTOR = 12.0  # is a fault at once
_LASTING_FACTOR = 4.0  # is one if it lasts, which a burst of muscle activity does not
_LASTING_FRAMES = 8

# With the cap off, most channels are coupled less than this, and either of two things shows that this is not usual.
_OFF_COUPLING = 0.5
_OFF_FACTOR = 2.0  # their isolated amplitude has risen this much,
_OFF_SHARE = 0.8  # or their coupling is below this share of the profile's lowest
_NOISE_COUPLING = 0.35  # that independent noise reaches by chance, so that a lower limit would tell nothing
_MIN_CHANNELS = 6  # with fewer, the median channel's coupling is too unsteady to have a lowest value

_LOWEST_QUANTILE = 0.02  # of the median channel's coupling in the calibration, which the profile keeps
_USUAL_QUANTILE = 0.95  # of the calibration's isolated amplitudes, which the profile keeps
_MIN_ISOLATED_SHARE = 0.1  # of a channel's amplitude: a floor, for electrodes that were bridged in the calibration
_PROFILE_SECONDS = (5, 400)  # a profile needs this much signal, and a longer calibration is thinned to about this much


def frame_basis(sfreq: float) -> Tensor:
    """Return the matrix (a frame's samples, coefficients) from a frame in volts to its band's cosine coefficients.

    The sum of their squares over N_FRAMES is the band's power in square microvolts. An offset, a slow drift and mains
    hum give none.
    """
    n = max(1, round(FRAME_SECONDS * sfreq))
    frequencies = np.arange(n) * sfreq / (2 * n)
    in_band = (frequencies >= _BAND[0] - 0.5) & (frequencies <= _BAND[1] + 0.5)
    if sfreq < LOWEST_RATE:
        return torch.zeros(n, 1, dtype=torch.float64)
    cosines = fft.idct(np.eye(n)[in_band], norm="ortho").T
    time = np.arange(n) / sfreq
    unwanted = [time**power for power in range(3)]
    unwanted += [wave(2 * np.pi * mains * time) for mains in _MAINS if mains < sfreq / 2 for wave in (np.sin, np.cos)]
    directions, _ = np.linalg.qr(np.transpose(unwanted))
    cosines -= directions @ (directions.T @ cosines)
    return torch.from_numpy(cosines / np.sqrt(n * N_FRAMES) / _MICROVOLT)


def _measure(coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the amplitude, the coupling and the isolated amplitude (..., channels) of (..., channels, n)."""
    covariance = coefficients @ coefficients.transpose(-2, -1)
    amplitude = (coefficients * coefficients).sum(-1).sqrt()
    correlation = covariance / (amplitude.unsqueeze(-1) * amplitude.unsqueeze(-2) + _TINY)
    coupling = (correlation.abs() * (1 - identity_like(covariance))).amax(-1)
    return amplitude, coupling, amplitude * (1 - coupling * coupling).abs().sqrt()


def measure_profile(signals: Sequence[Tensor], sfreq: float) -> Profile | None:
    """Find what is usual in some signals (segments, channels, samples) in volts. None if they are too short or slow."""
    basis = frame_basis(sfreq)
    length = N_FRAMES * len(basis)
    seconds = [signal.unfold(2, length, length) for signal in signals if signal.shape[2] >= length]
    n_seconds = sum(each.shape[0] * each.shape[2] for each in seconds)
    fewest, most = _PROFILE_SECONDS
    if sfreq < LOWEST_RATE or n_seconds < fewest:
        return None
    stride = max(1, n_seconds // most)
    chosen = torch.cat([each.transpose(1, 2).flatten(0, 1)[::stride] for each in seconds])
    amplitude, coupling, isolated = _measure((chosen.unflatten(2, (N_FRAMES, -1)) @ basis).flatten(2))
    usual = torch.maximum(isolated.quantile(_USUAL_QUANTILE, 0), _MIN_ISOLATED_SHARE * amplitude.quantile(0.5, 0))
    lowest = float(coupling.quantile(0.5, 1).quantile(_LOWEST_QUANTILE)) if coupling.shape[1] >= _MIN_CHANNELS else 0.0
    return Profile(isolated=(usual * _MICROVOLT).tolist(), lowest_coupling=lowest)


class ContactCheck(nn.Module):
    """A function from the last second's coefficients to the signs of three faults. Exports trace it.

    watched: (channels,), 1 for each channel that is judged, and 0 for the others.
    amplitude: the calibration's typical channel's, in volts RMS. With None, nothing is ever a fault.
    profile: with None, only the limits on the amplitude apply.
    """

    watched: Tensor
    usual_isolated: Tensor

    def __init__(self, watched: Tensor, amplitude: float | None, profile: Profile | None) -> None:
        super().__init__()
        self.usual_amplitude = None if amplitude is None else amplitude / _MICROVOLT
        self.profile = profile
        self.half_watched = float(watched.sum()) / 2
        self.register_buffer("watched", watched)
        self.register_buffer("usual_isolated", watched.new_tensor(profile["isolated"] if profile else []) / _MICROVOLT)

    def forward(self, coefficients: Tensor, streak: Tensor) -> tuple[Tensor, Tensor]:
        """Return the signs (3, channels) of a wrong amplitude, of the cap being off and of noise, and the next streak.

        coefficients: (channels, n), of the last N_FRAMES frames, from `frame_basis`.
        streak: (channels,), for how many frames in a row each electrode has seemed loose.
        Both may have a further dimension in front.
        """
        nothing = torch.zeros_like(streak)
        if self.usual_amplitude is None:
            return torch.stack([nothing, nothing, nothing]), streak
        amplitude, coupling, isolated = _measure(coefficients)
        ratio = amplitude / self.usual_amplitude
        wrong_amplitude = self._in_most((ratio > _ARTEFACT_FACTOR) | (ratio < 1 / _ARTEFACT_FACTOR))
        noisy = ratio > _NOISY_CHANNEL_FACTOR
        cap_off = nothing
        if self.profile is not None:
            rise = isolated / (self.usual_isolated + _TINY)
            limit = _OFF_SHARE * self.profile["lowest_coupling"]
            unusual = (rise > _OFF_FACTOR) | (coupling < (limit if limit > _NOISE_COUPLING else 0.0))
            cap_off = self._in_most(unusual & (coupling < _OFF_COUPLING))
            loose_rise = rise * (coupling < _LOOSE_COUPLING).double()
            streak = (streak + 1) * (loose_rise > _LASTING_FACTOR).double()
            noisy = noisy | (loose_rise > _SUDDEN_FACTOR) | (streak >= _LASTING_FRAMES)
        return torch.stack([wrong_amplitude, cap_off, noisy.double() * self.watched]), streak

    def _in_most(self, marked: Tensor) -> Tensor:
        """Return 1 for every watched channel if more than half of them are marked (channels,), and otherwise zeros."""
        return self.watched * ((marked.double() * self.watched).sum(-1, keepdim=True) > self.half_watched).double()
