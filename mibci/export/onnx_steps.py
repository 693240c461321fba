"""The steps of a decoder, its guard and its rule as pure functions, which is the form that ONNX needs.

These modules keep their state in attributes, and an ONNX graph has none. So each step is wrapped in a function that
unpacks the state from a vector into the attributes, calls the module's own methods, and packs the attributes again.
`onnx_graph.py` traces the functions, and describes the vectors. A vector of zeros is a module that has been reset.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mibci.decoding.decoder import Decoder
from mibci.decoding.guard import Guard
from mibci.decoding.rules import NONE
from mibci.decoding.self_paced import SelfPacedDecoder
from mibci.layers.adaptation.recenter import Recenter
from mibci.layers.filters.losses import too_many_lost
from mibci.layers.filters.streaming import FIRFilter, IIRFilter, hold, usable_samples

_BEYOND_ANY_PIECE = 1000  # more samples than one piece of a chunk ever holds
_GUARD_STATE = ("waits", "lost", "repeats", "previous", "current", "coefficients", "streak")


class Layout:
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


class DecoderSteps:
    """A decoder's three steps as functions of the parts of the state, ready to be traced."""

    def __init__(self, decoder: Decoder) -> None:
        self.decoder = decoder
        self.recenter = decoder.recenter
        self.filters: list[Any] = [module for module in decoder.modules() if isinstance(module, IIRFilter | FIRFilter)]
        sample = decoder.last_sample()
        decoder.start(sample)  # gives the filters' states their shapes
        filter_shapes = [stage.state.shape for stage in self.filters]
        self.stream = Layout(
            [1], [1], [len(self.filters)], sample.shape, decoder.window.shape, [decoder.losses.window], *filter_shapes
        )
        if self.recenter is None:
            self.recent = Layout([1])
            self.reference = Layout([1])
        else:
            self.calibrated_roots = self.recenter.roots
            roots_shape = self.calibrated_roots.shape
            _, n_bands, n_rows, _ = roots_shape
            self.recent = Layout([n_bands, n_rows, self.recenter.block + decoder.band.block])
            self.reference = Layout([1], roots_shape, roots_shape)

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

    def adapt(self, recent: Tensor, pending: Tensor, reference: Tensor, faulty: Tensor) -> Tensor:
        """Re-centre on the oldest pending block unless it is `faulty`, and return the next `reference`."""
        recenter = self.recenter
        if recenter is None:
            return reference
        self._restore(recenter, reference)
        (samples,) = self.recent.split(recent)
        indices = torch.arange(recenter.block) + (samples.size(2) - pending.long())
        recenter.step(samples.index_select(2, indices), faulty.sum() == 0)
        return self.reference.join(recenter.n_blocks, recenter.roots, recenter.valid_roots)

    def decide(self, stream: Tensor, reference: Tensor) -> Tensor:
        """Return the probabilities (classes,) for the current window, which are uniform until it is full."""
        is_filled = self.restore(stream, reference)
        return torch.where(is_filled, self.decoder.classify(), self.decoder.undecided)

    def restore(self, stream: Tensor, reference: Tensor) -> Tensor:
        """Give the decoder its window and its reference, and tell (1,) whether that window is full of valid samples."""
        _, filled, _, _, window, *_ = self.stream.split(stream)
        self.decoder.window = window
        if self.recenter is not None:
            self._restore(self.recenter, reference)
        return filled >= self.decoder.samples_to_fill

    def _restore(self, recenter: Recenter, reference: Tensor) -> None:
        """Unpack `reference` into the re-centring stage. Before the first block, use the calibration's reference."""
        n_blocks, roots, valid_roots = self.reference.split(reference)
        recenter.n_blocks = n_blocks
        recenter.roots = torch.where(n_blocks > 0, roots, self.calibrated_roots)
        recenter.valid_roots = torch.where(n_blocks > 0, valid_roots, self.calibrated_roots)


class GuardSteps:
    """A guard's steps as functions of its state, the vector `watch`. `received` is (1,), the run's samples so far."""

    def __init__(self, guard: Guard) -> None:
        self.guard = guard
        self.layout = Layout(*(getattr(guard, name).shape for name in _GUARD_STATE))

    def take(self, piece: Tensor, watch: Tensor, received: Tensor) -> Tensor:
        """Watch a piece (channels, n) that lies within one frame, and return the next `watch`."""
        self._restore(watch)
        offset: Any = received.long().sum() % self.guard.frame
        self.guard.watch(piece, offset)
        return self._packed()

    def end_frame(self, watch: Tensor, received: Tensor) -> tuple[Tensor, Tensor]:
        """Judge the frame that has just ended. Return the next `watch`, and (1,) that is 1 if there is a fault."""
        self._restore(watch)
        self.guard.end_frame(received.sum())
        return self._packed(), (self.guard.waits.max() > 0).double().reshape(1)

    def verdict(self, watch: Tensor, received: Tensor) -> Tensor:
        """Return `Guard.verdict`."""
        self._restore(watch)
        return self.guard.verdict(received.sum())

    def _restore(self, watch: Tensor) -> None:
        """Unpack the vector into the guard."""
        for name, value in zip(_GUARD_STATE, self.layout.split(watch), strict=True):
            setattr(self.guard, name, value)

    def _packed(self) -> Tensor:
        """Return the guard's state as a vector."""
        return self.layout.join(*(getattr(self.guard, name) for name in _GUARD_STATE))


class RuleSteps:
    """The step of a self-paced decoder's rule as a function of its state, the vector `evidence`."""

    def __init__(self, live: SelfPacedDecoder, decoder: DecoderSteps) -> None:
        self.live = live
        self.decoder = decoder
        rule = live.rule
        n_commands = len(live.choices)
        self.parts = [
            (rule.baseline, "mean", [1 + n_commands]),
            (rule.baseline, "weight", []),
            (rule.which_baseline, "mean", [n_commands]),
            (rule.which_baseline, "weight", []),
            (rule.whether, "mean", [1 + n_commands]),
            (rule.which, "mean", [n_commands]),
            (rule.trigger, "armed", []),
            (rule.trigger, "quiet", []),
        ]
        self.layout = Layout(*(shape for _, _, shape in self.parts))

    def hop(self, stream: Tensor, reference: Tensor, evidence: Tensor, verdict: Tensor) -> tuple[Tensor, Tensor]:
        """Step the rule, and return the next `evidence` and (1,): the class index that is commanded, or NONE."""
        is_filled = self.decoder.restore(stream, reference)
        for (module, name, _), value in zip(self.parts, self.layout.split(evidence), strict=True):
            setattr(module, name, value.to(getattr(module, name).dtype))
        listening = is_filled & (verdict[:1] == 0)
        command = torch.where(self.live.fires() & listening, self.live.chosen(), NONE)
        stepped = self.layout.join(*(getattr(module, name).double() for module, name, _ in self.parts))
        return torch.where(listening, stepped, torch.zeros_like(stepped)), command

    def next_hop(self, n_hops: Tensor) -> Tensor:
        """Return the sample count (1,) of the hop after the first `n_hops` (1,)."""
        return ((n_hops + 1) * self.live.hop).round()
