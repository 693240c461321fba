"""The contract of a task: a state machine that moves one hop at a time, and knows no clock, signal or decoder."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, Literal, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from mibci.core.errors import MibciError
from mibci.core.settings.session import TaskKeys
from mibci.decoding.rules import NONE, decide_above

Keys = TypeVar("Keys", bound=TaskKeys)
Script = Iterator[None]  # each `yield` waits for the next hop
View = dict[str, Any]
Outcome = Literal["hit", "miss", "timeout", "aborted", ""]
END, TONE = "end", "tone"
_REST_SECONDS = 20


@dataclass(frozen=True)
class Block:
    """One recording of the plan. part: a key of the task's `parts`, if another class than the task's own plays it."""

    phase: Literal["practice", "calibration", "online"]
    feedback: Literal["none", "sham", "real"]
    trials: int
    part: str = ""


REST = Block("practice", "none", 0, "rest")


class Trial(NamedTuple):
    target: str
    outcome: Outcome
    seconds: float


class Task(Generic[Keys]):
    """An instance plays one block. Its scripts read `decision` after each `yield`, and act through the methods below.

    A script is closed wherever it stands when the block is held, so what must last lives in attributes. Whatever the
    decoder moves goes under the view's key `feedback`, and never depends on the target unless the block is sham.
    """

    key_type: ClassVar[type[TaskKeys]]
    classes: ClassVar[tuple[str, ...]] = ("left", "right")
    parts: ClassVar[dict[str, type["Task[Any]"]]] = {}
    guessable = True  # a trial is a choice among the classes, so that its chance level is known
    can_pace_itself = False  # under control=self_paced it follows `commanded`, and its threshold is the budget
    threshold_meaning = "A decision counts when its probability is above this."

    def __init__(self, keys: Keys, block: Block, seed: Sequence[int], threshold: float) -> None:
        self.keys, self.block, self.threshold = keys, block, threshold
        self.rng = np.random.default_rng(seed)
        self.decision, self.hops = NONE, 0  # hops: those played, without the waits
        self.commanded, self.evidence = NONE, 0.0  # from a decoder's own rule, as in `Reading`
        self.view: View = {"scene": "blank"}
        # What the director takes away after each hop.
        self.markers: list[str] = []
        self.commands: list[str] = []
        self.finished: list[Trial] = []
        self.label: str | None = None
        self.target: str | None = None  # of the trial under way
        self._began = 0
        self._called_for: str | None = None

    # What a task defines.

    @classmethod
    def plan(cls, keys: Keys) -> list[Block]:
        raise NotImplementedError

    @classmethod
    def fitted_to(cls, keys: Keys) -> "type[Task[Any]]":
        """For a task whose classes depend on its keys."""
        return cls

    def trial(self, target: str) -> Script:
        """Calls `begin` at the cue, and `finish` once."""
        raise NotImplementedError

    def opening(self) -> Script:
        return iter(())

    def stand_by(self) -> None:
        """For the moments before the first trial, after a wait and after the last trial."""
        self.show("blank")

    def targets(self) -> list[str]:
        return self.shuffled(self.classes)

    @classmethod
    def most_repeats(cls, keys: Keys, n_trials: int) -> int:
        """How many of a block's aborted trials are given again at its end."""
        return math.ceil(keys.repeat_share * n_trials)

    def decide(self, probabilities: np.ndarray) -> int:
        return decide_above(probabilities, self.threshold)

    @classmethod
    def intent(cls, keys: Keys, view: View) -> str | None:
        """What a person who follows the instructions imagines on seeing this. The virtual participant does."""
        return view.get("cue") if view["scene"] == "imagine" else None

    @classmethod
    def scenery(cls, keys: Keys) -> dict[str, Any]:
        """What the drawing needs and that never changes."""
        return {}

    @classmethod
    def measures(cls, keys: Keys, trials: pd.DataFrame, markers: pd.DataFrame) -> dict[str, str]:
        """The paper's own measures for the report, from the rows of trials.csv and events.tsv with real feedback.

        Both also have the columns `run`, `phase` and `part`. Aborted trials are left out.
        """
        return {}

    @classmethod
    def caveats(cls, keys: Keys, markers: pd.DataFrame) -> list[str]:
        """What must stand beside the hit rate. markers: as for `measures`."""
        return []

    # What its scripts use.

    @property
    def seconds(self) -> float:
        return self.hops * self.keys.hop

    def n_hops(self, seconds: float) -> int:
        return round(seconds / self.keys.hop)

    def shuffled(self, names: Sequence[str]) -> list[str]:
        """One for each trial: all equally often, in a random order."""
        return list(map(str, self.rng.permutation(np.resize(self.rng.permutation(names), self.block.trials))))

    def wait(self, seconds: float | tuple[float, float]) -> Script:
        """For so long, or for a random time between two limits."""
        for _ in range(self.n_hops(self.rng.uniform(*seconds) if isinstance(seconds, tuple) else seconds)):
            yield

    def lead_in(self, seconds: float | tuple[float, float]) -> Script:
        """The `wait` before a cue, with the tone, if there is one."""
        left = self.n_hops(self.rng.uniform(*seconds) if isinstance(seconds, tuple) else seconds)
        tone = None if self.keys.tone is None else max(1, min(left, self.n_hops(self.keys.tone)))
        for hops in range(left, 0, -1):
            if hops == tone:
                self.mark(TONE)
            yield

    def show(self, scene: str, **details: Any) -> None:
        self.view = {"scene": scene, **details}

    def mark(self, text: str) -> None:
        self.markers.append(text)

    def command(self, name: str) -> None:
        """For the outputs. Under sham feedback nothing is sent."""
        if self.block.feedback == "real":
            self.commands.append(name)
            self.mark(f"command_{name}")

    def call_for(self, name: str) -> None:
        """From here until `release`, the signal is an example of this class."""
        self.mark(name)
        self._called_for = name

    def release(self) -> None:
        if self._called_for is not None:
            self.mark(END)
            self.label, self._called_for = self._called_for, None

    def begin(self, target: str) -> None:
        self.target, self._began = target, self.hops
        self.call_for(target) if target in self.classes else self.mark(f"target_{target}")

    def finish(self, outcome: Outcome) -> None:
        assert self.target is not None
        self.release()
        if outcome:
            self.mark(outcome)
        self.finished.append(Trial(self.target, outcome, (self.hops - self._began) * self.keys.hop))
        self.target = None

    def conclude(self, winner: int) -> Outcome:
        """Finish a trial whose target is a class, and send the class that won it."""
        outcome: Outcome = "timeout" if winner == NONE else "hit" if self.classes[winner] == self.target else "miss"
        if winner != NONE:
            self.command(self.classes[winner])
        self.finish(outcome)
        return outcome

    def sham_decision(self, target: str, accuracy: float) -> int:
        """For two classes: the target's, with this probability."""
        return self.classes.index(target) ^ int(self.rng.random() >= accuracy)

    def rest_until(self, seconds: float) -> Script:
        """An opening: the person sits still until the block is so old."""
        self.show("text", text="relax")
        while self.seconds < seconds:
            yield


