"""`task=evidence`, after Jana et al.: a bar that shows the accumulated evidence on its way to a threshold.

In the calibration, which the paper calls offline runs, the bar is simulated and always reaches the cued end.
"""

from collections.abc import Generator
from dataclasses import dataclass

import pandas as pd

from mibci.core.errors import MibciError
from mibci.core.settings.session import TaskKeys, required
from mibci.decoding.rules import NONE, Rule, Threshold, Votes
from mibci.session.measures import mean_seconds, outcome_shares
from mibci.session.tasks.base import IMAGERY_MARGIN_SECONDS, REST_BLOCK, Block, Script, Task, check_range, usual_plan

_BAR_ENDS = (-1.0, 1.0)  # the bar's position at each class's threshold


@dataclass(frozen=True, kw_only=True)
class EvidenceKeys(TaskKeys):
    """The `task.` keys of `task=evidence`. Times are in seconds."""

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
        if self.cue + self.offline < self.window + IMAGERY_MARGIN_SECONDS:
            raise MibciError("task.cue and task.offline together must be half a second longer than task.window.")


class Evidence(Task[EvidenceKeys]):
    """The task. Each decision adds `task.step` of evidence for its side, and takes as much from the other."""

    key_type = EvidenceKeys
    rule_meaning = (
        "Each hop votes for a side. A side wins when its lead in votes, times task.step, passes the threshold."
    )
    threshold_meaning = "The evidence that makes a command. Lower is faster, and less sure."

    @classmethod
    def plan(cls, keys: EvidenceKeys) -> list[Block]:
        """Return a rest, the sham blocks and the online blocks."""
        blocks = usual_plan(keys, "sham")
        return [REST_BLOCK, *blocks] if keys.baseline else blocks

    def rule(self) -> Rule:
        """Let each hop vote for its more probable class. The threshold applies to the evidence, and not to one hop."""
        return Threshold()

    def trial(self, target: str) -> Script:
        """Show a pause, a cross, the cue, the moving bar and the result."""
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
        if self.block.feedback == "sham":
            winner, bar = yield from self._move_sham_bar(target)
        else:
            winner, bar = yield from self._move_real_bar(target)
        outcome = self.conclude(winner)
        self.show("result", cue=target, feedback=bar, outcome=outcome)
        yield from self.wait(keys.result)

    def _move_sham_bar(self, target: str) -> Generator[None, None, tuple[int, float]]:
        """Move the bar steadily to the target's end. Return the target's class index, and the bar's last position."""
        side = self.classes.index(target)
        n_hops = self.n_hops(self.keys.offline)
        for hop in range(1, n_hops):
            yield
            self.show("imagine", cue=target, feedback=_BAR_ENDS[side] * hop / n_hops)
        yield
        return side, _BAR_ENDS[side]

    def _move_real_bar(self, target: str) -> Generator[None, None, tuple[int, float]]:
        """Move the bar with the evidence. Return the winning class index or NONE, and the bar's last position."""
        keys = self.keys
        votes = Votes(len(self.classes), keys.step, self.threshold)
        for _ in self.wait(keys.timeout):
            yield
            winner = votes.count(self.decision)
            if winner != NONE:
                return winner, _BAR_ENDS[winner]
            bar = votes.evidence(self.classes.index("right")) / max(self.threshold, keys.step)
            self.show("imagine", cue=target, feedback=bar)
        return NONE, bar

    @classmethod
    def measures(cls, keys: EvidenceKeys, trials: pd.DataFrame, markers: pd.DataFrame) -> dict[str, str]:
        """Return the share of each outcome, and the mean time to a command."""
        seconds_to_command = trials.seconds[trials.outcome != "timeout"] - keys.cue
        return {
            **outcome_shares(trials, {"Hits": "hit", "Misses": "miss", "Timeouts": "timeout"}),
            "Time to a command, from the bar's start": mean_seconds(seconds_to_command),
        }


TASK = Evidence
