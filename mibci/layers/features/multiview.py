"""Several tangent-space views of a re-centred window."""

import re
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from mibci.core.channels import canonical
from mibci.core.errors import check_number
from mibci.layers.base import Features, WindowSpec
from mibci.linalg.covariance import identity_like, second_moment, shrink, split_rows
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
        power = _moving_mean((bands * bands).sum(2, keepdim=True), self.smoothing)
        bands = bands * (power / (self.burst * int(bands.shape[2]))).clamp_min(1.0).rsqrt()
        logs = logm(shrink(self._whole_and_parts(bands), self.shrinkage))
        tangents = list(logs.split([1, self.parts], 2)) if self.parts > 1 else [logs]
        if self.lag:
            first = bands.narrow(1, 0, 1).unsqueeze(2)
            delayed = torch.cat([first[..., self.lag :], first[..., : -self.lag]], 3)
            tangents.append(logm(shrink(second_moment(delayed), self.shrinkage)))
        return tangents

    def _whole_and_parts(self, bands: Tensor) -> Tensor:
        """Second moments (trials, bands, matrices, rows, rows): the window's, then its parts', which add up to it."""
        if self.parts == 1:
            return second_moment(bands).unsqueeze(2)
        n_times = int(bands.shape[3])
        n_before = n_times - self.parts * self.part
        before, *parts = bands.split([n_before, *[self.part] * self.parts], 3)
        moments = [second_moment(part) for part in parts]
        whole = sum(moments[1:], moments[0]) * (self.part / n_times)
        if n_before:
            whole = whole + second_moment(before) * (n_before / n_times)
        return torch.stack([whole, *moments], 2)

    def vectors(self, tangents: list[Tensor]) -> Tensor:
        """(trials, features), of unit length in each view."""
        views = []
        for each in tangents:
            on_diagonal = upper_triangle(identity_like(each))
            entries = upper_triangle(each, self.diagonal)
            common = entries @ on_diagonal.unsqueeze(1)
            entries = torch.addcmul(entries, common, on_diagonal, value=(self.common - 1) / int(each.shape[-1]))
            views.append(nn.functional.normalize(entries.flatten(2), dim=2).flatten(1))
        return torch.cat(views, 1)


def _moving_mean(x: Tensor, length: int) -> Tensor:
    """Along the last dimension, over an odd `length` or what the ends leave of it. ONNX cannot pool in float64."""

    def moving_sum(values: Tensor) -> Tensor:
        sums = nn.functional.pad(values, (length // 2 + 1, length // 2)).cumsum(-1)
        return sums[..., length:] - sums[..., :-length]

    return moving_sum(x) / moving_sum(torch.ones(int(x.shape[-1]), dtype=x.dtype, device=x.device))
