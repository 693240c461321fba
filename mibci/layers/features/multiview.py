"""Several tangent-space views of a re-centred window."""

import re
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from mibci.core.channels import canonical
from mibci.core.errors import check_number
from mibci.layers.base import Features, WindowSpec
from mibci.linalg.covariance import identity_like, second_moment, shrink, sphere, split_rows
from mibci.linalg.spd import logm, upper_triangle

_MOTOR_STRIP = re.compile(r"(fc|c|cp)[1-6z]")
_DENSE_CAP = 32  # channels
_FEWEST_SITES = 7
_BURST_SECONDS = 0.25


class MultiView(Features):
    """Each band whole and in parts, and the first band beside a delayed copy, as tangent vectors of unit length.

    The windows come whitened by the session's running mean, so the tangent space lies there and nothing is fitted.
    parts: a window is also seen in this many consecutive parts, since the response changes over a trial; 1 for none.
    delay: of the copy in seconds, about a quarter of a rhythm's period; 0 for none.
    diagonal: the weight of each channel's own power against the covariances between channels, which are many and noisy.
    common: the weight of the power that all channels share, which follows arousal and artefacts too.
    burst: stretches with more than this many times the session's power are turned down to it.
    """

    needs_whitening = True

    def __init__(
        self,
        parts: int = 3,
        delay: float = 0.02,
        diagonal: float = 1.5,
        common: float = 0.5,
        burst: float = 2.0,
        shrinkage: float = 0.01,
    ) -> None:
        super().__init__()
        check_number("model.parts", parts, 1, 10, whole=True)
        check_number("model.delay", delay, 0, 0.2)
        check_number("model.diagonal", diagonal, 0.01)
        check_number("model.common", common, 0.01, 1)
        check_number("model.burst", burst, 1)
        check_number("model.shrinkage", shrinkage, 1e-6, 1)
        self.parts, self.delay, self.diagonal = int(parts), delay, float(diagonal)
        self.common, self.burst, self.shrinkage = float(common), float(burst), float(shrinkage)

    def pick_channels(self, names: Sequence[str]) -> list[int] | None:
        """A dense cap adds mostly noise to estimate, and its rim adds muscles."""
        strip = [at for at, name in enumerate(names) if _MOTOR_STRIP.fullmatch(canonical(name))]
        return strip if len(names) >= _DENSE_CAP and len(strip) >= _FEWEST_SITES else None

    def setup(self, spec: WindowSpec) -> None:
        self.n_bands, self.part = spec.n_bands, max(1, spec.n_times // self.parts)
        self.lag = min(max(1, round(self.delay * spec.sfreq)), spec.n_times // 2) if self.delay else 0
        self.smoothing = min(round(_BURST_SECONDS * spec.sfreq), spec.n_times - 1) | 1
        self.views = tuple(entries.shape[1] for entries in self.entries(spec.n_channels))

    def entries(self, n_channels: int) -> list[Tensor]:
        """For each view, (3, features): which of its matrices each feature is from, and its row and column there.

        A delayed copy's rows and columns count on from `n_channels`.
        """

        def of(n_matrices: int, size: int) -> Tensor:
            places = torch.triu_indices(size, size)
            return torch.cat(
                [torch.arange(n_matrices).repeat_interleave(places.shape[1])[None], places.repeat(1, n_matrices)]
            )

        in_parts = [of(self.parts, n_channels)] * self.n_bands * (self.parts > 1)
        return [of(1, n_channels)] * self.n_bands + in_parts + [of(1, 2 * n_channels)] * bool(self.lag)

    def forward(self, x: Tensor) -> Tensor:
        return self.vectors(self.tangents(x))

    def tangents(self, x: Tensor) -> list[Tensor]:
        """For each kind of view, the logarithms of its covariances: (trials, views, matrices, rows, rows)."""
        bands = split_rows(x.double(), self.n_bands)
        power = _moving_mean(bands.square().mean(2), self.smoothing // 2)
        bands = bands * (power / self.burst).clamp_min(1.0).rsqrt()[:, :, None]
        signals = [bands[:, :, None]]
        if self.parts > 1:
            parts = bands[..., -self.parts * self.part :].reshape(*bands.shape[:3], self.parts, self.part)
            signals.append(parts.transpose(2, 3))
        if self.lag:
            first = bands[:, :1, None]
            signals.append(torch.cat([first[..., self.lag :], first[..., : -self.lag]], 3))
        return [logm(shrink(second_moment(each), self.shrinkage)) for each in signals]

    def vectors(self, tangents: list[Tensor]) -> Tensor:
        """(trials, features), of unit length in each view."""
        views = []
        for each in tangents:
            weighted = (each - (1 - self.common) * sphere(each)) * (1 + (self.diagonal - 1) * identity_like(each))
            views.append(nn.functional.normalize(upper_triangle(weighted).flatten(2), dim=2).flatten(1))
        return torch.cat(views, 1)


def _moving_mean(x: Tensor, reach: int) -> Tensor:
    """Along the last dimension, over `reach` samples to either side. onnxruntime has no pooling in float64."""
    n = int(x.shape[-1])
    places = torch.arange(n, device=x.device)
    starts, stops = (places - reach).clamp_min(0), (places + reach + 1).clamp_max(n)
    sums = nn.functional.pad(x, (1, 0)).cumsum(-1)
    return (sums.index_select(-1, stops) - sums.index_select(-1, starts)) / (stops - starts)
