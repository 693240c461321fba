"""Control without cues: stretches of rest, and now and then a request to answer in one's own time."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from mibci.core.errors import MibciError
from mibci.core.settings.session import TaskKeys, required
from mibci.decoding.rules import NONE, REST
from mibci.session.tasks.base import Block, Script, Task, View, check_range, share

_GRACE_SECONDS = 1.0  # after a request has gone, in which a command still answers it


@dataclass(frozen=True, kw_only=True)
class FreeKeys(TaskKeys):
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
        if self.imagery < self.window + 0.5:
            raise MibciError("task.imagery must be at least half a second longer than task.window.")
        if self.commands is not None and (not self.commands or len({*self.commands, REST}) <= len(self.commands)):
            raise MibciError("task.commands lists different movements, at least one, and not rest.")


class Cued(Task[FreeKeys]):
    def opening(self) -> Script:
        return self.rest_until(self.keys.preparation)

    def trial(self, target: str) -> Script:
        self.show("cross")
        yield from self.lead_in(self.keys.pause)
        self.begin(target)
        self.show("imagine", cue=target)
        yield from self.wait(self.keys.imagery)
        self.finish("")
        self.show("cross")


class Free(Task[FreeKeys]):
    key_type = FreeKeys
    guessable = False
    can_pace_itself = True

    @classmethod
    def fitted_to(cls, keys: FreeKeys) -> type[Task[Any]]:
        named = {"classes": (*(keys.commands or ("left", "right")), REST), "__module__": __name__}
        return type("Free", (Free,), {**named, "parts": {"cued": type("Cued", (Cued,), named)}})

    @classmethod
    def plan(cls, keys: FreeKeys) -> list[Block]:
        cued, online = (
            Block("calibration", "none", keys.calibration_trials, "cued"),
            Block("online", "real", keys.trials or 1),
        )
        return [cued] * keys.calibration_blocks + [online] * keys.online_blocks

    @classmethod
    def intent(cls, keys: FreeKeys, view: View) -> str | None:
        return None if view.get("cue") == REST else super().intent(keys, view)

    def targets(self) -> list[str]:
        return self.shuffled(self.classes[:-1])

    def trial(self, target: str) -> Script:
        self.mark("resting")
        for _ in self.lead_in(self.keys.rest):
            self._show("resting")
            yield
            if self.commanded != NONE:
                self.command(self.classes[self.commanded])
                self.mark("false_command")
        self.begin(target)
        for hop in range(self.n_hops(self.keys.timeout + _GRACE_SECONDS)):
            self._show("imagine", cue=target) if hop < self.n_hops(self.keys.timeout) else self._show("resting")
            yield
            if self.commanded != NONE:
                break
        self._show("result", cue=target, outcome=self.conclude(self.commanded))
        yield from self.wait(_GRACE_SECONDS)

    def _show(self, scene: str, **details: Any) -> None:
        self.show(scene, feedback=round(min(max(self.evidence, 0.0), 1.0), 2), **details)

    @classmethod
    def caveats(cls, keys: FreeKeys, markers: pd.DataFrame) -> list[str]:
        texts, seconds = markers.trial_type, 0.0
        for _, run in markers[texts.isin(["resting", "wait", *cls.classes])].groupby("run"):
            seconds += run.onset.diff().shift(-1)[run.trial_type == "resting"].sum()
        if not seconds:
            return []
        false, minutes = int((texts == "false_command").sum()), seconds / 60
        return [f"In {minutes:.1f} minutes of rest there were {false} false commands, {false / minutes:.1f} a minute."]

    @classmethod
    def measures(cls, keys: FreeKeys, trials: pd.DataFrame, markers: pd.DataFrame) -> dict[str, str]:
        names = {"Right commands": "hit", "Wrong commands": "miss", "Requests without a command": "timeout"}
        hits = trials.seconds[trials.outcome == "hit"]
        return {
            **{name: share((trials.outcome == outcome).sum(), len(trials)) for name, outcome in names.items()},
            "Time to a right command, median": f"{hits.median():.1f} s" if len(hits) else "-",
        }


TASK = Free
