"""Butterworth band-pass filters whose edges can be learnt by gradient descent, for the `deep_*` models."""

import math

import torch
from torch import Tensor, nn

_LOWEST = 1.0  # Hz. A slower filter would not settle within the samples that precede a training window.
_HIGHEST = 0.49  # of the sampling rate, which is just below Nyquist
_NARROWEST = 3.0  # Hz between a band's edges
_PADDING_SECONDS = 2


class LearnableBands(nn.Module):
    """The causal filters of `butterworth_bank`, applied through their frequency response so that edges get gradients.

    The parameter `position` (bands, 2) holds each edge as the logit of its place in the range that is open to it. So
    the edges stay in order, `_NARROWEST` apart and below Nyquist, wherever the optimiser goes.

    edges: (bands, 2) in Hz, to start from.
    order: of the whole band-pass.
    """

    def __init__(self, edges: Tensor, order: int, sfreq: float) -> None:
        super().__init__()
        self.order = order
        self.sfreq = sfreq
        self.highest_low_edge = _HIGHEST * sfreq - _NARROWEST
        self.position = nn.Parameter(torch.empty_like(edges))
        self.move_to(edges)

    @torch.no_grad()
    def move_to(self, edges: Tensor) -> None:
        """Set the parameter so that it gives these edges (bands, 2) in Hz, or the nearest that are allowed."""
        low, high = edges.unbind(1)
        low_share = (low - _LOWEST) / (self.highest_low_edge - _LOWEST)
        high_share = (high - _NARROWEST - low) / (self.highest_low_edge - low)
        self.position.copy_(torch.stack([low_share, high_share], 1).logit(eps=1e-3))

    @property
    def edges(self) -> Tensor:
        """The current edges (bands, 2) in Hz."""
        low_share, high_share = self.position.sigmoid().unbind(1)
        low = _LOWEST + low_share * (self.highest_low_edge - _LOWEST)
        high = low + _NARROWEST + high_share * (self.highest_low_edge - low)
        return torch.stack([low, high], 1)

    def response(self, n_fft: int) -> Tensor:
        """Return the complex frequency response (bands, n_fft // 2 + 1).

        It is that of the analogue low-pass prototype, at the bilinear transform's warped frequencies.
        """
        dtype = self.position.dtype
        device = self.position.device
        frequencies = torch.fft.rfftfreq(n_fft, dtype=dtype, device=device)
        warped = (math.pi * frequencies.clamp(1e-9, 0.5 - 1e-9)).tan()
        low, high = (math.pi * self.edges / self.sfreq).tan()[..., None].unbind(1)
        prototype = 1j * (warped.square() - low * high) / (warped * (high - low))
        n_poles = self.order // 2
        pole_numbers = torch.arange(n_poles, dtype=dtype, device=device)
        poles = torch.exp(1j * math.pi * (2 * pole_numbers + n_poles + 1) / (2 * n_poles))
        return (1 / (prototype[..., None] - poles)).prod(-1)

    def forward(self, x: Tensor, padding: int | None = None) -> Tensor:
        """Filter x (trials, channels, samples) in each band, and return (trials, bands, channels, samples).

        padding: the zeros that keep the response's tail from wrapping around to the start; by default two seconds.
        """
        if padding is None:
            padding = round(_PADDING_SECONDS * self.sfreq)
        n_fft = x.shape[-1] + padding
        spectrum = torch.fft.rfft(x - x[..., :1], n_fft)
        return torch.fft.irfft(spectrum[:, None] * self.response(n_fft)[:, None], n_fft)[..., : x.shape[-1]]
