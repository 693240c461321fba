"""De Jong et al.: Graz trials with rest between them, then a car at constant speed. A trial is one bend."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mibci.core.settings.session import required
from mibci.decoding.rules import NONE, with_rest_threshold
from mibci.session.director import GO, WAIT, without_decisions
from mibci.session.tasks import road
from mibci.session.tasks.base import Block, Script, Task, View, mean_seconds, share
from mibci.session.tasks.graz import Graz, GrazKeys

_SPEED_UP_SECONDS = 2.0
_RESCUE_WIDTHS = 2.0  # this many half widths from the centre, or at _RESCUE_SKEW, the car is put back
_RESCUE_SKEW = 1.2
_LOOK_AHEAD_SECONDS = 1.0  # a straight stops being an example of rest this long before its bend
_REACTION_SECONDS = 0.45
_SPACING = 2.0
_HOLDING_EVIDENCE = 0.8


@dataclass(frozen=True, kw_only=True)
class DrivingKeys(GrazKeys):
    calibration_trials: int = required("Cued trials in a calibration block, unless task.trials is set.", 1, 1000)
    laps: int = required("Laps in an online block, unless task.trials gives the number of bends.", 1, 50)
    width: float = required("The road's, in metres.", 4, 18)
    help: float = required("Shared control: the share of the steering that the car does itself.", 0, 1)


class Cued(Graz[DrivingKeys]):
    def between_trials(self) -> Script:
        self.mark("rest")
        return super().between_trials()


class Driving(Task[DrivingKeys]):
    key_type = DrivingKeys
    classes = ("left", "right", "rest")
    parts = {"cued": Cued}  # noqa: RUF012
    guessable = False
    can_pace_itself = True
    threshold_meaning = "The car goes straight when the probability of rest is above this."

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.car, self._bend, self._steering = road.Car(), 0, "rest"
        self._off_road = self._left_road = False  # now, and at any time in this bend

    @classmethod
    def plan(cls, keys: DrivingKeys) -> list[Block]:
        cued = Block("calibration", "none", keys.trials or keys.calibration_trials, "cued")
        return [cued] * keys.calibration_blocks + [cls._online_block(keys)] * keys.online_blocks

    @staticmethod
    def _online_block(keys: DrivingKeys) -> Block:
        """With full help the person steers nothing."""
        return Block("online", "real" if keys.help < 1 else "sham", keys.trials or keys.laps * road.BENDS_PER_LAP)

    @classmethod
    def scenery(cls, keys: DrivingKeys) -> dict[str, Any]:
        return {"line": road.centre_line(_SPACING).round(3).tolist(), "spacing": _SPACING, "width": keys.width}

    @classmethod
    def intent(cls, keys: DrivingKeys, view: View) -> str | None:
        """A driver steers for where the car will be by the time that it answers."""
        if view["scene"] != "drive":
            return super().intent(keys, view)
        car = road.Car(**view["car"])
        for _ in range(4):
            car.move((_REACTION_SECONDS + keys.window / 2) / 4)
        turn = car.turn_to_centre()
        return None if abs(turn) < road.FULL_TURN / 2 else "left" if turn > 0 else "right"

    def targets(self) -> list[str]:
        return [road.bend(number).side for number in range(self.block.trials)]

    @classmethod
    def most_repeats(cls, keys: DrivingKeys, n_trials: int) -> int:
        return 0  # the road sets the order of the bends

    def decide(self, probabilities: np.ndarray) -> int:
        rest = self.classes.index("rest")
        return int(with_rest_threshold(probabilities, rest, self.threshold)) if np.ptp(probabilities) else NONE

    def stand_by(self) -> None:
        self.car.speed = self.car.turn = 0.0
        self._steer("rest")
        self._show_road()

    def opening(self) -> Script:
        self.mark("start")
        return iter(())

    def trial(self, target: str) -> Script:
        bend = road.bend(self._bend)
        yield from self._drive_to(road.bend(self._bend - 1).stop if self._bend else 0)  # after an aborted bend
        self.call_for("rest")
        yield from self._drive_to(bend.start - _LOOK_AHEAD_SECONDS * road.SPEED)
        self.release()
        yield from self._drive_to(bend.start)
        self._bend += 1
        self.begin(target)
        self._left_road = self._off_road
        yield from self._drive_to(bend.stop)
        self.finish("miss" if self._left_road else "hit")

    def _steer(self, name: str) -> None:
        if name != self._steering:
            self._steering = name
            self.command(name)

    def _wanted(self) -> str:
        """Under control=self_paced, a command steers for as long as its evidence lasts."""
        if self.keys.control != "self_paced":
            return "rest" if self.decision == NONE else self.classes[self.decision]
        if self.commanded != NONE:
            return self.classes[self.commanded]
        return self._steering if self.evidence > _HOLDING_EVIDENCE else "rest"

    def _drive_to(self, along: float) -> Script:
        car, keys = self.car, self.keys
        while car.along < along:
            yield
            self._steer(self._wanted())
            own, laps = road.TURNS.get(self._steering, 0) * road.FULL_TURN, car.along // road.LAP
            car.speed = min(road.SPEED, car.speed + road.SPEED * keys.hop / _SPEED_UP_SECONDS)
            car.turn = ((1 - keys.help) * own + keys.help * car.turn_to_centre()) * car.speed / road.SPEED
            car.move(keys.hop)
            if car.along // road.LAP > laps:
                self.mark("lap")
            if abs(car.offset) > _RESCUE_WIDTHS * keys.width / 2 or abs(car.skew) > _RESCUE_SKEW:
                self.mark("rescue")
                car.offset, car.skew, self._left_road = 0.0, 0.0, True
            if (abs(car.offset) > keys.width / 2) != self._off_road:
                self._off_road = not self._off_road
                self.mark("off_road" if self._off_road else "on_road")
            self._left_road = self._left_road or self._off_road
            self._show_road()

    def _show_road(self) -> None:
        self.show("drive", car=dict(vars(self.car)), feedback=self._steering)

    @classmethod
    def caveats(cls, keys: DrivingKeys, markers: pd.DataFrame) -> list[str]:
        if not keys.help:
            return []
        taken = cls._help_alone(keys)["Bends taken"]
        return [f"The car did {share(keys.help, 1)} of the steering. That help alone takes {taken} of the bends."]

    @classmethod
    def _help_alone(cls, keys: DrivingKeys) -> dict[str, str]:
        """A block in which the person never steers."""
        task, hits, off, rescues = cls(keys, cls._online_block(keys), [0], keys.threshold), [], [], 0
        for hop in without_decisions(task):
            hits += [trial.outcome == "hit" for trial in hop.trials]
            off += [task._off_road] * bool(task.car.speed)
            rescues += hop.markers.count("rescue")
        return _road_keeping(hits, sum(off) / len(off), rescues)

    @classmethod
    def measures(cls, keys: DrivingKeys, trials: pd.DataFrame, markers: pd.DataFrame) -> dict[str, str]:
        laps: list[float] = []
        driven = off = 0.0
        for _, run in markers.groupby("run"):
            texts, spans = run.trial_type, run.onset.diff().shift(-1).fillna(0)
            spans[~_since(texts, on=["start", GO], off=[WAIT])] = 0
            off += spans[_since(texts, on=["off_road"], off=["on_road"])].sum()
            clock, driven = spans.cumsum() - spans, driven + spans.sum()
            laps += np.diff(clock[texts == "lap"], prepend=0).tolist()
        alone = "the help alone" if keys.help else "no steering at all"
        return {
            "Laps": str(len(laps)),
            "Lap time, mean": mean_seconds(laps),
            "Lap times, in seconds": ", ".join(f"{lap:.0f}" for lap in laps) or "-",
            "Seconds off the road": f"{off:.0f}",
            **_road_keeping(list(trials.outcome == "hit"), off / driven, (markers.trial_type == "rescue").sum()),
            **{f"{name}, with {alone}": value for name, value in cls._help_alone(keys).items()},
        }


def _road_keeping(hits: list[bool], share_off: float, rescues: int) -> dict[str, str]:
    """Being put back cuts the time off the road short, so the two belong together."""
    return {
        "Bends taken": share(sum(hits), len(hits)),
        "Time off the road": share(share_off, 1),
        "Put back on the road, times a lap": f"{rescues * road.BENDS_PER_LAP / len(hits):.1f}",
    }


TASK = Driving


def _since(texts: pd.Series, on: list[str], off: list[str]) -> pd.Series:
    """For each marker, whether the latest of these up to it is among `on`."""
    return texts.isin(on).astype(float).where(texts.isin(on + off)).ffill() == 1
