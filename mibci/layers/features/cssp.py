"""Common spatio-spectral patterns (CSSP), and the search for their delay. Equations: Mousavi and de Sa (2021)."""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import Self, TypedDict

import torch
from torch import Tensor, nn

from mibci.core.errors import MibciError, check_number
from mibci.layers.features.csp import CSP, LogVariance, log_variances
from mibci.layers.folds import (
    Candidate,
    all_rows,
    groups_or_singletons,
    inner_folds,
    nested_accuracy,
    sibling_folds,
    winners_features,
)
from mibci.layers.heads.lda import LDA
from mibci.linalg.delayed import DelayedMoments
from mibci.linalg.eigen import IllConditioned


class ChosenDelay(TypedDict):
    """What `CSSP` tells the report."""

    tau: int  # in samples


def _with_delay(signals: Tensor, tau: int) -> Tensor:
    """Stack signals (..., channels, samples) on their copy from `tau` samples earlier (eq. 7). 0 adds no copy."""
    return torch.cat([signals[..., tau:], signals[..., :-tau]], -2) if tau else signals


class _DelayedSum(nn.Module):
    """The end of a live CSSP, after the two halves of each filter have been applied as separate spatial filters.

    It delays the output of each second half, adds that of the first, and takes the log-variances.
    """

    def __init__(self, n_bands: int, tau: int) -> None:
        super().__init__()
        self.n_bands = n_bands
        self.tau = tau

    def forward(self, x: Tensor) -> Tensor:
        halves = x.reshape(x.shape[0], self.n_bands, 2, -1, x.shape[-1])
        present = halves[:, :, 0, :, self.tau :]
        delayed = halves[:, :, 1, :, : -self.tau]
        return LogVariance()((present + delayed).flatten(1, 2))


class CSSP(CSP):
    """CSP on each trial stacked on a delayed copy of itself, so that each filter has a spectral shape too.

    It follows eq. 7 of Mousavi and de Sa (2021), and is used as `CSP` is.

    tau: the delay in samples. With None, `fit` chooses it from 0 to `max_tau` by `n_folds`-fold cross-validation on
        the training trials. `layer(x, y)` keeps the last choice, or uses 1 before any.
    share_folds: within an outer cross-validation of `n_folds`, choose the delay on the other outer folds, which takes
        far fewer solutions. The delays are then ranked in float32 where that is safe, and the best is solved in
        float64.
    """

    delay: Tensor  # (): the current tau, as a buffer so that checkpoints store it

    def __init__(
        self,
        n_filters: int = 3,
        shrinkage: float = 0.0,
        tau: int | None = None,
        max_tau: int = 15,
        n_folds: int = 5,
        share_folds: bool = False,
    ) -> None:
        super().__init__(n_filters, shrinkage)
        check_number("tau", 0 if tau is None else tau, 0, whole=True)
        check_number("max_tau", max_tau, 0, whole=True)
        check_number("n_folds", n_folds, 2, whole=True)
        self.taus = list(range(max_tau + 1)) if tau is None else [tau]
        self.n_folds = n_folds
        self.share_folds = share_folds
        self.register_buffer("delay", torch.tensor(1 if tau is None else tau))

    @property
    def tau(self) -> int:
        """The current delay in samples."""
        return int(self.delay)

    def fit(self, x: Tensor, y: Tensor, groups: Tensor | None = None) -> Self:
        """Choose the delay, and then solve for the filters as `CSP` does."""
        x, y = self._prepare_fit(x, y)
        with torch.no_grad():
            _, winner = self._search(x, y, all_rows(y), groups_or_singletons(y, groups))
        self.delay = torch.tensor(self.taus[int(winner)], device=x.device)
        return super().fit(x, y)

    def fold_features(self, x: Tensor, y: Tensor, train: Tensor, groups: Tensor) -> Iterable[Tensor]:
        """Let each fold choose its own delay, on its own training trials."""
        candidates, winners = self._search(x, y, train, groups)
        return winners_features(candidates, winners, train)

    def split_spatial(self) -> tuple[Tensor, nn.Module]:
        """Turn the two halves of each filter, for the present and the delayed signals, into filters of their own."""
        if not self.tau:
            return super().split_spatial()
        return torch.cat(self.filters.chunk(2, -1), -2), _DelayedSum(self.n_bands, self.tau)

    def describe(self) -> ChosenDelay:
        return {"tau": self.tau}

    def embed(self, x: Tensor) -> Tensor:
        """Stack each band on its delayed copy."""
        return _with_delay(super().embed(x), self.tau)

    def _search(self, x: Tensor, y: Tensor, train: Tensor, groups: Tensor) -> tuple[list[Candidate], Tensor]:
        """Return a candidate for each delay, and the index (folds,) of each fold's best. Ties go to the shorter."""
        longest = x.shape[-1] // 2
        if self.taus[0] > longest:
            raise MibciError(f"tau={self.taus[0]} is more than half of the window's {x.shape[-1]} samples.")
        # Sorting the trials by class here spares `_solve` from doing so for every delay.
        by_class = y.argsort(stable=True)
        original_order = by_class.argsort()
        signals = super().embed(x).detach()[by_class].double()

        def features(delayed: DelayedMoments, tau: int, masks: Tensor) -> Tensor:
            """Return the features (folds, trials, n) for one delay and the training masks (folds, trials)."""
            moments, means, trace_ratios = delayed.for_delay(tau)
            filters = self._solve([moments], y[by_class], masks[:, by_class], trace_ratios)
            return log_variances(filters, moments, means)[:, original_order].double()

        def candidates_from(delayed: DelayedMoments) -> list[Candidate]:
            """Make a candidate of each delay that fits the window."""
            return [partial(features, delayed, tau) for tau in self.taus if tau <= longest]

        candidates = candidates_from(DelayedMoments(signals))
        if len(candidates) == 1:
            return candidates, torch.zeros(len(train), dtype=torch.long, device=y.device)
        shared = sibling_folds(train, self.n_folds) if self.share_folds else None
        folds = shared or inner_folds(y, train, groups, self.n_folds)
        accuracy_of = partial(nested_accuracy, head=LDA(self.n_classes), y=y, folds=folds, groups=groups)
        # Float32 needs whitened channels, and shrinkage is the one step that whitening would change.
        if self.share_folds and self.n_bands == 1 and not self.shrinkage:
            with suppress(IllConditioned):
                in_float32 = candidates_from(DelayedMoments.whitened(signals))
                return candidates, accuracy_of(in_float32).argmax(-1)
        return candidates, accuracy_of(candidates).argmax(-1)
