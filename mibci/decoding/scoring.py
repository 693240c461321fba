"""Scoring commands against trials. Every count of right, wrong and false commands in mibci comes from `tally`."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

import numpy as np

GRACE = 1.0  # seconds after a trial's end in which a command still counts for it


class Command(NamedTuple):
    """A command: its time in seconds, and its class index."""

    seconds: float
    label: int


class Request(NamedTuple):
    """A trial that calls for the class `label`. It takes the commands after `start` up to `stop`, in seconds."""

    start: float
    stop: float
    label: int


class Answer(NamedTuple):
    """How one request was answered."""

    seconds: float  # for which the request lasted
    first_is_right: bool | None  # None if it got no command
    latency: float | None  # the seconds to its first right command, if it got one


@dataclass(frozen=True)
class Tally:
    """Commands, counted against requests. The tallies of several runs add up with `+`.

    false: the number of commands outside any request.
    rest_seconds: the time outside any request in which a command could have come.
    """

    answers: tuple[Answer, ...] = ()
    false: int = 0
    rest_seconds: float = 0.0

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.answers + other.answers, self.false + other.false, self.rest_seconds + other.rest_seconds)

    @property
    def trials(self) -> int:
        """The number of requests."""
        return len(self.answers)

    @property
    def right(self) -> int:
        """The number of requests whose first command had their class."""
        return sum(answer.first_is_right is True for answer in self.answers)

    @property
    def wrong(self) -> int:
        """The number of requests whose first command had another class."""
        return sum(answer.first_is_right is False for answer in self.answers)

    @property
    def false_per_minute(self) -> float | None:
        """The false commands in a minute of rest, or None if there was no rest."""
        return 60 * self.false / self.rest_seconds if self.rest_seconds else None

    def share_beyond_chance(self, n_commands: int) -> float:
        """Return the share of right minus wrong requests, less what firing at the false rate would give by luck.

        With several commands, luck gives no more right ones than wrong ones.
        """
        by_luck = 0.0
        if n_commands == 1:
            request_seconds = fmean(answer.seconds for answer in self.answers)
            by_luck = -math.expm1(-(self.false_per_minute or 0) * request_seconds / 60)
        return (self.right - self.wrong) / self.trials - by_luck


def tally(commands: Iterable[Command], requests: Sequence[Request], listening: Iterable[tuple[float, float]]) -> Tally:
    """Count one run's commands. Where two requests overlap, the later one takes the commands.

    commands, requests: in time order.
    listening: the (start, stop) of each stretch in which a command could have come.
    """
    starts = np.array([request.start for request in requests], dtype=float)
    stops = np.minimum([request.stop for request in requests], np.r_[starts[1:], np.inf][: len(starts)])
    given: list[list[Command]] = [[] for _ in requests]
    n_false = 0
    for command in commands:
        latest = int(np.searchsorted(starts, command.seconds)) - 1
        if latest >= 0 and command.seconds <= stops[latest]:
            given[latest].append(command)
        else:
            n_false += 1
    rest_seconds = 0.0
    for start, stop in listening:
        within_requests = (np.minimum(stops, stop) - np.maximum(starts, start)).clip(0).sum()
        rest_seconds += stop - start - float(within_requests)
    return Tally(tuple(map(_answer, requests, given)), n_false, round(rest_seconds, 6))


def _answer(request: Request, commands: list[Command]) -> Answer:
    """Judge the commands that fell within one request."""
    right_times = [command.seconds for command in commands if command.label == request.label]
    return Answer(
        seconds=float(request.stop - request.start),
        first_is_right=bool(commands[0].label == request.label) if commands else None,
        latency=float(right_times[0] - request.start) if right_times else None,
    )
