"""`task=bars`, after Wang et al. 2007: three bars race, for the left hand, the right hand and the feet.

Each decision adds a step to its class's bar, and the tallest bar wins. In the calibration, the feedback comes from a
decoder that learns as the trials come in. In the last block, the winners of short races steer a robot to a ball.
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import NotRequired, TypedDict, cast

import numpy as np
import pandas as pd

from mibci.core.errors import MibciError
from mibci.core.settings.session import TaskKeys, required
from mibci.data.sources.session_trials import Outcome
from mibci.decoding.rules import NONE, Votes
from mibci.session.measures import class_called_for, share
from mibci.session.tasks.base import (
    IMAGERY_MARGIN_SECONDS,
    REST_BLOCK,
    Block,
    Scenery,
    Script,
    Task,
    usual_plan,
)
from mibci.sources.view import View

Cell = tuple[int, int]  # to the right of and ahead of the robot's start
_BALLS = {"ball_left": (-2, 1), "ball_ahead": (0, 3), "ball_right": (2, 1)}  # each target's cell
_FIELD = ((-3, 3), (-1, 3))  # the first and last column, and the first and last row
_HEADINGS = ((0, 1), (-1, 0), (0, -1), (1, 0))  # a step forward, after 0, 1, 2 and 3 turns to the left


class BarsFeedback(TypedDict):
    """What the decoder moves: the bars, and in the robot's block the robot."""

    bars: list[float]  # each class's height, from 0 to 1
    place: NotRequired[Cell]
    turns: NotRequired[int]  # quarter turns to the left since the trial began


class BarsView(View):
    """The screen with the three bars, and in the scene `robot` with the robot and its ball."""

    feedback: BarsFeedback
    ball: NotRequired[Cell]


class BarsScenery(Scenery):
    """The extent of the robot's field, as in _FIELD."""

    field: tuple[tuple[int, int], tuple[int, int]]


@dataclass(frozen=True, kw_only=True)
class BarsKeys(TaskKeys):
    """The `task.` keys of `task=bars`. Times are in seconds."""

    baseline: float = required("Rest before the first block, from which the first decoder takes its scale.", 10)
    relax: float = required("The blank screen before the arrow.")
    arrow: float = required("From the arrow to the bars.")
    race: float = required("The bars' growth.", 0.5)
    result: float = required("The result on the screen.")
    robot_trials: int = required("Balls to reach in the last block; 0 leaves it out.", 0, 1000)
    robot_race: float = required("The bars' growth for each of the robot's commands.", 0.25)
    robot_commands: int = required("Commands after which a ball times out.", 4, 1000)

    def __post_init__(self) -> None:
        if self.arrow + self.race < self.window + IMAGERY_MARGIN_SECONDS:
            raise MibciError("task.arrow and task.race together must be half a second longer than task.window.")


class _Racing(Task[BarsKeys]):
    """What the cued blocks and the robot's block share: the classes and the race."""

    classes = ("left", "right", "feet")

    def race(self, seconds: float, view: BarsView) -> Generator[None, None, int]:
        """Let each hop's decision add a step to its class's bar in `view`. Return the tallest bar's index, or NONE."""
        votes = Votes(len(self.classes))
        n_steps = self.n_hops(seconds)
        for _ in range(n_steps):
            yield
            votes.count(self.decision)
            self.mark_step(self.decision)
            heights = [count / n_steps for count in votes.counts]
            view = {**view, "feedback": {**view["feedback"], "bars": heights}}
            self.view = view
        return votes.leader


class Robot(_Racing):
    """Plays the robot's block. Left and right turn the robot, and the feet move it a cell forward."""

    def targets(self) -> list[str]:
        """Return each trial's ball."""
        return self.shuffled(list(_BALLS))

    def trial(self, target: str) -> Script:
        """Run one race for each command, until the robot reaches the ball or the commands are used up."""
        keys = self.keys
        ball = _BALLS[target]
        place = (0, 0)
        turns = 0
        self.show("blank")
        yield from self.lead_in(keys.relax)
        self.begin(target)
        for _ in range(keys.robot_commands):
            view = _robot_view(ball, place, turns)
            self.view = view
            self.call_for(_command_towards_ball(view))
            yield from self.wait(keys.arrow)
            winner = yield from self.race(keys.robot_race, view)
            self.end_call()
            if winner != NONE:
                name = self.classes[winner]
                self.command(name)
                if name == "feet":
                    place = _step_forward(place, turns)
                else:
                    turns += 1 if name == "left" else -1
            if place == ball:
                break
        outcome: Outcome = "hit" if place == ball else "timeout"
        self.finish(outcome)
        self.view = _robot_view(ball, place, turns)
        self.view["outcome"] = outcome
        yield from self.wait(keys.result)


