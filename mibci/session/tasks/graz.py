"""`task=graz`: the cued trials of de Jong et al. 2024, with OpenViBE's Graz timing. Online they have a feedback bar."""

from dataclasses import dataclass
from typing import TypeVar

import pandas as pd

from mibci.core.errors import MibciError
from mibci.core.settings.session import TaskKeys, required
from mibci.decoding.rules import Votes
from mibci.session.measures import share
from mibci.session.tasks.base import IMAGERY_MARGIN_SECONDS, Block, Script, Task, check_range, usual_plan


@dataclass(frozen=True, kw_only=True)
class GrazKeys(TaskKeys):
    """The `task.` keys of `task=graz`. Times are in seconds."""

    preparation: float = required("Rest at the start of each cued block.")
    cross: float = required("The cross before the arrow.")
    arrow: float = required("The arrow.", 0.25)
    imagery: float = required("From the arrow's end to the cross's.", 0.5)
    pause: tuple[float, float] = required("The shortest and longest pause after a trial.")

    def __post_init__(self) -> None:
        check_range("pause", self.pause)
        if self.imagery < self.window + IMAGERY_MARGIN_SECONDS:
            raise MibciError("task.imagery must be at least half a second longer than task.window.")


Keys = TypeVar("Keys", bound=GrazKeys)  # so that the driving task can reuse these trials with more keys


class Graz(Task[Keys]):
    """The task: imagery of the left or the right hand, after an arrow to that side."""

    key_type = GrazKeys
    rule_meaning = (
        "Each hop votes for a side, if its probability is above the threshold. The side with more votes wins."
    )

    @classmethod
    def plan(cls, keys: Keys) -> list[Block]:
        """Return the calibration blocks, without feedback, and then the online blocks."""
        return usual_plan(keys, "none")

    def opening(self) -> Script:
        """Rest for `task.preparation` seconds."""
        return self.rest_until(self.keys.preparation)

    def trial(self, target: str) -> Script:
        """Show a cross, an arrow, the imagery with or without its bar, and a pause."""
        self.mark("cross")
        self.show("cross")
        yield from self.lead_in(self.keys.cross)
        self.begin(target)
        self.show("arrow", cue=target)
        yield from self.wait(self.keys.arrow)
        self.mark("imagine")
        self.show("imagine", cue=target)
        if self.block.feedback == "real":
            yield from self._move_bar(target)
        else:
            yield from self.wait(self.keys.imagery)
            self.finish("")
            self.show("blank")
        yield from self.between_trials()

    def between_trials(self) -> Script:
        """Play the pause after a trial. The result stays on the screen for its first part."""
        shortest, longest = self.keys.pause
        result_seconds = shortest / 2
        yield from self.wait(result_seconds)
        self.show("blank")
        yield from self.wait((shortest - result_seconds, longest - result_seconds))

    def _move_bar(self, target: str) -> Script:
        """Play the imagery with feedback, and finish the trial with the side that had more decisions.

        The bar shows that side's lead, and starts once a whole window of imagery has passed.
        """
        yield from self.wait(self.keys.window)
        votes = Votes(len(self.classes))
        n_steps = self.n_hops(self.keys.imagery) - self.n_hops(self.keys.window)
        for _ in range(n_steps):
            yield
            votes.count(self.decision)
            bar = votes.evidence(self.classes.index("right")) / n_steps
            self.show("imagine", cue=target, feedback=bar)
        outcome = self.conclude(votes.leader)
        self.show("result", cue=target, feedback=bar, outcome=outcome)

    @classmethod
    def measures(cls, keys: Keys, trials: pd.DataFrame, markers: pd.DataFrame) -> dict[str, str]:
        """Return the hit rate for each side."""
        return {
            f"Hits, {side}": share((rows.outcome == "hit").sum(), len(rows)) for side, rows in trials.groupby("target")
        }


TASK = Graz
