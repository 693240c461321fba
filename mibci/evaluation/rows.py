"""Turning held-out predictions into the rows of results.csv and predictions.csv."""

import hashlib
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mibci.core.settings.evaluation import Evaluation
from mibci.data.blocks import WindowIndex
from mibci.decoding.rules import NONE, Outcome, accumulate, bars, evidence, tallest_bar, tune
from mibci.evaluation.metrics import bits_per_trial, chance_limit, confusion_matrix, pairwise_accuracy, scores
from mibci.evaluation.protocols import Scored
from mibci.evaluation.results import EvidenceTrace, PredictionRow, ResultRow, TrialColumns, add_class_columns

_MAX_TRACES = 60  # trials whose evidence is kept for the report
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


class _Trial(NamedTuple):
    """One trial's windows, ready to be accumulated."""

    votes: np.ndarray  # (windows, classes): how many windows so far were decided for each class
    label: int
    seconds: np.ndarray  # (windows,): from the cue to each window's end


class TrialLevel:
    """Decides each trial from the decisions on its windows, and scores the trials.

    calibration: cross-validated predictions, on which the step and threshold of `evaluation.accumulate=evidence`
        are tuned. With None the rule is `bars`: the class with the most windows at the trial's end wins.
    """

    def __init__(self, settings: Evaluation, n_classes: int, calibration: Scored | None) -> None:
        self.n_classes = n_classes
        self.step = 1.0
        self.threshold: float | None = None
        if calibration is not None:
            trials = self._trials(calibration)
            votes = [trial.votes for trial in trials]
            labels = np.array([trial.label for trial in trials])
            self.step, self.threshold = tune(votes, labels, settings.evidence_steps, settings.evidence_thresholds)

    def columns(self, scored: Scored) -> TrialColumns:
        """Return the trial-level columns of one result's row."""
        trials = self._trials(scored)
        outcomes = [self._decide(trial) for trial in trials]
        labels = np.array([trial.label for trial in trials])
        decisions = np.array([outcome.decision for outcome in outcomes])
        decision_seconds = [
            trial.seconds[outcome.window]
            for trial, outcome in zip(trials, outcomes, strict=True)
            if outcome.decision != NONE
        ]
        columns = TrialColumns(
            trials_correct=float(np.mean(decisions == labels)),
            trials_wrong=float(np.mean((decisions != labels) & (decisions != NONE))),
            trials_timed_out=float(np.mean(decisions == NONE)),
            decision_seconds=float(np.mean(decision_seconds)) if decision_seconds else None,
        )
        if self.threshold is not None:
            columns["evidence_step"] = self.step
            columns["evidence_threshold"] = self.threshold
        columns["traces"] = [self._trace(trial) for trial in trials[:_MAX_TRACES]]
        return columns

    def _trials(self, scored: Scored) -> list[_Trial]:
        """Group the first repeat's scored windows by trial."""
        index = scored.index
        predicted = scored.predicted[0]
        counted = scored.counted[0]
        labels = index.labels
        seconds = index.seconds_since_cue
        trials = []
        for group in np.unique(index.groups[counted]):
            rows = np.flatnonzero(counted & (index.groups == group))
            trials.append(_Trial(bars(predicted[rows], self.n_classes), int(labels[rows[0]]), seconds[rows]))
        return trials

    def _decide(self, trial: _Trial) -> Outcome:
        """Apply the rule to one trial."""
        if self.threshold is None:
            return tallest_bar(trial.votes)
        return accumulate(trial.votes, self.step, self.threshold)

    def _trace(self, trial: _Trial) -> EvidenceTrace:
        """Return the course of the evidence for a trial's true class, rounded for storage."""
        for_true_class = evidence(trial.votes, self.step)[:, trial.label]
        return EvidenceTrace(label=trial.label, seconds=trial.seconds.round(3), evidence=for_true_class.round(3))
