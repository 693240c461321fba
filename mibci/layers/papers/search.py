"""One-versus-one CSP in the band and time window that suit the subject, as in Wang et al. (2007)."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Self, TypedDict

from torch import Tensor, nn

from mibci.core.errors import MibciError, check_number
from mibci.layers.base import Features, WindowSpec
from mibci.layers.features.csp import CSP, LogVariance
from mibci.layers.folds import Candidate, all_rows, groups_or_singletons, inner_folds, nested_accuracy, winners_features
from mibci.layers.papers.voting import PairwiseVote

_SHORTEST_CROP = 2  # samples, the fewest that have a variance


class SearchResults(TypedDict):
    """What `SearchedCSP` tells the report."""

    search: list[list[float]]  # (bands, windows): the inner cross-validation's accuracy
    search_windows: list[Sequence[float]]


class _Crop(nn.Module):
    """A module that cuts one band, between two samples, out of windows (trials, bands * channels, samples)."""

    def __init__(self, n_bands: int, band: int, start: int, stop: int) -> None:
        super().__init__()
        self.n_bands = n_bands
        self.band = band
        self.start = start
        self.stop = stop

    def forward(self, x: Tensor) -> Tensor:
        return x.reshape(x.shape[0], self.n_bands, -1, x.shape[2])[:, self.band, :, self.start : self.stop]


class SearchedCSP(Features):
    """One-versus-one CSP on the best pair of a band and a time window, found by cross-validation on the training set.

    windows: the [start, end] pairs to try, as shares of the decoder's window. The bands are those of the filter bank.
    n_filters: filters for each class of each pair of classes.
    n_folds, n_repeats: of the cross-validation.
    """

    accuracy: Tensor  # (bands * windows,), of that cross-validation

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
        self.windows = windows
        self.n_folds = n_folds
        self.n_repeats = n_repeats
        self.csp = CSP(n_filters, shrinkage, multiclass="ovo")
        self.judge = PairwiseVote(own_features=True)  # the head that scores the candidates
        self.declare("accuracy")

    def setup(self, spec: WindowSpec) -> None:
        """Make a crop for each pair of a band and a time window. The layers inside see one band at a time."""
        super().setup(replace(spec, n_bands=1))
        self.spec = spec
        self.crops = []
        for band, (start_share, stop_share) in itertools.product(range(spec.n_bands), self.windows):
            start = int(start_share * spec.n_times)
            stop = max(start + _SHORTEST_CROP, int(stop_share * spec.n_times))
            self.crops.append(_Crop(spec.n_bands, band, start, stop))

    @property
    def crop(self) -> _Crop:
        """The band and time window that fitting chose."""
        return self.crops[int(self.accuracy.argmax())]

    def fit(self, x: Tensor, y: Tensor, groups: Tensor | None = None) -> Self:
        _, accuracy = self._search(x, y, all_rows(y), groups_or_singletons(y, groups))
        self.accuracy = accuracy[0]
        self.csp.fit(self.crop(x), y)
        return self

    def forward(self, x: Tensor) -> Tensor:
        return self.csp(self.crop(x))

    def fold_features(self, x: Tensor, y: Tensor, train: Tensor, groups: Tensor) -> Iterable[Tensor]:
        """Let each fold choose its own crop, on its own training trials."""
        candidates, accuracy = self._search(x, y, train, groups)
        return winners_features(candidates, accuracy.argmax(-1), train)

    def split_spatial(self) -> tuple[Tensor, nn.Module]:
        """Give the chosen band its CSP filters, and the other bands zeros."""
        filters = self.csp.filters.new_zeros(self.spec.n_bands, *self.csp.filters.shape[1:])
        filters[self.crop.band] = self.csp.filters[0]
        return filters, nn.Sequential(self.crop, LogVariance())

    def describe(self) -> SearchResults:
        return {"search": self.accuracy.view(self.spec.n_bands, -1).tolist(), "search_windows": list(self.windows)}

    def _search(self, x: Tensor, y: Tensor, train: Tensor, groups: Tensor) -> tuple[list[Candidate], Tensor]:
        """Return a candidate for each crop, and their inner accuracies (folds, crops) in each fold of `train`."""

        def features(crop: _Crop, masks: Tensor) -> Tensor:
            """Return the CSP features (folds, trials, n) of one crop, for the training masks (folds, trials)."""
            return self.csp.solve_folds(crop(x)[:, None], y, masks)

        candidates: list[Candidate] = [partial(features, crop) for crop in self.crops]
        folds = inner_folds(y, train, groups, self.n_folds, self.n_repeats)
        return candidates, nested_accuracy(candidates, self.judge, y, folds, groups)
