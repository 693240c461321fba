"""`model.training.augment`: random transforms of each training batch.

A transform is called with windows (windows, bands * channels, samples) and their labels (windows,), and returns both,
in the same shapes. It draws from torch's own random numbers, so the run's seed decides it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from mibci.core.errors import MibciError, check_choice, check_number
from mibci.core.movements import movement_of
from mibci.core.settings.training import Target
from mibci.data.scalp import place
from mibci.decoding.pipeline import Pipeline
from mibci.training.targets import build_target, class_of

Batch = tuple[Tensor, Tensor]
_OTHER_SIDE = {"left": "right", "right": "left"}


class Transform:
    """The base of mibci's transforms. A user's class needs only to be callable."""

    def setup(self, pipeline: Pipeline) -> None:
        """Learn the channels, classes and rate of the windows."""
        self.spec = pipeline.spec

    def __call__(self, windows: Tensor, labels: Tensor) -> Batch:
        raise NotImplementedError

    def _by_band(self, windows: Tensor) -> Tensor:
        """View windows as (windows, bands, channels, samples)."""
        return torch.as_tensor(windows.unflatten(1, (-1, self.spec.n_channels)))


class Recombine(Transform):
    """Builds each window from `segments` consecutive pieces, each from a random window of its class (Lotte 2015)."""

    def __init__(self, segments: int = 4) -> None:
        check_number("segments", segments, 1, 64, whole=True)
        self.segments = segments

    def __call__(self, windows: Tensor, labels: Tensor) -> Batch:
        donors = torch.multinomial((labels[:, None] == labels).float(), self.segments, replacement=True)
        pieces = [piece[donors[:, index]] for index, piece in enumerate(windows.tensor_split(self.segments, -1))]
        return torch.cat(pieces, -1), labels


class Flip(Transform):
    """Negates half of the windows, which keeps band power and removes evoked potentials as a cue."""

    def __call__(self, windows: Tensor, labels: Tensor) -> Batch:
        return windows * (2 * torch.randint_like(windows[:, :1, :1], 2) - 1), labels


class Crop(Transform):
    """Keeps a random stretch that is `share` of each window, and reflects it at its end to fill the window again."""

    def __init__(self, share: float = 0.67) -> None:
        check_number("share", share, 0.05, 1)
        self.share = share

    def __call__(self, windows: Tensor, labels: Tensor) -> Batch:
        n_times = windows.shape[-1]
        last = max(1, round(self.share * n_times) - 1)
        there_and_back = last - (torch.arange(n_times) % (2 * last) - last).abs()
        samples = torch.randint(n_times - last, (len(windows), 1, 1)) + there_and_back
        return windows.take_along_dim(samples.to(windows.device), -1), labels


class Noise(Transform):
    """Adds white noise whose standard deviation is `level` times that of each row of the window."""

    def __init__(self, level: float = 0.2) -> None:
        check_number("level", level, 0)
        self.level = level

    def __call__(self, windows: Tensor, labels: Tensor) -> Batch:
        return windows + self.level * windows.std(-1, keepdim=True) * torch.randn_like(windows), labels


class ChannelDropout(Transform):
    """Sets each channel of each window to zero, with the probability `p`."""

    def __init__(self, p: float = 0.1) -> None:
        check_number("p", p, 0, 0.9)
        self.p = p

    def __call__(self, windows: Tensor, labels: Tensor) -> Batch:
        by_band = self._by_band(windows)
        kept = torch.rand_like(by_band[:, :1, :, :1]) >= self.p
        return (by_band * kept).flatten(1, 2), labels


class FrequencyMask(Transform):
    """Removes a band of `width` Hz from each window, at a random place within the band-pass."""

    def __init__(self, width: float = 3.0) -> None:
        check_number("width", width, 0.1)
        self.width = width

    def setup(self, pipeline: Pipeline) -> None:
        super().setup(pipeline)
        self.lowest = min(low or 0 for low, _ in pipeline.bands)
        self.highest = max(high or self.spec.sfreq / 2 for _, high in pipeline.bands)

    def __call__(self, windows: Tensor, labels: Tensor) -> Batch:
        n_times = windows.shape[-1]
        frequencies = torch.fft.rfftfreq(n_times, 1 / self.spec.sfreq, device=windows.device)
        centres = self.lowest + (self.highest - self.lowest) * torch.rand_like(windows[:, :1, :1])
        kept = (frequencies - centres).abs() > self.width / 2
        return torch.fft.irfft(torch.fft.rfft(windows) * kept, n_times), labels


class Mirror(Transform):
    """Mirrors the head in half of the windows: C3 changes places with C4, and the class left with the class right.

    optional: leave the windows as they are, and do not raise, if the montage or the classes have no mirror image.
    """

    def __init__(self, optional: bool = False) -> None:
        self.optional = optional
        self.applies = False

    def setup(self, pipeline: Pipeline) -> None:
        super().setup(pipeline)
        movements = pipeline.recipe.get("data", {}).get("movements")
        try:
            self.channels = torch.tensor(mirrored_channels(self.spec.ch_names))
            self.classes = torch.tensor(mirrored_classes(self.spec.classes, movements))
        except MibciError:
            if not self.optional:
                raise
        else:
            self.applies = True

    def __call__(self, windows: Tensor, labels: Tensor) -> Batch:
        if not self.applies:
            return windows, labels
        chosen = torch.rand(len(windows), device=windows.device) < 0.5
        mirrored = self._by_band(windows)[:, :, self.channels].flatten(1, 2)
        exchanged = self.classes.to(labels.device)[labels]
        return torch.where(chosen[:, None, None], mirrored, windows), torch.where(chosen, exchanged, labels)


def mirrored_channels(names: Sequence[str]) -> list[int]:
    """Return the index of each channel's counterpart on the other hemisphere. Raises if one has none."""
    if not names:
        raise MibciError("The transform mirror needs named channels, which preprocess.components has mixed.")
    positions = [place(name) for name in names]
    counterparts = []
    for name, position in zip(names, positions, strict=True):
        if position is None or (-position[0], position[1]) not in positions:
            raise MibciError(
                f"The transform mirror finds no counterpart of {name} on the other hemisphere. "
                "Choose a symmetric montage with data.channels, or leave mirror out."
            )
        counterparts.append(positions.index((-position[0], position[1])))
    return counterparts


