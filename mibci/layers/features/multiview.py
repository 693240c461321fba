"""The features of `model=multiview`: several tangent-space views of a re-centred window.

The windows come whitened by the session's running mean covariance. The tangent space therefore lies at the identity, a
covariance's tangent vector is simply its logarithm, and nothing needs fitting. There are three kinds of view, in this
order: each band's whole window, each band's window in consecutive parts, and the first band stacked on a delayed copy
of itself, which shows its spectral shape. Each view is scaled to unit length, and the head classifies it separately.
"""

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
_DENSE_CAP = 32  # from this many channels on, only the motor strip is used,
_FEWEST_SITES = 7  # provided that it has this many
_BURST_SECONDS = 0.25  # over which the power is averaged to find a burst


def motor_strip(names: Sequence[str]) -> list[int] | None:
    """Return the indices of a dense cap's channels over the motor cortex, or None for a cap that is used whole."""
    strip = [index for index, name in enumerate(names) if _MOTOR_STRIP.fullmatch(canonical(name))]
    return strip if len(names) >= _DENSE_CAP and len(strip) >= _FEWEST_SITES else None


class MultiView(Features):
    """Each band whole and in parts, and the first band beside a delayed copy, as tangent vectors of unit length.

    parts: a window is also seen in this many consecutive parts, since the response changes over a trial; 1 for none.
    delay: of the copy in seconds, about a quarter of a rhythm's period; 0 for none.
    diagonal: the weight of each channel's own power against the covariances between channels, which are many and noisy.
    common: the weight of the power that all channels share, which follows arousal and artefacts too.
    burst: stretches with more than this many times the session's power are turned down to that level.
    shrinkage: 0 to 1, of each covariance towards a multiple of the identity.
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
        self.parts = int(parts)
        self.delay = delay
        self.diagonal = float(diagonal)
        self.common = float(common)
        self.burst = float(burst)
        self.shrinkage = float(shrinkage)

    def pick_channels(self, names: Sequence[str]) -> list[int] | None:
        """Keep only the motor strip of a dense cap. The rest adds mostly noise to estimate, and the rim muscles."""
        return motor_strip(names)

    def setup(self, spec: WindowSpec) -> None:
        """Convert the settings from seconds to samples, and count each view's features."""
        self.n_bands = spec.n_bands
        self.part_length = max(1, spec.n_times // self.parts)
        self.lag = min(max(1, round(self.delay * spec.sfreq)), spec.n_times // 2) if self.delay else 0
        self.burst_length = min(round(_BURST_SECONDS * spec.sfreq), spec.n_times - 1) | 1  # odd
        self.views = tuple(entries.shape[1] for entries in self.entries(spec.n_channels))

    def entries(self, n_channels: int) -> list[Tensor]:
        """Say where each feature comes from, so that a cohort's weights can be mapped to another montage.

        Each view gives a tensor (3, features): which of the view's matrices a feature is from, and its row and column
        there. A delayed copy's rows and columns count on from `n_channels`.
        """
        entries = [_triangle_entries(1, n_channels)] * self.n_bands
        if self.parts > 1:
            entries += [_triangle_entries(self.parts, n_channels)] * self.n_bands
        if self.lag:
            entries.append(_triangle_entries(1, 2 * n_channels))
        return entries

    def forward(self, x: Tensor) -> Tensor:
        return self.vectors(self.tangents(x))

    def tangents(self, x: Tensor) -> list[Tensor]:
        """Return, for each kind of view, the logarithms of its covariances: (trials, views, matrices, rows, rows)."""
        bands = self._limit_bursts(split_rows(x.double(), self.n_bands))
        logs = logm(shrink(self._whole_and_parts(bands), self.shrinkage))
        tangents = list(logs.split([1, self.parts], 2)) if self.parts > 1 else [logs]
        if self.lag:
            first_band = bands.narrow(1, 0, 1).unsqueeze(2)
            stacked = torch.cat([first_band[..., self.lag :], first_band[..., : -self.lag]], 3)
            tangents.append(logm(shrink(second_moment(stacked), self.shrinkage)))
        return tangents

    def _limit_bursts(self, bands: Tensor) -> Tensor:
        """Turn down the stretches of (trials, bands, rows, samples) whose power is over `burst` times the usual."""
        power = _moving_mean((bands * bands).sum(2, keepdim=True), self.burst_length)
        highest_power = self.burst * int(bands.shape[2])  # whitened, each row usually has a power of 1
        return bands * (power / highest_power).clamp_min(1.0).rsqrt()

    def _whole_and_parts(self, bands: Tensor) -> Tensor:
        """Return second moments (trials, bands, matrices, rows, rows): the whole window's, then each part's.

        The whole window's moment is added up from those of the parts, and of the few samples left over before them.
        """
        if self.parts == 1:
            return second_moment(bands).unsqueeze(2)
        n_times = int(bands.shape[3])
        n_left_over = n_times - self.parts * self.part_length
        left_over, *parts = bands.split([n_left_over, *[self.part_length] * self.parts], 3)
        moments = [second_moment(part) for part in parts]
        whole = sum(moments[1:], moments[0]) * (self.part_length / n_times)
        if n_left_over:
            whole = whole + second_moment(left_over) * (n_left_over / n_times)
        return torch.stack([whole, *moments], 2)

    def vectors(self, tangents: list[Tensor]) -> Tensor:
        """Flatten the result of `tangents` to features (trials, n), weighted, and of unit length in each view."""
        views = []
        for logs in tangents:
            n_rows = int(logs.shape[-1])
            on_diagonal = upper_triangle(identity_like(logs))
            entries = upper_triangle(logs, self.diagonal)
            # The diagonal's mean is the power that all channels share. Only the share `common` of it is kept.
            diagonal_sum = entries @ on_diagonal.unsqueeze(1)
            entries = torch.addcmul(entries, diagonal_sum, on_diagonal, value=(self.common - 1) / n_rows)
            views.append(nn.functional.normalize(entries.flatten(2), dim=2).flatten(1))
        return torch.cat(views, 1)


def _triangle_entries(n_matrices: int, size: int) -> Tensor:
    """List the matrix, row and column (3, entries) of each entry in the upper triangles of several matrices."""
    rows_and_columns = torch.triu_indices(size, size)
    matrices = torch.arange(n_matrices).repeat_interleave(rows_and_columns.shape[1])
    return torch.cat([matrices[None], rows_and_columns.repeat(1, n_matrices)])


def _moving_sum(x: Tensor, length: int) -> Tensor:
    """Sum an odd `length` of samples around each sample, by a cumulative sum, since ONNX cannot pool in float64."""
    sums = nn.functional.pad(x, (length // 2 + 1, length // 2)).cumsum(-1)
    return sums[..., length:] - sums[..., :-length]


def _moving_mean(x: Tensor, length: int) -> Tensor:
    """Average an odd `length` of samples around each sample, or near the ends as many as there are."""
    ones = torch.ones(int(x.shape[-1]), dtype=x.dtype, device=x.device)
    return _moving_sum(x, length) / _moving_sum(ones, length)
