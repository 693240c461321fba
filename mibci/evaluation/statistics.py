"""Summaries and tests across subjects."""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

_MOST_ENUMERATED = 13  # subjects, as in scipy.stats.wilcoxon


def mean_and_error(values: Collection[float]) -> tuple[float, float]:
    """The mean and its standard error, which is NaN for a single value."""
    array = np.array(list(values))
    return float(array.mean()), float(array.std(ddof=1) / math.sqrt(len(array))) if len(array) > 1 else math.nan


class PairedTest(NamedTuple):
    """difference: the mean of first minus second. effect: the matched-pairs rank-biserial correlation, -1 to 1."""

    first: str
    second: str
    n: int
    difference: float
    effect: float
    p: float
    p_holm: float


def holm(p_values: Sequence[float]) -> list[float]:
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(np.array(p_values)[order] * np.arange(len(order), 0, -1)).clip(max=1)
    return [float(p) for p in adjusted]


def _signed_rank_p(differences: np.ndarray, signed_ranks: np.ndarray) -> float:
    """SciPy's. With ties among few subjects it tries every choice of signs, and ranks each anew, for seconds."""
    from scipy.stats import permutation_test, wilcoxon

    if len(differences) > _MOST_ENUMERATED:
        return float(wilcoxon(differences).pvalue)
    return float(permutation_test([signed_ranks], np.sum, permutation_type="samples", vectorized=True).pvalue)


def paired_tests(
    scores: Mapping[str, Mapping[str, float]], pairs: Sequence[tuple[str, str]] | None = None
) -> list[PairedTest]:
    """Two-sided Wilcoxon signed-rank tests between models (model -> subject -> score), on the subjects they share."""
    from scipy.stats import rankdata

    tests = []
    for first, second in itertools.combinations(scores, 2) if pairs is None else pairs:
        shared = [subject for subject in scores[first] if subject in scores[second]]
        if not shared:
            continue
        # Rounded, or float error would break the ties between equal differences.
        differences = np.round([scores[first][subject] - scores[second][subject] for subject in shared], 10)
        moved = differences[differences != 0]
        ranks = rankdata(np.abs(moved))
        effect = float(ranks @ np.sign(moved) / ranks.sum()) if len(moved) else 0.0
        p = _signed_rank_p(differences, ranks * np.sign(moved)) if len(moved) > 1 else 1.0
        tests.append(PairedTest(first, second, len(shared), float(differences.mean()), effect, p, p))
    return [test._replace(p_holm=p) for test, p in zip(tests, holm([test.p for test in tests]), strict=True)]
