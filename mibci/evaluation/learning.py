"""The learning curve: how the calibration's cross-validated accuracy grows with its length."""

import numpy as np

from mibci.data.blocks import WindowIndex
from mibci.data.splits import make_folds
from mibci.decoding.rules import decide
from mibci.evaluation.protocols import Protocols

_SHARES = (1 / 4, 1 / 2)
_MOST_WINDOWS = 600  # beyond which only some of each trial's overlapping windows train
_FEWEST_TRIALS = 3  # of each class


def _balanced(hits: np.ndarray, labels: np.ndarray) -> float:
    return float(np.mean([hits[labels == label].mean() for label in np.unique(labels)]))


def learning_curve(protocols: Protocols) -> dict[str, list[float]]:
    """`trials` of each class that trained, and the balanced `accuracy` on the same folds. It uses no online data."""
    index, method, n_classes = WindowIndex.of(protocols.calibration), protocols.method, len(protocols.classes)
    train, test = (masks[0] for masks in make_folds(index, n_classes, protocols.settings, method.seed))
    rng, counted = np.random.default_rng([method.seed, 2]), test.any(0)
    by_class = [
        [rng.permutation(np.unique(index.groups[rows & (index.labels == label)])) for label in range(n_classes)]
        for rows in train
    ]
    most = float(np.mean([[len(trials) for trials in fold] for fold in by_class]))
    stride = max(1, round(len(index.groups) / _MOST_WINDOWS))
    train = train & (
        (np.arange(len(index.groups)) - np.unique(index.groups, return_index=True)[1][index.groups]) % stride == 0
    )
    sizes = [*(size for share in _SHARES if (size := round(share * most)) >= _FEWEST_TRIALS), round(most)]
    predictions = []
    for size in sizes[:-1] if stride == 1 else sizes:
        masks = np.array([np.isin(index.groups, np.concatenate([each[:size] for each in fold])) for fold in by_class])
        folds = method.cross_validate(protocols.calibration, masks & train)
        predictions.append(decide((folds * test[..., None]).sum(0)))
    if stride == 1:
        predictions.append(protocols.calibration_cv.predicted[0])
    return {
        "trials": list(sizes),
        "accuracy": [_balanced((each == index.labels)[counted], index.labels[counted]) for each in predictions],
    }
