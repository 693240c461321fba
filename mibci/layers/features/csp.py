"""Common spatial patterns (CSP) and CCACSP. Equation numbers are those of Mousavi and de Sa (2021).

Every variant takes the same three steps. Each trial gives one or two matrices (`_matrices`). Those are divided by their
traces and averaged within each class (eq. 1). The class means then pose a generalised eigenproblem, whose extreme
eigenvectors are the spatial filters (`_filters`). A subclass changes only the matrices or the problem.

A fold's class mean is a weighted sum of the same per-trial matrices, and a filtered trial's variance follows from its
matrix too. So a whole cross-validation reads the samples once, and solves all folds in batches.
"""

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

VARIANCE_FLOOR = 1e-37  # keeps the logarithm of a flat signal finite, in float32 too
_BATCH_ENTRIES = 2**19  # matrix entries solved at a time: few enough to stay in the processor's cache
_BATCHES_PER_PASS = 4  # the class means of this many batches are taken in one pass over the trials' matrices


class LogVariance(nn.Module):
    """The logarithm of each signal's variance: it maps (trials, signals, samples) to (trials, signals)."""

    fused = False  # for one live trial: use batch norm's kernel, which is much faster but has no gradient or ONNX form

    def forward(self, x: Tensor) -> Tensor:
        if self.fused:
            floor = torch.full((int(x.shape[0]), int(x.shape[1])), VARIANCE_FLOOR, dtype=x.dtype)
            _, variances = torch.batch_norm_update_stats(x, None, None, 0.0)
            return floor.add(variances).log_()
        return (x.var(-1, correction=0) + VARIANCE_FLOOR).log()


