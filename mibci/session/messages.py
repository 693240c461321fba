"""What a session sends to its pages besides the views. The keys are those that web/static/*.js reads."""

from typing import Literal, TypedDict

from mibci.session.tasks.base import Scenery

SessionState = Literal["check", "break", "training", "starting", "running", "over"]
"""What the session does. `check` lasts until the first block or training, and `starting` until a run's signal."""


class ParticipantSetup(TypedDict):
    """What the participant's page needs once. It reveals nothing of the plan, so that sham feedback stays hidden."""

    drawing: str  # the name of the task's script in web/static/tasks
    texts: dict[str, str]  # `task.texts`
    label: str | None  # what a participant is that is neither live nor wholly simulated
    scenery: Scenery
    simulated: bool
    patch: bool  # whether to flash the square for a photodiode


class OperatorSetup(TypedDict):
    """What the operator's page needs once, in addition to the participant's setup."""

    title: str
    source: str
    classes: tuple[str, ...]
    electrodes: list[str]
    positions: dict[str, list[float]]  # x and y on a head seen from above, of the electrodes with a known site
    sfreq: float
    threshold: str  # a sentence on what the threshold means
    limits: tuple[float, float]  # the lowest and the highest threshold
    budget: bool  # whether the threshold is a number of false commands a minute
    resume: str  # a sentence on how to go on if the session is killed


class PlanRow(TypedDict):
    """One block in the operator's list."""

    label: str
    state: str  # `current`, `open`, `done`, `short` or `skipped`
    result: str


class Verdict(TypedDict):
    """How good the latest decoder is."""

    text: str
    usable: bool


class Status(TypedDict):
    """All that changes on the operator's page, but for the traces and the mirror of the participant's screen."""

    state: SessionState
    acts: list[str]  # the buttons that can be pressed now
    plan: list[PlanRow]
    secondsLeft: int
    hold: str | None  # why the task waits
    aborting: str | None  # the fault for which each trial is aborted, while the task goes on anyway
    failure: str | None  # why the last training failed
    verdict: Verdict | None
    probabilities: list[float] | None  # in the order of the task's classes
    hits: str
    falseCommands: str | None  # in the latest block
    missing: int  # the trials that blocks which are over never completed
    lagMs: int  # the newest sample's age
    lostPercent: float  # of the recent samples
    frameMs: int | None  # the median time from a sample's arrival to its frame
    electrodes: dict[str, str]  # each electrode's state
    lost: bool  # whether the signal is lost
    watched: bool  # whether the participant's page is visible
    output: str | None  # what is wrong with the output
    threshold: float
    notices: list[str]  # the latest messages, oldest first
    closing: list[str] | None  # the last messages, once the session is over