def mirrored_classes(classes: Sequence[str], movements: dict[str, str] | None) -> list[int]:
    """Return the index of the class that each class becomes in a mirror. Raises unless that is one of the classes."""
    found = [movement_of(name, movements) for name in classes]
    has_both_sides = set(_OTHER_SIDE) <= set(found)
    for name, movement in zip(classes, found, strict=True):
        if not has_both_sides and movement in (None, *_OTHER_SIDE):
            raise MibciError(
                f"The transform mirror cannot tell which class {name} becomes in a mirror. It needs both left and "
                "right, or neither. Say which movement a class is with data.movements, or leave mirror out."
            )
    return [found.index(_OTHER_SIDE[name]) if name in _OTHER_SIDE else index for index, name in enumerate(found)]


TRANSFORMS: dict[str, type[Transform]] = {
    "recombine": Recombine,
    "flip": Flip,
    "crop": Crop,
    "noise": Noise,
    "channel_dropout": ChannelDropout,
    "frequency_mask": FrequencyMask,
    "mirror": Mirror,
}


def make_transform(entry: str | Target) -> Callable[[Tensor, Tensor], Any]:
    """Build one entry of `model.training.augment`: a name of TRANSFORMS or a class, alone or under `_target_`."""
    target = {"_target_": entry} if isinstance(entry, str) else entry
    name = str(target.get("_target_"))
    if "_target_" in target and "." not in name:
        check_choice("model.training.augment", name, TRANSFORMS)
    transform_class = TRANSFORMS.get(name) or class_of("model.training.augment", target, object)
    transform: Callable[[Tensor, Tensor], Any] = build_target("model.training.augment", transform_class, target)
    if not callable(transform):
        raise MibciError(f"model.training.augment: {name} must be callable with windows and labels.")
    return transform


class Augmentation:
    """Applies the entries of `model.training.augment` one after another, to the windows of this pipeline."""

    def __init__(self, entries: Sequence[str | Target], pipeline: Pipeline) -> None:
        self.transforms = [make_transform(entry) for entry in entries]
        for transform in self.transforms:
            if isinstance(transform, Transform):
                transform.setup(pipeline)

    def __call__(self, windows: Tensor, labels: Tensor) -> Batch:
        for transform in self.transforms:
            result = transform(windows, labels)
            windows, labels = (result, labels) if isinstance(result, Tensor) else result
        return windows, labels
