"""A session's trials.csv, which alone says which trials were played. Training leaves out all else."""

import csv
from collections import defaultdict
from collections.abc import Collection
from pathlib import Path
from typing import Literal, NamedTuple, cast

from mibci.io.recording import Recording, Span

TRIALS = "trials.csv"
TARGET_PREFIX = "target_"  # starts the marker of a trial whose target is no class

Outcome = Literal["hit", "miss", "timeout", "aborted", ""]  # empty for a trial without feedback


class Trial(NamedTuple):
    """A finished trial. `seconds` counts from its cue."""

    target: str
    outcome: Outcome
    seconds: float


def read_trials(folder: Path) -> defaultdict[str, list[Trial]]:
    """Return the trials of each run, by the name of its file. folder: the session's, among the derivatives."""
    trials = defaultdict(list)
    path = folder / TRIALS
    text = path.read_text(encoding="utf-8") if path.exists() else ""
    whole_rows = text[: text.rfind("\n") + 1]  # a power cut may have left half a row
    for row in csv.DictReader(whole_rows.splitlines()):
        if row.get("seconds"):
            trials[row["run"]].append(Trial(row["target"], cast(Outcome, row["outcome"]), float(row["seconds"])))
    return trials


def unplayed_spans(recording: Recording, trials: list[Trial], classes: Collection[str]) -> list[Span]:
    """Return the stretches of a run that are no part of a completed trial, although their markers say so.

    These are the aborted trials, and one that a crash cut short before it got its row.
    """
    spans = []
    markers = iter(recording.markers)
    end = -1
    for trial in trials:
        texts = (trial.target, TARGET_PREFIX + trial.target)
        cue = next((marker for marker in markers if marker.text in texts and marker.sample >= end - 1), None)
        if cue is None:
            break
        end = cue.sample + round(trial.seconds * recording.sfreq)
        if trial.outcome == "aborted":
            spans.append(Span(0, cue.sample, end + 1, "aborted"))
    for marker in markers:
        if marker.sample > end + 1 and (marker.text in classes or marker.text.startswith(TARGET_PREFIX)):
            return [*spans, Span(0, marker.sample, recording.n_samples, "cut short")]
    return spans
