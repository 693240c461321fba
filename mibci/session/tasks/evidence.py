"""Jana et al.: a bar that is simulated in the offline runs, and online is the evidence on its way to a threshold."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mibci.core.errors import MibciError
from mibci.core.settings.session import TaskKeys, required
from mibci.decoding.rules import NONE, Accumulator, decide
from mibci.session.tasks.base import REST, Block, Script, Task, check_range, mean_seconds, share, usual_plan


@dataclass(frozen=True, kw_only=True)
class EvidenceKeys(TaskKeys):
    baseline: float = required("Rest before the first run; 0 leaves it out.")
    pause: tuple[float, float] = required("The shortest and longest rest before a trial.")
    cross: float = required("The fixation cross.")
    cue: float = required("From the cue to the bar's first move.")
    offline: float = required("The simulated bar's way to the threshold.", 0.5)
    timeout: float = required("The longest that the bar moves online.", 0.5)
    step: float = required("The evidence that a decision adds.", 0.001, 1)
    result: float = required("The result on the screen.")

    def __post_init__(self) -> None:
        check_range("pause", self.pause)
        if self.cue + self.offline < self.window + 0.5:
            raise MibciError("task.cue and task.offline together must be half a second longer than task.window.")


class Evidence(Task[EvidenceKeys]):
    key_type = EvidenceKeys
    threshold_meaning = "The evidence that makes a command. Lower is faster, and less sure."

    @classmethod
    def plan(cls, keys: EvidenceKeys) -> list[Block]:
        return [REST] * bool(keys.baseline) + usual_plan(keys, "sham")

    def decide(self, probabilities: np.ndarray) -> int:
        return int(decide(probabilities))

    def trial(self, target: str) -> Script:
        keys = self.keys
        self.show("blank")
        yield from self.wait(keys.pause)
        self.mark("cross")
        self.show("cross")
        yield from self.lead_in(keys.cross)
        self.begin(target)
        self.show("imagine", cue=target, feedback=0.0)
        yield from self.wait(keys.cue)
        self.mark("feedback")
        winner, hops = NONE, self.n_hops(keys.offline if self.block.feedback == "sham" else keys.timeout)
        accumulator = Accumulator(2, keys.step, self.threshold, hops + 1, 0)
        for hop in range(1, hops + 1):
            yield
            if self.block.feedback == "sham":
                side = self.classes.index(target)
                winner, bar = side if hop == hops else NONE, (2 * side - 1) * hop / hops
            else:
                winner = accumulator.push(self.decision)
                bar = float(accumulator.level[1]) / max(self.threshold, keys.step)
            if winner != NONE:
                bar = 2.0 * winner - 1
                break
            self.show("imagine", cue=target, feedback=bar)
        self.show("result", cue=target, feedback=bar, outcome=self.conclude(winner))
        yield from self.wait(keys.result)

    @classmethod
    def measures(cls, keys: EvidenceKeys, trials: pd.DataFrame, markers: pd.DataFrame) -> dict[str, str]:
        names = {"Hits": "hit", "Misses": "miss", "Timeouts": "timeout"}
        return {
            **{name: share((trials.outcome == outcome).sum(), len(trials)) for name, outcome in names.items()},
            "Time to a command, from the bar's start": mean_seconds(
                trials.seconds[trials.outcome != "timeout"] - keys.cue
            ),
        }


TASK = Evidence
