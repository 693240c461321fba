"""The wrapper behind `model=module`, which trains the user's own network like mibci's networks."""

import inspect
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from mibci.core.errors import MibciError
from mibci.core.imports import find_class, working_directory_on_path
from mibci.layers.base import WindowSpec
from mibci.layers.networks.base import Network

_DROPOUT_NAMES = ("dropout", "drop_prob")  # the second is braindecode's


def _drop_input(probability: float, layer: nn.Module, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """Apply dropout to a layer's first input while it trains."""
    return nn.functional.dropout(inputs[0], probability, layer.training), *inputs[1:]


class UserNetwork(Network):
    """A wrapper for any `nn.Module` that maps float32 (trials, channels, samples) to logits (trials, classes).

    module: the path of the network's class, as in `my_nets.Net`. The class is given whichever of `n_chans`,
        `n_outputs`, `n_times` and `sfreq` its constructor names.
    arguments: the constructor's other arguments.
    dropout: given to the constructor if that names `dropout` or `drop_prob`. Otherwise it applies to the input of
        the network's last layer with weights. None leaves the network as it is.
    """

    def __init__(
        self,
        module: str | None,
        arguments: Mapping[str, Any] | None = None,
        crop: float = 1.0,
        n_crops: int = 3,
        dropout: float | None = None,
    ) -> None:
        super().__init__(crop, n_crops, dropout or 0.0)
        self.sets_dropout = dropout is not None
        if module is None:
            raise MibciError("model=module needs your network's class, as in model.module=my_nets.Net.")
        self.name = module
        self.network_class = find_class(str(module), nn.Module)
        self.arguments = dict(arguments or {})

    def setup(self, spec: WindowSpec) -> None:
        self.n_classes = spec.cohort_classes or len(spec.classes)
        super().setup(spec)

    def make_body(self, n_channels: int, n_times: int, sfreq: float) -> nn.Module:
        """Build the user's network, and try it on noise so that a mistake shows before training starts."""
        from_data = {"n_chans": n_channels, "n_outputs": self.n_classes, "n_times": n_times, "sfreq": sfreq}
        wanted = inspect.signature(self.network_class).parameters
        dropout_name = next((name for name in _DROPOUT_NAMES if name in wanted), None)
        if self.sets_dropout and dropout_name is not None:
            from_data[dropout_name] = self.dropout
        arguments = {key: value for key, value in from_data.items() if key in wanted} | self.arguments
        self._check_arguments(arguments, from_data)

        n_trials = 3 if self.n_classes == 2 else 2  # not the number of classes, so that swapped axes show
        shape = (n_trials, n_channels, n_times)
        try:
            with working_directory_on_path(), torch.no_grad():
                body: nn.Module = self.network_class(**arguments)
                output = body.eval()(torch.randn(shape, generator=torch.Generator().manual_seed(0)))
        except Exception as error:
            raise MibciError(
                f"{self.name} fails on (trials, channels, samples) = {shape}: {type(error).__name__}: {error}"
            ) from error

        expected = (n_trials, self.n_classes)
        found = tuple(output.shape) if isinstance(output, torch.Tensor) else f"a {type(output).__name__}"
        if found != expected:
            raise MibciError(f"{self.name} must return logits (trials, classes) = {expected}, not {found}.")
        if self.sets_dropout and dropout_name is None:
            layers: list[nn.Module] = [
                layer for layer in body.modules() if isinstance(layer, nn.Linear | nn.Conv1d | nn.Conv2d)
            ]
            (layers or [body])[-1].register_forward_pre_hook(partial(_drop_input, self.dropout))
        return body

    def _check_arguments(self, names: Iterable[str], from_data: Mapping[str, float]) -> None:
        """Refuse `model.arguments` that the data decide, and argument `names` that do not fit the constructor."""
        if clashes := sorted(from_data.keys() & self.arguments):
            key = clashes[0]
            raise MibciError(f"mibci sets {key}, here to {from_data[key]:g}. Take it out of model.arguments.")
        signature = inspect.signature(self.network_class)
        try:
            signature.bind(**dict.fromkeys(names))
        except TypeError as error:
            raise MibciError(
                f"{self.name} {error}. It takes {', '.join(signature.parameters) or 'nothing'}; mibci gives "
                f"{', '.join(from_data)}, and model.arguments.NAME=VALUE the others."
            ) from error

    def make_readout(self, n_classes: int) -> nn.Linear:
        """Return a frozen identity layer, since the user's network already ends in logits."""
        readout = super().make_readout(n_classes).requires_grad_(False)
        nn.init.eye_(readout.weight)
        nn.init.zeros_(readout.bias)
        return readout
