"""The track and the car of the driving task. Lengths are in metres, and angles in radians to the left."""

import math
from bisect import bisect_right
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

SPEED = 8.0  # metres per second
# Each straight's seconds and the bend after it. Twice round, these close, with twice as many left bends as right ones.
_HALF_LAP = ((9, "left"), (6, "right"), (7, "left"), (10, "left"), (6, "right"), (7, "left"))
_BEND_SECONDS = 5.0  # for each bend, which is a quarter turn
_CURVATURE = math.pi / 2 / (_BEND_SECONDS * SPEED)  # of a bend, in radians per metre
FULL_TURN = 1.2 * _CURVATURE * SPEED  # radians per second at full lock: a fifth more than a bend needs
TURNS = {"left": 1, "right": -1}  # the sign of each side's angle
_LEAST_RADIUS_RATIO = 0.2  # keeps a car's progress finite near the centre of a bend
# The turn, in radians per second, with which a radian of skew and a metre of offset are corrected.
_SKEW_GAIN = 0.9
_OFFSET_GAIN = 0.035


class Bend(NamedTuple):
    """A bend to the `left` or the `right`, with the distances along the centre line at which it starts and stops."""

    start: float
    stop: float
    side: str


def _lay_out() -> list[Bend]:
    """Return the bends of one lap."""
    bends = []
    along = 0.0
    for straight_seconds, side in 2 * _HALF_LAP:
        start = along + straight_seconds * SPEED
        along += (straight_seconds + _BEND_SECONDS) * SPEED
        bends.append(Bend(start, along, side))
    return bends


_BENDS = _lay_out()
_STOPS = [bend.stop for bend in _BENDS]
LAP = _STOPS[-1]  # its length
BENDS_PER_LAP = len(_BENDS)


def bend(number: int) -> Bend:
    """Return the bend with this number, counted from 0 through all laps."""
    laps, index = divmod(number, BENDS_PER_LAP)
    start, stop, side = _BENDS[index]
    return Bend(start + laps * LAP, stop + laps * LAP, side)


def curvature(along: float) -> float:
    """Return the road's curvature at a distance along the centre line, in radians per metre."""
    in_lap = along % LAP
    next_bend = _BENDS[bisect_right(_STOPS, in_lap) % BENDS_PER_LAP]  # the first that has not ended
    return TURNS[next_bend.side] * _CURVATURE if in_lap >= next_bend.start else 0.0


def centre_line(spacing: float) -> np.ndarray:
    """Return one lap of the centre line as (points, 3): x, y and heading, with a point every `spacing` metres."""
    turns = np.array([curvature(along + spacing / 2) * spacing for along in np.arange(0, LAP, spacing)])
    headings = np.cumsum(turns) - turns
    steps = spacing * np.c_[np.cos(headings + turns / 2), np.sin(headings + turns / 2)]
    return np.c_[np.cumsum(steps, 0) - steps, headings]


@dataclass
class Car:
    """A car, whose place is given relative to the road."""

    along: float = 0.0  # the distance along the centre line
    offset: float = 0.0  # to the left of the centre line
    skew: float = 0.0  # the angle to the left of the road's direction
    speed: float = 0.0  # metres per second
    turn: float = 0.0  # radians per second

    def move(self, seconds: float) -> None:
        """Drive on for a short time, at the current speed and turn."""
        road_curvature = curvature(self.along)
        # On the inside of a bend, a metre of driving is more than a metre of the centre line.
        radius_ratio = max(_LEAST_RADIUS_RATIO, 1 - road_curvature * self.offset)
        progress = self.speed * math.cos(self.skew) / radius_ratio * seconds
        self.along += progress
        self.offset += self.speed * math.sin(self.skew) * seconds
        self.skew += self.turn * seconds - road_curvature * progress

    def turn_to_centre(self) -> float:
        """Return the turn that follows the road and closes in on its centre, up to full lock."""
        wanted = curvature(self.along) * self.speed - _SKEW_GAIN * self.skew - _OFFSET_GAIN * self.offset
        return max(-FULL_TURN, min(FULL_TURN, wanted))
