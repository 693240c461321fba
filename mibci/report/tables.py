"""The tables that the terminal and the page share, as rows of text."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mibci.evaluation.results import RunRow
from mibci.evaluation.statistics import PairedTest, mean_and_error
from mibci.runs.comparison import Comparison
from mibci.runs.folder import Run

SIMULATED = "These data are simulated. The numbers show that the software works, and are no evidence of accuracy."
_MAX_SESSIONS_APART = 4  # more sessions are pooled, to keep a table narrow
_DEFAULT_CONDITIONS = {"calibCV", "onlineCV", "online"}
_DEFAULT_FOLDS = 5

Formatter = Callable[[float], str]


class Table(NamedTuple):
    """A table of text. The caption says what it shows, and the last `n_footer` rows summarise the others."""

    header: list[str]
    rows: list[list[str]]
    caption: str
    n_footer: int = 0


def percent(value: float) -> str:
    """Write a fraction as a percentage with one decimal, without the % sign."""
    return f"{100 * value:.1f}"


# What each column of `accuracy_table` means.
_MEANINGS = {
    "calibCV": "cross-validated within the calibration",
    "onlineCV": "cross-validated within the online trials",
    "online": "the calibrated decoder on the online trials",
    "refit": "fitted again on all earlier sessions",
    "restThreshold": "with a threshold for rest from each session's first trials",
    "pooledCV": "cross-validated over all trials together",
    "crossSubject": "fitted on the other subjects",
    "gap": "calibCV minus online, in points",
    "shift": "how far the signal has moved since the calibration; doubling every variance gives 0.69",
}

# The columns of `detail_table`: a column of results.csv -> its title and its format.
_DETAILS: dict[str, tuple[str, Formatter]] = {
    "trials_correct": ("correct\n%", percent),
    "trials_wrong": ("wrong\n%", percent),
    "trials_timed_out": ("timed out\n%", percent),
    "decision_seconds": ("decision\ns", "{:.2f}".format),
    "f1_macro": ("macro\nF1", "{:.2f}".format),
    "bits_per_trial": ("bits\n/trial", "{:.2f}".format),
    "bits_per_second": ("bits\n/s", "{:.3f}".format),
    "false_activations_per_minute": ("false\n/min", "{:.1f}".format),
    "onset_latency_seconds": ("latency\ns", "{:.2f}".format),
}


def by_subject(
    columns: Mapping[str, Mapping[str, float]],
    caption: str,
    styles: Mapping[str, Formatter] | None = None,
    deviations: Mapping[str, Mapping[str, float]] | None = None,
) -> Table:
    """Return a table with a row for each subject. With several subjects, it ends with the mean and standard error.

    columns: title -> subject -> value.
    styles: title -> how to write that column's values; by default as percentages.
    deviations: title -> subject -> a standard deviation, written after a slash unless the whole column's are 0.
    """
    styles = styles or {}
    deviations = deviations or {}
    subjects = list(dict.fromkeys(subject for values in columns.values() for subject in values))
    rows = [[subject] for subject in subjects]
    footer = ["mean ± SE"]
    for title, values in columns.items():
        style = styles.get(title, percent)
        for subject, row in zip(subjects, rows, strict=True):
            row.append(_subject_cell(subject, values, deviations.get(title, {}), style))
        footer.append(_mean_cell(values.values(), style))
    header = ["subject", *columns]
    if len(subjects) > 1:
        return Table(header, [*rows, footer], caption, n_footer=1)
    return Table(header, rows, caption)


def _subject_cell(subject: str, values: Mapping[str, float], deviations: Mapping[str, float], style: Formatter) -> str:
    """Write one subject's value of a column, with its standard deviation if the column has any."""
    if subject not in values:
        return "-"
    if subject in deviations and any(deviations.values()):
        return f"{style(values[subject])}/{style(deviations[subject])}"
    return style(values[subject])


def _mean_cell(values: Collection[float], style: Formatter) -> str:
    """Write the mean of a column, with its standard error if it has several values."""
    if not values:
        return "-"
    mean, error = mean_and_error(values)
    return style(mean) if math.isnan(error) else f"{style(mean)} ± {style(error)}"


def _condition_titles(run: Run) -> dict[str, tuple[str, str | None]]:
    """Return the scores to show apart: title -> the condition, and its session or None for all sessions together.

    With a few online sessions, a condition is shown for each of them, unless it is a cross-validation.
    """
    titles: dict[str, tuple[str, str | None]] = {}
    has_several_sessions = len({row["session"] for row in run.rows if row["condition"] == "online"}) > 1
    for condition in run.conditions:
        sessions = dict.fromkeys(row["session"] for row in run.rows if row["condition"] == condition)
        if has_several_sessions and not condition.endswith("CV") and len(sessions) <= _MAX_SESSIONS_APART:
            titles.update({f"{condition}\n({session})": (condition, session) for session in sessions})
        else:
            titles[condition] = (condition, None)
    return titles


