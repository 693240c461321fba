"""ATCNet, the attention temporal convolutional network of Altaheri, Muhammad and Alsulaiman (2022).

A block like EEGNet's turns the window into a short sequence. Five overlapping stretches of that sequence each pass
through their own self-attention and their own causal, dilated convolutions, and give their last element as features.
The sizes are the paper's, with lengths kept in seconds. Its limits on the weights' norms give way to weight decay.
"""

import torch
from torch import Tensor, nn

from mibci.core.errors import check_number
from mibci.layers.networks.base import Network
from mibci.layers.networks.convolutional import SharedTemporal, odd_length

_N_TEMPORAL = 16
_DEPTH = 2  # spatial filters for each temporal one
_WIDTH = _N_TEMPORAL * _DEPTH
_KERNEL_SECONDS = 0.256  # 64 samples at the paper's 250 Hz
_POOLED_RATE = 31.25  # Hz, after the first pooling
_SECOND_KERNEL = 17  # samples at that rate; the paper's 16, made odd to be centred
_SECOND_POOL = 7
_HEADS = 2
_HEAD_SIZE = 8
_ATTENTION_DROPOUT = 0.5
_CAUSAL_KERNEL = 4
_DILATIONS = (1, 2)


class _SelfAttention(nn.Module):
    """Multi-head self-attention on (windows, steps, width), after a layer norm and with a residual connection."""

    def __init__(self, dropout: float) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(_WIDTH, eps=1e-6)
        self.project = nn.Linear(_WIDTH, 3 * _HEADS * _HEAD_SIZE)
        self.weight_dropout = nn.Dropout(_ATTENTION_DROPOUT)
        self.merge = nn.Sequential(nn.Linear(_HEADS * _HEAD_SIZE, _WIDTH), nn.Dropout(dropout))

    def forward(self, x: Tensor) -> Tensor:
        projected = self.project(self.norm(x)).reshape(-1, int(x.shape[1]), 3, _HEADS, _HEAD_SIZE)
        queries, keys, values = projected.permute(2, 0, 3, 1, 4).unbind(0)
        weights = self.weight_dropout((queries @ keys.transpose(2, 3) / _HEAD_SIZE**0.5).softmax(3))
        return x + self.merge((weights @ values).transpose(1, 2).flatten(2))


class _CausalBlock(nn.Module):
    """Two causal, dilated convolutions on (windows, width, steps), with a residual connection."""

    def __init__(self, dilation: int, dropout: float) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for _ in range(2):
            layers.append(nn.ConstantPad1d(((_CAUSAL_KERNEL - 1) * dilation, 0), 0.0))
            layers.append(nn.Conv1d(_WIDTH, _WIDTH, _CAUSAL_KERNEL, dilation=dilation))
            layers += [nn.BatchNorm1d(_WIDTH), nn.ELU(), nn.Dropout(dropout)]
        self.layers = nn.Sequential(*layers)

    def forward(self, x: Tensor) -> Tensor:
        return nn.functional.elu(x + self.layers(x))


class _Body(nn.Module):
    """Maps windows (windows, channels, samples) to features (windows, stretches * width)."""

    def __init__(self, n_channels: int, n_times: int, sfreq: float, stretches: int, dropout: float) -> None:
        super().__init__()
        first_pool = min(n_times, max(1, round(sfreq / _POOLED_RATE)))
        second_pool = min(_SECOND_POOL, n_times // first_pool)
        n_steps = n_times // first_pool // second_pool
        stretches = min(stretches, max(1, n_steps - 1))
        self.length = n_steps - stretches + 1
        self.convolutions = nn.Sequential(
            nn.Conv1d(n_channels, _WIDTH, 1, bias=False),  # linear, as the temporal filters are, so it may go first
            SharedTemporal(_N_TEMPORAL, _DEPTH, odd_length(_KERNEL_SECONDS * sfreq)),
            *(nn.BatchNorm1d(_WIDTH), nn.ELU(), nn.AvgPool1d(first_pool), nn.Dropout(dropout)),
            nn.Conv1d(_WIDTH, _WIDTH, _SECOND_KERNEL, padding=_SECOND_KERNEL // 2, bias=False),
            *(nn.BatchNorm1d(_WIDTH), nn.ELU(), nn.AvgPool1d(second_pool), nn.Dropout(dropout)),
        )
        self.attention = nn.ModuleList(_SelfAttention(dropout) for _ in range(stretches))
        self.causal = nn.ModuleList(
            nn.Sequential(*(_CausalBlock(dilation, dropout) for dilation in _DILATIONS)) for _ in range(stretches)
        )

    def forward(self, x: Tensor) -> Tensor:
        sequence = self.convolutions(x).transpose(1, 2)
        features = []
        for start, (attend, convolve) in enumerate(zip(self.attention, self.causal, strict=True)):
            attended = attend(sequence[:, start : start + self.length])
            features.append(convolve(attended.transpose(1, 2))[:, :, -1])
        return torch.cat(features, 1)


class ATCNet(Network):
    """ATCNet (Altaheri et al. 2022): convolutions, then attention and causal convolutions on sliding stretches.

    stretches: how many there are, if the window is long enough for them.
    """

    def __init__(self, stretches: int = 5, crop: float = 1.0, n_crops: int = 3, dropout: float = 0.3) -> None:
        super().__init__(crop, n_crops, dropout)
        check_number("model.stretches", stretches, 1, whole=True)
        self.stretches = int(stretches)

    def make_body(self, n_channels: int, n_times: int, sfreq: float) -> nn.Module:
        return _Body(n_channels, n_times, sfreq, self.stretches, self.dropout)
