"""Causal filters that keep their state between chunks. Each call is a matrix product or two.

Signals are float64, (groups, rows, samples). A call takes at most `block` samples; `run` takes any number.
"""

from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache

import numpy as np
import torch
from scipy import signal
from torch import Tensor, nn

from mibci.core.errors import MibciError
from mibci.core.settings.decoding import Band

LIVE_BLOCK = 64
_RESAMPLER_DELAY = 5  # in samples at the lower of the two rates
_FORGOTTEN = 1e-30  # the share of a state that is far below any rounding
_CACHED_VALUES = 2**16  # that stay in the processor's cache while overlapping blocks are copied from them


@lru_cache(maxsize=8)
def _state_space(coefficients: bytes, shape: tuple[int, ...], block: int) -> tuple[np.ndarray, ...]:
    """A filter is linear in its state and input, so its matrices are SciPy's answers to each unit vector."""
    sos = np.frombuffer(coefficients).reshape(shape).copy()
    order = 2 * sos.shape[1]
    units = np.eye(order + block)
    response = np.empty((len(sos), len(units), block))
    transition = np.empty((block + 1, len(sos), len(units), order))
    transition[0] = units[:, :order]
    for group, sections in enumerate(sos):
        state = units[:, :order].reshape(len(units), -1, 2).swapaxes(0, 1)
        for n in range(block):
            response[group, :, n : n + 1], state = signal.sosfilt(sections, units[:, [order + n]], zi=state)
            transition[n + 1, group] = state.swapaxes(0, 1).reshape(len(units), -1)
    return response, transition, np.stack([signal.sosfilt_zi(sections).reshape(1, -1) for sections in sos])


class IIRFilter(nn.Module):
    """One cascade of second-order sections for each group: `scipy.signal.sosfilt` in state-space form.

    sos: (groups, sections, 6).
    """

    response: Tensor
    transition: Tensor
    steady: Tensor
    matrices: dict[int, Tensor]

    def __init__(self, sos: np.ndarray, block: int = LIVE_BLOCK) -> None:
        super().__init__()
        self.block = block
        self.order = 2 * sos.shape[1]
        response, transition, steady = _state_space(sos.tobytes(), sos.shape, block)
        self.register_buffer("response", torch.tensor(response))
        self.register_buffer("transition", torch.tensor(transition))
        self.register_buffer("steady", torch.tensor(steady))
        self.matrices = {}
        self.state = torch.empty(0, dtype=torch.float64)

    @torch.jit.export
    def start(self, first: Tensor) -> None:
        """Begin as if `first` (groups, rows, 1) had always been there, so that an offset causes no transient."""
        self.state = first * self.steady

    def forward(self, x: Tensor) -> Tensor:
        n = x.size(2)
        both = torch.bmm(torch.cat([self.state, x], 2), self.matrix_for(n))
        self.state = both.narrow(2, n, self.order)
        return both.narrow(2, 0, n)

    def run(self, x: Tensor) -> Tensor:
        """Any number of samples, with all blocks at once."""
        whole, matrix = x.size(2) // self.block, self.matrix_for(self.block)
        if not whole:
            return self.forward(x)
        blocks = nn.functional.pad(x, (0, (whole + 1) * self.block - x.size(2))).reshape(len(x), -1, self.block)
        # The state before each block is a sum over the earlier ones, which doubling their reach gives in a few steps.
        states = (blocks @ matrix[:, self.order :, self.block :]).view(*x.shape[:2], -1, self.order).roll(1, 2)
        states[:, :, 0] = self.state
        carry, reach = matrix[:, : self.order, self.block :], 1
        while reach <= whole and carry.abs().max() > _FORGOTTEN:
            states[:, :, reach:] += (states.flatten(1, 2) @ carry).view_as(states)[:, :, :-reach]
            carry, reach = carry @ carry, 2 * reach
        output = blocks @ matrix[:, self.order :, : self.block]
        output.baddbmm_(states.flatten(1, 2), matrix[:, : self.order, : self.block])
        self.state = states[:, :, -1]
        self.forward(x[:, :, whole * self.block :])  # for the state after the last samples, without the padding
        return output.view(*x.shape[:2], -1)[:, :, : x.size(2)]

    def matrix_for(self, n: int) -> Tensor:
        """(groups, order + n, n + order): the state and `n` inputs -> `n` outputs and the next state."""
        if not torch.jit.is_tracing() and n in self.matrices:  # a trace must work for every n
            return self.matrices[n]
        matrix = torch.cat([self.response[:, :, :n], self.transition[n]], 2)[:, : self.order + n].contiguous()
        if not torch.jit.is_tracing():
            self.matrices[n] = matrix
        return matrix


