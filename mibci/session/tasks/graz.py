"""The cued trials of de Jong et al., which have OpenViBE's Graz timing, and then the same with a feedback bar."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd

from mibci.core.errors import MibciError
from mibci.core.settings.session import TaskKeys, required
from mibci.decoding.rules import bars, tallest_bar
from mibci.session.tasks.base import Block, Script, Task, check_range, share, usual_plan


@dataclass(frozen=True, kw_only=True)
class GrazKeys(TaskKeys):
    preparation: float = required("Rest at the start of each cued block.")
    cross: float = required("The cross before the arrow.")
    arrow: float = required("The arrow.", 0.25)
    imagery: float = required("From the arrow's end to the cross's.", 0.5)
    pause: tuple[float, float] = required("The shortest and longest pause after a trial.")

    def __post_init__(self) -> None:
        check_range("pause", self.pause)
        if self.imagery < self.window + 0.5:
            raise MibciError("task.imagery must be at least half a second longer than task.window.")


Cued = TypeVar("Cued", bound=GrazKeys)


class Graz(Task[Cued]):
    key_type = GrazKeys

    @classmethod
    def plan(cls, keys: Cued) -> list[Block]:
        return usual_plan(keys, "none")

    def opening(self) -> Script:
        return self.rest_until(self.keys.preparation)

    def trial(self, target: str) -> Script:
        self.mark("cross")
        self.show("cross")
        yield from self.lead_in(self.keys.cross)
        self.begin(target)
        self.show("arrow", cue=target)
        yield from self.wait(self.keys.arrow)
        self.mark("imagine")
        self.show("imagine", cue=target)
        if self.block.feedback == "real":
            yield from self._feed_back(target)
        else:
            yield from self.wait(self.keys.imagery)
            self.finish("")
            self.show("blank")
        yield from self.between_trials()

    def between_trials(self) -> Script:
        yield from self.wait(self.keys.pause[0] / 2)
        self.show("blank")
        yield from self.wait((self.keys.pause[0] / 2, self.keys.pause[1] - self.keys.pause[0] / 2))

    def _feed_back(self, target: str) -> Script:
        """The bar is one side's lead in decisions, and starts once a whole window of imagery has passed."""
        yield from self.wait(self.keys.window)
        decisions, total = [], self.n_hops(self.keys.imagery) - self.n_hops(self.keys.window)
        for _ in range(total):
            yield
            decisions.append(self.decision)
            counts = bars(np.array(decisions), 2)
            bar = float(counts[-1, 1] - counts[-1, 0]) / total
            self.show("imagine", cue=target, feedback=bar)
        self.show("result", cue=target, feedback=bar, outcome=self.conclude(tallest_bar(counts).decision))

    @classmethod
    def measures(cls, keys: Cued, trials: pd.DataFrame, markers: pd.DataFrame) -> dict[str, str]:
        return {
            f"Hits, {side}": share((rows.outcome == "hit").sum(), len(rows)) for side, rows in trials.groupby("target")
        }


TASK = Graz
