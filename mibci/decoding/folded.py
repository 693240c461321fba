"""A faster decoder for small models, whose temporal filters are folded into one linear system.

With a few signals to filter, a step's time goes into calling tensor operations, at microseconds each, and not into the
arithmetic. The notch, the resampler and the band-pass are all linear in their state and their input. So together they
are two matrices: from the joint state and the new samples, one gives the next state and the other the output. The
matrices are found by running the stages themselves on unit vectors, so there is no second implementation of any filter.
They depend on the number of new samples and on the resampler's phase, and are kept for each such pair.
"""

import torch
from torch import Tensor

from mibci.decoding.decoder import Decoder, WindowClassifier
from mibci.layers.features.csp import LogVariance
from mibci.layers.filters.streaming import IIRFilter
from mibci.layers.heads.lda import LinearHead

# Beyond these, the dense matrices are slower than the separate stages.
_MAX_ROWS = 24
_MAX_RESAMPLER_MEMORY = 128  # samples
_MAX_KEPT_MATRICES = 256  # pairs; odd rates with chunks of every length would otherwise fill the memory


class FoldedDecoder(Decoder):
    """A `Decoder` for one Butterworth band, which applies all its temporal filters in two matrix products.

    plain: the decoder whose stages are taken over.
    """

    matrices: dict[int, tuple[Tensor, Tensor]]

    def __init__(self, plain: Decoder) -> None:
        super().__init__(
            guard=plain.guard,
            spatial=plain.spatial[None],
            intake=plain.intake,
            band=plain.band,
            n_times=plain.n_times,
            recenter=None,
            classifier=plain.classifier,
            learner=None,
            n_classes=len(plain.undecided),
            sfreq=plain.sfreq,
            max_missing=plain.max_missing,
        )
        self.state = torch.empty(0, dtype=torch.float64)  # (1, rows, size): the filters' states, side by side
        self.phase = 0  # the resampler's
        self.matrices = {}
        self.max_matrices = _MAX_KEPT_MATRICES  # as an attribute, since TorchScript cannot read a module's constants

    def start(self, first: Tensor) -> None:
        """Start the stages as a plain decoder does, and take over their state."""
        self.intake.start(first)
        self.band.start(first)
        self.state = self._state_of_stages()
        self.phase = 0
        self.started = True

    def filter_piece(self, x: Tensor) -> Tensor:
        n_samples = x.size(2)
        to_state, to_output = self._matrices_for(self.phase, n_samples)
        state_and_input = torch.cat([self.state, x], 2)
        self.state = torch.bmm(state_and_input, to_state)
        self.phase = (self.phase + n_samples) % self.intake.down
        return torch.bmm(state_and_input, to_output)

    def _matrices_for(self, phase: int, n_samples: int) -> tuple[Tensor, Tensor]:
        """Return the matrices from the state and `n_samples` inputs to the next state, and to the output."""
        key = phase * (self.piece + 1) + n_samples  # TorchScript has no tuples as keys
        if key not in self.matrices:
            if len(self.matrices) >= self.max_matrices:
                self.matrices.clear()
            size = self.state.size(2)
            unit_vectors = torch.eye(size + n_samples, dtype=torch.float64)[None]
            self._set_stages(unit_vectors[:, :, :size], phase)
            to_output = self.band(self.intake(unit_vectors[:, :, size:])).contiguous()
            self.matrices[key] = (self._state_of_stages(), to_output)
        return self.matrices[key]

    def _state_of_stages(self) -> Tensor:
        """Join the states of the band-pass, the notch and the resampler, as (1, rows, size)."""
        states = [self.band.state]
        if self.intake.notch is not None:
            states.append(self.intake.notch.state)
        if self.intake.resampler is not None:
            states.append(self.intake.resampler.state)
        return torch.cat(states, 2)

    def _set_stages(self, state: Tensor, phase: int) -> None:
        """Hand each stage its part of a joint state, in the order of `_state_of_stages`."""
        start = self.band.state.size(2)
        self.band.state = state[:, :, :start]
        if self.intake.notch is not None:
            self.intake.notch.state = state[:, :, start : start + self.intake.notch.order]
            start += self.intake.notch.order
        if self.intake.resampler is not None:
            self.intake.resampler.state = state[:, :, start:]
            self.intake.resampler.phase = phase


def fold(decoder: Decoder) -> Decoder:
    """Return the decoder's folded form where that is faster, and otherwise the decoder itself.

    That is for the log-variances of a few signals in one Butterworth band, with a linear head and no adaptation.
    """
    classifier = decoder.classifier
    assert isinstance(classifier, WindowClassifier)
    resampler = decoder.intake.resampler
    is_small = decoder.n_rows <= _MAX_ROWS and (resampler is None or resampler.memory <= _MAX_RESAMPLER_MEMORY)
    has_one_band = decoder.n_bands == 1 and isinstance(decoder.band, IIRFilter)
    is_linear = type(classifier.features) is LogVariance and isinstance(classifier.head, LinearHead)
    if is_small and has_one_band and is_linear and decoder.recenter is None:
        return FoldedDecoder(decoder).eval()
    return decoder