class Rest(Task[Any]):
    """A block without trials, of `task.baseline` seconds where the task has that key."""

    def opening(self) -> Script:
        self.mark("baseline")
        return self.rest_until(getattr(self.keys, "baseline", 0) or _REST_SECONDS)


@dataclass(frozen=True)
class Design:
    """A task with its keys."""

    task: type[Task[Any]]
    keys: TaskKeys

    @property
    def self_paced(self) -> bool:
        return self.task.can_pace_itself and self.keys.control == "self_paced"

    def start(self, block: Block, seed: Sequence[int], threshold: float) -> Task[Any]:
        return self.player(block.part)(self.keys, block, seed, threshold)

    def player(self, part: str) -> type[Task[Any]]:
        parts: dict[str, type[Task[Any]]] = {REST.part: Rest, **self.task.parts}
        return parts.get(part, self.task)

    def block_to_train_on(self, has_decoder: bool) -> Block:
        """The operator's `one more block`: a calibration block, or the rest that the task's first decoder needs."""
        plan = self.task.plan(replace(self.keys, calibration_blocks=1))
        block = next(block for block in plan if block.phase == "calibration")
        return REST if block.feedback == "real" and not has_decoder else block

    def intent(self, view: View) -> str | None:
        return self.task.intent(self.keys, view)


def usual_plan(keys: TaskKeys, calibration_feedback: Literal["none", "sham", "real"]) -> list[Block]:
    if keys.trials is None:
        raise MibciError(f"task.trials must be a number for task={keys.name}.")
    calibration, online = Block("calibration", calibration_feedback, keys.trials), Block("online", "real", keys.trials)
    return [calibration] * keys.calibration_blocks + [online] * keys.online_blocks


def check_range(name: str, limits: tuple[float, float]) -> None:
    if limits[0] > limits[1]:
        raise MibciError(f"task.{name} is [shortest,longest] in seconds, not {list(limits)}.")


def share(part: float, whole: float) -> str:
    return f"{100 * part / whole:.0f} %" if whole else "-"


def mean_seconds(values: Any) -> str:
    return f"{np.mean(values):.1f} s" if len(values) else "-"
