"""Putting a `DecoderModule`'s own `forward` into a pipeline, so that scoring and export go through it too."""

import copy
from typing import Any

import torch
from torch import Tensor

from mibci.core.errors import MibciError
from mibci.decoding.pipeline import Pipeline
from mibci.export.torchscript import typical_size
from mibci.layers.base import Features, Head, Model

_PROBE_SIZES = (0.3, 1.0, 3.0, 100.0)  # of the noise on which two models are compared, in units of the signal's size


class ModuleModel(Model):
    """A model with a module's features and head, whose logits are the module's `forward`."""

    def __init__(self, module: Any) -> None:
        super().__init__(module.pipeline.model.features, module.pipeline.model.head)
        self.module = module

    def forward(self, x: Tensor) -> Tensor:
        return torch.as_tensor(self.module(x)).double()

    def fold_logits(self, x: Tensor, y: Tensor, train: Tensor, groups: Tensor) -> Tensor:
        logits = []
        for rows in train:
            model = copy.deepcopy(self)
            model.fit(x[rows], y[rows], groups[rows])
            logits.append(model(x))
        return torch.stack(logits)


class _WholeModel(Features):
    """Lets a whole model stand where a decoder expects features."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model = model

    def forward(self, x: Tensor) -> Tensor:
        return torch.as_tensor(self.model(x))


class _NoHead(Head):
    """Passes on features that are logits already."""

    def forward(self, features: Tensor) -> Tensor:
        return features


def pipeline_with_forward(module: Any) -> Pipeline:
    """Return a copy of a fitted module's pipeline whose model is the `forward` of a copy of the module."""
    pipeline: Pipeline = copy.deepcopy(module.pipeline)
    pipeline.model = ModuleModel(copy.deepcopy(module))
    return pipeline.eval()


def exportable_with_forward(module: Any) -> Pipeline:
    """Return `pipeline_with_forward` in the form that a decoder can trace. Raises where there is none."""
    if module.pipeline.adapt.supervised is not None:
        raise MibciError(
            f"{type(module).__name__}.forward cannot be exported with adapt=supervised: a decoder refits its head "
            "between the features and the logits, where an overridden forward has no place. Take adapt=recenter."
        )
    pipeline = pipeline_with_forward(module)
    pipeline.model.module._jit_is_scripting = True  # type: ignore[union-attr]  # or tracing trips over `.trainer`
    pipeline.model = Model(_WholeModel(pipeline.model), _NoHead())
    return pipeline


@torch.no_grad()
def changes_logits(module: Any) -> bool:
    """Tell whether a fitted module's `forward` gives other logits than its pipeline's model, on some noise."""
    module = copy.deepcopy(module).cpu().eval()
    spec = module.pipeline.spec
    shape = (len(_PROBE_SIZES), spec.n_bands * spec.n_channels, spec.n_times)
    noise = torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    windows = noise * typical_size(module.pipeline) * torch.tensor(_PROBE_SIZES)[:, None, None]
    with torch.random.fork_rng(devices=[]):
        return not torch.allclose(module(windows).double(), module.pipeline.model(windows))
