"""The plan of a session and how far it has come. Saved as session.json, it is all that a resumed session needs.

A block is one step of the plan. A run is one recording: a block that is cut short goes on in a further run.
"""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, NotRequired, TypedDict, cast

import mibci
from mibci.core.settings.data import Data
from mibci.core.settings.declare import plain
from mibci.data.sources.session import SESSION_FORMAT
from mibci.decoding.records import Steps
from mibci.session.tasks.base import Block, Feedback, Phase

Basis = Literal["trials", "starter", "cohort", "given"]
"""What a decoder comes from: this person's cued trials, `task.starter`, a cohort, or the file `session.decoder`."""


class BlockFields(TypedDict):
    """A `Block` as session.json stores it."""

    phase: Phase
    feedback: Feedback
    trials: int
    part: str


class PlanEntry(BlockFields):
    """One block of the plan, and whether it is still to come."""

    state: Literal["open", "done", "short", "skipped"]  # short: it was given up, without an operator to repeat it


Ending = Literal["done", "end_block", "stop", "error", "crash"]
"""Why a run ended. It is stored as `crash` when it starts, so that a killed session need write nothing."""


class RunRecord(BlockFields):
    """One recording. Its `trials` are those that its block still lacked when it started.

    A key is NotRequired where the first released sessions lack it.
    """

    name: str  # of its .vhdr file
    number: int  # counted from 1
    slot: int  # its block's index in the plan
    seed: list[int]  # of the task's random draws
    threshold: float
    bad: list[str]  # the electrodes that did not work in it
    played: int  # its completed trials; only written, since trials.csv has them
    targets: NotRequired[list[str]]  # of its trials, as planned
    n_earlier: NotRequired[int]  # the trials of its block's earlier runs
    ended: NotRequired[Ending]
    ends_at_command: NotRequired[bool]  # see `Task.ends_at_command`
    recordings: NotRequired[list[str]]  # the files that a recorded participant played from


class TrainingRecord(TypedDict):
    """One decoder, with the scores of cross-validation on its runs. A given decoder has no scores."""

    decoder: str  # its file's name
    model: str
    runs: list[str]
    basis: Basis
    left_out: NotRequired[list[str]]  # the runs that it does without, for the sake of an electrode
    accuracy: NotRequired[float | None]
    chance: NotRequired[float | None]
    chance_limit: NotRequired[float | None]  # the accuracy that guessing can reach
    n_trials: NotRequired[int | None]
    notes: NotRequired[list[str]]


class TrialKeys(TypedDict):
    """The `data.` keys that cut trials from a session's markers. `data=session` reads them back."""

    classes: dict[str, str]
    window: list[float]
    end_markers: str | list[str] | None
    steps: Steps


@dataclass
class Progress:
    """The content of session.json."""

    task: str
    simulated: bool
    sfreq: float
    channels: list[str]
    trials: TrialKeys
    threshold: float  # for the next block; under self-paced control, the false commands a minute
    start: Basis  # of the first decoder
    plan: list[PlanEntry]
    runs: list[RunRecord] = field(default_factory=list)
    trainings: list[TrainingRecord] = field(default_factory=list)
    decoder: str | None = None  # the file that the next block starts from
    notice: str | None = None  # describes a participant that is neither live nor wholly simulated

    @classmethod
    def of(cls, manifest: Mapping[str, Any]) -> "Progress":
        """Return the progress that a parsed session.json holds."""
        progress = cls(**{name: value for name, value in manifest.items() if name not in ("format_version", "mibci")})
        if progress.notice:  # early releases called a recorded participant simulated too
            progress.simulated = False
        return progress

    def to_json(self) -> str:
        """Return the text of session.json."""
        return json.dumps({"format_version": SESSION_FORMAT, "mibci": mibci.__version__, **asdict(self)}, indent=1)

    @property
    def slot(self) -> int | None:
        """Return the index of the plan's first open block, or None if no block is left."""
        return next((index for index, entry in enumerate(self.plan) if entry["state"] == "open"), None)

    @property
    def is_live(self) -> bool:
        """Return whether the signal comes from a person who is there, and not from a simulation or from recordings."""
        return not self.simulated and self.notice is None

    def add_block(self, block: Block) -> None:
        """Insert a block into the plan, as the next to be run."""
        slot = len(self.plan) if self.slot is None else self.slot
        self.plan.insert(slot, plan_entry(block))
        for run in self.runs:
            if run["slot"] >= slot:
                run["slot"] += 1


def trial_keys(data: Data) -> TrialKeys:
    """Return the keys among `data` that session.json stores."""
    return TrialKeys(
        classes=plain(data.classes),
        window=plain(data.window),
        end_markers=plain(data.end_markers),
        steps=plain(data.steps),
    )


def block_fields(block: Block) -> BlockFields:
    """Return a block as session.json stores it."""
    return BlockFields(phase=block.phase, feedback=block.feedback, trials=block.trials, part=block.part)


def plan_entry(block: Block) -> PlanEntry:
    """Return the plan's entry for a block that is still to come."""
    return {**block_fields(block), "state": "open"}


def as_block(entry: BlockFields) -> Block:
    """Return the block that a plan's entry or a run's record describes."""
    run = cast(RunRecord, entry)
    owed = tuple(run.get("targets", ()))
    return Block(entry["phase"], entry["feedback"], entry["trials"], entry["part"], owed, run.get("n_earlier", 0))
