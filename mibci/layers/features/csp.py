"""CSP and CCACSP. Equation numbers are those of Mousavi and de Sa (2021)."""

import itertools
from collections.abc import Iterable
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from mibci.core.errors import MibciError, check_choice, check_number
from mibci.layers.base import Features, WindowSpec
from mibci.layers.folds import all_rows
from mibci.layers.heads.lda import membership
from mibci.linalg.covariance import quadratic_forms, second_moment, shifted_moment, shrink, split_rows, trace
from mibci.linalg.eigen import Eigenpairs, fix_signs, generalized_eigh, rank

SILENCE = 1e-37  # keeps the logarithm of a flat signal finite, in float32 too
_BATCH_ENTRIES = 2**19  # matrix entries solved at a time: few enough to stay in the processor's cache
_SUMMED_BATCHES = 4  # whose class means are taken in one pass over the trials' matrices


class LogVariance(nn.Module):
    """(trials, signals, samples) -> (trials, signals)."""

    fused = False  # for one live trial: batch norm's kernel is much faster, but has no gradient and no ONNX form

    def forward(self, x: Tensor) -> Tensor:
        if self.fused:
            floor = torch.full(tuple(map(int, x.shape[:2])), SILENCE, dtype=x.dtype)
            return floor.add(torch.batch_norm_update_stats(x, None, None, 0.0)[1]).log_()
        return (x.var(-1, correction=0) + SILENCE).log()


