"""The current paths of classes that have moved since a released checkpoint or configuration named them."""

import re
from collections.abc import Mapping
from typing import Any

from mibci.core.settings.declare import Section

# Released path -> current path, of a class or of a whole module. A class's own entry wins over its module's.
_MOVED = {
    "mibci.layers.adaptive.Blend": "mibci.layers.heads.blend.Blend",
    "mibci.layers.networks.SixLayerCNN": "mibci.layers.papers.cnn6.SixLayerCNN",
    "mibci.layers.networks.convolutional.SixLayerCNN": "mibci.layers.papers.cnn6.SixLayerCNN",
    "mibci.layers.csp.CSSP": "mibci.layers.CSSP",
    "mibci.layers.features.csp.CSSP": "mibci.layers.CSSP",
    "mibci.layers.adaptive": "mibci.layers.features.adaptive",
    "mibci.layers.ajd": "mibci.layers.papers.ajd",
    "mibci.layers.features.ajd": "mibci.layers.papers.ajd",
    "mibci.layers.csp": "mibci.layers.features.csp",
    "mibci.layers.fbcsp": "mibci.layers.features.fbcsp",
    "mibci.layers.pca": "mibci.layers.papers.pca",
    "mibci.layers.features.pca": "mibci.layers.papers.pca",
    "mibci.layers.search": "mibci.layers.papers.search",
    "mibci.layers.features.search": "mibci.layers.papers.search",
    "mibci.layers.spectral": "mibci.layers.papers.spectral",
    "mibci.layers.features.spectral": "mibci.layers.papers.spectral",
    "mibci.layers.tangent": "mibci.layers.features.tangent",
    "mibci.layers.lda": "mibci.layers.heads.lda",
    "mibci.layers.logistic": "mibci.layers.heads.logistic",
    "mibci.layers.scikit": "mibci.layers.papers.scikit",
    "mibci.layers.heads.scikit": "mibci.layers.papers.scikit",
    "mibci.layers.voting": "mibci.layers.papers.voting",
    "mibci.layers.heads.voting": "mibci.layers.papers.voting",
    "mibci.layers.networks": "mibci.layers.networks.convolutional",
    "mibci.data.files": "mibci.data.sources.files",
    "mibci.data.public": "mibci.data.sources.public",
    "mibci.runs.sampler": "mibci.sweeps.sampler",
}


def current_name(name: str) -> str:
    """Return the current path of `package.module.Class` or `package.module:Class`, which is `name` unless it moved."""
    parts = re.fullmatch(r"(.+)([.:]\w+)", name)
    if parts is None:
        return name
    if name in _MOVED:
        return _MOVED[name]
    module, separator_and_class = parts.groups()
    return _MOVED.get(module, module) + separator_and_class


def with_current_names(node: Section) -> dict[str, Any]:
    """Return a copy of a configuration in which every `_target_` and `source` names its class's current path."""
    renamed = dict(node)
    for key, value in node.items():
        if isinstance(value, Mapping):
            renamed[key] = with_current_names(value)
        elif key in ("_target_", "source") and isinstance(value, str):
            renamed[key] = current_name(value)
    return renamed
