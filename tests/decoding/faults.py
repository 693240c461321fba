"""Faults to plant in a signal (channels, samples). Each changes the stretch that it is given in place."""

import numpy as np


def cap_off(part, sfreq=125):
    hum = 20e-6 * np.sin(2 * np.pi * 50 * np.arange(part.shape[1]) / sfreq)
    part[:] = np.random.default_rng(0).normal(0, 30e-6, part.shape) + hum


def noisy(part):
    part += np.random.default_rng(1).normal(0, 110e-6, part.shape)


def with_every_fault(signal, channel=3, sfreq=125):
    """Return a copy of at least 85 s of signal with the cap off, a flicker, noise and a gap, well apart."""
    spoilt = signal.copy()
    cap_off(spoilt[:, 15 * sfreq : 21 * sfreq], sfreq)
    spoilt[channel, 38 * sfreq : round(38.15 * sfreq)] = 0
    noisy(spoilt[channel : channel + 1, 54 * sfreq : 58 * sfreq])
    spoilt[:, 74 * sfreq : 75 * sfreq] = np.nan
    return spoilt
