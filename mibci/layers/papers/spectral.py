"""Spectral features: band power (Wang et al.), Welch spectra (Jana et al.), Fourier coefficients (Harrigan et al.).

Spectra are products with fixed matrices, which every export format can run.
"""

from collections.abc import Iterable, Sequence
from typing import Self, TypedDict

import numpy as np
import torch
from scipy import signal
from torch import Tensor, nn

from mibci.core.channels import has_channel, match_channels
from mibci.core.errors import MibciError, check_number
from mibci.layers.base import Features, WindowSpec
from mibci.layers.features.csp import VARIANCE_FLOOR, LogVariance
from mibci.layers.folds import all_rows
from mibci.layers.heads.lda import membership
from mibci.linalg.covariance import split_rows


class FisherScores(TypedDict):
    """What `SelectedSpectrum` tells the report."""

    fisher: np.ndarray  # (rows, frequencies)
    fisher_rows: list[str]  # each row's channel or component
    frequencies: np.ndarray  # in Hz
    selected: list[int]  # indices into the flattened scores, with the best first


class BandPower(Features):
    """The log power of some channels in each band.

    channels: their names, or None for all.
    reference: the channel that is subtracted from each of them, if the montage has it.
    """

    derivation: Tensor  # (bands, outputs, channels)

    def __init__(self, channels: Sequence[str] | None = None, reference: str | None = None) -> None:
        super().__init__()
        self.channels = channels
        self.reference = reference

    def setup(self, spec: WindowSpec) -> None:
        """Build the matrix that picks the channels and subtracts the reference."""
        rows = torch.eye(spec.n_channels, dtype=torch.float64)
        if self.channels is not None:
            if not spec.ch_names:
                raise MibciError("model.channels needs named channels, and no preprocess.components.")
            are_sites = all(has_channel(name, spec.ch_names) for name in self.channels)
            names = spec.ch_names if are_sites else spec.recorded_names or spec.ch_names
            rows = rows[match_channels(self.channels, names, "For model.channels, the data")]
        if self.reference is not None and has_channel(self.reference, spec.ch_names):
            column = match_channels([self.reference], spec.ch_names, "The data")[0]
            rows[:, column] -= 1
        self.register_buffer("derivation", rows.repeat(spec.n_bands, 1, 1))

    def forward(self, x: Tensor) -> Tensor:
        bands = split_rows(x, len(self.derivation))
        return LogVariance()((self.derivation @ bands).flatten(1, 2))

    def split_spatial(self) -> tuple[Tensor, nn.Module]:
        return self.derivation, LogVariance()


def _fourier_basis(n: int, sfreq: float, low: float, high: float) -> np.ndarray:
    """Return the complex matrix (n, frequencies) that gives the DFT of n samples from `low` to `high` Hz."""
    frequencies = np.fft.rfftfreq(n, 1 / sfreq)
    wanted = (frequencies >= low) & (frequencies <= high)
    if not wanted.any():
        raise MibciError(
            f"{n} samples at {sfreq:g} Hz resolve no frequency from {low:g} to {high:g} Hz. "
            "Make the window longer, or that range wider."
        )
    return np.fft.rfft(np.eye(n))[:, wanted]


