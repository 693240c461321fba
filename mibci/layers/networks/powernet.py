"""PowerNet: a small network on the band power of whitened signals, made to be pre-trained on other people.

Its windows come whitened by the session's running covariance, so a channel's power is already relative to that person's
own usual power, and the same weights can serve everybody. The network cuts a window into a few consecutive parts and
takes each part's Fourier coefficients. Each unit is a spatial filter, followed by a weighting of the frequencies, which
starts as a bump in the mu or the beta band. A unit's features are the logarithms of its power in each part, so the
read-out can learn how desynchronisation unfolds over a trial.

Weighting the spectrum does what a temporal convolution before squaring would, in a quarter of the time. The weights
belong to frequencies in Hz, so they apply to a window of any length and to any rate.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from mibci.core.errors import MibciError, check_number
from mibci.layers.base import WindowSpec
from mibci.layers.features.multiview import motor_strip
from mibci.layers.networks.base import Network

_FRAME_SECONDS = 0.75  # the longest stretch of one Fourier transform, which sets the spacing of the frequencies
_LOWEST_HZ = 7.0  # below this lie eye movements, from which a cue's side can be read
_HIGHEST_HZ = 32.0
_FIRST_CENTRES_HZ = (9.0, 26.0)  # the range in which the units' first bumps lie
_FIRST_WIDTH = 0.2  # of a bump, as a share of its centre
_LOWEST_FIRST_WEIGHT = -5.0  # as a logarithm, so that every frequency still gets a gradient
_LEAST_POWER = 5e-5  # keeps the logarithm finite; a whitened signal has about 0.06 at each frequency


class _BandPowers(nn.Module):
    """Maps windows (windows, channels, samples) to normalised log powers (windows, width * parts)."""

    fourier: Tensor  # (samples of a frame, 2 * frequencies): cosines, then sines

    def __init__(self, n_channels: int, n_times: int, sfreq: float, width: int, parts: int, dropout: float) -> None:
        super().__init__()
        frequencies = torch.arange(math.ceil(_LOWEST_HZ * _FRAME_SECONDS), _HIGHEST_HZ * _FRAME_SECONDS + 0.5)
        frequencies /= _FRAME_SECONDS
        self.parts = parts
        part = n_times // parts
        self.frame = min(part, round(_FRAME_SECONDS * sfreq))
        # A part that is longer than a frame is covered by several, which may overlap.
        within_part = torch.linspace(0, part - self.frame, math.ceil(part / self.frame)).round().long().tolist()
        self.starts = [n_times - (parts - index) * part + start for index in range(parts) for start in within_part]
        angles = 2 * math.pi * torch.arange(self.frame)[:, None] * frequencies / sfreq
        scale = math.sqrt(2 / (self.frame * _FRAME_SECONDS * sfreq))  # so that the powers add up to the variance
        fourier = scale * torch.cat([angles.cos(), angles.sin()], 1) * (frequencies < sfreq / 2).repeat(2)
        self.register_buffer("fourier", fourier, persistent=False)

        self.spatial = nn.Parameter(torch.randn(width, n_channels) / n_channels**0.5)
        low, high = _FIRST_CENTRES_HZ
        centres = low * (high / low) ** torch.rand(width, 1)
        bumps = -((frequencies / centres).log() / _FIRST_WIDTH).square() / 2
        self.spectral = nn.Parameter(bumps.clamp_min(_LOWEST_FIRST_WEIGHT))
        self.norm = nn.BatchNorm1d(width * parts, affine=False)
        self.dropout = nn.Dropout(dropout)

    def forward(self, x: Tensor, montage: Tensor | None = None) -> Tensor:
        """montage: (the network's channels, the windows' channels), if those differ."""
        filters = self.spatial if montage is None else self.spatial @ montage
        # At unit length, a filter's output has the same power on any whitened montage.
        filters = nn.functional.normalize(filters, dim=1, eps=1e-3)
        frames = torch.stack([x[..., start : start + self.frame] for start in self.starts], 2)
        spectra = frames.transpose(0, 1) @ self.fourier  # (channels, windows, frames, 2 * frequencies)
        outputs = (filters @ spectra.flatten(1)).view(len(self.spatial), -1, self.fourier.shape[1])
        powers = (outputs * outputs) @ self.spectral.softmax(1).repeat(1, 2)[..., None]
        powers = powers.view(len(self.spatial), -1, self.parts, len(self.starts) // self.parts).mean(3)
        features = (powers.to(self.spatial.dtype) + _LEAST_POWER).log()  # in full precision, also under autocast
        return torch.as_tensor(self.dropout(self.norm(features.transpose(0, 1).flatten(1))))


class PowerNet(Network):
    """Learnt spatial filters and frequency weights on whitened windows, with the log power in each part of a window.

    width: the number of units. parts: the number of consecutive parts of a window.
    """

    needs_whitening = True
    takes_any_length = True

    def __init__(self, width: int = 48, parts: int = 4, dropout: float = 0.7) -> None:
        super().__init__(crop=1.0, n_crops=1, dropout=dropout)
        check_number("model.width", width, 1, whole=True)
        check_number("model.parts", parts, 1, 20, whole=True)
        self.width = int(width)
        self.parts = int(parts)

    def pick_channels(self, names: Sequence[str]) -> list[int] | None:
        """Keep only the motor strip of a dense cap, as `multiview` does."""
        return motor_strip(names)

    def setup(self, spec: WindowSpec) -> None:
        if spec.n_bands > 1:
            raise MibciError("powernet weighs the frequencies of one band itself. Leave out preprocess.extra_bands.")
        if spec.n_times < self.parts:
            raise MibciError(f"A window of {spec.n_times} samples cannot have model.parts={self.parts}.")
        super().setup(spec)

    def make_body(self, n_channels: int, n_times: int, sfreq: float) -> nn.Module:
        return _BandPowers(n_channels, n_times, sfreq, self.width, self.parts, self.dropout)

    def make_readout(self, n_classes: int) -> nn.Linear:
        """Return a read-out of zeros, so that none of its weights is noise when training ends early."""
        readout = super().make_readout(n_classes)
        nn.init.zeros_(readout.weight)
        nn.init.zeros_(readout.bias)
        return readout

    def forward(self, x: Tensor, montage: Tensor | None = None) -> Tensor:
        montage = self.montage if montage is None else montage
        return torch.as_tensor(self.body(x.to(self.dtype), None if montage is None else montage.to(self.dtype)))
