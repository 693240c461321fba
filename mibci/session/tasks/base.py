"""The base class of a task: a state machine that moves one hop at a time, and knows no clock, signal or decoder.

A task writes each trial as a script: a generator in which each `yield` waits for the next hop. After a `yield`, the
script can read the decoder's latest output from the task's attributes. It acts through the task's methods, which show a
view, set a marker, send a command or finish the trial. The director (session/director.py) steps the scripts.

Two rules hold for every task. A script is dropped wherever it stands when the block is held, so what must outlast that
lives in attributes. And whatever the decoder moves goes under the view's key `feedback`, and never depends on the
target unless the block is sham.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Literal, TypedDict, TypeVar, Unpack, cast

import numpy as np
import pandas as pd

from mibci.core.errors import MibciError
from mibci.core.settings.session import TaskKeys
from mibci.data.sources.session_trials import TARGET_PREFIX, Outcome, Trial
from mibci.decoding.rules import NONE, Rule, Threshold
from mibci.sources.view import View

Keys = TypeVar("Keys", bound=TaskKeys)
Script = Iterator[None]  # each `yield` waits for the next hop
Duration = float | tuple[float, float]  # seconds, or the limits between which they are drawn at random
Phase = Literal["practice", "calibration", "online"]
Feedback = Literal["none", "sham", "real"]

END = "end"  # the marker that ends the call for a class
TONE = "tone"  # the marker at which the page sounds a tone
RESTING = "resting"  # the marker from which every command is a false one, until the next call or hold
FALSE_COMMAND = "false_command"
NOT_SENT = "not_sent"  # the marker after a command that did not reach the output
IMAGERY_MARGIN_SECONDS = 0.5  # by which a trial's imagery must be longer than the decoder's window


@dataclass(frozen=True)
class Block:
    """One step of a session's plan.

    part: a key of the task's `parts`, if another class than the task's own plays the block.
    owed: for a further run of a block that was cut short, the targets that it still owes, in order.
    n_earlier: the trials of its earlier runs.
    """

    phase: Phase
    feedback: Feedback
    trials: int
    part: str = ""
    owed: tuple[str, ...] = ()
    n_earlier: int = 0


REST_BLOCK = Block("practice", "none", 0, "rest")


class Scenery(TypedDict):
    """What a task's drawing needs and that never changes. A task with such values declares them in a subclass."""


class ViewDetails(TypedDict, total=False):
    """What `Task.show` can put into a view beside its scene. See `View` for the first three."""

    text: str
    cue: str
    outcome: Outcome
    stray: bool  # a command has just come that nobody asked for
    feedback: float  # the position or the length of what the decoder moves


