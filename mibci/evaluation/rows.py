"""Turning held-out predictions into the rows of results.csv and predictions.csv."""

import hashlib
import itertools
from collections.abc import Sequence

import numpy as np

from mibci.data.blocks import WindowIndex
from mibci.evaluation.metrics import bits_per_trial, chance_limit, confusion_matrix, pairwise_accuracy, scores
from mibci.evaluation.protocols import Scored
from mibci.evaluation.results import PredictionRow, ResultRow, add_class_columns

_MIN_TRIAL_SECONDS = 0.1  # keeps the bits per second finite when every window ends at or before its cue


def result_row(condition: str, scored: Scored, classes: Sequence[str]) -> ResultRow:
    """Score one condition's predictions on one session. The scores are means over the repeats."""
    index = scored.index
    confusions = [
        confusion_matrix(index.labels[counted], predicted[counted], len(classes))
        for predicted, counted in zip(scored.predicted, scored.counted, strict=True)
    ]
    repeats = [scores(confusion) for confusion in confusions]
    accuracies = [repeat["accuracy"] for repeat in repeats]
    accuracy = float(np.mean(accuracies))
    bits = bits_per_trial(accuracy, len(classes))

    # The counts, and what guessing would give, are those of the first repeat.
    n_windows = int(scored.counted[0].sum())
    n_trials = len(np.unique(index.groups[scored.counted[0]]))
    largest_class_share = float(confusions[0].sum(1).max() / n_windows)

    row = ResultRow(
        condition=condition,
        accuracy=accuracy,
        balanced_accuracy=float(np.mean([repeat["balanced_accuracy"] for repeat in repeats])),
        kappa=float(np.mean([repeat["kappa"] for repeat in repeats])),
        f1_macro=float(np.mean([repeat["f1_macro"] for repeat in repeats])),
        f1_micro=float(np.mean([repeat["f1_micro"] for repeat in repeats])),
        session=scored.session,
        sd=float(np.std(accuracies, ddof=1)) if len(repeats) > 1 else 0.0,
        n=n_windows,
        n_trials=n_trials,
        chance=largest_class_share,
        chance_limit=chance_limit(n_trials, largest_class_share),
        bits_per_trial=bits,
        bits_per_second=bits / _seconds_per_trial(index),
        uses_online_labels=scored.uses_online_labels,
        confusion=np.mean(confusions, 0),
        trials_id=_trials_id(index),
    )
    if scored.rest_threshold is not None:
        row["threshold"] = scored.rest_threshold
    if len(classes) > 2:
        add_class_columns(row, _pairwise_columns(scored, classes))
    return row


def _trials_id(index: WindowIndex) -> str:
    """Return a short hash of the files' names and of each window's trial, label and end."""
    identity = [[block.name for block in index.blocks], index.rows[["trial", "label", "end_sample"]].tolist()]
    return hashlib.sha256(repr(identity).encode()).hexdigest()[:16]


def _pairwise_columns(scored: Scored, classes: Sequence[str]) -> dict[str, float]:
    """Return the column `accuracy_<class>_vs_<class>` for each pair of classes, as a mean over the repeats."""
    columns = {}
    for first, second in itertools.combinations(range(len(classes)), 2):
        accuracies = [
            pairwise_accuracy(scored.index.labels[counted], probabilities[counted], first, second)
            for probabilities, counted in zip(scored.probabilities, scored.counted, strict=True)
        ]
        columns[f"accuracy_{classes[first]}_vs_{classes[second]}"] = float(np.mean(accuracies))
    return columns


def _seconds_per_trial(index: WindowIndex) -> float:
    """Return the median time from one cue to the next, pauses included.

    Epoch files do not tell that time. For them, this is the time from a cue to its last window.
    """
    continuous = [block for block in index.blocks if not block.epoched]
    spacings = [np.diff(np.unique(block.windows["onset"])) / block.sfreq for block in continuous]
    if any(len(of_block) for of_block in spacings):
        return float(np.median(np.concatenate(spacings)))
    return max(float(index.seconds_since_cue.max()), _MIN_TRIAL_SECONDS)


def prediction_rows(scored: Scored, classes: Sequence[str]) -> list[PredictionRow]:
    """Return a row of predictions.csv for each window, from the first repeat."""
    index = scored.index
    names = [*classes, "none"]  # NONE is -1, so it picks the last name
    windows = zip(index.runs, index.rows, scored.predicted[0], scored.probabilities[0], strict=True)
    rows = []
    for run, window, predicted, probabilities in windows:
        row = PredictionRow(
            session=scored.session,
            run=index.blocks[run].name,
            trial=int(window["trial"]),
            end_sample=int(window["end_sample"]),
            label=names[window["label"]],
            predicted=names[predicted],
        )
        add_class_columns(row, {f"p_{name}": float(p) for name, p in zip(classes, probabilities, strict=True)})
        rows.append(row)
    return rows
