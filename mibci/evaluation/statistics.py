"""Summaries and tests across subjects."""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

_MAX_EXACT_SUBJECTS = 13  # up to here, scipy.stats.wilcoxon tries every choice of signs when there are ties
_DIFFERENCE_DECIMALS = 10  # without rounding, float error would break the ties between equal differences


def mean_and_error(values: Collection[float]) -> tuple[float, float]:
    """Return the mean and its standard error, which is NaN for a single value."""
    array = np.array(list(values))
    error = float(array.std(ddof=1) / math.sqrt(len(array))) if len(array) > 1 else math.nan
    return float(array.mean()), error


class PairedTest(NamedTuple):
    """The result of a Wilcoxon signed-rank test between two models."""

    first: str
    second: str
    n: int  # the subjects that both models have
    difference: float  # the mean of first minus second
    effect: float  # the matched-pairs rank-biserial correlation, from -1 to 1
    p: float
    p_holm: float  # corrected for all the pairs that were tested


def holm(p_values: Sequence[float]) -> list[float]:
    """Correct p-values for multiple tests by Holm's step-down method. They keep their order."""
    order = np.argsort(p_values)
    scaled = np.array(p_values)[order] * np.arange(len(order), 0, -1)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(scaled).clip(max=1)
    return [float(p) for p in adjusted]


def _signed_rank_p(differences: np.ndarray, signed_ranks: np.ndarray) -> float:
    """Return the two-sided p-value of `scipy.stats.wilcoxon`.

    With ties among few subjects, SciPy ranks every choice of signs anew, which takes seconds. Permuting the signs
    of the given ranks is the same test, and fast.
    """
    from scipy.stats import permutation_test, wilcoxon

    if len(differences) > _MAX_EXACT_SUBJECTS:
        return float(wilcoxon(differences).pvalue)
    return float(permutation_test([signed_ranks], np.sum, permutation_type="samples", vectorized=True).pvalue)


def paired_tests(
    scores: Mapping[str, Mapping[str, float]], pairs: Sequence[tuple[str, str]] | None = None
) -> list[PairedTest]:
    """Compare models by two-sided Wilcoxon signed-rank tests, each on the subjects that both models have.

    scores: model -> subject -> score.
    pairs: the models to compare; by default every pair. A pair without a common subject is skipped.
    """
    from scipy.stats import rankdata

    if pairs is None:
        pairs = list(itertools.combinations(scores, 2))
    tests = []
    for first, second in pairs:
        shared = [subject for subject in scores[first] if subject in scores[second]]
        if not shared:
            continue
        unrounded = [scores[first][subject] - scores[second][subject] for subject in shared]
        differences = np.round(unrounded, _DIFFERENCE_DECIMALS)
        nonzero = differences[differences != 0]
        ranks = rankdata(np.abs(nonzero))
        effect = float(ranks @ np.sign(nonzero) / ranks.sum()) if len(nonzero) else 0.0
        p = _signed_rank_p(differences, ranks * np.sign(nonzero)) if len(nonzero) > 1 else 1.0
        tests.append(PairedTest(first, second, len(shared), float(differences.mean()), effect, p, p))
    corrected = holm([test.p for test in tests])
    return [test._replace(p_holm=p) for test, p in zip(tests, corrected, strict=True)]
