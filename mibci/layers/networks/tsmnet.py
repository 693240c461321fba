"""TSMNet, the tangent space mapping network of Kobler, Hirayama, Zhao and Kawanabe (2022).

Temporal and spatial convolutions give latent signals, whose covariance is projected into a subspace (BiMap). A batch
norm for such matrices moves their mean to the identity, and their logarithms, scaled to unit dispersion, are the
features. The paper keeps that batch norm's statistics for each session, which it needs whole. Here the running
re-centring before the network aligns each session as it comes, and the batch norm has one set of statistics. The
projection is not held orthogonal, since the re-centring after it undoes any change of basis, and a small ridge
stands in for the floor on the eigenvalues (ReEig).
"""

import torch
from torch import Tensor, nn

from mibci.core.errors import check_number
from mibci.layers.networks.base import Network
from mibci.linalg.covariance import covariance, identity_like, shrink
from mibci.linalg.spd import expm, logm, roots, upper_triangle

_N_TEMPORAL = 4
_KERNEL_SECONDS = 0.1
_N_SPATIAL = 40
_MOMENTUM = 0.1  # of the running statistics
_SHRINKAGE = 1e-3  # keeps a covariance invertible, where there are fewer channels than dimensions
_FLOOR = 1e-6


class _Logarithm(torch.autograd.Function):
    """The matrix logarithm, with a gradient that stays finite where eigenvalues coincide (Daleckii-Krein)."""

    @staticmethod
    def forward(ctx: torch.autograd.function.FunctionCtx, matrices: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(matrices)
        ctx.save_for_backward(values, vectors)
        return torch.as_tensor((vectors * values.log()[..., None, :]) @ vectors.mT)

    @staticmethod
    def backward(ctx: torch.autograd.function.FunctionCtx, gradient: Tensor) -> Tensor:  # type: ignore[override]
        values, vectors = ctx.saved_tensors  # type: ignore[attr-defined]
        rows = values[..., :, None]
        columns = values[..., None, :]
        is_distinct = (rows - columns).abs() > 1e-6 * rows
        slopes = torch.where(is_distinct, (rows.log() - columns.log()) / (rows - columns), 2 / (rows + columns))
        return torch.as_tensor(vectors @ (slopes * (vectors.mT @ gradient @ vectors)) @ vectors.mT)


class _Body(nn.Module):
    """Maps windows (windows, channels, samples) to tangent vectors (windows, size * (size + 1) / 2)."""

    whitening: Tensor  # (size, size): the inverse root of the running mean covariance
    dispersion: Tensor  # (): the running mean of the tangent vectors' squared lengths

    def __init__(self, n_channels: int, sfreq: float, size: int, dropout: float) -> None:
        super().__init__()
        length = max(1, round(_KERNEL_SECONDS * sfreq))
        self.temporal = nn.Parameter(torch.randn(_N_TEMPORAL, length) / length**0.5)
        self.spatial = nn.Parameter(
            torch.randn(_N_SPATIAL, n_channels, _N_TEMPORAL) / (n_channels * _N_TEMPORAL) ** 0.5
        )
        self.projection = nn.Parameter(nn.init.orthogonal_(torch.empty(size, _N_SPATIAL)))
        self.scale = nn.Parameter(torch.ones(()))
        self.dropout = nn.Dropout(dropout)
        self.register_buffer("whitening", torch.eye(size, dtype=torch.float64))
        self.register_buffer("dispersion", torch.ones((), dtype=torch.float64))
        self.keeps_statistics = False

    def forward(self, x: Tensor) -> Tensor:
        # All three stages are linear, so they are multiplied out into one convolution.
        kernels = torch.einsum("os,sct,tl->ocl", self.projection, self.spatial, self.temporal)
        matrices = covariance(nn.functional.conv1d(x, kernels).double())
        matrices = shrink(matrices, _SHRINKAGE) + _FLOOR * identity_like(matrices)
        if self.training and not self.keeps_statistics:
            self._track(matrices.detach())
        logarithm = _Logarithm.apply if self.training else logm
        vectors = upper_triangle(logarithm(self.whitening @ matrices @ self.whitening))
        features = (vectors * self.dispersion.rsqrt()).to(self.scale.dtype) * self.scale
        return torch.as_tensor(self.dropout(features))

    def _track(self, matrices: Tensor) -> None:
        """Move the running mean towards the batch's along the geodesic, and update the dispersion."""
        tangents = logm(self.whitening @ matrices @ self.whitening)
        root = torch.linalg.inv(self.whitening)
        self.whitening = roots(root @ expm(_MOMENTUM * tangents.mean(0)) @ root)[1]
        spread = (tangents - tangents.mean(0)).square().sum((1, 2)).mean().clamp_min(_FLOOR)
        self.dispersion = self.dispersion.lerp(spread, _MOMENTUM)


class TSMNet(Network):
    """TSMNet (Kobler et al. 2022): learnt filters, a covariance, a batch norm on its manifold, and its logarithm.

    size: the dimension of the covariance.
    """

    takes_any_length = True

    def __init__(self, size: int = 20, crop: float = 1.0, n_crops: int = 3, dropout: float = 0.0) -> None:
        super().__init__(crop, n_crops, dropout)
        check_number("model.size", size, 2, _N_SPATIAL, whole=True)
        self.size = int(size)

    def make_body(self, n_channels: int, n_times: int, sfreq: float) -> nn.Module:
        return _Body(n_channels, sfreq, min(self.size, n_channels * _N_TEMPORAL), self.dropout)

    def keep_statistics(self) -> None:
        self.body.keeps_statistics = True  # type: ignore[assignment]
