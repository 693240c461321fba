"""A streaming decoder as a pure function of a chunk and a state, which is the form that ONNX needs.

A `Decoder` keeps its state in attributes, and an ONNX graph has none. So each step of the decoder is wrapped in a
function that unpacks the state from a vector into the attributes, calls the decoder's own methods, and packs the
attributes again. Those functions are traced, and `Graph` puts the loops around them. A state of zeros is a decoder that
has been reset.

The state has four parts, end to end:

stream: whether the filters have started, the samples that count towards a full window, the filters' phases, the last
    sample, the window, which of its samples were lost, and each filter's state.
recent: the newest band-passed samples, from which re-centring takes its blocks.
pending: (1,), how many of the recent samples re-centring has yet to take.
reference: what re-centring has adapted. It comes last, so that a caller can zero the rest for a new run.

Without re-centring, `recent` and `reference` are one unused value each.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, Final

import torch
from torch import Tensor, nn

from mibci.decoding.decoder import Decoder
from mibci.layers.adaptation.recenter import Recenter
from mibci.layers.filters.losses import too_many_lost
from mibci.layers.filters.streaming import FIRFilter, IIRFilter, hold, usable_samples

_BEYOND_ANY_PIECE = 1000  # more samples than one piece of a chunk ever holds
_EXAMPLE_SAMPLES = 5  # in the chunk that is traced; the graph takes any number


class _Layout:
    """The arrangement of several tensors of fixed shapes, end to end in one vector."""

    def __init__(self, *shapes: Sequence[int]) -> None:
        self.shapes = shapes
        self.sizes = [math.prod(shape) for shape in shapes]
        self.size = sum(self.sizes)

    def split(self, vector: Tensor) -> list[Tensor]:
        """Cut the vector into its tensors."""
        return [part.view(shape) for part, shape in zip(vector.split(self.sizes), self.shapes, strict=True)]

    def join(self, *parts: Tensor) -> Tensor:
        """Put the tensors into one vector."""
        return torch.cat([part.reshape(-1) for part in parts])


class _Stages:
    """A decoder's three steps as functions of the parts of the state, ready to be traced."""

    def __init__(self, decoder: Decoder) -> None:
        self.decoder = decoder
        self.recenter = decoder.recenter
        self.filters: list[Any] = [module for module in decoder.modules() if isinstance(module, IIRFilter | FIRFilter)]
        sample = decoder.last_sample()
        decoder.start(sample)  # gives the filters' states their shapes
        filter_shapes = [stage.state.shape for stage in self.filters]
        self.stream = _Layout(
            [1], [1], [len(self.filters)], sample.shape, decoder.window.shape, [decoder.losses.window], *filter_shapes
        )
        if self.recenter is None:
            self.recent = _Layout([1])
            self.reference = _Layout([1])
        else:
            self.calibrated_roots = self.recenter.roots
            roots_shape = self.calibrated_roots.shape
            _, n_bands, n_rows, _ = roots_shape
            self.recent = _Layout([n_bands, n_rows, self.recenter.block + decoder.band.block])
            self.reference = _Layout([1], roots_shape, roots_shape)

    def take(self, piece: Tensor, stream: Tensor, recent: Tensor, pending: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Filter new samples into the window, and return the next `stream`, `recent` and `pending`.

        piece: (channels, up to `decoder.piece` samples).
        """
        decoder = self.decoder
        started, filled, phases, last_sample, window, lost, *filter_states = self.stream.split(stream)
        decoder.window = window
        x = decoder.project(piece)
        usable = usable_samples(x)
        x = hold(x, usable, last_sample)
        # A trace cannot branch, so the filters always start afresh, and a running stream then overrides that.
        decoder.start(x[:, :, :1])
        for stage, saved_state, phase in zip(self.filters, filter_states, phases.long(), strict=True):
            stage.state = torch.where(started > 0, saved_state, stage.state)
            stage.phase = phase
        filtered = decoder.slide(x)

        lost = torch.cat([lost, 1 - usable[0].double()])
        stream = self.stream.join(
            torch.ones_like(started),
            self._count_filled(filled, lost, x.size(2)),
            torch.stack([stage.phase for stage in self.filters]).double(),
            x[:, :, -1:],
            decoder.window,
            lost[-decoder.losses.window :],
            *[stage.state for stage in self.filters],
        )
        if self.recenter is not None:
            (earlier,) = self.recent.split(recent)
            extended = torch.cat([earlier, filtered[self.recenter.skip :]], 2)
            recent = self.recent.join(extended[:, :, filtered.size(2) :])
            pending = pending + filtered.size(2)
        return stream, recent, pending

    def _count_filled(self, filled: Tensor, lost: Tensor, n_new: int) -> Tensor:
        """Add `n_new` samples to the count towards a full window. After too many lost samples, the count starts again.

        lost: (window + n_new,), 1 for each lost sample.
        """
        watch = self.decoder.losses
        excess = too_many_lost(lost, watch.window, watch.allowed)
        ages = torch.arange(n_new).flip(0)
        since_excess = (ages + _BEYOND_ANY_PIECE * (1 - excess.long())).min().double()
        restarted = since_excess + (watch.window - watch.recovery)  # from below zero, so that the filters can settle
        return torch.where(since_excess < _BEYOND_ANY_PIECE, restarted, filled + n_new)

    def adapt(self, recent: Tensor, pending: Tensor, reference: Tensor) -> Tensor:
        """Re-centre on the oldest block of the pending samples, and return the next `reference`."""
        recenter = self.recenter
        if recenter is None:
            return reference
        self._restore(recenter, reference)
        (samples,) = self.recent.split(recent)
        indices = torch.arange(recenter.block) + (samples.size(2) - pending.long())
        recenter.step(samples.index_select(2, indices))
        return self.reference.join(recenter.n_blocks, recenter.roots, recenter.valid_roots)

    def decide(self, stream: Tensor, reference: Tensor) -> Tensor:
        """Return the probabilities (classes,) for the current window, which are uniform until it is full."""
        decoder = self.decoder
        _, filled, _, _, window, *_ = self.stream.split(stream)
        decoder.window = window
        if self.recenter is not None:
            self._restore(self.recenter, reference)
        return torch.where(filled >= decoder.samples_to_fill, decoder.classify(), decoder.undecided)

    def _restore(self, recenter: Recenter, reference: Tensor) -> None:
        """Unpack `reference` into the re-centring stage. Before the first block, use the calibration's reference."""
        n_blocks, roots, valid_roots = self.reference.split(reference)
        recenter.n_blocks = n_blocks
        recenter.roots = torch.where(n_blocks > 0, roots, self.calibrated_roots)
        recenter.valid_roots = torch.where(n_blocks > 0, valid_roots, self.calibrated_roots)


class Graph(nn.Module):
    """A scriptable module that runs a decoder's traced steps over a chunk of any length.

    `chunk` and `state` are example inputs for the exporter.
    """

    sizes: Final[list[int]]  # of the state's four parts

    def __init__(self, decoder: Decoder) -> None:
        super().__init__()
        stages = _Stages(decoder)
        self.piece = decoder.piece
        self.block = 1 if decoder.recenter is None else decoder.recenter.block
        self.sizes = [stages.stream.size, stages.recent.size, 1, stages.reference.size]
        self.chunk = torch.zeros(decoder.n_channels, min(_EXAMPLE_SAMPLES, decoder.piece), dtype=torch.float64)
        self.state = torch.zeros(sum(self.sizes), dtype=torch.float64)
        stream, recent, pending, reference = self.state.split(self.sizes)
        self.take = _traced(stages.take, self.chunk, stream, recent, pending)
        self.adapt = _traced(stages.adapt, recent, pending + self.block, reference)
        self.decide = _traced(stages.decide, stream, reference)

    def forward(self, chunk: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Return the probabilities (classes,) after a chunk (channels, samples), and the next state."""
        stream, recent, pending, reference = state.split(self.sizes)
        n_pieces = (chunk.size(1) + self.piece - 1) // self.piece
        for index in range(n_pieces):
            piece = chunk[:, index * self.piece : (index + 1) * self.piece]
            stream, recent, pending = self.take(piece, stream, recent, pending)
            n_blocks = int(pending.long().sum()) // self.block
            for _ in range(n_blocks):
                reference = self.adapt(recent, pending, reference)
                pending = pending - self.block
        return self.decide(stream, reference), torch.cat([stream, recent, pending, reference])


def _traced(method: Callable[..., Any], *example: Tensor) -> Any:
    """Trace a method as a plain function, so that the attributes it sets are working variables and not parameters."""
    return torch.jit.trace(lambda *inputs: method(*inputs), example, check_trace=False)
