"""A linear model's decoder in as few operations as possible, since each costs TorchScript microseconds."""

import torch
from torch import Tensor, nn

from mibci.decoding.decoder import Decoder, WindowClassifier
from mibci.layers.features.csp import SILENCE, LogVariance
from mibci.layers.filters.streaming import IIRFilter
from mibci.layers.heads.lda import LinearHead

# Beyond these, dense matrices are slower than the stages.
_MOST_ROWS, _LONGEST_MEMORY = 24, 128


class FoldedDecoder(Decoder):
    """The notch, the resampler and the band-pass are one linear system, whose matrices the stages themselves work out.

    A step is three products into memory that is there already, through views that are kept. A variance ignores the
    samples' order, so the window is a ring, and its product with itself gives each row's sum and sum of squares.

    position: the ring's place, the resampler's phase and which of the two `inputs` holds the state, as one number.
    """

    weight: Tensor
    bias: Tensor
    totals: list[Tensor]
    matrices: dict[int, tuple[Tensor, Tensor]]
    steps: dict[int, tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, int]]

    def __init__(self, plain: Decoder, head: LinearHead) -> None:
        n_classes, rows, n_times = len(head.bias), plain.n_rows, plain.n_times
        stages = (
            plain.intake,
            plain.band,
            n_times,
            None,
            nn.Identity(),
            None,
            n_classes,
            plain.sfreq,
            plain.max_missing,
        )
        super().__init__(plain.spatial[None], *stages)
        self.register_buffer("weight", head.weight)
        self.register_buffer("bias", head.bias - head.weight.sum(1) * torch.tensor(n_times).double().log())
        self.intake.start(self.window[:, :, :1])
        self.band.start(self.window[:, :, :1])
        self.size = self._stages_state().size(1)
        self.inputs = self.window.new_zeros(2, rows, self.size + self.piece)  # the state, then the new samples
        # Its last row of ones sums each other row, and its last columns keep a flat row's logarithm finite.
        self.ring = self.window.new_zeros(rows + 1, n_times + rows)
        self.ring[-1, :n_times] = 1
        self.ring[:-1, n_times:].fill_diagonal_((n_times * SILENCE) ** 0.5)
        self.products, self.spreads, self.logits = (self.window.new_zeros(n) for n in ([rows + 1] * 2, rows, n_classes))
        self.centring = -(1 - 1e-12) / n_times  # so that rounding never leaves a negative variance
        self.matrices, self.steps, self.position, self.owner = {}, {}, 0, 0
        self.totals = []
        self.transposed, self.squares, self.sums = self.ring, self.spreads, self.spreads

    def forward(self, chunk: Tensor) -> Tensor:
        if id(self) != self.owner:  # a copy's views would still show the original
            self.owner, self.transposed = id(self), self.ring.t()
            self.squares, self.sums = self.products.diagonal()[:-1], self.products[-1, :-1]
            self.totals = [self.inputs[0, :, 0], self.inputs[1, :, 0]]
            self.steps.clear()
        shape = chunk.shape
        usual = len(shape) == 2 and shape[0] == self.n_channels and chunk.dtype == torch.float64
        if usual and self.wait == 0 and shape[1] <= self.piece and not chunk.requires_grad:
            key = self.position * (self.piece + 1) + shape[1]
            if key in self.steps:
                new, known, to_state, state, to_output, output, position = self.steps[key]
                torch.mm(self.spatial, chunk, out=new)
                torch.mm(known, to_state, out=state)
                totals: list[float] = self.totals[position % 2].tolist()
                if abs(sum(totals)) < 1e15:  # if not, as with NaN, the step is made again with care
                    torch.mm(known, to_output, out=output)
                    self.position, self.previous = position, new
                    self.since_loss += shape[1]
                    return self.classify()
        return self.feed(chunk)

    def classify(self) -> Tensor:
        torch.mm(self.ring, self.transposed, out=self.products)
        torch.addcmul(self.squares, self.sums, self.sums, value=self.centring, out=self.spreads)
        return torch._softmax(torch.addmv(self.bias, self.weight, self.spreads.log_(), out=self.logits), 0, False)

    def start(self, first: Tensor) -> None:
        self.intake.start(first)
        self.band.start(first)
        self.inputs[0, :, : self.size] = self._stages_state()
        self.position, self.started = 0, True

    def last_sample(self) -> Tensor:
        return self.previous[..., -1:].reshape(1, self.n_rows, 1)

    def advance(self, x: Tensor) -> None:
        n = x.size(2)
        key = self.position * (self.piece + 1) + n
        if key in self.steps:
            new, known, to_state, state, to_output, output, position = self.steps[key]
            new.copy_(x[0])
            torch.mm(known, to_state, out=state)
            torch.mm(known, to_output, out=output)
            self.position, self.previous = position, new
        else:
            self._first_step(key, x[0])

    def _first_step(self, key: int, x: Tensor) -> None:
        """From this position with this many samples. Its views are kept, unless it goes round the ring's end."""
        n, side, down = x.size(1), self.position % 2, self.intake.down
        phase, place = self.position // 2 % down, self.position // 2 // down
        to_state, to_output = self._matrices(phase, n)
        known, state, count = (
            self.inputs[side, :, : self.size + n],
            self.inputs[1 - side, :, : self.size],
            to_output.size(1),
        )
        self.previous = known[:, self.size :].copy_(x)
        self.position = ((place + count) % self.n_times * down + (phase + n) % down) * 2 + 1 - side
        torch.mm(known, to_state, out=state)
        places = torch.arange(place, place + count) % self.n_times
        self.ring[:-1].index_copy_(1, places, torch.mm(known, to_output))
        if len(self.steps) >= 4096:
            self.steps.clear()
        if place + count <= self.n_times:
            output = self.ring[:-1, place : place + count]
            self.steps[key] = (self.previous, known, to_state, state, to_output, output, self.position)

    def _matrices(self, phase: int, n: int) -> tuple[Tensor, Tensor]:
        """The stages' next state and their output, for each unit vector of their state and of `n` inputs."""
        key = phase * (self.piece + 1) + n
        if key not in self.matrices:
            units, taken = torch.eye(self.size + n, dtype=torch.float64)[None], 1 + self.band.state.size(2)
            self.band.state = units[:, :, 1:taken]
            if self.intake.notch is not None:
                self.intake.notch.state = units[:, :, taken : taken + self.intake.notch.order]
            if self.intake.resampler is not None:
                self.intake.resampler.state = units[:, :, self.size - self.intake.resampler.memory : self.size]
                self.intake.resampler.phase = phase
            to_output = self.band(self.intake(units[:, :, self.size :]))[0].contiguous()
            if len(self.matrices) >= 256:  # odd rates and chunks of every length would fill the memory
                self.matrices.clear()
                self.steps.clear()
            to_state = self._stages_state()
            to_state[self.size :, 0] = 1
            self.matrices[key] = (to_state, to_output)
        return self.matrices[key]

    def _stages_state(self) -> Tensor:
        """(rows, size). The first column is for the total of a step's new samples, which shows a fault among them."""
        states = [torch.zeros_like(self.band.state[:, :, :1]), self.band.state]
        if self.intake.notch is not None:
            states.append(self.intake.notch.state)
        if self.intake.resampler is not None:
            states.append(self.intake.resampler.state)
        return torch.cat(states, 2)[0]


def fold(decoder: Decoder) -> FoldedDecoder | None:
    """For log-variances in one Butterworth band, with a linear head and no adaptation."""
    classifier, resampler = decoder.classifier, decoder.intake.resampler
    assert isinstance(classifier, WindowClassifier)
    small = decoder.n_rows <= _MOST_ROWS and (resampler is None or resampler.memory <= _LONGEST_MEMORY)
    plain = decoder.n_bands == 1 and isinstance(decoder.band, IIRFilter) and decoder.recenter is None
    if not (small and plain and type(classifier.features) is LogVariance):
        return None
    if isinstance(head := classifier.head, LinearHead) and type(head).forward is LinearHead.forward:
        return FoldedDecoder(decoder, head).eval()
    return None