class Task(Generic[Keys]):
    """A feedback task. The class describes the experiment, and each instance plays one block.

    seed: of all random draws, so that a block can be replayed.
    threshold: the operator's current value of `task.threshold`.
    """

    key_type: ClassVar[type[TaskKeys]]  # the dataclass of its `task.` keys
    classes: ClassVar[tuple[str, ...]] = ("left", "right")
    parts: ClassVar[dict[str, type["Task[Any]"]]] = {}  # the classes that play its other kinds of block
    guessable = True  # a trial is a choice among the classes, so that its chance level is known
    can_pace_itself = False  # under control=self_paced it follows `commanded`, and its threshold is the budget
    ends_at_command = False  # under control=self_paced, a call for a class lasts only until the first command
    rule_meaning = "Each hop decides for the most probable class, if its probability is above the threshold."
    threshold_meaning = "A decision counts when its probability is above this."  # for the operator

    def __init__(self, keys: Keys, block: Block, seed: Sequence[int], threshold: float) -> None:
        self.keys = keys
        self.block = block
        self.threshold = threshold
        self.rng = np.random.default_rng(seed)
        self.view: View = {"scene": "blank"}
        self.target: str | None = None  # of the trial under way
        self._cue_hop = 0
        self._called_for: str | None = None

        # What the director sets before each hop.
        self.hops = 0  # played so far, without those in which the block was held
        self.decision = NONE  # the class index that the `rule` gave
        self.commanded = NONE  # the class index of a command from a self-paced decoder's own rule
        self.evidence = 0.0  # of that rule, which is 1 at its threshold
        self.spoilt = False  # whether the trial under way has had an invalid hop, and so will count as aborted
        self.send: Callable[[str], bool] = lambda name: True  # passes a command on, and tells whether it went out

        # What the director takes away after each hop.
        self.markers: list[str] = []
        self.commands: list[str] = []
        self.finished: list[Trial] = []
        self.label: str | None = None  # the class whose call has just ended

    # What a task defines.

    @classmethod
    def plan(cls, keys: Keys) -> list[Block]:
        """Return the session's blocks, in order."""
        raise NotImplementedError

    @classmethod
    def specialised(cls, keys: Keys) -> "type[Task[Any]]":
        """Return the class to use with these keys. A task whose `classes` depend on its keys returns a subclass."""
        return cls

    def trial(self, target: str) -> Script:
        """Play one trial. The script calls `begin` at the cue, and then `finish` or `conclude` once."""
        raise NotImplementedError

    def opening(self) -> Script:
        """Play what comes before the block's first trial, which by default is nothing."""
        return iter(())

    def stand_by(self) -> None:
        """Show the screen for the moments before the first trial, after a hold and after the last trial."""
        self.show("blank")

    def targets(self) -> list[str]:
        """Return the target of each of the block's trials, in order."""
        return self.shuffled(self.classes)

    @classmethod
    def most_repeats(cls, keys: Keys, n_trials: int) -> int:
        """Return the most aborted trials that are given again at the end of a block of `n_trials`."""
        return math.ceil(keys.repeat_share * n_trials)

    def rule(self) -> Rule:
        """Return the rule that makes `decision` of each hop's reading."""
        return Threshold(self.threshold)

    @classmethod
    def intent(cls, keys: Keys, view: View) -> str | None:
        """Return the class that a person who follows the instructions imagines on seeing a view, or None for rest.

        A simulated participant imagines this.
        """
        return view.get("cue") if view["scene"] == "imagine" else None

    @classmethod
    def command_names(cls, keys: Keys) -> list[str]:
        """Return every command that the task can send."""
        return list(cls.classes)

    @classmethod
    def scenery(cls, keys: Keys) -> Scenery:
        """Return what the task's drawing needs and that never changes."""
        return {}

    @classmethod
    def measures(cls, keys: Keys, trials: pd.DataFrame, markers: pd.DataFrame) -> dict[str, str]:
        """Return the paper's own measures for the report, as text by their labels.

        trials: the rows of trials.csv with real feedback, without the aborted ones, and with the column `part`.
        markers: the rows of events.tsv with real feedback, and with the columns `run`, `phase` and `part`.
        """
        return {}

    @classmethod
    def caveats(cls, keys: Keys) -> list[str]:
        """Return the sentences that must stand beside the hit rate."""
        return []

    # What its scripts use.

    @property
    def seconds(self) -> float:
        """Return how long the block has been played, without its holds."""
        return self.hops * self.keys.hop

    def n_hops(self, seconds: float) -> int:
        """Return the whole number of hops that is nearest to a time."""
        return round(seconds / self.keys.hop)

    def _draw_hops(self, seconds: Duration) -> int:
        """Return a duration in hops, after drawing it at random if it is a pair of limits."""
        return self.n_hops(self.rng.uniform(*seconds) if isinstance(seconds, tuple) else seconds)

    def shuffled(self, names: Sequence[str]) -> list[str]:
        """Return one of the names for each of the block's trials: all about equally often, in a random order."""
        balanced = np.resize(self.rng.permutation(names), self.block.trials)
        return [str(name) for name in self.rng.permutation(balanced)]

    def wait(self, seconds: Duration) -> Script:
        """Let a time pass."""
        for _ in range(self._draw_hops(seconds)):
            yield

    def lead_in(self, seconds: Duration) -> Script:
        """Let the time before a cue pass, and sound the tone in it if `task.tone` asks for one."""
        total = self._draw_hops(seconds)
        tone_hops = None if self.keys.tone is None else max(1, min(total, self.n_hops(self.keys.tone)))
        for hops_left in range(total, 0, -1):
            if hops_left == tone_hops:
                self.mark(TONE)
            yield

    def rest_until(self, seconds: float) -> Script:
        """Ask the person to relax until the block has been played for so long."""
        self.show("text", text="relax")
        while self.seconds < seconds:
            yield

    def show(self, scene: str, **details: Unpack[ViewDetails]) -> None:
        """Put a scene on the screen. A task with a `View` subclass of its own assigns `view` directly."""
        self.view = cast(View, {"scene": scene, **details})

    def mark(self, text: str) -> None:
        """Set a marker in the recording."""
        self.markers.append(text)

    def mark_step(self, decision: int) -> None:
        """Mark a step on the screen towards the class with this index, or with NONE a step that went nowhere."""
        self.mark("step_none" if decision == NONE else f"step_{self.classes[decision]}")

    def command(self, name: str) -> bool:
        """Send a command to the output, mark it, and return whether it went out. Only real feedback sends any."""
        if self.block.feedback != "real":
            return False
        self.commands.append(name)
        self.mark(f"command_{name}")
        sent = self.send(name)
        if not sent:
            self.mark(NOT_SENT)
        return sent

    def call_for(self, name: str) -> None:
        """Mark that the signal from here until `end_call` is an example of this class, for training."""
        self.mark(name)
        self._called_for = name

    def end_call(self) -> None:
        """End the call for a class, if there is one. A decoder that learns then gets that class as a label."""
        if self._called_for is not None:
            self.mark(END)
            self.label = self._called_for
            self._called_for = None

    def begin(self, target: str) -> None:
        """Start a trial at its cue. A target that is a class is called for, and any other is only marked."""
        self.end_call()
        self.target = target
        self._cue_hop = self.hops
        if target in self.classes:
            self.call_for(target)
        else:
            self.mark(f"{TARGET_PREFIX}{target}")

    def finish(self, outcome: Outcome) -> None:
        """End the trial under way with this outcome."""
        assert self.target is not None
        self.end_call()
        if outcome:
            self.mark(outcome)
        seconds = (self.hops - self._cue_hop) * self.keys.hop
        self.finished.append(Trial(self.target, outcome, seconds))
        self.target = None

    def outcome_of(self, reached: str | None) -> Outcome:
        """Return the outcome of the trial under way if it has `reached` this target, or with None no target."""
        if reached is None:
            return "timeout"
        return "hit" if reached == self.target else "miss"

    def conclude(self, winner: int) -> Outcome:
        """Send the class with the index `winner` as a command, finish the trial, and return its outcome.

        With NONE, nothing is sent and the trial has timed out.
        """
        name = None if winner == NONE else self.classes[winner]
        outcome = self.outcome_of(name)
        if name is not None and not self.spoilt:
            self.command(name)
        self.finish(outcome)
        return outcome


def usual_plan(keys: TaskKeys, calibration_feedback: Feedback) -> list[Block]:
    """Return the calibration blocks and then the online blocks, each with `task.trials` trials."""
    if keys.trials is None:
        raise MibciError(f"task.trials must be a number for task={keys.name}.")
    calibration = Block("calibration", calibration_feedback, keys.trials)
    online = Block("online", "real", keys.trials)
    return [calibration] * keys.calibration_blocks + [online] * keys.online_blocks


def check_range(name: str, limits: tuple[float, float]) -> None:
    """Refuse the key `task.<name>` if its shortest time is longer than its longest."""
    if limits[0] > limits[1]:
        raise MibciError(f"task.{name} is [shortest,longest] in seconds, not {list(limits)}.")
