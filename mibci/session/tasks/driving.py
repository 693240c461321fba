"""`task=driving`, after de Jong et al. 2024: steering a car that drives at a constant speed.

The calibration has Graz trials, whose pauses are the examples of rest. Online, each bend is a trial, and it is a hit if
the car stays on the road. road.py has the track and the car.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypedDict, cast

import numpy as np
import pandas as pd

from mibci.core.settings.session import required
from mibci.decoding.rules import NONE, Rule, Threshold
from mibci.session.director import GO, WAIT, without_decisions
from mibci.session.measures import mean_seconds, share
from mibci.session.tasks import road
from mibci.session.tasks.base import Block, Scenery, Script, Task
from mibci.session.tasks.graz import Graz, GrazKeys
from mibci.sources.view import View

_SPEED_UP_SECONDS = 2.0  # from standing to full speed
_RESCUE_WIDTHS = 2.0  # this many half widths of the road from its centre, the car is put back
_RESCUE_SKEW = 1.2  # at this angle to the road, in radians, it is put back too
_LOOK_AHEAD_SECONDS = 1.0  # a straight stops being an example of rest this long before its bend
_REACTION_SECONDS = 0.45  # that a simulated driver allows for, on top of half the decoder's window
_PREDICTION_STEPS = 4  # in which that driver moves the car ahead in thought
_SPACING = 2.0  # metres between two points of the centre line that is drawn
_HOLDING_EVIDENCE = 0.8  # above which a self-paced command keeps steering


class CarState(TypedDict):
    """The fields of a `road.Car`, for JSON."""

    along: float
    offset: float
    skew: float
    speed: float
    turn: float


class DriveView(View):
    """The scene `drive`."""

    car: CarState
    feedback: str  # the steering: `left`, `right` or `rest`


class DriveScenery(Scenery):
    """The road. Lengths are in metres."""

    line: list[list[float]]  # x, y and heading of each point of the centre line
    spacing: float  # between two of those points
    width: float


@dataclass(frozen=True, kw_only=True)
class DrivingKeys(GrazKeys):
    """The `task.` keys of `task=driving`, beside those of `task=graz`."""

    calibration_trials: int = required("Cued trials in a calibration block, unless task.trials is set.", 1, 1000)
    laps: int = required("Laps in an online block, unless task.trials gives the number of bends.", 1, 50)
    width: float = required("The road's, in metres.", 4, 18)
    help: float = required("Shared control: the share of the steering that the car does itself.", 0, 1)


class Cued(Graz[DrivingKeys]):
    """Plays the calibration: Graz trials, with each pause marked as rest."""

    def between_trials(self) -> Script:
        """Play the pause, which is an example of rest until the next cue."""
        self.call_for("rest")
        return super().between_trials()


class Driving(Task[DrivingKeys]):
    """The task, which itself plays the blocks on the road."""

    key_type = DrivingKeys
    classes = ("left", "right", "rest")
    parts = {"cued": Cued}  # noqa: RUF012
    guessable = False
    can_pace_itself = True
    rule_meaning = "Each hop steers straight if rest is more probable than the threshold, and otherwise to a side."
    threshold_meaning = "The car goes straight when the probability of rest is above this."

    def __init__(self, keys: DrivingKeys, block: Block, seed: Sequence[int], threshold: float) -> None:
        super().__init__(keys, block, seed, threshold)
        self._next_bend = block.n_earlier  # a further run goes on where the last one ended
        self.car = road.Car(along=road.bend(block.n_earlier - 1).stop if block.n_earlier else 0.0)
        self._steering = "rest"
        self._off_road = False  # just now
        self._was_off_road = False  # at any time in this bend

    @classmethod
    def plan(cls, keys: DrivingKeys) -> list[Block]:
        """Return the cued calibration blocks, and then the blocks on the road."""
        cued = Block("calibration", "none", keys.trials or keys.calibration_trials, "cued")
        return [cued] * keys.calibration_blocks + [cls._online_block(keys)] * keys.online_blocks

    @staticmethod
    def _online_block(keys: DrivingKeys) -> Block:
        """Return a block on the road. With full help the person steers nothing, so its feedback is sham."""
        return Block("online", "real" if keys.help < 1 else "sham", keys.trials or keys.laps * road.BENDS_PER_LAP)

    @classmethod
    def scenery(cls, keys: DrivingKeys) -> DriveScenery:
        """Return the road, for the drawing."""
        return {"line": road.centre_line(_SPACING).round(3).tolist(), "spacing": _SPACING, "width": keys.width}

    @classmethod
    def intent(cls, keys: DrivingKeys, view: View) -> str | None:
        """Return how a driver steers, who allows for where the car will be by the time that the decoder answers."""
        if view["scene"] != "drive":
            return super().intent(keys, view)
        car = road.Car(**cast(DriveView, view)["car"])
        for _ in range(_PREDICTION_STEPS):
            car.move((_REACTION_SECONDS + keys.window / 2) / _PREDICTION_STEPS)
        turn = car.turn_to_centre()
        if abs(turn) < road.FULL_TURN / 2:
            return None
        return "left" if turn > 0 else "right"

    def targets(self) -> list[str]:
        """Return the side of each bend."""
        return [road.bend(self.block.n_earlier + number).side for number in range(self.block.trials)]

    @classmethod
    def most_repeats(cls, keys: DrivingKeys, n_trials: int) -> int:
        """Return 0, since the road sets the order of the bends."""
        return 0

    def rule(self) -> Rule:
        """Decide for rest if its probability is above the threshold, and otherwise for the more probable side."""
        return Threshold(self.threshold, rest_class=self.classes.index("rest"))

    def stand_by(self) -> None:
        """Stop the car, and show it on the road."""
        self.car.speed = 0.0
        self.car.turn = 0.0
        self._steer("rest")
        self._show_road()

    def opening(self) -> Script:
        """Mark the start, from which the first lap is timed."""
        self.mark("start")
        if self.block.n_earlier % road.BENDS_PER_LAP:
            self.mark("mid_lap")
        return iter(())

    def trial(self, target: str) -> Script:
        """Drive the next straight, which calls for rest, and then its bend, which is the trial proper."""
        bend = road.bend(self._next_bend)
        straight_start = road.bend(self._next_bend - 1).stop if self._next_bend else 0
        yield from self._drive_to(straight_start)  # the car is short of it only after an aborted bend
        self.call_for("rest")
        yield from self._drive_to(bend.start - _LOOK_AHEAD_SECONDS * road.SPEED)
        self.end_call()
        yield from self._drive_to(bend.start)
        self._next_bend += 1
        self.begin(target)
        self._was_off_road = self._off_road
        yield from self._drive_to(bend.stop)
        self.finish("miss" if self._was_off_road else "hit")

    def _steer(self, name: str) -> None:
        """Steer `left`, `right` or straight on (`rest`), and send each change as a command."""
        if name != self._steering:
            self._steering = name
            self.command(name)

    def _wanted_steering(self) -> str:
        """Return the steering that the decoder asks for. A self-paced command steers while its evidence lasts."""
        if self.keys.control != "self_paced":
            return "rest" if self.decision == NONE else self.classes[self.decision]
        if self.commanded != NONE:
            return self.classes[self.commanded]
        return self._steering if self.evidence > _HOLDING_EVIDENCE else "rest"

    def _drive_to(self, along: float) -> Script:
        """Drive until the car is so many metres along the centre line."""
        while self.car.along < along:
            yield
            self._steer(self._wanted_steering())
            self._move_car()
            self._check_road()
            self._show_road()

    def _move_car(self) -> None:
        """Move the car for one hop, with the person's steering and the car's own help mixed. Mark a finished lap."""
        car = self.car
        keys = self.keys
        laps_before = car.along // road.LAP
        steered = road.TURNS.get(self._steering, 0) * road.FULL_TURN
        car.speed = min(road.SPEED, car.speed + road.SPEED * keys.hop / _SPEED_UP_SECONDS)
        car.turn = ((1 - keys.help) * steered + keys.help * car.turn_to_centre()) * car.speed / road.SPEED
        car.move(keys.hop)
        if car.along // road.LAP > laps_before:
            self.mark("lap")

    def _check_road(self) -> None:
        """Put a car that has strayed far back on the road, and mark each time that it leaves or regains the road."""
        car = self.car
        half_width = self.keys.width / 2
        if abs(car.offset) > _RESCUE_WIDTHS * half_width or abs(car.skew) > _RESCUE_SKEW:
            self.mark("rescue")
            car.offset = 0.0
            car.skew = 0.0
            self._was_off_road = True
        off_road = abs(car.offset) > half_width
        if off_road != self._off_road:
            self._off_road = off_road
            self.mark("off_road" if off_road else "on_road")
        if off_road:
            self._was_off_road = True

    def _show_road(self) -> None:
        """Show the car where it is now."""
        car = cast(CarState, dict(vars(self.car)))
        self.view = DriveView(scene="drive", car=car, feedback=self._steering)

    @classmethod
    def caveats(cls, keys: DrivingKeys) -> list[str]:
        """Return a sentence on how much the car's own help achieves, if it has any."""
        if not keys.help:
            return []
        taken = cls._help_alone(keys)["Bends taken"]
        return [f"The car did {share(keys.help, 1)} of the steering. That help alone takes {taken} of the bends."]

    @classmethod
    def _help_alone(cls, keys: DrivingKeys) -> dict[str, str]:
        """Return the measures of a simulated block in which the person never steers."""
        task = cls(keys, cls._online_block(keys), [0], keys.threshold)
        hits = []
        off_road = []  # for each hop in which the car moves
        rescues = 0
        for hop in without_decisions(task):
            hits += [trial.outcome == "hit" for trial in hop.trials]
            if task.car.speed:
                off_road.append(task._off_road)
            rescues += hop.markers.count("rescue")
        return _road_keeping(hits, sum(off_road) / len(off_road), rescues)

    @classmethod
    def measures(cls, keys: DrivingKeys, trials: pd.DataFrame, markers: pd.DataFrame) -> dict[str, str]:
        """Return the lap times and how well the car kept to the road, beside the same without the person's steering."""
        laps: list[float] = []
        seconds_driven = 0.0
        seconds_off = 0.0
        for _, run in markers.groupby("run"):
            texts = run.trial_type
            spans = run.onset.diff().shift(-1).fillna(0)  # the seconds from each marker to the next
            spans[~_switched_on(texts, on=["start", GO], off=[WAIT])] = 0  # time in a hold does not count
            seconds_driven += spans.sum()
            seconds_off += spans[_switched_on(texts, on=["off_road"], off=["on_road"])].sum()
            driving_clock = spans.cumsum() - spans
            times = np.diff(driving_clock[texts == "lap"], prepend=0).tolist()
            laps += times[1:] if (texts == "mid_lap").any() else times
        rescues = (markers.trial_type == "rescue").sum()
        alone = "the help alone" if keys.help else "no steering at all"
        return {
            "Laps": str(len(laps)),
            "Lap time, mean": mean_seconds(laps),
            "Lap times, in seconds": ", ".join(f"{lap:.0f}" for lap in laps) or "-",
            "Seconds off the road": f"{seconds_off:.0f}",
            **_road_keeping(list(trials.outcome == "hit"), seconds_off / seconds_driven, rescues),
            **{f"{name}, with {alone}": value for name, value in cls._help_alone(keys).items()},
        }


def _road_keeping(hits: list[bool], share_off: float, rescues: int) -> dict[str, str]:
    """Return the measures of staying on the road. A rescue cuts the time off the road short, so both are given.

    hits: for each bend, whether it was taken.
    share_off: the share of the driving time that was spent off the road.
    """
    return {
        "Bends taken": share(sum(hits), len(hits)),
        "Time off the road": share(share_off, 1),
        "Put back on the road, times a lap": f"{rescues * road.BENDS_PER_LAP / len(hits):.1f}",
    }


def _switched_on(texts: pd.Series, on: list[str], off: list[str]) -> pd.Series:
    """Return, for each marker, whether the latest of the markers `on` and `off` up to it is among `on`."""
    switches = texts.isin(on).astype(float).where(texts.isin(on + off))  # 1 for on, 0 for off, NaN for other markers
    return switches.ffill() == 1


TASK = Driving
