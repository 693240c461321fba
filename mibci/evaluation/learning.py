"""The learning curve: how the calibration's cross-validated accuracy grows with its length.

Every point has the test folds of `calibCV`, and trains on a random part of each fold's training trials.
"""

import numpy as np

from mibci.data.blocks import WindowIndex
from mibci.data.splits import make_folds
from mibci.decoding.rules import decide
from mibci.evaluation.metrics import balanced_accuracy
from mibci.evaluation.protocols import Protocols
from mibci.evaluation.results import LearningCurve
from mibci.training.closed_form import solve_folds

_SHARES = (1 / 4, 1 / 2)  # of the training trials, for the points before the last
_MAX_WINDOWS = 600  # with many more, only some of each trial's overlapping windows train
_MIN_TRIALS = 3  # of each class, for a point on the curve


def learning_curve(protocols: Protocols) -> LearningCurve:
    """Cross-validate the calibration with a quarter, half and all of its training trials. No online data is used."""
    method = protocols.method
    index = WindowIndex.of(protocols.calibration)
    n_classes = len(protocols.classes)
    folds = make_folds(index, n_classes, protocols.settings, method.seed)
    train = folds.train[0]  # (folds, windows), of the first repeat
    test = folds.test[0]

    rng = np.random.default_rng([method.seed, 2])
    shuffled = [_shuffled_trials(index, rows, n_classes, rng) for rows in train]
    sizes = _sizes(shuffled)
    stride = max(1, round(len(index.groups) / _MAX_WINDOWS))
    thinned = train & (_position_in_trial(index) % stride == 0)

    tested = test.any(0)
    accuracies = []
    for point, size in enumerate(sizes, 1):
        if point == len(sizes) and stride == 1:
            predicted = protocols.calibration_cv.predicted[0]  # the last point is calibCV itself
        else:
            masks = np.array([_first_trials_mask(index, by_class, size) for by_class in shuffled])
            probabilities = solve_folds(method, protocols.calibration, masks & thinned)
            predicted = decide((probabilities * test[..., None]).sum(0))
        hits = predicted == index.labels
        accuracies.append(balanced_accuracy(index.labels[tested], hits[tested]))
    return LearningCurve(trials=sizes, accuracy=accuracies)


def _shuffled_trials(
    index: WindowIndex, rows: np.ndarray, n_classes: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Return, for each class, the trials that have windows in the mask `rows`, in a random order."""
    return [rng.permutation(np.unique(index.groups[rows & (index.labels == label)])) for label in range(n_classes)]


def _sizes(trials: list[list[np.ndarray]]) -> list[int]:
    """Return the number of training trials per class at each point. `trials` has those of each fold and class."""
    full_size = float(np.mean([len(of_class) for fold in trials for of_class in fold]))
    shorter = [round(share * full_size) for share in _SHARES]
    return [size for size in shorter if size >= _MIN_TRIALS] + [round(full_size)]


def _position_in_trial(index: WindowIndex) -> np.ndarray:
    """Number each trial's windows from 0."""
    _, first_windows = np.unique(index.groups, return_index=True)
    return np.asarray(np.arange(len(index.groups)) - first_windows[index.groups])


def _first_trials_mask(index: WindowIndex, by_class: list[np.ndarray], size: int) -> np.ndarray:
    """Return a mask of the windows that belong to the first `size` trials of each class."""
    return np.isin(index.groups, np.concatenate([trials[:size] for trials in by_class]))
