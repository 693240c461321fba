"""The keys that say how a model is scored."""

from dataclasses import dataclass
from typing import Literal

from mibci.core.errors import MibciError
from mibci.core.settings.declare import key

Condition = Literal["calibCV", "onlineCV", "online", "refit", "restThreshold", "pooledCV", "crossSubject"]


@dataclass(frozen=True)
class Continuous:
    """The `evaluation.continuous.` keys: the rule that turns decisions into commands when there are no cues."""

    enabled: bool = key(False, "Also decode without cues, as mibci run does, and count false activations.")
    hop: float = key(0.0625, "Seconds between decisions.", 1e-4)
    step: float = key(0.05, "The evidence that each decision adds to its class.", 0)
    threshold: float = key(0.6, "The lead in evidence that a class needs for a command.", 0)
    timeout: float = key(5, "Seconds without a command after which the evidence is cleared.", 0)
    refractory: float = key(1, "Seconds after a command in which no other is given.", 0)
    grace: float = key(1, "Seconds after a trial's last window in which a command still counts for it.", 0)


@dataclass(frozen=True)
class Evaluation:
    """The `evaluation.` keys: what is scored, and with which folds and rules."""

    conditions: tuple[Condition, ...] = key(
        ("calibCV", "onlineCV", "online"),
        "What to fit on and what to score. The manual's page on evaluation explains each condition.",
    )
    folds: int = key(5, "Folds of a cross-validation.", 2, 1000)
    group: Literal["trial", "run"] = key(
        "trial", "What stays together in one fold: each trial, or each run (leave one run out)."
    )
    repeats: int = key(1, "How often a cross-validation is repeated.", 1, 1000)
    balance: bool = key(False, "In each repeat, use a random subsample with equally many windows of each class.")
    accumulate: Literal["evidence", "bars"] | None = key(
        None,
        "How a trial's windows (data.steps) make one decision: the first class whose evidence passes a threshold, "
        "or the class with the most windows (bars).",
    )
    evidence_steps: tuple[float, ...] = key(
        (0.01, 0.02, 0.05, 0.1), "For accumulate=evidence: the candidates for the evidence that a window adds.", 0
    )
    evidence_thresholds: tuple[float, ...] = key(
        (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9), "For accumulate=evidence: the candidates for the threshold.", 0
    )
    rest_share: float = key(0.1, "The share of a session's trials on which restThreshold is tuned.", 0, 0.9)
    time_step: float | None = key(
        0.5, "Seconds between the rows of time_course.csv. Each row decodes all online trials; null saves that.", 0.01
    )
    continuous: Continuous = Continuous()

    def __post_init__(self) -> None:
        if not self.conditions:
            raise MibciError("evaluation.conditions is empty. Name at least one, as in [calibCV,online].")
        if self.accumulate and self.balance:
            raise MibciError(
                "evaluation.balance drops windows from within trials, so evaluation.accumulate cannot use it."
            )
