"""The one record of a session: what was planned (session.json), played (trials.csv) and sent (each run's events.tsv).

The operator's page, the report, study.html and the choice of what to train on all ask this record, and count nothing
themselves. During a session, the journal adds to it what it writes to the files.
"""

import csv
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from mibci.data.sources.session import DERIVATIVES, read_manifest
from mibci.data.sources.session_trials import Trial, read_trials
from mibci.decoding.rules import NONE
from mibci.decoding.scoring import Command, Tally, tally
from mibci.session.design import Design
from mibci.session.director import WAIT
from mibci.session.plan import Progress, RunRecord, as_block
from mibci.session.tasks.base import END, FALSE_COMMAND, NOT_SENT, RESTING, Block, Phase


class Event(NamedTuple):
    """A row of a run's events.tsv: a marker, or a bad span. Times are in seconds from the run's start."""

    onset: float
    duration: float
    trial_type: str
    sample: int


class Outcomes(NamedTuple):
    """The trials of some runs, counted. A completed trial is any that was not aborted."""

    completed: int
    aborted: int
    hits: int
    misses: int
    timeouts: int


def read_events(eeg: Path, run: RunRecord) -> list[Event]:
    """Return a run's events, without any malformed line. eeg: the folder of the session's recordings."""
    path = eeg / run["name"].replace("_eeg.vhdr", "_events.tsv")
    lines = path.read_text(encoding="utf-8").split("\n")[1:-1] if path.exists() else []
    rows = csv.reader(lines, delimiter="\t", quoting=csv.QUOTE_NONE)
    return [Event(float(row[0]), float(row[1]), row[2], int(row[3])) for row in rows if len(row) == len(Event._fields)]


class Record:
    """A session's progress, with the trials and the events of each of its runs.

    folder: the session's, among the derivatives.
    trials, events: by the name of the run's file.
    """

    def __init__(self, progress: Progress, folder: Path) -> None:
        self.progress = progress
        self.folder = folder
        study = folder.parents[len(DERIVATIVES.parts) + 1]
        eeg = study / folder.relative_to(study / DERIVATIVES) / "eeg"
        self.trials = read_trials(folder)
        self.events = defaultdict(list, {run["name"]: read_events(eeg, run) for run in progress.runs})

    @classmethod
    def read(cls, folder: Path) -> "Record":
        """Read the record of the session with this folder among the derivatives."""
        return cls(Progress.of(read_manifest(folder)), folder)

    # Which runs.

    def runs_of(self, slot: int) -> list[RunRecord]:
        """Return the runs of the block with this index in the plan."""
        return [run for run in self.progress.runs if run["slot"] == slot]

    @property
    def scored_runs(self) -> list[RunRecord]:
        """The runs behind the session's one score: those of the task's main online blocks, with real feedback."""
        runs = self.progress.runs
        return [run for run in runs if run["phase"] == "online" and run["feedback"] == "real" and not run["part"]]

    def cued_runs(self, *phases: Phase) -> list[RunRecord]:
        """Return the runs of these phases that have a completed trial, and so can be trained on."""
        return [run for run in self.progress.runs if run["phase"] in phases and self.outcomes([run]).completed]

    # What was played.

    def trials_of(self, runs: Iterable[RunRecord]) -> list[Trial]:
        """Return the trials of these runs, in order."""
        return [trial for run in runs for trial in self.trials[run["name"]]]

    def outcomes(self, runs: Iterable[RunRecord]) -> Outcomes:
        """Count the trials of these runs."""
        counts = Counter(trial.outcome for trial in self.trials_of(runs))
        aborted = counts["aborted"]
        return Outcomes(counts.total() - aborted, aborted, counts["hit"], counts["miss"], counts["timeout"])

    def remaining_block(self, slot: int, design: Design) -> Block:
        """Return the plan's block at this index, with only the targets that it still owes.

        An aborted trial is owed again, at the end, unless the task never repeats one.
        """
        block = as_block(self.progress.plan[slot])
        runs = self.runs_of(slot)
        if not runs or not block.trials:
            return block
        first = runs[0]
        owed = list(first.get("targets") or design.start(as_block(first), first["seed"], first["threshold"]).targets())
        repeats = design.task_for(block.part).most_repeats(design.keys, block.trials) > 0
        trials = self.trials_of(runs)
        for trial in trials:
            if trial.target in owed:
                owed.remove(trial.target)
                if trial.outcome == "aborted" and repeats:
                    owed.append(trial.target)
        return replace(block, trials=len(owed), owed=tuple(owed), n_earlier=len(trials))

    def n_missing(self) -> int:
        """Count the planned trials that were never completed, in the blocks that are over and were not skipped."""
        return sum(
            max(0, entry["trials"] - self.outcomes(self.runs_of(slot)).completed)
            for slot, entry in enumerate(self.progress.plan)
            if entry["state"] in ("done", "short")
        )

    # What was sent.

    def _events_of(self, runs: Iterable[RunRecord]) -> Iterable[Event]:
        """Return the events of these runs, one run after the other."""
        return itertools.chain.from_iterable(self.events[run["name"]] for run in runs)

    def n_commands(self, runs: Iterable[RunRecord]) -> int:
        """Count the commands that the task gave in these runs, whether or not they were sent."""
        return sum(event.trial_type.startswith("command_") for event in self._events_of(runs))

    def n_not_sent(self, runs: Iterable[RunRecord]) -> int:
        """Count those that did not go out."""
        return sum(event.trial_type == NOT_SENT for event in self._events_of(runs))

    def bad_seconds(self, runs: Iterable[RunRecord], reason: str) -> float:
        """Add up the spans that are marked `BAD_<reason>`. Only a record that was read after the runs has them."""
        return sum(event.duration for event in self._events_of(runs) if event.trial_type == f"BAD_{reason}")

    def false_commands(self, runs: Sequence[RunRecord]) -> Tally:
        """Score the commands during rest. A stretch of rest lasts until the next request or hold."""
        ends_of_rest = (WAIT, END, *self.progress.trials["classes"])
        total = Tally()
        for run in runs:
            events = [event for event in self.events[run["name"]] if not event.duration]
            borders = [event for event in events if event.trial_type in (RESTING, *ends_of_rest)] + events[-1:]
            pairs = itertools.pairwise(borders)
            stretches = [(start.onset, stop.onset) for start, stop in pairs if start.trial_type == RESTING]
            commands = [Command(event.onset, NONE) for event in events if event.trial_type == FALSE_COMMAND]
            total += tally(commands, [], stretches)
        return total
