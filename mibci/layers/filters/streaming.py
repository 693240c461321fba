"""Causal filters that keep their state between chunks, so that how a signal is cut up does not change the output.

A filter is linear in its state and its input, so each call is a matrix product or two, which every export can run.
Signals are float64 (groups, rows, samples), where each group may have a filter of its own. Call `start` first. Calling
a filter then takes up to `block` samples, for live use, and `run` takes any number, for whole recordings.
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

LIVE_BLOCK = 64  # the most samples that a filter takes in one call, by default
LARGEST_SAMPLE = 1e15  # a larger value could overflow later on, so it counts as lost
_RESAMPLER_DELAY = 5  # in samples at the lower of the two rates
_RESAMPLER_WINDOW = ("kaiser", 5.0)  # as in scipy.signal.resample_poly
_MAX_DOWN = 512  # the largest denominator of a resampling ratio, unless the rates are very far apart
_NOTCH_QUALITY = 30.0  # the notch's frequency over its width
_FIR_SECONDS = 3.3  # the length that MNE gives a Hamming-window filter with a 1 Hz edge
_PASS_THROUGH = [1.0, 0, 0, 1, 0, 0]  # a second-order section that changes nothing
_NEGLIGIBLE = 1e-30  # the share of an earlier state that is far below any rounding
_CACHED_VALUES = 2**16  # that stay in the processor's cache while overlapping blocks are copied from them


@lru_cache(maxsize=8)
def _state_space(coefficients: bytes, shape: tuple[int, ...], block: int) -> tuple[np.ndarray, ...]:
    """Find an `IIRFilter`'s buffers `response`, `transition` and `steady`, by running SciPy on each unit vector.

    coefficients, shape: of the sections (groups, sections, 6), in a form that the cache can hash.
    """
    sos = np.frombuffer(coefficients).reshape(shape).copy()
    order = 2 * sos.shape[1]
    units = np.eye(order + block)  # each row is a state, followed by a block of inputs
    response = np.empty((len(sos), len(units), block))
    transition = np.empty((block + 1, len(sos), len(units), order))
    transition[0] = units[:, :order]
    for group, sections in enumerate(sos):
        state = units[:, :order].reshape(len(units), -1, 2).swapaxes(0, 1)
        for n in range(block):
            response[group, :, n : n + 1], state = signal.sosfilt(sections, units[:, [order + n]], zi=state)
            transition[n + 1, group] = state.swapaxes(0, 1).reshape(len(units), -1)
    steady = np.stack([signal.sosfilt_zi(sections).reshape(1, -1) for sections in sos])
    return response, transition, steady


class IIRFilter(nn.Module):
    """A cascade of second-order sections for each group: `scipy.signal.sosfilt` in state-space form.

    sos: (groups, sections, 6).
    """

    response: Tensor  # (groups, order + block, block): from the state and the inputs to the outputs
    transition: Tensor  # (block + 1, groups, order + block, order): from the same to the state after n inputs
    steady: Tensor  # (groups, 1, order): the state after a constant input of 1
    matrices: dict[int, Tensor]  # the results of `matrix_for` so far

    def __init__(self, sos: np.ndarray, block: int = LIVE_BLOCK) -> None:
        super().__init__()
        self.block = block
        self.order = 2 * sos.shape[1]
        response, transition, steady = _state_space(sos.tobytes(), sos.shape, block)
        self.register_buffer("response", torch.tensor(response))
        self.register_buffer("transition", torch.tensor(transition))
        self.register_buffer("steady", torch.tensor(steady))
        self.matrices = {}
        self.state = torch.empty(0, dtype=torch.float64)  # (groups, rows, order)

    @torch.jit.export
    def start(self, first: Tensor) -> None:
        """Begin as if `first` (groups, rows, 1) had always been there, so that an offset causes no transient."""
        self.state = first * self.steady

    def forward(self, x: Tensor) -> Tensor:
        """Filter the next samples (groups, rows, up to `block`)."""
        n = x.size(2)
        output_and_state = torch.bmm(torch.cat([self.state, x], 2), self.matrix_for(n))
        self.state = output_and_state.narrow(2, n, self.order)
        return output_and_state.narrow(2, 0, n)

    def run(self, x: Tensor) -> Tensor:
        """Filter any number of samples, with all blocks in one product."""
        n_groups, n_rows, n_samples = x.shape
        n_whole = n_samples // self.block
        if n_whole == 0:
            return self.forward(x)
        matrix = self.matrix_for(self.block)
        state_to_output = matrix[:, : self.order, : self.block]
        input_to_output = matrix[:, self.order :, : self.block]
        padding = (n_whole + 1) * self.block - n_samples
        blocks = nn.functional.pad(x, (0, padding)).reshape(n_groups, -1, self.block)
        states = self._states_before(blocks, matrix, n_rows)
        output = blocks @ input_to_output
        output.baddbmm_(states.flatten(1, 2), state_to_output)
        self.state = states[:, :, -1]
        self.forward(x[:, :, n_whole * self.block :])  # for the state after the last samples, without the padding
        return output.view(n_groups, n_rows, -1)[:, :, :n_samples]

    def _states_before(self, blocks: Tensor, matrix: Tensor, n_rows: int) -> Tensor:
        """Return the state (groups, rows, blocks, order) before each block of (groups, rows * blocks, block).

        That state is a sum over all earlier blocks. Each pass doubles how far back the sum reaches, so few are needed.

        matrix: `matrix_for` a whole block.
        """
        input_to_state = matrix[:, self.order :, self.block :]
        states = (blocks @ input_to_state).view(len(blocks), n_rows, -1, self.order).roll(1, 2)
        states[:, :, 0] = self.state
        reach = 1
        carry = matrix[:, : self.order, self.block :]  # carries a state over `reach` blocks
        while reach < states.size(2) and carry.abs().max() > _NEGLIGIBLE:
            states[:, :, reach:] += (states.flatten(1, 2) @ carry).view_as(states)[:, :, :-reach]
            carry = carry @ carry
            reach *= 2
        return states

    def matrix_for(self, n: int) -> Tensor:
        """Return the matrix (groups, order + n, n + order) from the state and n inputs to n outputs and next state."""
        if not torch.jit.is_tracing() and n in self.matrices:  # a trace must work for every n
            return self.matrices[n]
        matrix = torch.cat([self.response[:, :, :n], self.transition[n]], 2)[:, : self.order + n].contiguous()
        if not torch.jit.is_tracing():
            self.matrices[n] = matrix
        return matrix


class FIRFilter(nn.Module):
    """A filter that upsamples by `up`, applies `taps` and keeps every `down`th sample, as `scipy.signal.upfirdn`."""

    matrix: Tensor  # (memory + down + block, outputs): the weight of each input in each output

    def __init__(self, taps: np.ndarray, up: int = 1, down: int = 1, block: int = LIVE_BLOCK) -> None:
        super().__init__()
        self.block = block
        self.up = up
        self.down = down
        self.memory = (len(taps) - 1) // up  # how many earlier inputs an output needs
        # The pattern repeats every `down` inputs, so any chunk's matrix is a slice of this one.
        inputs = np.arange(-self.memory, down + block)[:, None]
        lags = np.arange(n_outputs(down + block, up, down)) * down - inputs * up
        matrix = np.where((lags >= 0) & (lags < len(taps)), taps[lags.clip(0, len(taps) - 1)], 0.0)
        self.register_buffer("matrix", torch.from_numpy(matrix))
        self.state = torch.empty(0, dtype=torch.float64)  # (groups, rows, memory): the latest inputs
        self.phase = 0  # the inputs so far, modulo `down`

    @torch.jit.export
    def start(self, first: Tensor) -> None:
        """Begin as if `first` (groups, rows, 1) had always been there, so that an offset causes no transient."""
        self.state = first.expand(-1, -1, self.memory)
        self.phase = 0

    def forward(self, x: Tensor) -> Tensor:
        """Filter the next samples (groups, rows, up to `block`). After resampling there may be no output."""
        n = x.size(2)
        inputs = torch.cat([self.state, x], 2)
        start = self.phase
        stop = self.phase + n
        self.state = inputs[:, :, n:]
        self.phase = stop % self.down
        first_output = n_outputs(start, self.up, self.down)
        end_output = n_outputs(stop, self.up, self.down)
        return inputs @ self.matrix[start : stop + self.memory, first_output:end_output]

    def run(self, x: Tensor) -> Tensor:
        """Filter any number of samples: as many as possible in equal steps at once, and the rest block by block."""
        n_groups, n_rows, n_samples = x.shape
        step = self.block // self.down * self.down  # a multiple of `down`, so that every step has the same matrix
        n_in_steps = n_samples // step * step if step else 0
        n_out_of_steps = n_in_steps * self.up // self.down
        n_out = n_outputs(self.phase + n_samples, self.up, self.down) - n_outputs(self.phase, self.up, self.down)
        output = x.new_empty(n_groups, n_rows, n_out)
        if n_in_steps:
            self._run_steps(x[:, :, :n_in_steps], step, output[:, :, :n_out_of_steps])
        remainder = x[:, :, n_in_steps:].split(self.block, 2)
        output[:, :, n_out_of_steps:] = torch.cat([self.forward(part) for part in remainder], 2)
        return output

    def _run_steps(self, x: Tensor, step: int, output: Tensor) -> None:
        """Filter a whole number of steps of `step` samples into `output`, a few rows at a time."""
        _, n_rows, n_samples = x.shape
        first_output = n_outputs(self.phase, self.up, self.down)
        end_output = n_outputs(self.phase + step, self.up, self.down)
        matrix = self.matrix[self.phase : self.phase + step + self.memory, first_output:end_output]
        rows_per_batch = max(1, _CACHED_VALUES // n_samples)
        states = []
        for first_row in range(0, n_rows, rows_per_batch):
            rows = slice(first_row, first_row + rows_per_batch)
            inputs = torch.cat([self.state[:, rows], x[:, rows]], 2)
            overlapping_steps = inputs.unfold(2, self.memory + step, step).contiguous()
            output[:, rows] = (overlapping_steps @ matrix).flatten(2)
            states.append(inputs[:, :, n_samples:].clone())
        self.state = torch.cat(states, 1)


def n_outputs(n_inputs: int, up: int, down: int) -> int:
    """Return how many samples a resampler has put out after `n_inputs`."""
    return (n_inputs * up + down - 1) // down


def resampling_ratio(sfreq: float, target: float) -> tuple[int, int]:
    """Find small `up` and `down` that take `sfreq` to `target`. For an odd pair, the result is off by at most 0.1 %."""
    ratio = Fraction(target / sfreq).limit_denominator(max(_MAX_DOWN, int(4 * sfreq / target)))
    return ratio.numerator, ratio.denominator


def resampling_taps(up: int, down: int) -> np.ndarray:
    """Design a resampler's low-pass filter, which cuts off at half the lower of the two rates."""
    factor = max(up, down)
    taps = signal.firwin(2 * _RESAMPLER_DELAY * factor + 1, 1 / factor, window=_RESAMPLER_WINDOW)
    # Each phase passes a constant unchanged. Otherwise a 10 mV offset would come out as microvolts of ripple.
    for phase in range(up):
        taps[phase::up] /= taps[phase::up].sum()
    return taps


