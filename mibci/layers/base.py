"""The base classes of all models.

A `Model` is a feature extractor (`Features`) followed by a classifier (`Head`). Each is built from its settings, told
the shape of the windows by `setup`, and then either fitted or loaded from a checkpoint.

Cross-validation folds are passed as one boolean mask `train` (folds, trials), so that a layer can solve all folds in
one batch. `fold_features` and `fold_logits` do that, and leave the layer itself unchanged.
"""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

_WINDOWS_PER_BATCH = 256  # bounds the memory that extracting features takes


@dataclass(frozen=True)
class WindowSpec:
    """The shape of the windows that a model gets: (trials, n_bands * n_channels, n_times), one band after another."""

    n_channels: int
    n_times: int
    sfreq: float  # the working rate, in Hz
    classes: tuple[str, ...]
    ch_names: tuple[str, ...] = ()  # empty where the rows are components, not electrodes
    n_bands: int = 1
    views: tuple[int, ...] = ()  # for a head: the `views` of the features before it
    # For a network that starts from a cohort: how many channels and classes that was pre-trained with.
    cohort_channels: int = 0
    cohort_classes: int = 0
    recorded_names: tuple[str, ...] = ()  # as the files have them, which on some caps are not the sites in `ch_names`


class Stage(nn.Module):
    """A module whose buffers take their shapes when it is fitted or loaded."""

    def setup(self, spec: WindowSpec) -> None:
        """Tell this stage and the stages inside it the shape of the windows, before fitting or loading."""
        for child in self.children():
            modules = child if isinstance(child, nn.ModuleList) else [child]
            for module in modules:
                if isinstance(module, Stage):
                    module.setup(spec)

    def declare(self, *names: str) -> None:
        """Register empty buffers for `fit` to fill."""
        for name in names:
            self.register_buffer(name, torch.empty(0, dtype=torch.float64))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        """Give each buffer the shape of the saved one before loading it, since torch refuses any other shape."""
        for name, buffer in list(self.named_buffers(recurse=False)):
            if prefix + name in state_dict:
                setattr(self, name, torch.empty_like(state_dict[prefix + name], device=buffer.device))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


class Features(Stage):
    """A feature extractor: it maps windows (trials, channels, samples) to features (trials, n)."""

    unadapted_bands = 0  # how many leading bands re-centring must leave alone
    needs_whitening = False  # if True, windows are whitened by the calibration's covariance even without adaptation
    exportable = True  # False if fitting leaves more than tensors, which neither a checkpoint nor an export holds
    views: tuple[int, ...] = ()  # the sizes of consecutive groups of features that a head may classify separately

    def pick_channels(self, names: Sequence[str]) -> list[int] | None:
        """Return the indices of the channels that this layer uses, or None to use all."""
        return None

    def fit(self, x: Tensor, y: Tensor, groups: Tensor | None = None) -> Self:
        """Fit the layer to the windows x (trials, channels, samples), and return the layer.

        y: (trials,) class indices.
        groups: (trials,), equal for windows that inner folds must keep together.
        """
        return self

    def fold_features(self, x: Tensor, y: Tensor, train: Tensor, groups: Tensor) -> Iterable[Tensor]:
        """Return, for each fold, the features (trials, n) of all trials after a fit on that fold's training trials.

        train: (folds, trials), True where a trial trains a fold.
        """
        has_nothing_to_fit = type(self).fit is Features.fit
        if has_nothing_to_fit:
            return self(x).expand(len(train), -1, -1)
        return (copy.deepcopy(self).fit(x[rows], y[rows], groups[rows])(x) for rows in train)

    def split_spatial(self) -> tuple[Tensor, nn.Module] | None:
        """Split the layer into fixed spatial filters (bands, filters, channels) and the module that follows them.

        A live decoder applies the spatial filters before the temporal ones, which then run on a few signals only.
        The result is None if the layer does not start with spatial filters.
        """
        return None

    def spatial_filters(self) -> Tensor | None:
        """Return the leading bands' spatial filters (bands, filters, channels) to draw as scalp maps, if any."""
        split = self.split_spatial()
        return None if split is None else split[0]

    def describe(self) -> Mapping[str, object]:
        """Return what fitting chose, such as a delay or a number of components, for the report."""
        return {}


class Head(Stage):
    """A classifier: it maps features (trials, n) to logits (trials, classes)."""

    n_classes: int

    def __init__(self) -> None:
        super().__init__()
        self.n_classes = 2

    def setup(self, spec: WindowSpec) -> None:
        super().setup(spec)
        self.n_classes = len(spec.classes)

    def fit(self, features: Tensor, y: Tensor, groups: Tensor | None = None) -> None:
        """Fit the head to features (trials, n). `y` and `groups` are as in `Features.fit`."""
        raise NotImplementedError

    def fold_logits(self, features: Iterable[Tensor], y: Tensor, train: Tensor, groups: Tensor) -> Tensor:
        """Return the logits (folds, trials, classes) of all trials, after a fit on each fold's training trials.

        features: each fold's (trials, n), from `Features.fold_features`.
        train: (folds, trials), True where a trial trains a fold.
        """
        logits = []
        for fold_features, rows in zip(features, train, strict=True):
            head = copy.deepcopy(self)
            head.fit(fold_features[rows], y[rows], groups[rows])
            logits.append(head(fold_features))
        return torch.stack(logits)


class Model(Stage):
    """A feature extractor and its head: it maps windows (trials, channels, samples) to logits (trials, classes)."""

    def __init__(self, features: Features, head: Head) -> None:
        super().__init__()
        self.features = features
        self.head = head

    def setup(self, spec: WindowSpec) -> None:
        """Set up the features first, since the head needs to know their views."""
        self.features.setup(spec)
        self.head.setup(replace(spec, views=self.features.views))

    def extract(self, x: Tensor) -> Tensor:
        """Return the features (trials, n) of any number of windows, in float64."""
        return torch.cat([self.features(batch) for batch in x.split(_WINDOWS_PER_BATCH)]).double()

    def fit(self, x: Tensor, y: Tensor, groups: Tensor) -> None:
        """Fit the feature extractor, and then the head to its output."""
        self.features.fit(x, y, groups)
        self.head.fit(self.extract(x), y, groups)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.extract(x))

    def fold_logits(self, x: Tensor, y: Tensor, train: Tensor, groups: Tensor) -> Tensor:
        """Return the logits (folds, trials, classes), with both parts fitted on each row of the mask `train`."""
        features = self.features.fold_features(x, y, train, groups)
        return self.head.fold_logits(features, y, train, groups)
