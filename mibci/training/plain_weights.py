"""Weights for the user's own network from outside mibci: a state dict from `torch.save`, or a safetensors file."""

from collections.abc import Mapping
from pathlib import Path

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor, nn

from mibci.core.errors import MibciError
from mibci.layers.networks.user import UserNetwork
from mibci.training.checkpoint import LOAD_ERRORS
from mibci.training.gradient import GradientTraining

_CONTAINERS = ("state_dict", "model_state_dict", "model")  # keys under which training scripts usually keep the weights
_MOST_NAMED = 12  # tensors in one message


def read_plain_weights(path: Path) -> dict[str, Tensor] | None:
    """Return a file's tensors by name, or None if it is no file of plain weights, as a mibci checkpoint is not."""
    if path.suffix == ".safetensors":
        try:
            return load_file(path)
        except (SafetensorError, OSError) as error:
            raise MibciError(f"{path} cannot be read as a safetensors file: {error}") from error
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except (*LOAD_ERRORS, UserWarning):
        return None
    if not isinstance(content, Mapping) or "recipe" in content:
        return None
    content = next((content[key] for key in _CONTAINERS if isinstance(content.get(key), Mapping)), content)
    return {str(name): value for name, value in content.items() if isinstance(value, Tensor)} or None


def start_from_plain_weights(method: GradientTraining, path: str | Path) -> list[str]:
    """Give the user's own network the weights in a file. Returns notes on what fitted."""
    path = Path(path).expanduser()
    network = method.pipeline.model.features
    weights = read_plain_weights(path)
    if weights is None:
        raise MibciError(f"{path} holds no plain weights. Name a state dict, or a .safetensors file.")
    if not isinstance(network, UserNetwork):
        raise MibciError(f"{path} holds plain weights, which only model=module takes. Name a run's model.ckpt.")
    return _load_what_fits(network.body, weights, path)


def _load_what_fits(network: nn.Module, weights: Mapping[str, Tensor], path: Path) -> list[str]:
    """Load the tensors whose name and shape fit the network. Returns notes on all others, or raises if none fits."""
    own = network.state_dict()
    weights = _without_wrapper(weights, own)
    fitting = {name: tensor for name, tensor in weights.items() if name in own and own[name].shape == tensor.shape}
    misfits = {
        "another shape": [
            f"{name} {tuple(tensor.shape)} for {tuple(own[name].shape)}"
            for name, tensor in weights.items()
            if name in own and name not in fitting
        ],
        "not in the network": [name for name in weights if name not in own],
        "not in the file": [name for name in own if name not in weights],
    }
    details = "; ".join(f"{reason}: {_listed(names)}" for reason, names in misfits.items() if names)
    if not fitting:
        raise MibciError(f"No tensor of {path} fits the network. They are of {details}.")
    network.load_state_dict(fitting, strict=False)
    notes = [
        f"Training starts from {len(fitting)} of the network's {len(own)} tensors in {path.name}. Plain weights do not "
        "say what they were trained on, so make sure that it was not these online recordings."
    ]
    if details:
        notes.append(f"These tensors of {path.name} did not fit. {details[0].upper()}{details[1:]}.")
    return notes


def _without_wrapper(weights: Mapping[str, Tensor], own: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
    """Drop a leading part that all names share and the network lacks, such as DataParallel's `module.`."""
    while own.keys().isdisjoint(weights):
        parts = [name.partition(".") for name in weights]
        if len({first for first, _, _ in parts}) != 1 or not all(rest for _, _, rest in parts):
            break
        weights = {rest: tensor for (_, _, rest), tensor in zip(parts, weights.values(), strict=True)}
    return weights


def _listed(names: list[str]) -> str:
    """Join the first names, and count the others."""
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more