class Intake(nn.Module):
    """The stages that run at the recording's rate: the notch, then resampling to the working rate.

    sfreq, target: the recording's rate and the working rate, in Hz.
    notch: the frequency to remove in Hz, or None.
    groups: the first dimension of the signals.
    """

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
            sos = signal.tf2sos(*signal.iirnotch(notch, _NOTCH_QUALITY, fs=sfreq))
            self.notch = IIRFilter(np.repeat(sos[None], groups, 0), block)
        self.resampler = None
        if self.up != self.down:
            self.resampler = FIRFilter(resampling_taps(self.up, self.down), self.up, self.down, block)

    @torch.jit.export
    def start(self, first: Tensor) -> None:
        """Start both stages as if `first` (groups, rows, 1) had always been there."""
        if self.notch is not None:
            self.notch.start(first)
        if self.resampler is not None:
            self.resampler.start(first)

    def forward(self, x: Tensor) -> Tensor:
        """Notch and resample the next samples (groups, rows, up to `block`)."""
        if self.notch is not None:
            x = self.notch(x)
        if self.resampler is not None:
            x = self.resampler(x)
        return x

    def run(self, x: Tensor) -> Tensor:
        """Notch and resample any number of samples."""
        if self.notch is not None:
            x = self.notch.run(x)
        if self.resampler is not None:
            x = self.resampler.run(x)
        return x


