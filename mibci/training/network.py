"""Training a network, together with a linear read-out."""

import numpy as np
import torch
from torch import Tensor, nn

from mibci.core.errors import MibciError
from mibci.core.settings.training import NetworkKeys, Target
from mibci.data.blocks import Block, WindowIndex
from mibci.decoding.pipeline import Pipeline
from mibci.layers.heads.logistic import Readout
from mibci.layers.networks.base import Network
from mibci.training.gradient import GradientTraining


class NetworkTraining(GradientTraining):
    """Trains a network and its read-out by cross-entropy.

    At the end the read-out becomes the pipeline's head. Any other head is then fitted on the network's features.
    """

    keys_class = NetworkKeys
    keys: NetworkKeys

    def __init__(self, pipeline: Pipeline, seed: int) -> None:
        super().__init__(pipeline, seed)
        self.readout = self.network.make_readout(len(pipeline.spec.classes))

    @property
    def network(self) -> Network:
        """The pipeline's feature extractor."""
        if not isinstance(self.pipeline.model.features, Network):
            raise MibciError("This training is for networks, such as model=cnn or model=module.")
        return self.pipeline.model.features

    def parts(self) -> dict[str, nn.Module | Tensor]:
        return {**super().parts(), "readout": self.readout}

    def _transforms(self) -> tuple[str | Target, ...]:
        if self.keys.augment is not None:
            return self.keys.augment
        transforms: list[str | Target] = []
        if self.keys.segments:
            transforms.append({"_target_": "recombine", "segments": self.keys.segments})
        if self.keys.flip:
            transforms.append("flip")
        return tuple(transforms)

    def examples(self, blocks: list[Block]) -> Tensor:
        return self.windows(blocks).float()

    def begin(self, blocks: list[Block], held_out: np.ndarray | None = None) -> None:
        super().begin(blocks, held_out)
        self.network.fit(self.windows(blocks), torch.empty(0))

    def logits(self, windows: Tensor) -> Tensor:
        if self.fitted:
            return torch.as_tensor(self.pipeline.model(windows))
        return torch.as_tensor(self.readout(self.network(windows)))

    def loss(self, logits: Tensor, labels: Tensor) -> Tensor:
        return nn.functional.cross_entropy(logits, labels, label_smoothing=self.keys.label_smoothing)

    def _fit_head(self, blocks: list[Block]) -> None:
        model = self.pipeline.model
        if isinstance(model.head, Readout):
            model.head.weight = self.readout.weight.detach().to(torch.float64, copy=True)
            model.head.bias = self.readout.bias.detach().to(torch.float64, copy=True)
        else:
            model.head.fit(model.extract(self.windows(blocks)), *WindowIndex.of(blocks).tensors(self.device))

    def start_from(self, earlier: Pipeline) -> None:
        self.network.load_state_dict(earlier.model.features.state_dict())
        head = earlier.model.head
        if isinstance(head, Readout):
            self.readout.load_state_dict({"weight": head.weight, "bias": head.bias})
