"""EEGNet and ShallowConvNet, as feature extractors. Their lengths are set in seconds, so they suit any rate."""

import torch
from scipy.fft import next_fast_len
from torch import Tensor, nn

from mibci.core.errors import check_number
from mibci.layers.networks.base import Network

_EEGNET_KERNEL_SECONDS = 0.5  # of both temporal convolutions
_EEGNET_POOLED_RATE = 32  # Hz, after the first pooling
_EEGNET_SECOND_POOL = 8  # samples at that rate
_SHALLOW_KERNEL_SECONDS = 0.1
_SHALLOW_POOL_SECONDS = 0.3
_SHALLOW_STRIDE_SECONDS = 0.06
_LEAST_POWER = 1e-6  # keeps the logarithm finite


def odd_length(samples: float) -> int:
    """Round a kernel's length, and add 1 if it is even, so that equal padding on both sides keeps a signal's length."""
    return round(samples) | 1


class SharedTemporal(nn.Module):
    """EEGNet's first temporal convolution: `n_filters` kernels, each applied to `depth` spatially filtered signals."""

    def __init__(self, n_filters: int, depth: int, length: int) -> None:
        super().__init__()
        self.depth = depth
        self.length = length
        self.kernels = nn.Parameter(torch.empty(n_filters, 1, length).uniform_(-1, 1) / length**0.5)

    def forward(self, x: Tensor) -> Tensor:
        """Filter signals (crops, n_filters * depth, samples), keeping their shape."""
        kernels = self.kernels.repeat(self.depth, 1, 1)
        if not self.training:
            return nn.functional.conv1d(x, kernels, padding=self.length // 2, groups=kernels.shape[0])
        # The same result by FFT: on a CPU, a long depthwise convolution and its gradient are several times slower.
        n_fft = next_fast_len(x.shape[-1] + self.length - 1, real=True)
        product = torch.fft.rfft(x.to(kernels.dtype), n_fft) * torch.fft.rfft(kernels[:, 0].flip(-1), n_fft)
        return torch.fft.irfft(product, n_fft).narrow(-1, self.length // 2, x.shape[-1])


class EEGNet(Network):
    """The compact convolutional network of Lawhern et al. (2018).

    Its first temporal and spatial convolutions are both linear, so the spatial one goes first here. That is the same
    function at a fraction of the cost.

    n_temporal: the number of temporal filters.
    depth: the number of spatial filters for each temporal filter.
    """

    def __init__(
        self, n_temporal: int = 8, depth: int = 2, crop: float = 0.67, n_crops: int = 3, dropout: float = 0.25
    ) -> None:
        super().__init__(crop, n_crops, dropout)
        check_number("model.n_temporal", n_temporal, 1, whole=True)
        check_number("model.depth", depth, 1, whole=True)
        self.n_temporal = n_temporal
        self.depth = depth

    def make_body(self, n_channels: int, n_times: int, sfreq: float) -> nn.Module:
        width = self.n_temporal * self.depth
        first_pool = min(n_times, max(1, round(sfreq / _EEGNET_POOLED_RATE)))
        second_pool = min(_EEGNET_SECOND_POOL, n_times // first_pool)
        first_kernel = odd_length(_EEGNET_KERNEL_SECONDS * sfreq)
        second_kernel = odd_length(_EEGNET_KERNEL_SECONDS * sfreq / first_pool)
        return nn.Sequential(
            nn.Conv1d(n_channels, width, 1, bias=False),
            SharedTemporal(self.n_temporal, self.depth, first_kernel),
            nn.BatchNorm1d(width),
            nn.ELU(),
            nn.AvgPool1d(first_pool),
            nn.Dropout(self.dropout),
            nn.Conv1d(width, width, second_kernel, padding=second_kernel // 2, groups=width, bias=False),
            nn.Conv1d(width, width, 1, bias=False),
            nn.BatchNorm1d(width),
            nn.ELU(),
            nn.AvgPool1d(second_pool),
            nn.Dropout(self.dropout),
            nn.Flatten(),
        )


class _LogPower(nn.Module):
    """The logarithm of each signal's mean square, in windows of `length` samples that start every `stride`."""

    def __init__(self, length: int, stride: int) -> None:
        super().__init__()
        self.pool = nn.AvgPool1d(length, stride)

    def forward(self, x: Tensor) -> Tensor:
        return self.pool(x * x).clamp_min(_LEAST_POWER).log()


class _Factorised(nn.Module):
    """A temporal convolution followed by a spatial one, multiplied out into one kernel."""

    def __init__(self, n_channels: int, width: int, length: int) -> None:
        super().__init__()
        self.temporal = nn.Parameter(torch.randn(width, length) / length**0.5)
        self.spatial = nn.Parameter(torch.randn(width, n_channels, width) / (n_channels * width) ** 0.5)

    def forward(self, x: Tensor) -> Tensor:
        return nn.functional.conv1d(x, self.spatial @ self.temporal)


class ShallowConvNet(Network):
    """The shallow network of Schirrmeister et al. (2017): temporal and spatial filters, then their log power.

    width: the number of filters.
    """

    def __init__(self, width: int = 40, crop: float = 0.67, n_crops: int = 3, dropout: float = 0.5) -> None:
        super().__init__(crop, n_crops, dropout)
        check_number("model.width", width, 1, whole=True)
        self.width = width

    def make_body(self, n_channels: int, n_times: int, sfreq: float) -> nn.Module:
        kernel = max(1, min(round(_SHALLOW_KERNEL_SECONDS * sfreq), n_times // 2))
        pool = min(round(_SHALLOW_POOL_SECONDS * sfreq), n_times - kernel + 1)
        stride = max(1, round(_SHALLOW_STRIDE_SECONDS * sfreq))
        return nn.Sequential(
            _Factorised(n_channels, self.width, kernel),
            nn.BatchNorm1d(self.width),
            _LogPower(pool, stride),
            nn.Dropout(self.dropout),
            nn.Flatten(),
        )
