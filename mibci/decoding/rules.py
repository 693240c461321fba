"""Rules that turn a stream of decisions on windows into one decision for a trial, or into commands.

Each window votes for one class. A class's evidence is its lead in votes over its strongest rival, times a step, and
the first class whose evidence passes a threshold wins. `accumulate` applies that rule to a recorded trial, and
`Accumulator` applies it one vote at a time, for the live runtime and the tasks.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mibci.core.errors import check_choice, check_number

NONE = -1  # in place of a class index: no decision, or no command
REST = "rest"  # the name of the class that gives no command
_ROUNDING = 1e-9  # so that 3 * 0.1 is not above 0.3
_GUARD_SECONDS = 1.0  # of signal that the live guard needs before it can judge


def decide(probabilities: np.ndarray) -> np.ndarray:
    """Return the index (...) of the most probable class of (..., classes), or NONE where the best two tie."""
    ordered = np.sort(probabilities, -1)
    return np.where(ordered[..., -1] > ordered[..., -2], probabilities.argmax(-1), NONE)


def decide_above(probabilities: np.ndarray, threshold: float) -> int:
    """Return the most probable class of (classes,) if its probability exceeds the threshold, and otherwise NONE."""
    return int(decide(probabilities)) if probabilities.max() > threshold else NONE


def bars(decisions: np.ndarray, n_classes: int) -> np.ndarray:
    """Count each class's votes so far, (windows, classes), in decisions (windows,). These are Wang et al.'s bars."""
    return np.cumsum(decisions[:, None] == np.arange(n_classes), 0)


def evidence(counts: np.ndarray, step: float) -> np.ndarray:
    """Return each class's lead in votes over its strongest rival, times `step`.

    With two classes this is the accumulated evidence of Jana et al.

    counts: (..., classes), the votes so far. The result has the same shape.
    """
    ordered = np.sort(counts, -1)
    highest = ordered[..., -1:]
    second_highest = ordered[..., -2:-1]
    strongest_rival = np.where(counts == highest, second_highest, highest)
    return step * (counts - strongest_rival)


def passes(level: np.ndarray, threshold: float) -> np.ndarray:
    """Tell where a level of evidence exceeds the threshold by more than rounding."""
    return level > threshold + _ROUNDING


class Outcome(NamedTuple):
    """How a trial was decided."""

    decision: int  # a class index, or NONE if the trial timed out
    window: int  # the index of the window that settled it


def accumulate(counts: np.ndarray, step: float, threshold: float) -> Outcome:
    """Decide a trial for the first class whose evidence passes the threshold.

    counts: (windows, classes), the trial's `bars`.
    """
    crossings = np.argwhere(passes(evidence(counts, step), threshold))
    if len(crossings) == 0:
        return Outcome(NONE, len(counts) - 1)
    window, winner = crossings[0]
    return Outcome(int(winner), int(window))


def tallest_bar(counts: np.ndarray) -> Outcome:
    """Decide a trial at its end, for the class with the most votes in its `bars` (windows, classes)."""
    return Outcome(int(decide(counts[-1])), len(counts) - 1)


def tune(
    trials: Sequence[np.ndarray], labels: np.ndarray, steps: Sequence[float], thresholds: Sequence[float]
) -> tuple[float, float]:
    """Choose the step and threshold with the most correct minus wrong trials. A tie goes to the fastest.

    trials: each trial's `bars`.
    labels: (trials,), their true classes.
    """

    def merit(step_and_threshold: tuple[float, float]) -> tuple[int, float]:
        """Return correct minus wrong trials, and the negated mean time to a decision."""
        decisions, windows = np.array([accumulate(counts, *step_and_threshold) for counts in trials]).T
        n_correct = (decisions == labels).sum()
        n_wrong = ((decisions != labels) & (decisions != NONE)).sum()
        return int(n_correct - n_wrong), -windows.mean()

    return max(itertools.product(steps, thresholds), key=merit)


class Accumulator:
    """The rule of `accumulate` as a state machine, which takes one decision at a time.

    timeout: the evidence is forgotten after this many decisions without a winner.
    refractory: this many decisions are ignored after a class has won.
    """

    def __init__(self, n_classes: int, step: float, threshold: float, timeout: int, refractory: int) -> None:
        self.step = step
        self.threshold = threshold
        self.timeout = timeout
        self.refractory = refractory
        self.counts = np.zeros(n_classes, dtype=int)
        self.age = 0  # the decisions since the evidence was cleared; negative during a refractory period

    def clear(self) -> None:
        """Forget the evidence. A refractory period goes on."""
        self.counts[:] = 0
        self.age = min(self.age, 0)

    @property
    def level(self) -> np.ndarray:
        """Each class's evidence so far, (classes,)."""
        return evidence(self.counts, self.step)

    def push(self, decision: int) -> int:
        """Count one window's decision, and return the class whose evidence now passes the threshold, or NONE."""
        self.age += 1
        if self.age <= 0:
            return NONE
        if decision != NONE:
            self.counts[decision] += 1
        level = self.level
        if passes(level, self.threshold).any():
            self.clear()
            self.age = -self.refractory
            return int(level.argmax())
        if self.age >= self.timeout:
            self.clear()
        return NONE