class CSP(Features):
    """Common spatial patterns (eqs. 1-3): (trials, channels, samples) -> log-variances (trials, filters).

    `layer.fit(x, y)` solves for the filters and `layer(x)` applies them. `layer(x, y)` does both in one differentiable
    step, with y holding class indices from 0.

    n_filters: filters per class; fewer when the data's rank does not allow that many.
    shrinkage: 0 to 1, of each class covariance towards a multiple of the identity.
    multiclass: `ovr` sets each class against the rest, `ovo` each pair against each other.
    """

    filters: Tensor  # (bands, filters, channels)

    def __init__(self, n_filters: int = 3, shrinkage: float = 0.0, multiclass: str = "ovr") -> None:
        super().__init__()
        check_number("n_filters", n_filters, 1, whole=True)
        check_number("shrinkage", shrinkage, 0, 1)
        check_choice("multiclass", multiclass, ["ovr", "ovo"])
        self.n_filters = int(n_filters)
        self.shrinkage: Tensor | float = float(shrinkage)
        self.multiclass = multiclass
        self.n_bands = 1
        self.n_classes = 2
        self.declare("filters")

    def setup(self, spec: WindowSpec) -> None:
        self.n_bands, self.n_classes = spec.n_bands, len(spec.classes)

    def fit(self, x: Tensor, y: Tensor, groups: Tensor | None = None) -> Self:
        x, y = self._checked(x, y)
        with torch.no_grad():
            self._learn(x, y)
        return self

    def forward(self, x: Tensor, y: Tensor | None = None) -> Tensor:
        if y is not None:
            present = y.unique().tolist()
            if present == list(range(len(present))):
                self.n_classes = max(self.n_classes, len(present))
            elif present[0] < 0 or present[-1] >= self.n_classes:
                raise MibciError(
                    f"layer(x, y) takes class indices from 0, not {present}. "
                    "A batch may lack a class once fit, or an earlier batch, has seen them all."
                )
            filters = self._learn(x, y)
        elif not self.filters.numel():
            raise MibciError(f"This {type(self).__name__} has no filters yet. Call fit(x, y) first.")
        else:
            filters = self.filters
        signals = self.embed(x)
        if signals.shape[-2] != filters.shape[-1]:
            raise MibciError(f"The filters were fitted on another number of channels than this input's {x.shape[1]}.")
        return LogVariance()((filters.to(signals) @ signals).flatten(1, 2))

    def fold_features(self, x: Tensor, y: Tensor, train: Tensor, groups: Tensor) -> Iterable[Tensor]:
        return self.solve_folds(self.embed(x), y, train)

    def solve_folds(self, signals: Tensor, y: Tensor, train: Tensor) -> Tensor:
        """Features (folds, trials, n) of signals (trials, bands, channels, samples), differentiably."""
        signals = signals.double()
        moments = second_moment(signals)
        return log_variances(self._solve(self._matrices(signals, moments), y, train), moments, signals.mean(-1))

    def split_spatial(self) -> tuple[Tensor, nn.Module]:
        return self.filters, LogVariance()

    def embed(self, x: Tensor) -> Tensor:
        """(trials, channels, samples) -> what the filters apply to, (trials, bands, rows, samples)."""
        x = torch.as_tensor(x)
        if x.dim() != 3 or not x.is_floating_point():
            raise MibciError(f"Expected floats of shape (trials, channels, samples), got {x.dtype} {tuple(x.shape)}.")
        return split_rows(x, self.n_bands)

    def _checked(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The input as tensors, with any labels turned into indices in sorted order."""
        x = torch.as_tensor(x)
        labels, indices = np.unique(y.detach().cpu() if isinstance(y, Tensor) else y, return_inverse=True)
        y = torch.as_tensor(indices, device=x.device)
        if y.shape != x.shape[:1] or len(labels) < 2:
            raise MibciError(f"fit needs a label for each of the {len(x)} trials, and at least two classes.")
        if not x.isfinite().all():
            raise MibciError("The trials hold NaN or infinite values. Leave those trials out.")
        self.n_classes = len(labels)
        return x, y

    def _learn(self, x: Tensor, y: Tensor) -> Tensor:
        signals = self.embed(x).double()
        filters = self._solve(self._matrices(signals, second_moment(signals)), y, all_rows(y))[0]
        self.filters = filters.detach()
        return filters

    def _solve(self, per_trial: list[Tensor], y: Tensor, train: Tensor, factors: Tensor | float = 1.0) -> Tensor:
        """Filters (folds, bands, filters, channels). A fold's class covariance is a weighted sum over trials.

        factors: (trials,), for each one's weight.
        """
        members = membership(y, train, self.n_classes)
        weights = (members * factors / members.sum(-1, keepdim=True).clamp_min(1)).to(per_trial[0].dtype)
        if (y.diff() < 0).any():  # in order, each class's matrices are a view
            order = y.argsort(stable=True)
            weights, per_trial = weights[..., order], [matrices[order] for matrices in per_trial]
        counts = [int((y == k).sum()) for k in range(self.n_classes)]
        moments = per_trial[0].detach()
        usable = max(1, int(rank(torch.tensordot(moments.new_ones(len(y)), moments, 1)).min()))
        batch = max(1, _BATCH_ENTRIES // (moments[0].numel() * self.n_classes))
        filters = []
        for part in weights.split(_SUMMED_BATCHES * batch):
            means = [_class_means(part, matrices, counts).split(batch) for matrices in per_trial]
            for covariances, targets in zip(means[0], means[-1], strict=True):
                filters.append(self._filters(shrink(covariances, self.shrinkage), targets, usable).flatten(2, 3))
        return fix_signs(torch.cat(filters))

    def _matrices(self, signals: Tensor, moments: Tensor) -> list[Tensor]:
        """The per-trial matrices whose trace-normalised class means `_filters` gets."""
        return [moments]

    def _filters(self, covariances: Tensor, targets: Tensor, usable: int) -> Tensor:
        """Class means (folds, bands, classes, n, n) -> filters (folds, bands, problems, filters, n)."""
        if self.n_classes == 2 or self.multiclass == "ovo":
            first, second = map(list, zip(*itertools.combinations(range(self.n_classes), 2), strict=True))
            a = covariances[:, :, first]
            pairs = generalized_eigh(a, a + covariances[:, :, second])
            count = min(2 * self.n_filters, usable)
            steps = torch.arange(count, device=a.device)
            from_top = (count + 1) // 2
            return _pick(
                pairs, torch.where(steps < from_top, a.shape[-1] - 1 - steps, pairs.nullity + steps - from_top)
            )
        pairs = generalized_eigh(covariances, covariances.sum(2, keepdim=True))
        # Against the rest, a class stands out by more variance or by less, as with desynchronisation.
        contrast = (pairs.values.detach().logit(1e-12) + torch.tensor(self.n_classes - 1.0).log()).abs()
        contrast = contrast.masked_fill(torch.arange(contrast.shape[-1], device=contrast.device) < pairs.nullity, -1)
        return _pick(pairs, contrast.argsort(dim=-1, descending=True, stable=True)[..., : min(self.n_filters, usable)])


def _class_means(weights: Tensor, matrices: Tensor, counts: list[int]) -> Tensor:
    """(folds, bands, classes, n, n): weighted sums of the trials' matrices, each divided by its trace.

    weights: (folds, classes, trials). matrices: (trials, bands, n, n), sorted by class, with `counts` of each.
    """
    sums = []
    for k, own in enumerate(matrices.split(counts)):
        scale = trace(own)[..., 0].permute(1, 2, 0)
        shares = weights[:, k].split(counts, 1)[k] / torch.where(scale == 0, 1.0, scale)  # a flat trial stays zero
        sums.append((shares @ own.flatten(2).transpose(0, 1)).transpose(0, 1))
    return torch.stack(sums, 2).unflatten(3, matrices.shape[2:])


def log_variances(filters: Tensor, moments: Tensor, means: Tensor) -> Tensor:
    """(folds, trials, bands * filters). The variance along w is w^T M w - (w^T m)^2, with no pass over the samples.

    filters: (folds, bands, filters, n). moments: (trials, bands, n, n). means: (trials, bands, n).
    """
    rows = filters.transpose(0, 1).flatten(1, 2)
    variances = quadratic_forms(rows, moments.transpose(0, 1)) - (rows @ means.permute(1, 2, 0)).square()
    return variances.clamp_min(SILENCE).log().unflatten(1, (len(filters), -1)).permute(1, 3, 0, 2).flatten(2)


def _pick(pairs: Eigenpairs, indices: Tensor) -> Tensor:
    """The chosen eigenvectors as rows; zero where a fold's rank falls short of the choice."""
    size = pairs.lower.shape[-1]
    indices = indices.expand(*pairs.nullity.shape[:-1], -1)
    rows = pairs.rows(indices.clamp_max(size - 1))
    return rows * ((indices >= pairs.nullity) & (indices < size))[..., None]


class CCACSP(CSP):
    """CSP on the covariance with the signal a moment later (eqs. 4-6), which favours slow, rhythmic sources.

    lag: that moment in seconds, which weights the spectrum by cos(2 pi f lag). None is the paper's one sample, whose
        effect depends on the rate.
    """

    def __init__(self, n_filters: int = 3, shrinkage: float = 0.0, lag: float | None = None) -> None:
        super().__init__(n_filters, shrinkage)
        check_number("lag", lag or 0, 0, 0.05)
        self.lag = lag
        self.samples: float | None = 1.0 if lag is None else None

    def setup(self, spec: WindowSpec) -> None:
        super().setup(spec)
        self.samples = 1.0 if self.lag is None else self.lag * spec.sfreq

    def _matrices(self, signals: Tensor, moments: Tensor) -> list[Tensor]:
        if self.samples is None:
            raise MibciError("A lag in seconds needs the rate, which only a whole model is told. Leave lag=None.")
        step = max(1, round(self.samples))
        shifted = shifted_moment(signals, step)
        if self.samples != step:  # near its peak an autocovariance is a parabola, which gives the lags in between
            shifted = torch.lerp(moments, shifted / (2 * signals.shape[-1]), (self.samples / step) ** 2)
        return [moments, shifted]

    def _filters(self, covariances: Tensor, targets: Tensor, usable: int) -> Tensor:
        pairs = generalized_eigh(targets, covariances.sum(2, keepdim=True))
        return _pick(pairs, targets.shape[-1] - 1 - torch.arange(min(self.n_filters, usable), device=targets.device))
