"""`task=free`: self-paced control. The person rests, and now and then answers a request in their own time.

The decoder runs all the time and is not told of the requests, so any command during rest is a false one.
"""

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mibci.core.errors import MibciError
from mibci.core.movements import REST, rest_classes
from mibci.core.settings.session import TaskKeys, required
from mibci.decoding.rules import NONE
from mibci.decoding.scoring import GRACE
from mibci.session.measures import outcome_shares
from mibci.session.tasks.base import FALSE_COMMAND, IMAGERY_MARGIN_SECONDS, RESTING, Block, Script, Task, check_range
from mibci.sources.view import View

_RESULT_SECONDS = 1.0  # for which a request's outcome, or a false command, is shown


@dataclass(frozen=True, kw_only=True)
class FreeKeys(TaskKeys):
    """The `task.` keys of `task=free`. Times are in seconds."""

    commands: tuple[str, ...] | None = required("The movements; by default left and right, or a recorded person's.")
    calibration_trials: int = required("Cued trials in a calibration block, rest among them.", 1, 1000)
    preparation: float = required("Rest at the start of a calibration block.")
    imagery: float = required("A cued trial.", 1)
    pause: tuple[float, float] = required("The shortest and longest pause before a cued trial.")
    rest: tuple[float, float] = required("The shortest and longest rest before a request.", 1)
    timeout: float = required("How long a request stays.", 1)

    def __post_init__(self) -> None:
        check_range("pause", self.pause)
        check_range("rest", self.rest)
        if self.control != "self_paced":
            raise MibciError("task=free has no cue for the decoder to go by, so it needs control=self_paced.")
        if self.imagery < self.window + IMAGERY_MARGIN_SECONDS:
            raise MibciError("task.imagery must be at least half a second longer than task.window.")
        if self.commands is not None:
            repeated = len(set(self.commands)) < len(self.commands)
            if not self.commands or repeated or rest_classes(self.commands):
                raise MibciError("task.commands lists different movements, at least one, and not rest.")


class Cued(Task[FreeKeys]):
    """Plays the calibration: cued trials of each movement and of rest, without feedback."""

    def opening(self) -> Script:
        """Rest for `task.preparation` seconds."""
        return self.rest_until(self.keys.preparation)

    def trial(self, target: str) -> Script:
        """Show a cross, and then the cue for the length of the imagery."""
        self.show("cross")
        yield from self.lead_in(self.keys.pause)
        self.begin(target)
        self.show("imagine", cue=target)
        yield from self.wait(self.keys.imagery)
        self.finish("")
        self.show("cross")


class Free(Task[FreeKeys]):
    """The task, which itself plays the online blocks."""

    key_type = FreeKeys
    guessable = False
    can_pace_itself = True
    ends_at_command = True

    @classmethod
    def specialised(cls, keys: FreeKeys) -> type[Task[Any]]:
        """Return a subclass whose classes are the movements in `task.commands`, and rest."""
        movements = keys.commands or ("left", "right")
        attributes = {"classes": (*movements, REST), "__module__": __name__}  # the module's name finds the drawing
        cued = type("Cued", (Cued,), attributes)
        return type("Free", (Free,), {**attributes, "parts": {"cued": cued}})

    @classmethod
    def plan(cls, keys: FreeKeys) -> list[Block]:
        """Return the cued calibration blocks, and then the online blocks."""
        cued = Block("calibration", "none", keys.calibration_trials, "cued")
        online = Block("online", "real", keys.trials or 1)
        return [cued] * keys.calibration_blocks + [online] * keys.online_blocks

    @classmethod
    def intent(cls, keys: FreeKeys, view: View) -> str | None:
        """Return the cued movement, or None where rest or nothing is cued."""
        return None if view.get("cue") == REST else super().intent(keys, view)

    def targets(self) -> list[str]:
        """Return each request's movement. Rest is never requested."""
        return self.shuffled([name for name in self.classes if name != REST])

    def trial(self, target: str) -> Script:
        """Play a stretch of rest, and then a request, which ends at its first command."""
        self.mark(RESTING)
        last_false = -math.inf
        for _ in self.lead_in(self.keys.rest):
            self.show("resting", feedback=self._ring(), stray=self.seconds - last_false < _RESULT_SECONDS)
            yield
            if self.commanded != NONE:
                self.command(self.classes[self.commanded])
                self.mark(FALSE_COMMAND)
                last_false = self.seconds
        self.begin(target)
        for hop in range(self.n_hops(self.keys.timeout + GRACE)):
            if hop < self.n_hops(self.keys.timeout):
                self.show("imagine", cue=target, feedback=self._ring())
            else:
                self.show("resting", feedback=self._ring())
            yield
            if self.commanded != NONE:
                break
        outcome = self.conclude(self.commanded)
        self.show("result", cue=target, feedback=self._ring(), outcome=outcome)
        yield from self.wait(_RESULT_SECONDS)

    def _ring(self) -> float:
        """Return how far the ring on the screen is closed, from 0 to 1: the evidence on its way to a command."""
        return round(min(max(self.evidence, 0.0), 1.0), 2)

    @classmethod
    def measures(cls, keys: FreeKeys, trials: pd.DataFrame, markers: pd.DataFrame) -> dict[str, str]:
        """Return the share of each outcome, and the median time to a right command."""
        outcomes = {"Right commands": "hit", "Wrong commands": "miss", "Requests without a command": "timeout"}
        hit_seconds = trials.seconds[trials.outcome == "hit"]
        return {
            **outcome_shares(trials, outcomes),
            "Time to a right command, median": f"{hit_seconds.median():.1f} s" if len(hit_seconds) else "-",
        }


TASK = Free
