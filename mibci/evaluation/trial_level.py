"""Scoring `evaluation.accumulate`: each trial is decided by the votes of its windows."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from mibci.core.settings.evaluation import Evaluation
from mibci.decoding.rules import NONE, Votes
from mibci.evaluation.protocols import Scored
from mibci.evaluation.results import EvidenceTrace, TrialColumns

_MAX_TRACES = 60  # trials whose evidence is kept for the report


class VotedTrial(NamedTuple):
    """One trial's windows."""

    votes: list[int]  # the class that each window was decided for, or NONE
    label: int
    seconds: np.ndarray  # (windows,): from the cue to each window's end


class Outcome(NamedTuple):
    """How a trial was decided."""

    decision: int  # a class index, or NONE if the trial timed out
    window: int  # the index of the window that settled it


def decide_trial(votes: list[int], rule: Votes) -> Outcome:
    """Play a trial's votes through a fresh rule. If the rule has no threshold, the leader at the end wins."""
    for window, vote in enumerate(votes):
        winner = rule.count(vote)
        if winner != NONE:
            return Outcome(winner, window)
    return Outcome(rule.leader if rule.threshold == math.inf else NONE, len(votes) - 1)


def tune(trials: list[VotedTrial], n_classes: int, settings: Evaluation) -> tuple[float, float]:
    """Choose the step and threshold with the most correct minus wrong trials. A tie goes to the fastest."""
    labels = np.array([trial.label for trial in trials])

    def merit(step_and_threshold: tuple[float, float]) -> tuple[int, float]:
        """Return correct minus wrong trials, and the negated mean time to a decision."""
        outcomes = [decide_trial(trial.votes, Votes(n_classes, *step_and_threshold)) for trial in trials]
        decisions, windows = np.array(outcomes).T
        n_correct = (decisions == labels).sum()
        n_wrong = ((decisions != labels) & (decisions != NONE)).sum()
        return int(n_correct - n_wrong), -windows.mean()

    return max(itertools.product(settings.evidence_steps, settings.evidence_thresholds), key=merit)


class TrialLevel:
    """Decides each trial from the decisions on its windows, and scores the trials.

    calibration: cross-validated predictions, on which the step and threshold of `evaluation.accumulate=evidence`
        are tuned. With None the rule is `bars`: the class with the most windows at the trial's end wins.
    """

    def __init__(self, settings: Evaluation, n_classes: int, calibration: Scored | None) -> None:
        self.n_classes = n_classes
        self.step = 1.0
        self.threshold = math.inf
        if calibration is not None:
            self.step, self.threshold = tune(_voted_trials(calibration), n_classes, settings)

    def columns(self, scored: Scored) -> TrialColumns:
        """Return the trial-level columns of one result's row."""
        trials = _voted_trials(scored)
        outcomes = [decide_trial(trial.votes, Votes(self.n_classes, self.step, self.threshold)) for trial in trials]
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
        if self.threshold < math.inf:
            columns["evidence_step"] = self.step
            columns["evidence_threshold"] = self.threshold
        columns["traces"] = [self._trace(trial) for trial in trials[:_MAX_TRACES]]
        return columns

    def _trace(self, trial: VotedTrial) -> EvidenceTrace:
        """Return the course of the evidence for a trial's true class, rounded for storage."""
        rule = Votes(self.n_classes, self.step)
        evidence = []
        for vote in trial.votes:
            rule.count(vote)
            evidence.append(rule.evidence(trial.label))
        return EvidenceTrace(label=trial.label, seconds=trial.seconds.round(3), evidence=np.round(evidence, 3))


def _voted_trials(scored: Scored) -> list[VotedTrial]:
    """Group the first repeat's scored windows by trial."""
    index = scored.index
    predicted = scored.predicted[0]
    counted = scored.counted[0]
    labels = index.labels
    seconds = index.seconds_since_cue
    trials = []
    for group in np.unique(index.groups[counted]):
        rows = np.flatnonzero(counted & (index.groups == group))
        trials.append(VotedTrial(predicted[rows].tolist(), int(labels[rows[0]]), seconds[rows]))
    return trials
