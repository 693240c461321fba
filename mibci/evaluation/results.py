"""The records of a subject's result, and its file result.json.

Tables and reports are made from this result alone. The module does not import torch.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, NotRequired, TypedDict, cast

import numpy as np

from mibci.core.errors import MibciError
from mibci.core.notes import Note, NoteKind
from mibci.core.storage import check_version, write_json

RESULT_FORMAT = 1

# The first releases stored no kinds. Their wording is fixed for good, so these phrases recover them.
_KINDS_OF_RELEASED_NOTES = {
    "significantly below chance": NoteKind.BELOW_CHANCE,
    "gives no useful control": NoteKind.NO_USEFUL_CONTROL,
    "Left and right are the other way round": NoteKind.SIDES_SWAPPED,
}

# These are arrays when they are computed, and lists once they are read from result.json.
Vector = np.ndarray | list[float]
Matrix = np.ndarray | list[list[float]]

VerdictWord = Literal[
    "ok",
    "weak_calibration",
    "bad_channel",
    "shift",
    "swapped",
    "signal_lost",
    "withheld",
    "false_commands",
    "few_commands",
]


class Scores(TypedDict):
    """The scores that follow from a confusion matrix, as scikit-learn defines them."""

    accuracy: float
    balanced_accuracy: float
    kappa: float
    f1_macro: float
    f1_micro: float


class EvidenceTrace(TypedDict):
    """How the evidence for one trial's true class grew from window to window."""

    label: int  # the index of the true class
    seconds: Vector  # from the cue to each window's end
    evidence: Vector


class TrialColumns(TypedDict, total=False):
    """The trial-level columns, which a row has with `evaluation.accumulate`."""

    trials_correct: float  # these three are shares of the trials
    trials_wrong: float
    trials_timed_out: float
    decision_seconds: float | None  # the mean time from a cue to its decision
    evidence_step: float  # these two only with `evaluation.accumulate=evidence`
    evidence_threshold: float
    traces: list[EvidenceTrace]  # of the first trials


class ContinuousColumns(TypedDict, total=False):
    """The columns that an `online` row has with `evaluation.continuous`."""

    false_activations_per_minute: float | None
    onset_latency_seconds: float | None  # the median time from a cue to its first right command
    trials_detected: float  # the share of trials that got a right command


class CommandColumns(TypedDict, total=False):
    """How well self-paced control did at one threshold. A value is None where there was nothing to count."""

    false_per_minute: float | None
    commands_right: float | None  # the share of trials whose first command was right
    commands_wrong: float | None
    command_seconds: float | None  # the median time from a cue to a right command


class BudgetColumns(CommandColumns):
    """What self-paced control would have given with another budget."""

    budget: float  # false commands allowed per minute


class Strip(TypedDict):
    """The first minutes of an online run under self-paced control, for the report to draw."""

    seconds: Vector  # (hops,)
    evidence: Vector  # (hops,), where 1 is the threshold
    trials: Matrix  # (trials, 3): onset and end in seconds, and the class index
    commands: Matrix  # (commands, 2): the time in seconds, and the class index


class SelfPacedColumns(CommandColumns, total=False):
    """The columns that an `online` row has with `control=self_paced`."""

    withheld: float  # the share of the time for which the guard found a fault
    budgets: list[BudgetColumns]
    strip: Strip


class ResultRow(Scores, TrialColumns, ContinuousColumns, SelfPacedColumns):
    """The scores of one condition on one session. docs/evaluation.md defines the columns.

    With more than two classes, a row also has `accuracy_<class>_vs_<class>` for each pair.
    The order in which keys are added is the order of the columns in results.csv.
    """

    condition: str
    session: str
    sd: float  # of the accuracy over the repeats
    n: int  # the number of scored windows
    n_trials: int
    chance: float
    chance_limit: float
    bits_per_trial: float
    bits_per_second: float
    uses_online_labels: bool
    confusion: Matrix  # (classes, classes + 1); the last column counts the windows without a decision
    trials_id: str  # a hash of the windows, which shows whether two runs were scored on the same data
    threshold: NotRequired[float]  # only in `restThreshold` rows
    gap: NotRequired[float]  # these three only in `online` rows
    verdict: NotRequired[VerdictWord | None]
    shift: NotRequired[float]