def usable_samples(x: Tensor, largest: float = LARGEST_SAMPLE) -> Tensor:
    """Mark the samples (groups, samples) of x (groups, rows, samples) in which no row is NaN or too large."""
    return (x.abs() < largest).to(torch.int32).amin(1) > 0


def hold(x: Tensor, usable: Tensor, last: Tensor) -> Tensor:
    """Replace each unusable sample of x (groups, rows, samples) by the last usable one before it.

    usable: (groups, samples), from `usable_samples`.
    last: (groups, rows, 1), the sample before the chunk.
    """
    n = x.size(2)
    n_usable_so_far = usable.long().cumsum(1)
    usable_indices = (torch.arange(n, device=x.device) - n * usable.long()).argsort(dim=1)  # these sort to the front
    latest_usable = usable_indices.gather(1, (n_usable_so_far - 1).clamp_min(0))
    source = (latest_usable + 1) * (n_usable_so_far > 0).long()  # 0 is `last`
    return torch.cat([last, x], 2).gather(2, source[:, None].expand(-1, x.size(1), -1))


def _kind_and_edges(band: Band) -> tuple[str, float | list[float] | None]:
    """Return SciPy's name for a band's kind of filter, and its edges. They are None if both ends are open."""
    low, high = band
    if low is None:
        return "lowpass", high
    if high is None:
        return "highpass", low
    return "bandpass", [low, high]


