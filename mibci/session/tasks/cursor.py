"""`task=cursor`, after Mousavi and de Sa 2021: a cursor moves a step each second, towards a target at either side.

In the calibration its steps are sham, and online they are the decoder's.
"""

from dataclasses import dataclass

import pandas as pd

from mibci.core.errors import MibciError
from mibci.core.settings.session import TaskKeys, required
from mibci.decoding.rules import NONE
from mibci.session.measures import class_called_for, mean_seconds, share
from mibci.session.tasks.base import Block, Scenery, Script, Task, check_range, usual_plan


@dataclass(frozen=True, kw_only=True)
class CursorKeys(TaskKeys):
    """The `task.` keys of `task=cursor`. Times are in seconds."""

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


class CursorScenery(Scenery):
    """The steps from the centre to either target."""

    distance: int


class Practice(Task[CursorKeys]):
    """Plays the practice block: imagery at an arrow, without a cursor."""

    def trial(self, target: str) -> Script:
        """Show a cross, and then an arrow for the length of the imagery."""
        self.show("cross")
        yield from self.lead_in(self.keys.pause)
        self.begin(target)
        self.show("imagine", cue=target)
        yield from self.wait(self.keys.practice_seconds)
        self.finish("")
        self.show("blank")
        yield from self.wait(self.keys.result)


class Cursor(Task[CursorKeys]):
    """The task, which itself plays the blocks with a cursor."""

    key_type = CursorKeys
    parts = {"practice": Practice}  # noqa: RUF012

    @classmethod
    def plan(cls, keys: CursorKeys) -> list[Block]:
        """Return the practice block, the sham blocks and the online blocks."""
        plan = usual_plan(keys, "sham")
        n_practice = keys.practice_trials
        if n_practice is None:
            n_practice = (keys.trials or 0) * 3 // 2  # one and a half blocks' worth, as in the paper
        return [Block("practice", "none", n_practice, "practice"), *plan] if n_practice else plan

    @classmethod
    def scenery(cls, keys: CursorKeys) -> CursorScenery:
        """Return the distance to the targets."""
        return {"distance": keys.distance}

    def trial(self, target: str) -> Script:
        """Move the cursor step by step, until it reaches either end or the steps are used up."""
        keys = self.keys
        position = 0  # in steps to the right of the centre
        self.show("blank")
        yield from self.lead_in(keys.pause)
        self.begin(target)
        for number in range(keys.most_steps):
            self.show("imagine", cue=target, feedback=position)
            yield from self.wait(keys.step if number else keys.lead)
            step = self._sham_step(target) if self.block.feedback == "sham" else self.decision
            self.mark_step(step)
            if step != NONE:
                position += 1 if self.classes[step] == "right" else -1
                self.command(self.classes[step])
            if abs(position) == keys.distance:
                break
        ends = {-keys.distance: "left", keys.distance: "right"}
        outcome = self.outcome_of(ends.get(position))
        self.finish(outcome)
        self.show("result", cue=target, feedback=position, outcome=outcome)
        yield from self.wait(keys.result)

    def _sham_step(self, target: str) -> int:
        """Return the target's class index with the probability `task.sham_accuracy`, and otherwise the other one."""
        towards = self.classes.index(target)
        return towards if self.rng.random() < self.keys.sham_accuracy else 1 - towards

    @classmethod
    def measures(cls, keys: CursorKeys, trials: pd.DataFrame, markers: pd.DataFrame) -> dict[str, str]:
        """Return the number of steps, the share of them towards the target, and the time to a hit."""
        texts = markers.trial_type
        is_step = texts.str.startswith("step_")
        is_towards_target = texts == "step_" + class_called_for(texts, cls.classes)
        return {
            "Steps": str(is_step.sum()),
            "Steps towards the target": share(is_towards_target[is_step].sum(), is_step.sum()),
            "Time to a hit": mean_seconds(trials.seconds[trials.outcome == "hit"]),
        }


TASK = Cursor