class PredictionRow(TypedDict):
    """The decision on one online window. The row also has a probability `p_<class>` for each class."""

    session: str
    run: str  # the file's name
    trial: int
    end_sample: int  # how many of the file's samples the decoder had received
    label: str
    predicted: str  # a class, or "none"


class RunRow(TypedDict):
    """What is known of one recording."""

    session: str
    run: str  # the file's name
    trials: int  # the number that were kept
    left_out: dict[str, int]  # the number of other trials, by reason
    accuracy: float | None  # None unless the `online` condition scored this run
    shift: float  # the distance of the run's covariance from the calibration's


class ScalpMap(TypedDict):
    """A value for each channel: either a spatial `filter` with its `pattern`, or the `power` map of a class."""

    name: str
    filter: NotRequired[Vector]
    pattern: NotRequired[Vector]
    power: NotRequired[Vector]  # the correlation of the class's output with each channel's log power


class Verdict(TypedDict):
    """One word on why a transfer went as it did, with a sentence of evidence."""

    word: VerdictWord
    evidence: str
    channels: NotRequired[list[str]]  # the faulty electrodes, with `bad_channel`


class LearningCurve(TypedDict):
    """The cross-validated balanced accuracy for several lengths of the calibration."""

    trials: list[int]  # the training trials of each class
    accuracy: list[float]


class TimePoint(TypedDict):
    """How well the decoder did on one online session's trials, at one time since their cues."""

    session: str
    seconds: float
    accuracy: float
    kappa: float
    n: int  # the trials that have a window then


class Usage(TypedDict):
    """How much a network's output follows each part of a window, where 1 is the most; see `usage.py`."""

    by_channel: Vector
    frequencies: Vector  # in Hz
    by_frequency: Vector
    seconds: Vector  # from the cue
    by_time: Vector


class EvaluationResult(TypedDict):
    """All that scoring a fitted model gives."""

    rows: list[ResultRow]
    predictions: list[PredictionRow]
    notes: list[Note]
    verdict: NotRequired[Verdict | None]  # the first releases stored none
    runs: list[RunRow]
    maps: list[ScalpMap]
    learning_curve: NotRequired[LearningCurve]
    time_course: NotRequired[list[TimePoint]]
    usage: NotRequired[Usage]


class SubjectResult(EvaluationResult):
    """All that is known of one subject once its decoder is fitted and scored."""

    classes: list[str]
    channels: list[str]
    sites: NotRequired[list[str]]  # the names that place the channels on the scalp
    simulated: bool
    fitted: Mapping[str, Any]  # what fitting chose; each model has keys of its own
    failure: NotRequired[str]  # why no decoder could be exported


def add_class_columns(row: ResultRow | PredictionRow, columns: Mapping[str, float]) -> None:
    """Add columns that are named after the user's classes, which no TypedDict can declare."""
    cast(dict[str, float], row).update(columns)


def number_in(row: ResultRow | BudgetColumns, column: str) -> float | None:
    """Return the value of a numeric column that is chosen at run time, or None if the row has none."""
    return cast(float | None, row.get(column))


def write_result(path: Path, result: SubjectResult) -> None:
    """Write result.json. The notes' texts and kinds are two lists of equal length."""
    texts = [note.text for note in result["notes"]]
    kinds = [note.kind for note in result["notes"]]
    write_json(path, {"format_version": RESULT_FORMAT, **result, "notes": texts, "note_kinds": kinds})


def read_result(path: Path) -> SubjectResult:
    """Read a result.json of this or any earlier release."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except ValueError as error:
        raise MibciError(f"{path} is damaged. Delete it, and run again with resume=true.") from error
    check_version(content.get("format_version"), RESULT_FORMAT, path)
    texts = content["notes"]
    kinds = content.pop("note_kinds", None) or map(_kind_of_released_note, texts)
    content["notes"] = [Note(text, NoteKind(kind)) for text, kind in zip(texts, kinds, strict=True)]
    result: SubjectResult = content
    return result


def _kind_of_released_note(text: str) -> NoteKind:
    """Recover the kind of a note that a release stored without one."""
    kinds = (kind for phrase, kind in _KINDS_OF_RELEASED_NOTES.items() if phrase in text)
    return next(kinds, NoteKind.INFO)