class Welch(Features):
    """Each channel's log spectral density from `fmin` to `fmax` Hz, by Welch's method.

    It equals `scipy.signal.welch` with segments of half the window.
    """

    basis: Tensor  # (segment's samples, 2 * frequencies): gives the real parts, then the imaginary parts

    def __init__(self, fmin: float = 4.0, fmax: float = 30.0) -> None:
        super().__init__()
        self.fmin = fmin
        self.fmax = fmax

    def segment(self, spec: WindowSpec) -> int:
        """Return the length of Welch's segments, in samples. They overlap by half."""
        return spec.n_times // 2

    def setup(self, spec: WindowSpec) -> None:
        """Fold the removal of a segment's mean, the taper, the DFT and the scaling to a density into one matrix."""
        n = self.segment(spec)
        taper = signal.get_window("hann", n)
        basis = taper[:, None] * _fourier_basis(n, spec.sfreq, self.fmin, self.fmax)
        density_scale = np.sqrt(2 / (spec.sfreq * (taper**2).sum()))
        basis = (basis - basis.mean(0)) * density_scale
        self.starts = range(0, spec.n_times - n + 1, n - n // 2)
        self.register_buffer("basis", torch.from_numpy(np.hstack([basis.real, basis.imag])))

    def forward(self, x: Tensor) -> Tensor:
        segments = torch.stack([x[..., start : start + self.basis.shape[0]] for start in self.starts], 2)
        coefficients = segments @ self.basis
        real_power, imaginary_power = (coefficients * coefficients).mean(2).chunk(2, -1)
        return (real_power + imaginary_power).clamp_min(VARIANCE_FLOOR).log().flatten(1)


class SelectedSpectrum(Welch):
    """The `n_features` pairs of channel and frequency whose log spectral density has the highest Fisher score.

    resolution: Hz between frequencies, where the window is long enough for it.
    """

    scores: Tensor  # (channels * frequencies,)
    selected: Tensor  # (n_features,): indices into `scores`

    def __init__(self, n_features: int = 20, fmin: float = 4.0, fmax: float = 30.0, resolution: float = 2.0) -> None:
        super().__init__(fmin, fmax)
        check_number("model.n_features", n_features, 1, whole=True)
        check_number("model.resolution", resolution, 0.1, 20)
        self.n_features = int(n_features)
        self.resolution = resolution
        self.declare("scores", "selected")

    def segment(self, spec: WindowSpec) -> int:
        """Return the length in samples that gives `resolution`, or the whole window if that is shorter."""
        return min(spec.n_times, max(2, round(spec.sfreq / self.resolution)))

    def setup(self, spec: WindowSpec) -> None:
        super().setup(spec)
        self.spec = spec

    def fit(self, x: Tensor, y: Tensor, groups: Tensor | None = None) -> Self:
        self.scores = self._fisher(super().forward(x), y, all_rows(y))[0]
        self.selected = self._best(self.scores)
        return self

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x).index_select(1, self.selected)

    def fold_features(self, x: Tensor, y: Tensor, train: Tensor, groups: Tensor) -> Iterable[Tensor]:
        """Let each fold select its own features, on its own training trials."""
        spectra = super().forward(x)
        selected = self._best(self._fisher(spectra, y, train))
        return spectra[:, selected].transpose(0, 1)

    def describe(self) -> FisherScores:
        frequencies = np.fft.rfftfreq(len(self.basis), 1 / self.spec.sfreq)
        frequencies = frequencies[(frequencies >= self.fmin) & (frequencies <= self.fmax)]
        rows = self.spec.ch_names or [f"component {index + 1}" for index in range(self.spec.n_channels)]
        return {
            "fisher": self.scores.view(-1, len(frequencies)).cpu().numpy().round(4),
            "fisher_rows": list(rows) * self.spec.n_bands,
            "frequencies": frequencies.round(2),
            "selected": self.selected.tolist(),
        }

    def _best(self, scores: Tensor) -> Tensor:
        """Return the indices (..., n_features) of the highest scores, with the highest first."""
        return scores.argsort(dim=-1, descending=True, stable=True)[..., : self.n_features]

    def _fisher(self, spectra: Tensor, y: Tensor, train: Tensor) -> Tensor:
        """Return each fold's Fisher scores (folds, features): the variance between the classes over that within."""
        members = membership(y, train, len(self.spec.classes))
        weights = members / members.sum(-1, keepdim=True).clamp_min(1)
        spectra = spectra - spectra[:1]  # any shift leaves the variances alone, and this one spares them rounding
        means = weights @ spectra
        within = (weights @ spectra.square() - means.square()).mean(1)
        return means.var(1, correction=0) / within.clamp_min(1e-12)


class FourierCoefficients(Features):
    """Each channel's real and imaginary Fourier coefficients up to `fmax` Hz."""

    basis: Tensor  # (samples, coefficients)

    def __init__(self, fmax: float = 5.0) -> None:
        super().__init__()
        self.fmax = fmax

    def setup(self, spec: WindowSpec) -> None:
        basis = _fourier_basis(spec.n_times, spec.sfreq, 0, self.fmax)
        self.register_buffer("basis", torch.from_numpy(np.hstack([basis.real, basis.imag[:, 1:]])))  # 0 Hz is real

    def forward(self, x: Tensor) -> Tensor:
        return (x @ self.basis).flatten(1)
