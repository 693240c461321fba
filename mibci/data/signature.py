"""Recognising a recording by its content, also after it was filtered, re-referenced, resampled, scaled or cropped.

A signature follows the audio fingerprint of Haitsma and Kalker (2002). We take the difference of two channels, which
is the same under any reference, and its log power in nine bands of 2 Hz from 8 to 26 Hz, for each second. One bit says
whether the step in power from one band to the next has grown since the second before. A filter or a change of unit adds
a constant to each band's log power, which these differences remove. That makes one byte a second, from which no signal
can be recovered. Two unrelated recordings agree in half of their bits, and two versions of one in nearly all.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import signal as scipy_signal

from mibci.core.channels import canonical
from mibci.data.blocks import Block
from mibci.decoding.records import Signature

_BAND_EDGES = np.arange(8, 28, 2)  # in Hz, and so in bins of a one-second spectrum
_BITS = 8  # in each second
_SHIFTS = 8  # a crop may start anywhere in a second, so the seconds are also cut at this many offsets
_PREFERRED_PAIR = ("c3", "c4")  # which nearly every choice of channels keeps
_LEAST_CORRELATION = 0.5  # of the bits, which is an agreement of 75 %
_LEAST_Z = 7.0  # standard errors above chance; unrelated recordings reach that less than once in 10**11 tries
_DEPENDENCE = 1.5  # neighbouring bits share a band or a second, which inflates the variance of their sum so much


def signatures(blocks: Iterable[Block], channels: Sequence[str], sfreq: float) -> list[Signature]:
    """Return a signature for each block. channels: the names of the blocks' rows. sfreq: their working rate."""
    pair = _own_pair(channels)
    names = [canonical(channels[row]) for row in pair]
    return [Signature(channels=names, bits=_codes(block, pair, sfreq, 0).tobytes().hex()) for block in blocks]


class Recogniser:
    """Tells which of some blocks, if any, a signature was made from. Its arguments are those of `signatures`."""

    def __init__(self, blocks: Sequence[Block], channels: Sequence[str], sfreq: float) -> None:
        self._blocks = blocks
        self._channels = [canonical(name) for name in channels]
        self._sfreq = sfreq
        self._bits_by_pair: dict[tuple[int, int], list[np.ndarray]] = {}

    def find(self, known: Iterable[Signature]) -> Block | None:
        """Return a block that shares a stretch of signal with one of the known recordings, or None."""
        for signature in known:
            stored = _as_signs(np.frombuffer(bytes.fromhex(signature["bits"]), np.uint8))
            for block, shifted in zip(self._blocks, self._bits(signature["channels"]), strict=True):
                if _match(stored, shifted):
                    return block
        return None

    def _bits(self, names: Sequence[str]) -> list[np.ndarray]:
        """Return each block's bits (shifts, seconds, 8) for these two channels, or for its own pair if it lacks one."""
        if set(names) <= set(self._channels):
            pair = (self._channels.index(names[0]), self._channels.index(names[1]))
        else:
            pair = _own_pair(self._channels)
        if pair not in self._bits_by_pair:
            self._bits_by_pair[pair] = [self._shifted_bits(block, pair) for block in self._blocks]
        return self._bits_by_pair[pair]

    def _shifted_bits(self, block: Block, pair: tuple[int, int]) -> np.ndarray:
        """Return a block's bits (shifts, seconds, 8) as 1 and -1. Epochs start where they start, so have one shift."""
        shifts = [0.0] if block.epoched else np.arange(_SHIFTS) / _SHIFTS
        codes = [_codes(block, pair, self._sfreq, shift) for shift in shifts]
        shortest = min(map(len, codes))
        return np.stack([_as_signs(each[:shortest]) for each in codes])


def _own_pair(channels: Sequence[str]) -> tuple[int, int]:
    """Choose the rows of the two channels to sign by: C3 and C4, or else the first and the last."""
    names = [canonical(name) for name in channels]
    if set(_PREFERRED_PAIR) <= set(names):
        return names.index(_PREFERRED_PAIR[0]), names.index(_PREFERRED_PAIR[1])
    return 0, len(names) - 1


def _codes(block: Block, pair: tuple[int, int], sfreq: float, shift: float) -> np.ndarray:
    """Return one byte for each second of the block's own phase, counted from `shift` seconds after its start."""
    rows = block.signal.numpy()[block.first_segment :, :, round((block.start + shift) * sfreq) :]
    samples = rows[:, pair[0]] - rows[:, pair[1]] if pair[0] != pair[1] else rows[:, pair[0]]
    length = round(sfreq)
    starts = np.round(np.arange((samples.shape[1] - length) // sfreq + 1) * sfreq).astype(int)
    if len(starts) * len(samples) < 2 or length // 2 < _BAND_EDGES[-1]:
        return np.zeros(0, np.uint8)
    seconds = samples[:, starts[:, None] + np.arange(length)].reshape(-1, length)
    seconds = seconds - seconds.mean(1, keepdims=True)
    power = np.abs(np.fft.rfft(seconds * np.hanning(length))) ** 2
    bands = np.add.reduceat(power, _BAND_EDGES, axis=1)[:, :-1]
    changes = np.diff(np.diff(np.log(bands + 1e-300), axis=1), axis=0)
    return np.packbits(changes > 0, axis=1)[:, 0]


def _as_signs(codes: np.ndarray) -> np.ndarray:
    """Unpack bytes into (seconds, 8) of 1 and -1. A flat signal gives bytes of 0, which become zeros: no evidence."""
    signs = np.unpackbits(codes[:, None], axis=1) * np.float32(2) - 1
    return np.asarray(signs * (codes[:, None] != 0))


def _match(stored: np.ndarray, shifted: np.ndarray) -> bool:
    """Tell whether the bits `stored` (seconds, 8) agree with `shifted` (shifts, seconds, 8) at just one lag.

    A test signal that repeats itself agrees at many lags, and is no match.
    """
    if not stored.size or not shifted.size:
        return False
    sums = scipy_signal.fftconvolve(shifted, stored[None, ::-1], axes=1).sum(2).max(0)
    n_bits = _BITS * np.convolve(np.ones(shifted.shape[1]), np.ones(len(stored)))
    agrees = (sums >= _LEAST_CORRELATION * n_bits) & (sums >= _LEAST_Z * np.sqrt(_DEPENDENCE * n_bits))
    lags = np.flatnonzero(agrees)
    return len(lags) > 0 and lags[-1] - lags[0] <= 1
