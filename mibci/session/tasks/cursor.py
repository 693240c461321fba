"""Mousavi and de Sa: a cursor that moves a step each second, first with sham feedback and then under control."""

from dataclasses import dataclass

import pandas as pd

from mibci.core.errors import MibciError
from mibci.core.settings.session import TaskKeys, required
from mibci.decoding.rules import NONE
from mibci.session.tasks.base import Block, Outcome, Script, Task, check_range, mean_seconds, share, usual_plan


@dataclass(frozen=True, kw_only=True)
class CursorKeys(TaskKeys):
    practice_trials: int | None = required("Trials of imagery without a cursor, before the first block.", 0, 1000)
    practice_seconds: float = required("The imagery in each of them.", 0.5)
    distance: int = required("Steps from the centre to the target.", 2, 10)
    lead: float = required("From the target's appearance to the first step.", 0.25)
    step: float = required("From one step to the next.", 0.25)
    most_steps: int = required("Steps after which a trial times out.", 2, 100)
    sham_accuracy: float = required("The share of sham steps that go towards the target.", 0, 1)
    result: float = required("The result on the screen.")
    pause: tuple[float, float] = required("The shortest and longest pause before a trial.")

    def __post_init__(self) -> None:
        check_range("pause", self.pause)
        if self.most_steps < self.distance:
            raise MibciError("task.most_steps is below task.distance, so the cursor could never arrive.")


class Practice(Task[CursorKeys]):
    def trial(self, target: str) -> Script:
        self.show("cross")
        yield from self.lead_in(self.keys.pause)
        self.begin(target)
        self.show("imagine", cue=target)
        yield from self.wait(self.keys.practice_seconds)
        self.finish("")
        self.show("blank")
        yield from self.wait(self.keys.result)


class Cursor(Task[CursorKeys]):
    key_type = CursorKeys
    parts = {"practice": Practice}  # noqa: RUF012

    @classmethod
    def plan(cls, keys: CursorKeys) -> list[Block]:
        plan = usual_plan(keys, "sham")
        trials = (keys.trials or 0) * 3 // 2 if keys.practice_trials is None else keys.practice_trials
        return [Block("practice", "none", trials, "practice"), *plan] if trials else plan

    @classmethod
    def scenery(cls, keys: CursorKeys) -> dict[str, int]:
        return {"distance": keys.distance}

    def trial(self, target: str) -> Script:
        keys, position = self.keys, 0
        self.show("blank")
        yield from self.lead_in(keys.pause)
        self.begin(target)
        for number in range(keys.most_steps):
            self.show("imagine", cue=target, feedback=position)
            yield from self.wait(keys.step if number else keys.lead)
            step = self.sham_decision(target, keys.sham_accuracy) if self.block.feedback == "sham" else self.decision
            self.mark("step_none" if step == NONE else f"step_{self.classes[step]}")
            if step != NONE:
                position += 2 * step - 1
                self.command(self.classes[step])
            if abs(position) == keys.distance:
                break
        reached = self.classes[position > 0] if abs(position) == keys.distance else None
        outcome: Outcome = "timeout" if reached is None else "hit" if reached == target else "miss"
        self.finish(outcome)
        self.show("result", cue=target, feedback=position, outcome=outcome)
        yield from self.wait(keys.result)

    @classmethod
    def measures(cls, keys: CursorKeys, trials: pd.DataFrame, markers: pd.DataFrame) -> dict[str, str]:
        texts = markers.trial_type
        steps = texts.str.startswith("step_")
        right = (texts == "step_" + texts.where(texts.isin(cls.classes)).ffill())[steps]
        return {
            "Steps": str(steps.sum()),
            "Steps towards the target": share(right.sum(), steps.sum()),
            "Time to a hit": mean_seconds(trials.seconds[trials.outcome == "hit"]),
        }


TASK = Cursor