def with_rest_threshold(probabilities: np.ndarray, rest: int, threshold: float) -> np.ndarray:
    """Decide for rest where its probability exceeds the threshold, and elsewhere for the most probable other class.

    probabilities: (..., classes).
    rest: the class index of rest.
    """
    without_rest = np.where(np.arange(probabilities.shape[-1]) == rest, -1.0, probabilities)
    return np.where(probabilities[..., rest] > threshold, rest, without_rest.argmax(-1))


def tune_rest_threshold(probabilities: np.ndarray, labels: np.ndarray, rest: int) -> float:
    """Find the most accurate threshold for `with_rest_threshold`, in steps of 0.01. A tie goes to the nearest 0.5."""

    def n_correct(threshold: float) -> int:
        """Count the windows that this threshold decides correctly."""
        return int((with_rest_threshold(probabilities, rest, threshold) == labels).sum())

    thresholds = sorted(np.arange(101) / 100, key=lambda threshold: abs(threshold - 0.5))
    return float(max(thresholds, key=n_correct))


@dataclass(frozen=True)
class Policy:
    """The settings by which votes become commands: the flags of `mibci run` with the same names."""

    hop: float = 0.0625  # seconds between two votes
    step: float = 0.05  # the evidence that one vote adds
    threshold: float = 0.6  # the evidence that makes a command
    timeout: float = 5.0  # seconds until the evidence is forgotten
    refractory: float = 1.0  # seconds without votes after a command
    rest: str | None = None  # the class that gives no command; by default the one called rest, if there is one
    rest_threshold: float | None = None  # vote for rest where its probability exceeds this


class Votes:
    """The rule that turns a decoder's probabilities, a hop at a time, into commands. It needs no cues.

    window: the decoder's window in seconds. The attribute `ready` gives the seconds of signal before the first vote.
    """

    def __init__(self, classes: Sequence[str], policy: Policy, window: float) -> None:
        for name in ("step", "threshold", "timeout", "refractory"):
            check_number(f"--{name}", getattr(policy, name), 0)
        rest = policy.rest or REST
        if policy.rest is not None or policy.rest_threshold is not None:
            check_choice("--rest", rest, classes)
        self.rest = list(classes).index(rest) if rest in classes else NONE
        self.ready = max(window, _GUARD_SECONDS)
        self._rest_threshold = policy.rest_threshold
        timeout_hops = round(policy.timeout / policy.hop)
        refractory_hops = round(policy.refractory / policy.hop)
        self._accumulator = Accumulator(len(classes), policy.step, policy.threshold, timeout_hops, refractory_hops)

    def push(self, probabilities: np.ndarray, usable: bool) -> int:
        """Take one hop's probabilities (classes,), and return the class that is commanded, or NONE. Rest gives NONE.

        usable: whether the signal can be trusted. If not, the evidence so far is forgotten.
        """
        if not usable:
            self._accumulator.clear()
            return NONE
        decision = decide(probabilities)
        if self._rest_threshold is not None and np.ptp(probabilities):  # a uniform output stays no vote
            decision = with_rest_threshold(probabilities, self.rest, self._rest_threshold)
        command = self._accumulator.push(int(decision))
        return NONE if command == self.rest else command
