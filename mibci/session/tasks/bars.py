"""Wang et al.: three bars race, first from a decoder that learns as trials come in. At last they steer a robot."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mibci.core.errors import MibciError
from mibci.core.settings.session import TaskKeys, required
from mibci.decoding.rules import NONE, bars, tallest_bar
from mibci.session.tasks.base import REST, Block, Outcome, Script, Task, View, share, usual_plan

_BALLS = {"ball_left": (-2, 1), "ball_ahead": (0, 3), "ball_right": (2, 1)}  # cells from the robot's start
_FIELD = ((-3, 3), (-1, 3))
_HEADINGS = ((0, 1), (-1, 0), (0, -1), (1, 0))  # after so many turns to the left


@dataclass(frozen=True, kw_only=True)
class BarsKeys(TaskKeys):
    baseline: float = required("Rest before the first block, from which the first decoder takes its scale.", 10)
    relax: float = required("The blank screen before the arrow.")
    arrow: float = required("From the arrow to the bars.")
    race: float = required("The bars' growth.", 0.5)
    result: float = required("The result on the screen.")
    robot_trials: int = required("Balls to reach in the last block; 0 leaves it out.", 0, 1000)
    robot_race: float = required("The bars' growth for each of the robot's commands.", 0.25)
    robot_commands: int = required("Commands after which a ball times out.", 4, 1000)

    def __post_init__(self) -> None:
        if self.arrow + self.race < self.window + 0.5:
            raise MibciError("task.arrow and task.race together must be half a second longer than task.window.")


class _Racing(Task[BarsKeys]):
    classes = ("left", "right", "feet")

    def race(self, seconds: float) -> Generator[None, None, int]:
        """Each decision adds a step to its bar. Returns the tallest's class."""
        decisions, total = [], self.n_hops(seconds)
        for _ in range(total):
            yield
            decisions.append(self.decision)
            self.mark("step_none" if self.decision == NONE else f"step_{self.classes[self.decision]}")
            counts = bars(np.array(decisions), len(self.classes))
            self.view = {**self.view, "feedback": {**self.view["feedback"], "bars": (counts[-1] / total).tolist()}}
        return tallest_bar(counts).decision


class Robot(_Racing):
    """Left and right turn it, and the feet move it a cell forward."""

    def targets(self) -> list[str]:
        return self.shuffled(list(_BALLS))

    def trial(self, target: str) -> Script:
        keys, ball, place, turns = self.keys, _BALLS[target], (0, 0), 0
        self.show("blank")
        yield from self.lead_in(keys.relax)
        self.begin(target)
        for _ in range(keys.robot_commands):
            self.show("robot", ball=ball, feedback={"place": place, "turns": turns, "bars": [0, 0, 0]})
            self.call_for(_way_to(self.view))
            yield from self.wait(keys.arrow)
            winner = yield from self.race(keys.robot_race)
            self.release()
            if winner != NONE:
                self.command(name := self.classes[winner])
                turns += {"left": 1, "right": -1}.get(name, 0)
                x, y = np.clip(np.add(place, _HEADINGS[turns % 4]), *np.transpose(_FIELD)).tolist()
                place = (x, y) if name == "feet" else place
            if place == ball:
                break
        outcome: Outcome = "hit" if place == ball else "timeout"
        self.finish(outcome)
        self.show("robot", ball=ball, feedback={"place": place, "turns": turns, "bars": [0, 0, 0]}, outcome=outcome)
        yield from self.wait(keys.result)


def _way_to(view: View) -> str:
    (ahead_x, ahead_y), (x, y) = (
        _HEADINGS[view["feedback"]["turns"] % 4],
        np.subtract(view["ball"], view["feedback"]["place"]),
    )
    return "feet" if ahead_x * x + ahead_y * y > 0 else "left" if ahead_x * y - ahead_y * x > 0 else "right"


class Bars(_Racing):
    key_type = BarsKeys
    parts = {"robot": Robot}  # noqa: RUF012

    @classmethod
    def plan(cls, keys: BarsKeys) -> list[Block]:
        robot = [Block("online", "real", keys.robot_trials, "robot")] * bool(keys.robot_trials and keys.online_blocks)
        if keys.starter is None:  # a plain calibration, for a cap without C3 and C4
            return usual_plan(keys, "none") + robot
        return [REST, *usual_plan(keys, "real"), *robot]

    @classmethod
    def scenery(cls, keys: BarsKeys) -> dict[str, Any]:
        return {"field": _FIELD}

    @classmethod
    def intent(cls, keys: BarsKeys, view: View) -> str | None:
        return _way_to(view) if view["scene"] == "robot" and "outcome" not in view else super().intent(keys, view)

    def trial(self, target: str) -> Script:
        self.show("blank")
        yield from self.lead_in(self.keys.relax)
        self.begin(target)
        self.show("imagine", cue=target, feedback={"bars": [0, 0, 0]})
        yield from self.wait(self.keys.arrow)
        if self.block.feedback == "real":
            outcome = self.conclude((yield from self.race(self.keys.race)))
            self.view = {**self.view, "scene": "result", "outcome": outcome}
        else:
            yield from self.wait(self.keys.race)
            self.finish("")
            self.show("blank")
        yield from self.wait(self.keys.result)

    @classmethod
    def measures(cls, keys: BarsKeys, trials: pd.DataFrame, markers: pd.DataFrame) -> dict[str, str]:
        """Table II's online accuracy, and the bars of Figure 5."""
        measures, hits = {}, trials.outcome == "hit"
        stages = {
            "feedback training": trials.phase == "calibration",
            "control": (trials.phase == "online") & (trials.part == ""),
        }
        for stage, rows in stages.items():
            if rows.any():
                measures[f"Accuracy, {stage}"] = share(hits[rows].sum(), rows.sum())
        texts = markers.trial_type[markers.part == ""]
        called, steps = texts.where(texts.isin(cls.classes)).ffill(), texts.str.startswith("step_")
        for target in cls.classes:
            own = texts[steps & (called == target)]
            heights = " / ".join(share((own == f"step_{name}").sum(), len(own)) for name in cls.classes)
            measures[f"Bars when {target} was cued: left / right / feet"] = heights
        if (robot := trials.part == "robot").any():
            measures["Balls that the robot reached"] = f"{hits[robot].sum()} of {robot.sum()}"
        return measures


TASK = Bars