class FIRFilter(nn.Module):
    """Upsample by `up`, filter with `taps` and keep every `down`th sample: `scipy.signal.upfirdn`, in chunks."""

    matrix: Tensor

    def __init__(self, taps: np.ndarray, up: int = 1, down: int = 1, block: int = LIVE_BLOCK) -> None:
        super().__init__()
        self.block, self.up, self.down = block, up, down
        self.memory = (len(taps) - 1) // up
        # The pattern repeats every `down` inputs, so any chunk's matrix is a slice of this one.
        inputs = np.arange(-self.memory, down + block)[:, None]
        lags = np.arange(n_outputs(down + block, up, down)) * down - inputs * up
        matrix = np.where((lags >= 0) & (lags < len(taps)), taps[lags.clip(0, len(taps) - 1)], 0.0)
        self.register_buffer("matrix", torch.from_numpy(matrix))
        self.state = torch.empty(0, dtype=torch.float64)
        self.phase = 0

    @torch.jit.export
    def start(self, first: Tensor) -> None:
        self.state = first.expand(-1, -1, self.memory)
        self.phase = 0

    def forward(self, x: Tensor) -> Tensor:
        n = x.size(2)
        known = torch.cat([self.state, x], 2)
        start, stop = self.phase, self.phase + n
        self.state = known[:, :, n:]
        self.phase = stop % self.down
        first, last = n_outputs(start, self.up, self.down), n_outputs(stop, self.up, self.down)
        return known @ self.matrix[start : stop + self.memory, first:last]

    def run(self, x: Tensor) -> Tensor:
        """Any number of samples. Blocks of a multiple of `down` all have the same matrix, so they go at once."""
        step = self.block // self.down * self.down
        whole, filled = x.size(2) // step * step if step else 0, 0
        first, last, end = (n_outputs(self.phase + n, self.up, self.down) for n in (0, step, x.size(2)))
        output = x.new_empty(*x.shape[:2], end - first)
        if whole:
            matrix, filled = (
                self.matrix[self.phase : self.phase + step + self.memory, first:last],
                whole * self.up // self.down,
            )
            together, states = max(1, _CACHED_VALUES // whole), []
            for rows in (slice(row, row + together) for row in range(0, x.size(1), together)):
                known = torch.cat([self.state[:, rows], x[:, rows, :whole]], 2)
                output[:, rows, :filled] = (known.unfold(2, self.memory + step, step).contiguous() @ matrix).flatten(2)
                states.append(known[:, :, whole:].clone())
            self.state = torch.cat(states, 1)
        output[:, :, filled:] = torch.cat([self.forward(part) for part in x[:, :, whole:].split(self.block, 2)], 2)
        return output


def n_outputs(n_inputs: int, up: int, down: int) -> int:
    """How many samples a resampler has put out after `n_inputs`."""
    return (n_inputs * up + down - 1) // down


def resampling_ratio(sfreq: float, target: float) -> tuple[int, int]:
    """Small `up` and `down`. For an odd pair of rates the working rate is then off by at most 0.1 %."""
    ratio = Fraction(target / sfreq).limit_denominator(max(512, int(4 * sfreq / target)))
    return ratio.numerator, ratio.denominator


def resampling_taps(up: int, down: int) -> np.ndarray:
    slower = max(up, down)
    taps = signal.firwin(2 * _RESAMPLER_DELAY * slower + 1, 1 / slower, window=("kaiser", 5.0))
    # Each phase passes a constant unchanged. Otherwise a 10 mV offset would come out as microvolts of ripple.
    for phase in range(up):
        taps[phase::up] /= taps[phase::up].sum()
    return taps


class Intake(nn.Module):
    """The stages that run at the recording's rate: the notch, then resampling to the working rate."""

    def __init__(
        self, sfreq: float, target: float, notch: float | None, groups: int = 1, block: int = LIVE_BLOCK
    ) -> None:
        super().__init__()
        self.block = block
        self.up, self.down = resampling_ratio(sfreq, target)
        self.notch = None
        if notch is not None:
            if notch >= sfreq / 2:
                raise MibciError(
                    f"preprocess.notch={notch:g} is not below half the recording's {sfreq:g} Hz. Use null."
                )
            sos = signal.tf2sos(*signal.iirnotch(notch, 30.0, fs=sfreq))
            self.notch = IIRFilter(np.repeat(sos[None], groups, 0), block)
        self.resampler = None
        if self.up != self.down:
            self.resampler = FIRFilter(resampling_taps(self.up, self.down), self.up, self.down, block)

    @torch.jit.export
    def start(self, first: Tensor) -> None:
        if self.notch is not None:
            self.notch.start(first)
        if self.resampler is not None:
            self.resampler.start(first)

    def forward(self, x: Tensor) -> Tensor:
        if self.notch is not None:
            x = self.notch(x)
        if self.resampler is not None:
            x = self.resampler(x)
        return x

    def run(self, x: Tensor) -> Tensor:
        x = x if self.notch is None else self.notch.run(x)
        return x if self.resampler is None else self.resampler.run(x)


def usable_samples(x: Tensor) -> Tensor:
    """(groups, rows, samples) -> (groups, samples): False where any row is NaN, or large enough to overflow."""
    return (x.abs() < 1e15).to(torch.int32).amin(1) > 0


def hold(x: Tensor, usable: Tensor, last: Tensor) -> Tensor:
    """Replace each unusable sample by the one before it. last: (groups, rows, 1), the sample before the chunk."""
    n = x.size(2)
    count = usable.long().cumsum(1)
    usable_first = (torch.arange(n, device=x.device) - n * usable.long()).argsort(dim=1)
    source = (usable_first.gather(1, (count - 1).clamp_min(0)) + 1) * (count > 0).long()
    return torch.cat([last, x], 2).gather(2, source[:, None].expand(-1, x.size(1), -1))


def _edges(band: Band) -> tuple[str, object]:
    low, high = band
    return ("lowpass", high) if low is None else ("highpass", low) if high is None else ("bandpass", [low, high])


def butterworth_bank(bands: Sequence[Band], order: int, sfreq: float, block: int = LIVE_BLOCK) -> IIRFilter:
    """One group for each band. `order` is the whole filter's: 6 is `scipy.signal.butter(3, band, "bandpass")`."""
    bank = np.tile([1.0, 0, 0, 1, 0, 0], (len(bands), order // 2, 1))
    for sections, band in zip(bank, bands, strict=True):
        kind, edges = _edges(band)
        if edges is not None:
            sections[:] = signal.butter(
                order // 2 if kind == "bandpass" else order, edges, kind, fs=sfreq, output="sos"
            )
    return IIRFilter(bank, block)


def minimum_phase_fir(band: Band, sfreq: float, block: int = LIVE_BLOCK) -> FIRFilter:
    """A 3.3 s Hamming-window filter, as MNE designs for a 1 Hz edge, with its 1.65 s delay taken out."""
    kind, edges = _edges(band)
    taps = signal.minimum_phase(signal.firwin(int(3.3 * sfreq) | 1, edges, pass_zero=kind, fs=sfreq), half=False)
    if kind != "lowpass":
        taps -= taps.mean()  # the window method leaves enough gain at 0 Hz to let an electrode's offset through
    return FIRFilter(taps, block=block)
