"""From a stream of window decisions to one decision for a trial. The live runtime and the tasks use the same rule."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mibci.core.errors import check_choice, check_number

NONE = -1
REST = "rest"  # the class that is no command


def decide(probabilities: np.ndarray) -> np.ndarray:
    """(..., classes) -> the most probable class, or NONE where the two most probable tie."""
    ordered = np.sort(probabilities, -1)
    return np.where(ordered[..., -1] > ordered[..., -2], probabilities.argmax(-1), NONE)


def decide_above(probabilities: np.ndarray, threshold: float) -> int:
    """(classes,) -> `decide`, or NONE unless that class's probability exceeds the threshold."""
    return int(decide(probabilities)) if probabilities.max() > threshold else NONE


def bars(decisions: np.ndarray, n_classes: int) -> np.ndarray:
    """(windows,) -> (windows, classes): Wang et al.'s progress bars, each the count of its class so far."""
    return np.cumsum(decisions[:, None] == np.arange(n_classes), 0)


def evidence(counts: np.ndarray, step: float) -> np.ndarray:
    """(..., classes): each class's lead over its strongest rival, in steps. With two classes it is Jana et al.'s."""
    ordered = np.sort(counts, -1)
    return step * (counts - np.where(counts == ordered[..., -1:], ordered[..., -2:-1], ordered[..., -1:]))


def passes(level: np.ndarray, threshold: float) -> np.ndarray:
    return level > threshold + 1e-9  # 3 * 0.1 is not above 0.3


class Outcome(NamedTuple):
    """A trial's class, NONE if it timed out, and the index of the window that settled it."""

    decision: int
    window: int


def accumulate(counts: np.ndarray, step: float, threshold: float) -> Outcome:
    """counts: one trial's `bars`. The first class whose evidence passes the threshold wins."""
    crossings = np.argwhere(passes(evidence(counts, step), threshold))
    return Outcome(int(crossings[0, 1]), int(crossings[0, 0])) if len(crossings) else Outcome(NONE, len(counts) - 1)


def tallest_bar(counts: np.ndarray) -> Outcome:
    return Outcome(int(decide(counts[-1])), len(counts) - 1)


def tune(
    trials: Sequence[np.ndarray], labels: np.ndarray, steps: Sequence[float], thresholds: Sequence[float]
) -> tuple[float, float]:
    """The step and threshold with the most correct minus wrong trials; of equals, the fastest."""

    def merit(setting: tuple[float, float]) -> tuple[int, float]:
        decisions, windows = np.array([accumulate(counts, *setting) for counts in trials]).T
        return int((decisions == labels).sum() - ((decisions != labels) & (decisions != NONE)).sum()), -windows.mean()

    return max(itertools.product(steps, thresholds), key=merit)


class Accumulator:
    """The same rule, fed one output at a time, with a timeout and a refractory period counted in outputs."""

    def __init__(self, n_classes: int, step: float, threshold: float, timeout: int, refractory: int) -> None:
        self.step, self.threshold, self.timeout, self.refractory = step, threshold, timeout, refractory
        self.counts = np.zeros(n_classes, dtype=int)
        self.age = 0

    def clear(self) -> None:
        """Forget the evidence. A refractory period goes on."""
        self.counts[:] = 0
        self.age = min(self.age, 0)

    @property
    def level(self) -> np.ndarray:
        """(classes,): the evidence so far."""
        return evidence(self.counts, self.step)

    def push(self, decision: int) -> int:
        """The class that this decision carries past the threshold, or NONE."""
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
    """Rest where its probability exceeds the threshold, and otherwise the most probable of the other classes."""
    others = np.where(np.arange(probabilities.shape[-1]) == rest, -1.0, probabilities)
    return np.where(probabilities[..., rest] > threshold, rest, others.argmax(-1))


def tune_rest_threshold(probabilities: np.ndarray, labels: np.ndarray, rest: int) -> float:
    """The most accurate threshold; of equals, the nearest to 0.5."""
    grid = sorted(np.arange(101) / 100, key=lambda threshold: abs(threshold - 0.5))
    return float(max(grid, key=lambda threshold: (with_rest_threshold(probabilities, rest, threshold) == labels).sum()))


@dataclass(frozen=True)
class Policy:
    """How votes become commands, as the flags of `mibci run` say. Times are in seconds."""

    hop: float = 0.0625
    step: float = 0.05
    threshold: float = 0.6
    timeout: float = 5.0
    refractory: float = 1.0
    rest: str | None = None
    rest_threshold: float | None = None


class Votes:
    """Probabilities, a hop at a time -> commands, without cues. The class of rest gives none.

    ready: the seconds of signal before the first vote: a window, and the second that the guard needs.
    """

    def __init__(self, classes: Sequence[str], policy: Policy, window: float) -> None:
        for name in ("step", "threshold", "timeout", "refractory"):
            check_number(f"--{name}", getattr(policy, name), 0)
        rest = policy.rest or REST
        if policy.rest is not None or policy.rest_threshold is not None:
            check_choice("--rest", rest, classes)
        self.rest = list(classes).index(rest) if rest in classes else NONE
        self.ready = max(window, 1.0)
        self._rest_threshold = policy.rest_threshold
        timeout, refractory = round(policy.timeout / policy.hop), round(policy.refractory / policy.hop)
        self._accumulator = Accumulator(len(classes), policy.step, policy.threshold, timeout, refractory)

    def push(self, probabilities: np.ndarray, usable: bool) -> int:
        """The class that is commanded, or NONE. A hop that is not `usable` forgets the evidence."""
        if not usable:
            self._accumulator.clear()
            return NONE
        decision = decide(probabilities)
        if self._rest_threshold is not None and np.ptp(probabilities):
            decision = with_rest_threshold(probabilities, self.rest, self._rest_threshold)
        command = self._accumulator.push(int(decision))
        return NONE if command == self.rest else command
