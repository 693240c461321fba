"""The plan and how far it has come. As session.json, it is all that a resumed session needs to know."""

from collections import Counter
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal, NotRequired, TypedDict

import mibci
from mibci.data.sources.session import SESSION_FORMAT
from mibci.session.tasks.base import Block, Design


class BlockFields(TypedDict):
    phase: Literal["practice", "calibration", "online"]
    feedback: Literal["none", "sham", "real"]
    trials: int
    part: str


class PlanEntry(BlockFields):
    state: Literal["open", "done", "skipped"]


class RunRecord(BlockFields):
    """One recording. slot: its block in the plan. bad: its dead electrodes. played: its trials that are not owed."""

    name: str
    number: int
    slot: int
    seed: list[int]
    threshold: float
    bad: list[str]
    played: int


class TrainingRecord(TypedDict):
    """One decoder. basis: as `Progress.start`. The scores are those of cross-validation on its `runs`."""

    decoder: str
    model: str
    runs: list[str]
    basis: str
    accuracy: NotRequired[float | None]
    chance: NotRequired[float | None]
    chance_limit: NotRequired[float | None]
    n_trials: NotRequired[int | None]
    notes: NotRequired[list[str]]


@dataclass
class Progress:
    """decoder: the file that the next block starts from.

    start: what the first decoder rests on: `trials`, the task's `starter`, a `cohort`, or one that is `given`.
    trials: the `data.` keys that cut trials from the markers.
    """

    task: str
    simulated: bool
    sfreq: float
    channels: list[str]
    trials: dict[str, Any]
    threshold: float
    start: str
    plan: list[PlanEntry]
    runs: list[RunRecord] = field(default_factory=list)
    trainings: list[TrainingRecord] = field(default_factory=list)
    decoder: str | None = None
    notice: str | None = None  # what a participant is that is neither real nor wholly simulated

    @classmethod
    def of(cls, manifest: dict[str, Any]) -> "Progress":
        return cls(**{name: value for name, value in manifest.items() if name not in ("format_version", "mibci")})

    def manifest(self) -> dict[str, Any]:
        return {"format_version": SESSION_FORMAT, "mibci": mibci.__version__, **asdict(self)}

    @property
    def slot(self) -> int | None:
        return next((at for at, entry in enumerate(self.plan) if entry["state"] == "open"), None)

    def block(self, slot: int) -> Block:
        """What is left of it, if an earlier run was cut short."""
        block = as_block(self.plan[slot])
        return replace(block, trials=block.trials - sum(run["played"] for run in self.runs if run["slot"] == slot))

    def add_block(self, block: Block) -> None:
        """Before the next one."""
        at = len(self.plan) if self.slot is None else self.slot
        self.plan.insert(at, plan_entry(block))
        for run in self.runs:
            run["slot"] += run["slot"] >= at

    def settle(self, run: RunRecord, outcomes: Counter[str], design: Design, complete: bool) -> None:
        """If the run was cut short, the next one also owes those of its aborted trials that would have come again."""
        again = min(outcomes["aborted"], design.player(run["part"]).most_repeats(design.keys, run["trials"]))
        run["played"] = min(run["trials"], outcomes.total() - again)
        if complete or run["played"] == run["trials"] > 0:
            self.plan[run["slot"]]["state"] = "done"

    def cued_runs(self, *phases: str) -> list[str]:
        return [run["name"] for run in self.runs if run["phase"] in phases and run["played"]]


def block_fields(block: Block) -> BlockFields:
    return BlockFields(phase=block.phase, feedback=block.feedback, trials=block.trials, part=block.part)


def plan_entry(block: Block) -> PlanEntry:
    return {**block_fields(block), "state": "open"}


def as_block(entry: BlockFields) -> Block:
    return Block(entry["phase"], entry["feedback"], entry["trials"], entry["part"])
