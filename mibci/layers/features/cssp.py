"""CSSP, and the search for its delay. Equation numbers are those of Mousavi and de Sa (2021)."""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from mibci.core.errors import MibciError, check_number
from mibci.layers.features.csp import CSP, LogVariance, log_variances
from mibci.layers.folds import all_rows, each_its_own, inner_folds, nested_accuracy, sibling_folds, winners_features
from mibci.layers.heads.lda import LDA
from mibci.linalg.delayed import DelayedMoments
from mibci.linalg.eigen import IllConditioned


def _with_delay(signals: Tensor, tau: int) -> Tensor:
    """Stack (..., channels, samples) on its copy from `tau` samples earlier (eq. 7)."""
    return torch.cat([signals[..., tau:], signals[..., :-tau]], -2) if tau else signals


class _DelayedSum(nn.Module):
    """The end of a CSSP whose two halves of each filter were applied beforehand."""

    def __init__(self, n_bands: int, tau: int) -> None:
        super().__init__()
        self.n_bands, self.tau = n_bands, tau

    def forward(self, x: Tensor) -> Tensor:
        halves = x.reshape(x.shape[0], self.n_bands, 2, -1, x.shape[-1])
        return LogVariance()((halves[:, :, 0, :, self.tau :] + halves[:, :, 1, :, : -self.tau]).flatten(1, 2))


class CSSP(CSP):
    """CSP on each trial stacked on a delayed copy of itself (eq. 7), so that each filter has a spectral shape too.

    tau: the delay in samples. None chooses it from 0 to `max_tau` by `n_folds`-fold cross-validation on the training
    trials; `layer(x, y)` keeps the last choice, or uses 1 before any.
    share_folds: within a cross-validation of `n_folds`, choose on its other folds, which takes far fewer solutions.
    The delays are then ranked in single precision where that is safe; the winner is solved in double.
    """

    delay: Tensor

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
        self.n_folds, self.share_folds = n_folds, share_folds
        self.register_buffer("delay", torch.tensor(1 if tau is None else tau))

    @property
    def tau(self) -> int:
        return int(self.delay)

    def fit(self, x: Tensor, y: Tensor, groups: Tensor | None = None) -> Self:
        x, y = self._checked(x, y)
        with torch.no_grad():
            winner = self._search(x, y, all_rows(y), each_its_own(y, groups))[1]
        self.delay = torch.tensor(self.taus[int(winner)], device=x.device)
        return super().fit(x, y)

    def fold_features(self, x: Tensor, y: Tensor, train: Tensor, groups: Tensor) -> Iterable[Tensor]:
        return winners_features(*self._search(x, y, train, groups), train)

    def split_spatial(self) -> tuple[Tensor, nn.Module]:
        if not self.tau:
            return super().split_spatial()
        return torch.cat(self.filters.chunk(2, -1), -2), _DelayedSum(self.n_bands, self.tau)

    def describe(self) -> dict[str, Any]:
        return {"tau": self.tau}

    def embed(self, x: Tensor) -> Tensor:
        return _with_delay(super().embed(x), self.tau)

    def _search(self, x: Tensor, y: Tensor, train: Tensor, groups: Tensor) -> tuple[list[Any], Tensor]:
        """The candidate of each delay, and the index of the best one for each fold. Ties go to the shorter delay."""
        if self.taus[0] > x.shape[-1] // 2:
            raise MibciError(f"tau={self.taus[0]} is more than half of the window's {x.shape[-1]} samples.")
        order = y.argsort(stable=True)
        signals, back = super().embed(x).detach()[order].double(), order.argsort()

        def features(delayed: DelayedMoments, tau: int, masks: Tensor) -> Tensor:
            moments, means, factors = delayed.at(tau)
            filters = self._solve([moments], y[order], masks[:, order], factors)
            return log_variances(filters, moments, means)[:, back].double()

        def candidates(delayed: DelayedMoments) -> list[Any]:
            return [partial(features, delayed, tau) for tau in self.taus if tau <= x.shape[-1] // 2]

        if len(exact := candidates(DelayedMoments(signals))) == 1:
            return exact, torch.zeros(len(train), dtype=torch.long, device=y.device)
        shared = sibling_folds(train, self.n_folds) if self.share_folds else None
        folds = shared or inner_folds(y, train, groups, self.n_folds)
        accuracy = partial(nested_accuracy, head=LDA(self.n_classes), y=y, folds=folds, groups=groups)
        # Shrinkage is the one step that whitening the channels would change.
        if self.share_folds and self.n_bands == 1 and not self.shrinkage:
            with suppress(IllConditioned):
                return exact, accuracy(candidates(DelayedMoments.whitened(signals))).argmax(-1)
        return exact, accuracy(exact).argmax(-1)