def _robot_view(ball: Cell, place: Cell, turns: int) -> BarsView:
    """Return the view of the robot and its ball, with empty bars."""
    return BarsView(scene="robot", ball=ball, feedback=BarsFeedback(place=place, turns=turns, bars=[0, 0, 0]))


def _step_forward(place: Cell, turns: int) -> Cell:
    """Return the cell ahead of the robot, or its own at the field's edge."""
    lowest, highest = np.transpose(_FIELD)
    x, y = np.clip(np.add(place, _HEADINGS[turns % 4]), lowest, highest).tolist()
    return x, y


def _command_towards_ball(view: BarsView) -> str:
    """Return the class that brings the robot nearer: forward while the ball is ahead, and otherwise a turn to it."""
    ahead_x, ahead_y = _HEADINGS[view["feedback"]["turns"] % 4]
    x, y = np.subtract(view["ball"], view["feedback"]["place"])
    cells_ahead = ahead_x * x + ahead_y * y
    cells_to_the_left = ahead_x * y - ahead_y * x
    if cells_ahead > 0:
        return "feet"
    return "left" if cells_to_the_left > 0 else "right"


class Bars(_Racing):
    """The task, which itself plays the cued blocks."""

    key_type = BarsKeys
    rule_meaning = "Each hop votes for a class, if its probability is above the threshold. The most votes win."
    parts = {"robot": Robot}  # noqa: RUF012

    @classmethod
    def plan(cls, keys: BarsKeys) -> list[Block]:
        """Return a rest for the starter, the calibration and online blocks, and the robot's block."""
        # Without a starter the calibration has no feedback, which suits a cap without C3 and C4.
        blocks = usual_plan(keys, "none") if keys.starter is None else [REST_BLOCK, *usual_plan(keys, "real")]
        if keys.robot_trials and keys.online_blocks:
            blocks.append(Block("online", "real", keys.robot_trials, "robot"))
        return blocks

    @classmethod
    def scenery(cls, keys: BarsKeys) -> BarsScenery:
        """Return the extent of the robot's field."""
        return {"field": _FIELD}

    @classmethod
    def intent(cls, keys: BarsKeys, view: View) -> str | None:
        """Return the cued class, or the command that brings the robot nearer to its ball."""
        if view["scene"] == "robot" and "outcome" not in view:
            return _command_towards_ball(cast(BarsView, view))
        return super().intent(keys, view)

    def trial(self, target: str) -> Script:
        """Show an arrow, and then a race or, without feedback, empty bars for as long."""
        self.show("blank")
        yield from self.lead_in(self.keys.relax)
        self.begin(target)
        view = BarsView(scene="imagine", cue=target, feedback=BarsFeedback(bars=[0, 0, 0]))
        self.view = view
        yield from self.wait(self.keys.arrow)
        if self.block.feedback == "real":
            winner = yield from self.race(self.keys.race, view)
            outcome = self.conclude(winner)
            self.view = self.view.copy()  # the same bars, now with the outcome
            self.view["scene"] = "result"
            self.view["outcome"] = outcome
        else:
            yield from self.wait(self.keys.race)
            self.finish("")
            self.show("blank")
        yield from self.wait(self.keys.result)

    @classmethod
    def measures(cls, keys: BarsKeys, trials: pd.DataFrame, markers: pd.DataFrame) -> dict[str, str]:
        """Return the online accuracy of the paper's Table II, the bars of its Figure 5, and the robot's hits."""
        measures = {}
        hits = trials.outcome == "hit"
        stages = {
            "feedback training": trials.phase == "calibration",
            "control": (trials.phase == "online") & (trials.part == ""),
        }
        for stage, rows in stages.items():
            if rows.any():
                measures[f"Accuracy, {stage}"] = share(hits[rows].sum(), rows.sum())
        texts = markers.trial_type[markers.part == ""]
        called = class_called_for(texts, cls.classes)
        is_step = texts.str.startswith("step_")
        for target in cls.classes:
            steps = texts[is_step & (called == target)]
            heights = " / ".join(share((steps == f"step_{name}").sum(), len(steps)) for name in cls.classes)
            measures[f"Bars when {target} was cued: left / right / feet"] = heights
        robot = trials.part == "robot"
        if robot.any():
            measures["Balls that the robot reached"] = f"{hits[robot].sum()} of {robot.sum()}"
        return measures


TASK = Bars
