"""Scores from predictions. A prediction of NONE is no decision, and counts as wrong."""

import math

import numpy as np
from scipy.special import bdtr, bdtrc

from mibci.decoding.rules import NONE
from mibci.evaluation.results import Scores


def confusion_matrix(labels: np.ndarray, predicted: np.ndarray, n_classes: int) -> np.ndarray:
    """Count windows by true class (rows) and prediction (columns): (classes, classes + 1), with NONE last."""
    n_columns = n_classes + 1
    columns = np.where(predicted == NONE, n_classes, predicted)
    return np.bincount(labels * n_columns + columns, minlength=n_classes * n_columns).reshape(n_classes, -1)


def scores(confusion: np.ndarray) -> Scores:
    """Compute the usual scores, as scikit-learn defines them, from a `confusion_matrix`."""
    total = confusion.sum()
    hits = confusion.diagonal()
    n_true = confusion.sum(1)
    n_predicted = confusion.sum(0)[:-1]
    accuracy = hits.sum() / total
    chance_agreement = n_true @ n_predicted / total**2
    occurs = n_true + n_predicted > 0
    return Scores(
        accuracy=float(accuracy),
        balanced_accuracy=float(np.mean(hits[n_true > 0] / n_true[n_true > 0])),
        kappa=float((accuracy - chance_agreement) / (1 - chance_agreement)) if chance_agreement < 1 else 0.0,
        f1_macro=float(np.mean(2 * hits[occurs] / (n_true + n_predicted)[occurs])),
        f1_micro=float(2 * hits.sum() / (total + n_predicted.sum())),
    )


def balanced_accuracy(labels: np.ndarray, hits: np.ndarray) -> float:
    """Return the mean accuracy of the classes that occur. `hits` is True for each window that was decided right."""
    return float(np.mean([hits[labels == label].mean() for label in np.unique(labels)]))


def pairwise_accuracy(labels: np.ndarray, probabilities: np.ndarray, first: int, second: int) -> float:
    """Return how often the true class beats the other, among the windows of two classes. A tie counts as half.

    probabilities: (windows, classes).
    first, second: the indices of the two classes. The result is NaN if neither occurs.
    """
    rows = (labels == first) | (labels == second)
    if not rows.any():
        return math.nan
    predicted_sign = np.sign(probabilities[rows, first] - probabilities[rows, second])
    true_sign = np.where(labels[rows] == first, 1, -1)
    return float(np.mean((predicted_sign * true_sign + 1) / 2))


def bits_per_trial(accuracy: float, n_classes: int) -> float:
    """Return Wolpaw's information transfer rate, or 0 at or below chance.

    For accuracy P and N classes, it is log2(N) + P log2(P) + (1 - P) log2((1 - P) / (N - 1)).
    """
    if accuracy <= 1 / n_classes:
        return 0.0
    misses = (1 - accuracy) * math.log2((1 - accuracy) / (n_classes - 1)) if accuracy < 1 else 0.0
    return math.log2(n_classes) + accuracy * math.log2(accuracy) + misses


def chance_limit(n_trials: int, guess: float, alpha: float = 0.05) -> float:
    """Return the accuracy that guessing exceeds with a probability of at most `alpha`, by the binomial law.

    guess: the probability that a single guess is right.
    """
    p_of_more_hits = bdtrc(np.arange(n_trials + 1), n_trials, guess)
    return int(np.argmax(p_of_more_hits <= alpha)) / n_trials


def below_chance(accuracy: float, n_trials: int, n_classes: int, alpha: float = 0.01) -> bool:
    """Return whether an accuracy is significantly worse than guessing, by a one-sided binomial test."""
    return bool(bdtr(round(accuracy * n_trials), n_trials, 1 / n_classes) < alpha)
