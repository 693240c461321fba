"""Figures of how well a decoder did. Each public function yields the plots that the results allow, if any."""

from collections.abc import Iterator, Mapping

import numpy as np
from matplotlib.figure import Figure

from mibci.evaluation.results import PredictionRow, number_in
from mibci.evaluation.statistics import mean_and_error
from mibci.evaluation.tables import SubjectRow
from mibci.report.chance import chance_by_subject, main_condition
from mibci.report.style import (
    COLOURS,
    GREY,
    MAX_SUBJECTS,
    N_SOLID_LINES,
    Plot,
    colour,
    label_axes,
    legend_above,
    name_ticks,
    panels,
    short,
)
from mibci.runs.comparison import Comparison
from mibci.runs.folder import Run

_GROUP_WIDTH = 0.8  # of one subject's bars together, where subjects are 1 apart
_ALPHA = 0.05
_MAX_BRACKETS = 6
_BRACKET_SPACING = 10  # on the axis of percent
_DARK_CELL_PERCENT = 55  # above this, a confusion matrix's cell needs white text
_SMOOTHING_TRIALS = 20
_MAX_EVIDENCE_PANELS = 6
_NET_COMMANDS = "right minus wrong commands (%)"


def _subject_bars(columns: Mapping[str, Mapping[str, float]], run: Run | None) -> Figure:
    """Draw a group of bars for each subject: accuracies with their chance limits in `run`, or with None net commands.

    columns: title -> subject -> score. Each title is one bar of a group.
    """
    subjects = list(dict.fromkeys(subject for values in columns.values() for subject in values))
    figure, (axes,) = panels(1, height=2.6)
    width = _GROUP_WIDTH / len(columns)
    for number, (title, values) in enumerate(columns.items()):
        positions = np.arange(len(subjects)) + (number + 0.5) * width - _GROUP_WIDTH / 2
        heights = [100 * values.get(subject, np.nan) for subject in subjects]
        hatch = "//" * (number // len(COLOURS))  # denser each time that the colours repeat
        axes.bar(positions, heights, width, label=short(title, 30), color=colour(number), hatch=hatch)

    if run is None:
        axes.set(ylabel=_NET_COMMANDS, ylim=(_lowest_percent(columns), 100))
    else:
        chances = chance_by_subject(run)
        limits = [100 * chance.limit for chance in chances.values()]
        starts = np.array([subjects.index(name) for name in chances]) - 0.45
        axes.hlines(limits, starts, starts + 0.9, "black", "dashed", linewidth=1, label="chance limit")
        axes.set(ylabel="accuracy (%)", ylim=(0, 100))

    name_ticks(axes, subjects)
    margin = max(0.5, (4 - len(subjects)) / 2)  # so that the bars of few subjects are not too wide
    axes.set(xlim=(-margin, len(subjects) - 1 + margin))
    has_short_titles = max(map(len, columns)) < 14
    legend_above(figure, axes, 4 if has_short_titles else 2)
    return figure


def _lowest_percent(columns: Mapping[str, Mapping[str, float]]) -> float:
    """Return where an axis of percent must start to show all scores. Net commands can be negative."""
    return min(0.0, *(110 * score for scores in columns.values() for score in scores.values()))


def conditions_by_subject(run: Run) -> Iterator[Plot]:
    """Draw each subject's accuracy in each condition."""
    figure = _subject_bars({condition: run.scores(condition) for condition in run.conditions}, run)
    caption = (
        "Accuracy of each subject. calibCV and onlineCV are cross-validated within one phase; online is the exported "
        f"decoder, fitted on the calibration. Guessing passes the dashed line in 5 % of {main_condition(run)} tests."
    )
    yield Plot("accuracy", caption, figure)


def model_bars(comparison: Comparison) -> Iterator[Plot]:
    """Draw each model's mean accuracy with brackets for significant differences, and then each subject's."""
    labels = list(comparison.scores)
    figure, (axes,) = panels(1, height=2.8)
    for position, scores in enumerate(comparison.scores.values()):
        mean, error = mean_and_error(scores.values())
        axes.bar(position, 100 * mean, 0.6, yerr=100 * np.nan_to_num(error), color=colour(position), capsize=4)
        offsets = np.linspace(-0.2, 0.2, len(scores) + 2)[1:-1]
        axes.plot(position + offsets, 100 * np.array(list(scores.values())), "k.", ms=4)

    by_p = sorted(comparison.tests, key=lambda test: test.p_holm)
    significant = [test for test in by_p if test.p_holm < _ALPHA][:_MAX_BRACKETS]
    for level, test in enumerate(significant):
        ends = [labels.index(test.first), labels.index(test.second)]
        top = 104 + _BRACKET_SPACING * level
        axes.plot(np.repeat(ends, 2), [top - 2, top, top, top - 2], "black", linewidth=1)
        axes.text(np.mean(ends), top + 1, f"p = {test.p_holm:.3f}", ha="center", fontsize=8)
    name_ticks(axes, labels)
    y_max = 102 + _BRACKET_SPACING * len(significant)
    measure = _NET_COMMANDS if comparison.of_commands else f"{comparison.condition} accuracy (%)"
    axes.set(ylabel=measure, ylim=(_lowest_percent(comparison.scores), y_max), yticks=range(0, 101, 20))

    caption = "Mean and standard error, with a dot for each subject. A bracket marks p < 0.05 after Holm's correction."
    if not significant:
        caption += " No pair reaches that."
    yield Plot("models", caption, figure)
    first_run = None if comparison.of_commands else next(iter(comparison.runs.values()))
    yield Plot("subjects", "Each model on each subject.", _subject_bars(comparison.scores, first_run))


def confusion_matrices(run: Run) -> Iterator[Plot]:
    """Draw each condition's confusion matrix, summed over subjects. It has a column `none` if there were ties."""
    n_classes = len(run.classes)
    names = [short(name, 10) for name in [*run.classes, "none"]]
    figure, grid = panels(len(run.conditions), height=1.5 + 0.2 * n_classes)
    for axes, condition in zip(grid, run.conditions, strict=True):
        counts = np.sum([np.asarray(row["confusion"]) for row in run.rows if row["condition"] == condition], 0)
        n_columns = n_classes + 1 if counts[:, -1].any() else n_classes
        percents = (100 * counts / counts.sum(1, keepdims=True).clip(1))[:, :n_columns]
        axes.imshow(percents, cmap="Blues", vmin=0, vmax=100)
        for (true, predicted), value in np.ndenumerate(percents):
            text_colour = "white" if value > _DARK_CELL_PERCENT else "black"
            axes.text(predicted, true, f"{value:.0f}", ha="center", va="center", color=text_colour)
        axes.set_xticks(range(n_columns), names[:n_columns], rotation=45 if n_columns > 2 else 0)
        axes.set_yticks(range(n_classes), names[:n_classes])
        axes.set_title(condition)
    label_axes(figure, "predicted class", "true class")
    yield Plot("confusion", "Confusion matrices over all subjects, in % of each true class.", figure)


def _running_accuracy(predictions: list[PredictionRow]) -> np.ndarray:
    """Return, for each online trial in time order, the mean accuracy of the trials around it."""
    hits_by_trial: dict[tuple[str, str, int], list[bool]] = {}
    for row in predictions:
        trial = (row["session"], row["run"], row["trial"])
        hits_by_trial.setdefault(trial, []).append(row["label"] == row["predicted"])
    accuracies = np.array([np.mean(hits) for hits in hits_by_trial.values()])
    kernel = np.ones(min(_SMOOTHING_TRIALS, len(accuracies)))
    n_neighbours = np.convolve(np.ones(len(accuracies)), kernel, "same")  # fewer at both ends
    return np.asarray(np.convolve(accuracies, kernel, "same") / n_neighbours)


def over_time(run: Run) -> Iterator[Plot]:
    """Draw each subject's online accuracy from trial to trial, above the shift of each online run."""
    results = {name: result for name, result in list(run.subjects.items())[:MAX_SUBJECTS] if result["predictions"]}
    if not results:
        return
    figure, (upper, lower) = panels(2, columns=1, height=1.7, sharex=True)
    calibration_shifts = []
    for number, (name, result) in enumerate(results.items()):
        line = {"color": colour(number), "linestyle": "-" if number < N_SOLID_LINES else "--", "linewidth": 1.3}
        accuracy = _running_accuracy(result["predictions"])
        upper.plot(np.arange(len(accuracy)) + 1, 100 * accuracy, label=short(name, 14), **line)
        online = [recording for recording in result["runs"] if recording["session"] != "calibration"]
        edges = np.cumsum([0, *(recording["trials"] for recording in online)]) + 0.5
        lower.stairs([recording["shift"] for recording in online], edges, baseline=None, **line)
        calibration_shifts += [row["shift"] for row in result["runs"] if row["session"] == "calibration"]
    lower.axhspan(0, max(calibration_shifts, default=0), color=GREY, alpha=0.15, linewidth=0)
    chance = np.mean(list(run.scores("online", "chance").values()))
    upper.axhline(100 * chance, color=GREY, linestyle=":", linewidth=1)
    upper.set(ylabel="accuracy (%)", ylim=(0, 102))
    lower.set(ylabel="shift (log variance)", xlabel="online trial")
    legend_above(figure, upper, 5)
    caption = (
        f"Online accuracy over {_SMOOTHING_TRIALS} neighbouring trials (dotted: chance), and how far each run's "
        "covariance lies from the calibration's. The shift uses no labels; the grey band holds the calibration's own "
        "runs."
    )
    yield Plot("over-time", caption, figure)


def trial_outcomes(run: Run) -> Iterator[Plot]:
    """Draw the trial-level results of `evaluation.accumulate`, for the conditions that are not cross-validations."""
    rows = [row for row in run.rows if "trials_correct" in row and not row["condition"].endswith("CV")]
    rows = rows[: 2 * MAX_SUBJECTS]
    if not rows:
        return
    yield Plot("trials", "Trial-level outcomes, after accumulating each trial's windows.", _outcome_bars(rows))
    of_first_condition = [row for row in rows if row["condition"] == rows[0]["condition"]]
    caption = "Each trial's evidence for its true class. Up is correct; dashed lines are the thresholds."
    yield Plot("evidence", caption, _evidence_traces(of_first_condition[:_MAX_EVIDENCE_PANELS], run.classes))


def _outcome_bars(rows: list[SubjectRow]) -> Figure:
    """Draw a stacked bar of correct, wrong and timed-out trials for each row."""
    figure, (axes,) = panels(1, height=0.5 + 0.25 * len(rows))
    left = np.zeros(len(rows))
    for outcome, shade in (("correct", colour(0)), ("wrong", colour(5)), ("timed_out", "#BBBBBB")):
        widths = 100 * np.array([number_in(row, f"trials_{outcome}") for row in rows])
        axes.barh(range(len(rows)), widths, left=left, color=shade, label=outcome.replace("_", " "))
        left += widths
    names = []
    for row in rows:
        words = [short(row["subject"], 14), row["condition"], short(row["session"], 12)]
        names.append(" ".join(dict.fromkeys(words)))  # the session may be called online too
    axes.set_yticks(range(len(rows)), names)
    axes.set(xlabel="trials (%)", xlim=(0, 100))
    axes.invert_yaxis()
    legend_above(figure, axes)
    return figure


def _evidence_traces(rows: list[SubjectRow], classes: list[str]) -> Figure:
    """Draw a panel for each row, with a line for each trial's evidence in the colour of its true class."""
    figure, grid = panels(len(rows), height=1.7, sharex=True, sharey=True)
    for axes, row in zip(grid, rows, strict=True):
        for trace in row["traces"]:
            axes.plot(trace["seconds"], trace["evidence"], color=colour(trace["label"]), alpha=0.5, linewidth=0.8)
        threshold = row.get("evidence_threshold")
        levels = [0.0] if threshold is None else [threshold, -threshold]
        for level in levels:
            axes.axhline(level, color="black", linestyle="--", linewidth=1)
        axes.set_title(f"{short(row['subject'], 12)} {short(row['session'], 10)}")
    for label, name in enumerate(classes):
        grid[0].plot([], color=colour(label), label=short(name))  # an empty line, for the legend
    label_axes(figure, "time from the cue (s)", "evidence (summed steps)")
    legend_above(figure, grid[0])
    return figure
