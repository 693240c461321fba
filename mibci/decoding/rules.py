"""The rules that turn a decoder's readings into steps or commands.

Every rule is a state machine with one call, `push`: it takes the reading of one hop, and returns a class index or NONE.
The offline score, `mibci predict`, `mibci run` and the tasks all use these objects. `scoring.py` judges their commands.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from mibci.core.errors import MibciError, check_choice, check_number
from mibci.decoding.records import DecoderMetadata, resting_classes

NONE = -1  # in place of a class index: no decision, or no command
_ROUNDING = 1e-9  # so that 3 * 0.1 is not above 0.3


class Reading(NamedTuple):
    """A decoder's output at one moment. Only a self-paced decoder gives a command and evidence."""

    probabilities: np.ndarray  # (classes,)
    command: int = NONE  # the class index of the last command since the hop before
    evidence: float = 0.0  # about 0 at rest, and 1 at the threshold for a command
    withheld: str | None = None  # why this reading must not be acted on, or None if it may be


class Rule(Protocol):
    """The interface of all rules."""

    def push(self, reading: Reading) -> int:
        """Take the next hop's reading, and return the class that it gives, or NONE. A withheld reading gives NONE."""
        ...


def decide(probabilities: np.ndarray) -> np.ndarray:
    """Return the index (...) of the most probable class of (..., classes), or NONE where the best two tie."""
    ordered = np.sort(probabilities, -1)
    return np.where(ordered[..., -1] > ordered[..., -2], probabilities.argmax(-1), NONE)


def with_rest_threshold(probabilities: np.ndarray, rest: int, threshold: float) -> np.ndarray:
    """Decide for rest where its probability exceeds the threshold, and elsewhere for the most probable other class.

    probabilities: (..., classes).
    rest: the class index of rest.
    """
    without_rest = np.where(np.arange(probabilities.shape[-1]) == rest, -1.0, probabilities)
    return np.where(probabilities[..., rest] > threshold, rest, without_rest.argmax(-1))


@dataclass(frozen=True)
class Threshold:
    """The rule without a memory: each reading gives its most probable class, if that is above the threshold.

    rest_class: if given, the threshold applies to this class alone, as in `with_rest_threshold`.
    """

    threshold: float = 0.0
    rest_class: int | None = None

    def push(self, reading: Reading) -> int:
        """Return the class that the reading stands for, or NONE. Equal probabilities stand for none."""
        probabilities = reading.probabilities
        if reading.withheld or not np.ptp(probabilities):
            return NONE
        if self.rest_class is not None:
            return int(with_rest_threshold(probabilities, self.rest_class, self.threshold))
        return int(decide(probabilities)) if probabilities.max() > self.threshold else NONE


class Votes:
    """The rule by which each hop votes for a class, and the first class whose evidence passes a threshold wins.

    A class's evidence is its lead in votes over its strongest rival, times `step`. With two classes that is the
    accumulated evidence of Jana et al. Without a threshold nobody wins, and `counts` are the bars of Wang et al.

    timeout: the votes are forgotten after this many hops without a winner.
    refractory: this many hops are ignored after a class has won.
    rest: the classes that give no command when they win.
    voter: turns a reading into a vote.
    """

    def __init__(
        self,
        n_classes: int,
        step: float = 1.0,
        threshold: float = math.inf,
        timeout: float = math.inf,
        refractory: int = 0,
        rest: Collection[int] = (),
        voter: Rule | None = None,
    ) -> None:
        self.step = step
        self.threshold = threshold
        self.timeout = timeout
        self.refractory = refractory
        self.rest = rest
        self.counts = [0] * n_classes
        self._voter = voter or Threshold()
        self._age = 0  # the hops since the votes were cleared; negative during a refractory period

    def push(self, reading: Reading) -> int:
        """Count the reading's vote, and return the class that wins now, unless it is rest. Withholding clears all."""
        if reading.withheld:
            self._clear()
            return NONE
        winner = self.count(self._voter.push(reading))
        return NONE if winner in self.rest else winner

    def count(self, vote: int) -> int:
        """Do what `push` does, for a vote that is decided already: a class index, or NONE."""
        self._age += 1
        if self._age <= 0:
            return NONE
        if vote != NONE:
            self.counts[vote] += 1
        leader = self.leader
        if leader != NONE and self.evidence(leader) > self.threshold + _ROUNDING:
            self._clear()
            self._age = -self.refractory
            return leader
        if self._age >= self.timeout:
            self._clear()
        return NONE

    @property
    def leader(self) -> int:
        """The class with the most votes, or NONE for a tie."""
        most = max(self.counts)
        return self.counts.index(most) if self.counts.count(most) == 1 else NONE

    def evidence(self, label: int) -> float:
        """Return the evidence for one class, which is negative if another leads."""
        rivals = self.counts[:label] + self.counts[label + 1 :]
        return self.step * (self.counts[label] - max(rivals))

    def _clear(self) -> None:
        """Forget the votes. A refractory period goes on."""
        self.counts = [0] * len(self.counts)
        self._age = min(self._age, 0)


@dataclass(frozen=True)
class OwnCommands:
    """The rule of `control=self_paced`. Its state machine travels inside the decoder; see `self_paced.py`."""

    rest: Collection[int] = ()

    def push(self, reading: Reading) -> int:
        """Return the decoder's own command. Early releases trained a class called `Rest` as one, which is dropped."""
        return NONE if reading.withheld or reading.command in self.rest else reading.command


@dataclass(frozen=True)
class Policy:
    """The settings by which votes become commands: the flags of `mibci run` with the same names."""

    hop: float = 0.0625  # seconds between two votes
    step: float = 0.05  # the evidence that one vote adds
    threshold: float = 0.6  # the evidence that makes a command
    timeout: float = 5.0  # seconds until the evidence is forgotten
    refractory: float = 1.0  # seconds without votes after a command
    rest: str | None = None  # the class that gives no command; by default those that stand for rest
    rest_threshold: float | None = None  # vote for rest where its probability exceeds this

    def votes(self, classes: Sequence[str], rest: Sequence[int]) -> Votes:
        """Build the rule that these settings describe. rest: the classes that stand for rest, unless `rest` is set."""
        for name in ("step", "threshold", "timeout", "refractory"):
            check_number(f"--{name}", getattr(self, name), 0)
        if self.rest is not None or (self.rest_threshold is not None and not rest):
            check_choice("--rest", self.rest or "rest", classes)
            rest = [classes.index(self.rest or "rest")]
        voter = None if self.rest_threshold is None else Threshold(self.rest_threshold, rest[0])
        timeout = round(self.timeout / self.hop)
        refractory = round(self.refractory / self.hop)
        return Votes(len(classes), self.step, self.threshold, timeout, refractory, rest, voter)


def rule_for(metadata: DecoderMetadata, policy: Policy) -> Rule:
    """Return the rule for an exported decoder: its own if it is self-paced, and otherwise the policy's votes."""
    rest = resting_classes(metadata)
    if "control" not in metadata:
        return policy.votes(metadata["classes"], rest)
    if policy != Policy(policy.hop):
        raise MibciError(
            "This decoder brings its own rule, so --step, --threshold, --timeout, --refractory and --rest do not "
            "apply. control.false_per_minute=N changes how readily it commands."
        )
    return OwnCommands(rest)
