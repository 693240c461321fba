"""One-versus-one CSP in the band and time window that suit the subject (Wang et al. 2007)."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

from torch import Tensor, nn

from mibci.core.errors import MibciError, check_number
from mibci.layers.base import Features, WindowSpec
from mibci.layers.features.csp import CSP, LogVariance
from mibci.layers.folds import all_rows, each_its_own, inner_folds, nested_accuracy, winners_features
from mibci.layers.papers.voting import PairwiseVote


class _Crop(nn.Module):
    """One band, between two samples."""

    def __init__(self, n_bands: int, band: int, start: int, stop: int) -> None:
        super().__init__()
        self.n_bands, self.band, self.start, self.stop = n_bands, band, start, stop

    def forward(self, x: Tensor) -> Tensor:
        return x.reshape(x.shape[0], self.n_bands, -1, x.shape[2])[:, self.band, :, self.start : self.stop]


class SearchedCSP(Features):
    """Tries each band of the filter bank with each time window, by repeated cross-validation on the training trials.

    windows: [start, end] pairs, as shares of the decoder's window.
    """

    accuracy: Tensor  # (bands * windows,), of the inner cross-validation

    def __init__(
        self,
        windows: Sequence[Sequence[float]] = ((0.0, 1.0),),
        n_filters: int = 1,
        shrinkage: float = 0.0,
        n_folds: int = 10,
        n_repeats: int = 10,
    ) -> None:
        super().__init__()
        if not windows or not all(len(window) == 2 and 0 <= window[0] < window[1] <= 1 for window in windows):
            raise MibciError(f"model.windows holds [start,end] pairs between 0 and 1; got {windows}.")
        check_number("model.n_folds", n_folds, 2, whole=True)
        check_number("model.n_repeats", n_repeats, 1, whole=True)
        self.windows, self.n_folds, self.n_repeats = windows, n_folds, n_repeats
        self.csp, self.judge = CSP(n_filters, shrinkage, multiclass="ovo"), PairwiseVote(own_features=True)
        self.declare("accuracy")

    def setup(self, spec: WindowSpec) -> None:
        super().setup(replace(spec, n_bands=1))
        self.spec = spec
        self.crops = [
            _Crop(
                spec.n_bands,
                band,
                int(start * spec.n_times),
                max(int(start * spec.n_times) + 2, int(stop * spec.n_times)),
            )
            for band, (start, stop) in itertools.product(range(spec.n_bands), self.windows)
        ]

    @property
    def crop(self) -> _Crop:
        return self.crops[int(self.accuracy.argmax())]

    def fit(self, x: Tensor, y: Tensor, groups: Tensor | None = None) -> Self:
        self.accuracy = self._search(x, y, all_rows(y), each_its_own(y, groups))[1][0]
        self.csp.fit(self.crop(x), y)
        return self

    def forward(self, x: Tensor) -> Tensor:
        return self.csp(self.crop(x))

    def fold_features(self, x: Tensor, y: Tensor, train: Tensor, groups: Tensor) -> Iterable[Tensor]:
        candidates, accuracy = self._search(x, y, train, groups)
        return winners_features(candidates, accuracy.argmax(-1), train)

    def split_spatial(self) -> tuple[Tensor, nn.Module]:
        filters = self.csp.filters.new_zeros(self.spec.n_bands, *self.csp.filters.shape[1:])
        filters[self.crop.band] = self.csp.filters[0]
        return filters, nn.Sequential(self.crop, LogVariance())

    def describe(self) -> dict[str, Any]:
        return {"search": self.accuracy.view(self.spec.n_bands, -1).tolist(), "search_windows": list(self.windows)}

    def _search(self, x: Tensor, y: Tensor, train: Tensor, groups: Tensor) -> tuple[list[Any], Tensor]:
        def candidate(crop: _Crop, masks: Tensor) -> Tensor:
            return self.csp.solve_folds(crop(x)[:, None], y, masks)

        candidates = [partial(candidate, crop) for crop in self.crops]
        folds = inner_folds(y, train, groups, self.n_folds, self.n_repeats)
        return candidates, nested_accuracy(candidates, self.judge, y, folds, groups)