class CSP(Features):
    """Common spatial patterns: the spatial filters whose variance differs most between the classes.

    The layer maps band-passed trials (trials, channels, samples) to log-variances (trials, filters), by eqs. 1-3 of
    Mousavi and de Sa (2021). `layer.fit(x, y)` solves for the filters and `layer(x)` applies them. `layer(x, y)` does
    both in one differentiable step, with y holding class indices from 0.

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
        self.shrinkage: Tensor | float = float(shrinkage)  # a tensor while a `deep_*` model learns it
        self.multiclass = multiclass
        self.n_bands = 1
        self.n_classes = 2
        self.declare("filters")

    def setup(self, spec: WindowSpec) -> None:
        self.n_bands = spec.n_bands
        self.n_classes = len(spec.classes)

    def fit(self, x: Tensor, y: Tensor, groups: Tensor | None = None) -> Self:
        """Solve for the filters on x (trials, channels, samples). The labels y (trials,) may be numbers or names."""
        x, y = self._prepare_fit(x, y)
        with torch.no_grad():
            self._learn_filters(x, y)
        return self

    def forward(self, x: Tensor, y: Tensor | None = None) -> Tensor:
        """Return the log-variances (trials, filters). With y, first solve for the filters on this batch."""
        if y is not None:
            self._count_classes(y)
            filters = self._learn_filters(x, y)
        elif self.filters.numel():
            filters = self.filters
        else:
            raise MibciError(f"This {type(self).__name__} has no filters yet. Call fit(x, y) first.")
        signals = self.embed(x)
        if signals.shape[-2] != filters.shape[-1]:
            raise MibciError(f"The filters were fitted on another number of channels than this input's {x.shape[1]}.")
        return LogVariance()((filters.to(signals) @ signals).flatten(1, 2))

    def fold_features(self, x: Tensor, y: Tensor, train: Tensor, groups: Tensor) -> Iterable[Tensor]:
        return self.solve_folds(self.embed(x), y, train)

    def solve_folds(self, signals: Tensor, y: Tensor, train: Tensor) -> Tensor:
        """Return each fold's features (folds, trials, n), with gradients through the solver.

        signals: (trials, bands, rows, samples), from `embed`.
        train: (folds, trials), True where a trial trains a fold.
        """
        signals = signals.double()
        moments = second_moment(signals)
        filters = self._solve(self._matrices(signals, moments), y, train)
        return log_variances(filters, moments, signals.mean(-1))

    def split_spatial(self) -> tuple[Tensor, nn.Module]:
        return self.filters, LogVariance()

    def embed(self, x: Tensor) -> Tensor:
        """Arrange x (trials, channels, samples) as the signals that get filtered: (trials, bands, rows, samples)."""
        x = torch.as_tensor(x)
        if x.dim() != 3 or not x.is_floating_point():
            raise MibciError(f"Expected floats of shape (trials, channels, samples), got {x.dtype} {tuple(x.shape)}.")
        return split_rows(x, self.n_bands)

    def _prepare_fit(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Check `fit`'s input, set `n_classes`, and return tensors, with the labels as indices in sorted order."""
        x = torch.as_tensor(x)
        labels, indices = np.unique(y.detach().cpu() if isinstance(y, Tensor) else y, return_inverse=True)
        y = torch.as_tensor(indices, device=x.device)
        if y.shape != x.shape[:1] or len(labels) < 2:
            raise MibciError(f"fit needs a label for each of the {len(x)} trials, and at least two classes.")
        if not x.isfinite().all():
            raise MibciError("The trials hold NaN or infinite values. Leave those trials out.")
        self.n_classes = len(labels)
        return x, y

    def _count_classes(self, y: Tensor) -> None:
        """Raise `n_classes` if a batch's labels run from 0 without a gap. Refuse other labels beyond the known ones."""
        present = y.unique().tolist()
        if present == list(range(len(present))):
            self.n_classes = max(self.n_classes, len(present))
        elif present[0] < 0 or present[-1] >= self.n_classes:
            raise MibciError(
                f"layer(x, y) takes class indices from 0, not {present}. "
                "A batch may lack a class once fit, or an earlier batch, has seen them all."
            )

    def _learn_filters(self, x: Tensor, y: Tensor) -> Tensor:
        """Solve for the filters on all trials, store them, and return them with their gradient."""
        signals = self.embed(x).double()
        filters = self._solve(self._matrices(signals, second_moment(signals)), y, all_rows(y))[0]
        self.filters = filters.detach()
        return filters

    def _solve(self, per_trial: list[Tensor], y: Tensor, train: Tensor, trial_weights: Tensor | float = 1.0) -> Tensor:
        """Return the filters (folds, bands, filters, rows) of each fold in the mask `train` (folds, trials).

        per_trial: from `_matrices`.
        trial_weights: (trials,), a factor on each trial's part in its class mean.
        """
        members = membership(y, train, self.n_classes)
        weights = (members * trial_weights / members.sum(-1, keepdim=True).clamp_min(1)).to(per_trial[0].dtype)
        if (y.diff() < 0).any():  # sorted by class, each class's matrices are a view and need no copy
            order = y.argsort(stable=True)
            weights = weights[..., order]
            per_trial = [matrices[order] for matrices in per_trial]
        counts = [int((y == k).sum()) for k in range(self.n_classes)]

        moments = per_trial[0].detach()
        total_moment = torch.tensordot(moments.new_ones(len(y)), moments, 1)
        data_rank = max(1, int(rank(total_moment).min()))
        folds_per_batch = max(1, _BATCH_ENTRIES // (moments[0].numel() * self.n_classes))
        filters = []
        for pass_weights in weights.split(_BATCHES_PER_PASS * folds_per_batch):
            means = [_class_means(pass_weights, matrices, counts).split(folds_per_batch) for matrices in per_trial]
            for covariances, numerators in zip(means[0], means[-1], strict=True):
                by_problem = self._filters(shrink(covariances, self.shrinkage), numerators, data_rank)
                filters.append(by_problem.flatten(2, 3))
        return fix_signs(torch.cat(filters))

    def _matrices(self, signals: Tensor, moments: Tensor) -> list[Tensor]:
        """List the per-trial matrices (trials, bands, n, n) whose class means `_filters` gets.

        The first entry is the signals' second `moments`. A subclass may add one, which gives the `numerators`.
        """
        return [moments]

    def _filters(self, covariances: Tensor, numerators: Tensor, data_rank: int) -> Tensor:
        """Solve the eigenproblems, and return the chosen filters (folds, bands, problems, filters, n).

        covariances: (folds, bands, classes, n, n), the shrunk class means of the second moments.
        numerators: the class means of the last of `_matrices`, which plain CSP does not need.
        data_rank: no problem gives more filters than this.
        """
        if self.n_classes == 2 or self.multiclass == "ovo":
            return self._pairwise_filters(covariances, data_rank)
        return self._one_versus_rest_filters(covariances, data_rank)

    def _pairwise_filters(self, covariances: Tensor, data_rank: int) -> Tensor:
        """Solve eq. 3 for each pair of classes, and take filters from both ends of the spectrum."""
        class_pairs = list(itertools.combinations(range(self.n_classes), 2))
        first = covariances[:, :, [pair[0] for pair in class_pairs]]
        second = covariances[:, :, [pair[1] for pair in class_pairs]]
        solution = generalized_eigh(first, first + second)
        n_chosen = min(2 * self.n_filters, data_rank)
        n_largest = (n_chosen + 1) // 2
        places = torch.arange(n_chosen, device=first.device)
        from_top = first.shape[-1] - 1 - places
        from_bottom = solution.nullity + places - n_largest
        return _pick(solution, torch.where(places < n_largest, from_top, from_bottom))

    def _one_versus_rest_filters(self, covariances: Tensor, data_rank: int) -> Tensor:
        """Set each class against the sum of all, and take the filters in which it stands out most.

        A class may stand out by more variance or, as with desynchronisation, by less.
        """
        solution = generalized_eigh(covariances, covariances.sum(2, keepdim=True))
        # An eigenvalue is the class's share of the variance, so this is its log ratio to the other classes' mean.
        contrast = (solution.values.detach().logit(1e-12) + torch.tensor(self.n_classes - 1.0).log()).abs()
        in_null_space = torch.arange(contrast.shape[-1], device=contrast.device) < solution.nullity
        ranking = contrast.masked_fill(in_null_space, -1).argsort(dim=-1, descending=True, stable=True)
        return _pick(solution, ranking[..., : min(self.n_filters, data_rank)])


class CCACSP(CSP):
    """A variant of CSP that favours slow, rhythmic sources, by using each signal's covariance with its near future.

    It follows eqs. 4-6 of Mousavi and de Sa (2021), and is used as `CSP` is.

    lag: the shift in seconds, which weights the spectrum by cos(2 pi f lag). None is the paper's one sample, whose
        effect depends on the rate.
    """

    def __init__(self, n_filters: int = 3, shrinkage: float = 0.0, lag: float | None = None) -> None:
        super().__init__(n_filters, shrinkage)
        check_number("lag", lag or 0, 0, 0.05)
        self.lag = lag
        self.lag_samples: float | None = 1.0 if lag is None else None  # None until `setup` gives the rate

    def setup(self, spec: WindowSpec) -> None:
        super().setup(spec)
        self.lag_samples = 1.0 if self.lag is None else self.lag * spec.sfreq

    def _matrices(self, signals: Tensor, moments: Tensor) -> list[Tensor]:
        """Add each trial's shifted covariance (eq. 4) to its second moment."""
        if self.lag_samples is None:
            raise MibciError(
                "A lag in seconds needs the sampling rate, which a layer on its own does not know. Leave lag=None."
            )
        whole_lag = max(1, round(self.lag_samples))
        shifted = shifted_moment(signals, whole_lag)
        if self.lag_samples != whole_lag:  # near its peak an autocovariance is a parabola, which gives the lags between
            shifted = torch.lerp(moments, shifted / (2 * signals.shape[-1]), (self.lag_samples / whole_lag) ** 2)
        return [moments, shifted]

    def _filters(self, covariances: Tensor, numerators: Tensor, data_rank: int) -> Tensor:
        """Solve eq. 6 for each class, and take the filters with the largest eigenvalues."""
        solution = generalized_eigh(numerators, covariances.sum(2, keepdim=True))
        places = torch.arange(min(self.n_filters, data_rank), device=numerators.device)
        return _pick(solution, numerators.shape[-1] - 1 - places)


def _class_means(weights: Tensor, matrices: Tensor, counts: list[int]) -> Tensor:
    """Return weighted sums (folds, bands, classes, n, n) of the trials' matrices, each divided by its trace (eq. 1).

    weights: (folds, classes, trials).
    matrices: (trials, bands, n, n), sorted by class.
    counts: the number of trials of each class.
    """
    sums = []
    for k, class_matrices in enumerate(matrices.split(counts)):
        traces = trace(class_matrices)[..., 0].permute(1, 2, 0)
        class_weights = weights[:, k].split(counts, 1)[k]
        normalised_weights = class_weights / torch.where(traces == 0, 1.0, traces)  # a flat trial stays zero
        sums.append((normalised_weights @ class_matrices.flatten(2).transpose(0, 1)).transpose(0, 1))
    return torch.stack(sums, 2).unflatten(3, matrices.shape[2:])


def log_variances(filters: Tensor, moments: Tensor, means: Tensor) -> Tensor:
    """Return the filtered trials' log-variances (folds, trials, bands * filters), from the trials' moments alone.

    The variance along a filter w is w^T M w - (w^T m)^2, which needs no pass over the samples.

    filters: (folds, bands, filters, n).
    moments: (trials, bands, n, n), the second moments M.
    means: (trials, bands, n), the means m.
    """
    rows = filters.transpose(0, 1).flatten(1, 2)  # (bands, folds * filters, n)
    variances = quadratic_forms(rows, moments.transpose(0, 1)) - (rows @ means.permute(1, 2, 0)).square()
    logs = variances.clamp_min(VARIANCE_FLOOR).log()
    return logs.unflatten(1, (len(filters), -1)).permute(1, 3, 0, 2).flatten(2)


def _pick(solution: Eigenpairs, indices: Tensor) -> Tensor:
    """Return the eigenvectors at `indices` as rows. A row is zero where a fold's rank is too low to give it."""
    size = solution.lower.shape[-1]
    indices = indices.expand(*solution.nullity.shape[:-1], -1)
    rows = solution.rows(indices.clamp_max(size - 1))
    exists = (indices >= solution.nullity) & (indices < size)
    return rows * exists[..., None]