def butterworth_bank(bands: Sequence[Band], order: int, sfreq: float, block: int = LIVE_BLOCK) -> IIRFilter:
    """Design a Butterworth filter with one group for each band. A band with no edges passes everything.

    order: of the whole filter, so 6 is `scipy.signal.butter(3, band, "bandpass")`.
    """
    bank = np.tile(_PASS_THROUGH, (len(bands), order // 2, 1))
    for sections, band in zip(bank, bands, strict=True):
        kind, edges = _kind_and_edges(band)
        if edges is not None:
            scipy_order = order // 2 if kind == "bandpass" else order
            sections[:] = signal.butter(scipy_order, edges, kind, fs=sfreq, output="sos")
    return IIRFilter(bank, block)


def minimum_phase_fir(band: Band, sfreq: float, block: int = LIVE_BLOCK) -> FIRFilter:
    """Design a 3.3 s Hamming-window filter, and take out its 1.65 s delay by making it minimum-phase."""
    kind, edges = _kind_and_edges(band)
    n_taps = int(_FIR_SECONDS * sfreq) | 1  # odd
    taps = signal.minimum_phase(signal.firwin(n_taps, edges, pass_zero=kind, fs=sfreq), half=False)
    if kind != "lowpass":
        taps -= taps.mean()  # the window method leaves enough gain at 0 Hz to let an electrode's offset through
    return FIRFilter(taps, block=block)
