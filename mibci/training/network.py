"""Training a network, together with a linear read-out."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from mibci.core.errors import MibciError
from mibci.core.settings.declare import Section
from mibci.core.settings.training import NetworkKeys, Target, TrainingKeys
from mibci.data.blocks import Block, WindowIndex
from mibci.decoding.pipeline import Pipeline
from mibci.layers.ensemble import WeightedSum
from mibci.layers.heads.logistic import Readout
from mibci.layers.networks.base import Network
from mibci.training.gradient import GradientTraining, Phase

# Fine-tuning is short and slow, so that it moves the cohort's weights by little. Its steps grow with the trials.
_FINETUNING_EPOCHS = 15
_FINETUNING_STEPS = 200  # at most, where each trial gives many windows
_FINETUNING_BATCH = 20


class NetworkTraining(GradientTraining):
    """Trains a network and its read-out by cross-entropy.

    At the end the read-out becomes the pipeline's head. Any other head is then fitted on the network's features.
    """

    keys_class = NetworkKeys
    keys: NetworkKeys
    finetuning_rate = 0.2  # as a share of `model.training.lr`

    def __init__(self, pipeline: Pipeline, seed: int, phase: Phase | None = None) -> None:
        super().__init__(pipeline, seed, phase)
        self.readout = self.network.make_readout(len(pipeline.spec.classes))
        self.cohort_accuracy: float | None = None  # on the calibration, before fine-tuning
        self.freeze()

    @classmethod
    def _phase_defaults(cls, training: TrainingKeys, phase: Phase) -> Section:
        if phase != "finetuning":
            return super()._phase_defaults(training, phase)
        return {
            "epochs": min(training.epochs, _FINETUNING_EPOCHS),
            "max_steps": min(training.max_steps, _FINETUNING_STEPS),
            "lr": training.lr * cls.finetuning_rate,
            "batch_size": _FINETUNING_BATCH,
            "weight_decay": 0.0,  # which would pull the weights towards zero, and not towards the cohort's
            "freeze": "readout",  # a few trials may adjust the filters, but not overrule what the features mean
        }

    @property
    def network(self) -> Network:
        """The pipeline's feature extractor, or the network within it."""
        for layer in self.pipeline.model.features.modules():
            if isinstance(layer, Network):
                return layer
        raise MibciError("This training is for networks, such as model=cnn or model=module.")

    def layers(self) -> dict[str, nn.Parameter]:
        return {**dict(self.network.body.named_parameters()), **dict(self.readout.named_parameters("readout"))}

    def learnt(self) -> nn.Module:
        return nn.ModuleDict({"body": self.network.body, "readout": self.readout})

    def parts(self) -> dict[str, nn.Module | Tensor]:
        return {**super().parts(), "readout": self.readout}

    def transforms(self) -> tuple[str | Target, ...]:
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
        if not blocks:
            return
        labels, trials = WindowIndex.of(blocks).tensors(self.device)
        self.pipeline.model.features.fit(self.windows(blocks), labels, trials)
        if self.phase == "finetuning" and self.cohort_accuracy is None:
            self.network.eval()
            with torch.no_grad():
                self.cohort_accuracy = float((self.logits(self.windows(blocks)).argmax(1) == labels).double().mean())

    def logits(self, windows: Tensor) -> Tensor:
        if self.fitted:
            return torch.as_tensor(self.pipeline.model(windows))
        network = self.network
        if self.phase == "finetuning":  # a few trials of one person must not replace the statistics of many
            network.keep_statistics()
        return torch.as_tensor(self.readout(network(windows[:, : network.n_rows])))

    def pretraining_logits(self, batch: Sequence[Tensor], montage: Tensor, classes: Tensor) -> Tensor:
        return torch.as_tensor(self.readout(self.network(batch[0], montage))[:, classes])

    def loss(self, logits: Tensor, labels: Tensor) -> Tensor:
        return nn.functional.cross_entropy(logits, labels, label_smoothing=self.keys.label_smoothing)

    def _fit_head(self, blocks: list[Block]) -> None:
        model = self.pipeline.model
        if (head := _readout_of(self.pipeline)) is not None:
            head.weight = self.readout.weight.detach().to(torch.float64, copy=True)
            head.bias = self.readout.bias.detach().to(torch.float64, copy=True)
        if head is not model.head and blocks:
            model.head.fit(model.extract(self.windows(blocks)), *WindowIndex.of(blocks).tensors(self.device))

    def start_from(self, earlier: Pipeline) -> None:
        self.pipeline.model.features.load_state_dict(earlier.model.features.state_dict())
        if (head := _readout_of(earlier)) is not None:
            self.readout.load_state_dict({"weight": head.weight, "bias": head.bias})

    def start_from_cohort(self, state: Mapping[str, Tensor], montage: Tensor, classes: Sequence[int]) -> None:
        own_rows = {name: state[name][list(classes)] for name in ("readout.weight", "readout.bias")}
        self.learnt().load_state_dict({**state, **own_rows})
        self.network.montage = montage


class PowerNetTraining(NetworkTraining):
    """For `powernet`, whose few weights are of the order of 1, and so bear fine-tuning at the full rate."""

    finetuning_rate = 1.0


def _readout_of(pipeline: Pipeline) -> Readout | None:
    """Return the pipeline's head if that is a network's read-out, or the read-out within an ensemble's head."""
    head = pipeline.model.head
    if isinstance(head, WeightedSum):
        return head.readout
    return head if isinstance(head, Readout) else None
