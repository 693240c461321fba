"""The base class of the feature extractors that are trained by gradient descent. They compute in float32."""

from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from mibci.core.errors import check_number
from mibci.layers.base import Features, WindowSpec

_SHORTEST_CROP = 4  # samples
_LEAST_DEVIATION = 1e-3  # of the largest channel's, so that standardising does not blow up a flat channel


class Network(Features):
    """A feature extractor that standardises each channel, and runs a neural network on crops of the window.

    A subclass provides the network in `make_body`. Training sees one random crop of each window.

    A network that starts from a cohort keeps the cohort's channels. Its windows come whitened, so it does not
    standardise them, and `montage` maps them to those channels.

    crop: a crop's share of the window.
    n_crops: after training, the features are averaged over this many evenly spaced crops.
    dropout: the probability for the body's dropout layers.
    """

    mean: Tensor  # (channels, 1)
    deviation: Tensor  # (channels, 1)
    montage: Tensor | None  # (the cohort's channels, the windows' channels)
    body: nn.Module
    takes_any_length = False  # whether its weights also fit windows of another length

    def __init__(self, crop: float = 0.67, n_crops: int = 3, dropout: float = 0.25) -> None:
        super().__init__()
        check_number("model.crop", crop, 0.05, 1)
        check_number("model.n_crops", n_crops, 1, whole=True)
        check_number("model.dropout", dropout, 0, 0.95)
        self.crop = crop
        self.n_crops = n_crops
        self.dropout = dropout

    @property
    def dtype(self) -> torch.dtype:
        """The type that the body computes in: float32, unless a Trainer has converted it to float64."""
        return next((parameter.dtype for parameter in self.body.parameters()), torch.float32)

    def make_body(self, n_channels: int, n_times: int, sfreq: float) -> nn.Module:
        """Build the network that maps crops (crops, n_channels, n_times) to features (crops, n)."""
        raise NotImplementedError

    def make_readout(self, n_classes: int) -> nn.Linear:
        """Build the last layer, from features to logits, which is trained together with the body."""
        return nn.Linear(self.n_features, n_classes)

    def setup(self, spec: WindowSpec) -> None:
        """Place the crops, build the body, and count its features by running it once."""
        self.n_rows = spec.n_channels * spec.n_bands
        n_channels = (spec.cohort_channels or spec.n_channels) * spec.n_bands
        montage = torch.eye(spec.cohort_channels, spec.n_channels, dtype=torch.float64)
        self.register_buffer("montage", montage if spec.cohort_channels else None)
        self.crop_length = max(_SHORTEST_CROP, round(self.crop * spec.n_times))
        starts = np.linspace(0, spec.n_times - self.crop_length, self.n_crops).round().astype(int)
        self.crop_starts = sorted(set(starts.tolist()))
        self.register_buffer("mean", torch.zeros(n_channels, 1, dtype=torch.float64))
        self.register_buffer("deviation", torch.ones(n_channels, 1, dtype=torch.float64))
        self.body = self.make_body(n_channels, self.crop_length, spec.sfreq)
        self.body.eval()
        with torch.no_grad():
            self.n_features = self.body(torch.zeros(2, n_channels, self.crop_length)).shape[1]
        self.body.train()

    def fit(self, x: Tensor, y: Tensor, groups: Tensor | None = None) -> Self:
        """Estimate each channel's mean and deviation, as medians over the trials so that artefacts do not set them.

        The body's weights are left to the training loop.
        """
        if self.montage is not None:
            return self
        deviation = x.std(-1).median(0).values
        floor = max(_LEAST_DEVIATION * float(deviation.max()), 1e-30)
        self.mean = x.mean(-1).median(0).values[:, None].double()
        self.deviation = deviation.clamp_min(floor)[:, None].double()
        return self

    def keep_statistics(self) -> None:
        """Make the next training step use the batch norms' stored statistics, and leave them as they are."""
        for layer in self.body.modules():
            if isinstance(layer, nn.BatchNorm1d | nn.BatchNorm2d | nn.BatchNorm3d):
                layer.eval()

    def forward(self, x: Tensor, montage: Tensor | None = None) -> Tensor:
        """montage: in place of the network's own, as pre-training on several montages needs."""
        montage = self.montage if montage is None else montage
        if montage is None:
            x = ((x - self.mean) / self.deviation).to(self.dtype)
        else:
            by_band = x.to(self.dtype).reshape(-1, int(montage.shape[1]), int(x.shape[2]))
            x = (montage.to(self.dtype) @ by_band).reshape(-1, len(self.mean), int(x.shape[2]))
        if self.training:
            return self.body(self._random_crops(x)).reshape(len(x), -1)
        crops = torch.cat([x[..., start : start + self.crop_length] for start in self.crop_starts])
        return self.body(crops).reshape(len(self.crop_starts), -1, self.n_features).mean(0)

    def _random_crops(self, x: Tensor) -> Tensor:
        """Cut one crop from a random place in each window."""
        starts = torch.randint(x.shape[-1] - self.crop_length + 1, (len(x),))
        all_crops = x.unfold(-1, self.crop_length, 1)
        return all_crops[torch.arange(len(x)), :, starts]
