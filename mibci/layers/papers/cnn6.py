"""The six-layer convolutional network of Jana et al. The paper gives no widths or kernels, so those are ours."""

from torch import nn

from mibci.core.errors import check_number
from mibci.layers.networks.base import Network
from mibci.layers.networks.convolutional import odd_length

_N_LAYERS = 6
_FIRST_KERNEL_SECONDS = 0.1
_LATER_KERNEL = 5  # samples


class SixLayerCNN(Network):
    """Six layers of convolution, batch norm and ReLU, averaged over time. Every second layer halves the rate.

    width: the number of filters in each layer.
    """

    def __init__(self, width: int = 24, crop: float = 0.67, n_crops: int = 3, dropout: float = 0.25) -> None:
        super().__init__(crop, n_crops, dropout)
        check_number("model.width", width, 1, whole=True)
        self.width = width

    def make_body(self, n_channels: int, n_times: int, sfreq: float) -> nn.Module:
        layers: list[nn.Module] = []
        for index in range(_N_LAYERS):
            n_inputs = n_channels if index == 0 else self.width
            kernel = odd_length(_FIRST_KERNEL_SECONDS * sfreq) if index == 0 else _LATER_KERNEL
            stride = 1 + index % 2
            convolution = nn.Conv1d(n_inputs, self.width, kernel, stride=stride, padding=kernel // 2, bias=False)
            layers += [convolution, nn.BatchNorm1d(self.width), nn.ReLU()]
        return nn.Sequential(*layers, nn.AdaptiveAvgPool1d(1), nn.Dropout(self.dropout), nn.Flatten())
