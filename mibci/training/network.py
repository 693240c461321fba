"""Training a convolutional network on little data."""

from typing import Any

import torch
from torch import Tensor, nn

from mibci.core.errors import MibciError, check_number
from mibci.data.blocks import Block, WindowIndex
from mibci.decoding.pipeline import Pipeline
from mibci.layers.heads.logistic import Readout
from mibci.layers.networks.base import Network
from mibci.training.gradient import GradientTraining


def recombine(x: Tensor, y: Tensor, n_segments: int) -> Tensor:
    """New windows (trials, channels, samples) whose segments come from random trials of the same class."""
    donors = torch.multinomial((y[:, None] == y).float(), n_segments, replacement=True)
    return torch.cat([part[donors[:, at]] for at, part in enumerate(x.tensor_split(n_segments, -1))], -1)


class NetworkTraining(GradientTraining):
    """The network is trained with a linear read-out. Any other head is then fitted on its features.

    segments: how many pieces `recombine` joins; 0 turns it off.
    flip: negate windows at random, which keeps band power and removes evoked potentials as a cue.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        seed: int,
        segments: int = 4,
        flip: bool = True,
        label_smoothing: float = 0.1,
        **settings: Any,
    ) -> None:
        super().__init__(pipeline, seed, **settings)
        check_number("model.training.segments", segments, 0, 64, whole=True)
        if not isinstance(pipeline.model.features, Network):
            raise MibciError("This training is for networks: model=cnn, shallow, cnn6 or module.")
        self.segments, self.flip, self.label_smoothing = segments, flip, label_smoothing
        self.readout = pipeline.model.features.make_readout(len(pipeline.spec.classes))

    def examples(self, blocks: list[Block]) -> Tensor:
        x = self.windows(blocks)
        self.pipeline.model.features.fit(x, torch.empty(0))
        return x.float()

    def loss(self, x: Tensor, y: Tensor, groups: Tensor) -> Tensor:
        if self.training and self.segments:
            x = recombine(x, y, self.segments)
        if self.training and self.flip:
            x = x * (2 * torch.randint_like(x[:, :1, :1], 2) - 1)
        logits = self.readout(self.pipeline.model.features(x))
        return nn.functional.cross_entropy(logits, y, label_smoothing=self.label_smoothing)

    def finish(self, blocks: list[Block]) -> None:
        model = self.pipeline.model
        if isinstance(model.head, Readout):
            model.head.weight, model.head.bias = self.readout.weight.double(), self.readout.bias.double()
        else:
            labels, groups = WindowIndex.of(blocks).tensors(self.device)
            model.head.fit(model.extract(self.windows(blocks)), labels, groups)

    def start_from(self, earlier: Pipeline) -> None:
        self.pipeline.model.features.load_state_dict(earlier.model.features.state_dict())
        if isinstance(head := earlier.model.head, Readout):
            self.readout.load_state_dict({"weight": head.weight, "bias": head.bias})