def accuracy_table(run: Run) -> Table:
    """Return each subject's accuracy in each condition, with the gap and the shift from calibration to online."""
    columns = {}
    deviations = {}
    for title, (condition, session) in _condition_titles(run).items():
        columns[title] = run.scores(condition, "accuracy", session)
        deviations[title] = run.scores(condition, "sd", session)
    for key in ("gap", "shift"):
        if values := run.scores("online", key):
            columns[key] = values
    titles = dict.fromkeys(title.partition("\n")[0] for title in columns)
    caption = " ".join(f"{title}: {_MEANINGS[title]}." for title in titles)
    return by_subject(columns, caption, {"shift": "{:.2f}".format}, deviations)


def detail_table(run: Run) -> Table:
    """Return the scores other than accuracy, as means over subjects, with a row for each condition."""
    details = _detail_columns(run)
    rows = []
    for title, (condition, session) in _condition_titles(run).items():
        row = [title.replace("\n", " ")]
        for key, (_, style) in details.items():
            values = list(run.scores(condition, key, session).values())
            row.append(style(float(np.mean(values))) if values else "-")
        rows.append(row)
    caption = "Means over the subjects. Bits are the information transfer rate, and s is seconds from the cue."
    return Table(["condition", *(title for title, _ in details.values())], rows, caption)


def _detail_columns(run: Run) -> dict[str, tuple[str, Formatter]]:
    """Return the entries of _DETAILS for which the run has values, and one for each pair of classes that it scored."""
    rows = run.rows
    columns = dict(_DETAILS)
    for key in (key for row in rows for key in row if key.startswith("accuracy_")):
        title = key.removeprefix("accuracy_").replace("_vs_", "\nvs ")
        columns[key] = (title, percent)
    return {key: column for key, column in columns.items() if any(row.get(key) is not None for row in rows)}


def has_paper_details(run: Run) -> bool:
    """Return whether the run was scored in more than the default way, as a paper's experiment is."""
    evaluation = run.config["evaluation"]
    return bool(
        set(run.conditions) - _DEFAULT_CONDITIONS
        or evaluation["accumulate"]
        or evaluation["continuous"]["enabled"]
        or evaluation["folds"] != _DEFAULT_FOLDS
    )


def comparison_tables(comparison: Comparison) -> list[Table]:
    """Return each subject's score in each run, their false commands if commands are compared, and the tests."""
    caption = f"{comparison.measure}, for each subject and run."
    if comparison.has_seeds:
        caption += " Each is the mean over the seeds, and their standard deviation follows a slash."
    tables = [by_subject(comparison.scores, caption, deviations=comparison.spreads)]
    if comparison.of_commands:
        false = comparison.means("false_per_minute")
        tables.append(by_subject(false, "False commands in a minute of rest.", dict.fromkeys(false, "{:.1f}".format)))
    if comparison.tests:
        tables.append(wilcoxon_table(comparison.tests))
    return tables


def wilcoxon_table(tests: Sequence[PairedTest]) -> Table:
    """Return a row for each test between two models."""
    rows = [
        [
            f"{test.first} - {test.second}",
            str(test.n),
            f"{100 * test.difference:+.1f}",
            f"{test.effect:+.2f}",
            f"{test.p:.3f}",
            f"{test.p_holm:.3f}",
        ]
        for test in tests
    ]
    caption = (
        "Each pair on the subjects that both have. points: the mean difference. effect size: the rank-biserial "
        "correlation, from -1 to 1. p (Holm): corrected for the number of tests."
    )
    return Table(["Wilcoxon signed-rank test", "subjects", "points", "effect size", "p", "p (Holm)"], rows, caption)


def left_out_text(recordings: Sequence[RunRow]) -> str:
    """List how many trials these recordings left out for each reason. The text is empty if they kept all."""
    reasons: Counter[str] = Counter()
    for recording in recordings:
        reasons += Counter(recording["left_out"])
    return ", ".join(f"{count} {reason}" for reason, count in reasons.items())


def data_table(run: Run) -> Table:
    """Return the recordings and the trials kept and left out, for each subject and session."""
    rows = []
    for name, result in run.subjects.items():
        for session in dict.fromkeys(recording["session"] for recording in result["runs"]):
            recordings = [recording for recording in result["runs"] if recording["session"] == session]
            n_kept = sum(recording["trials"] for recording in recordings)
            rows.append([name, session, str(len(recordings)), str(n_kept), left_out_text(recordings) or "0"])
    return Table(
        ["subject", "session", "runs", "trials kept", "left out"],
        rows,
        "The files that were read, and what became of their trials.",
    )
