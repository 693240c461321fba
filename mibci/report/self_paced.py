"""The results of `control=self_paced`: a table, what other budgets would give, and a strip of one run."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes

from mibci.evaluation.results import Strip, number_in
from mibci.evaluation.tables import SubjectRow
from mibci.report.style import GREY, Plot, colour, label_axes, legend_above, panels, short
from mibci.report.tables import Table, by_subject, percent
from mibci.runs.folder import Run

_TITLES = {"commands_right": "right, %", "commands_wrong": "wrong, %", "false_per_minute": "false a minute"}
_MAX_STRIPS = 6


def is_self_paced(run: Run) -> bool:
    """Return whether the run has scores of self-paced control to show."""
    return bool(run.scores("online", "false_per_minute") and run.scores("online", "commands_right"))


def control_title(run: Run) -> str:
    """Return the heading of these results, which states the budget of false commands."""
    return f"Commands without cues, with {run.config['control']['false_per_minute']:g} false ones a minute allowed"


def control_table(run: Run) -> Table:
    """Return each subject's right, wrong and false commands, and the seconds that a right one took."""
    columns = {}
    for key, title in {**_TITLES, "command_seconds": "seconds"}.items():
        if scores := run.scores("online", key):
            columns[title] = scores
    return by_subject(columns, {"false a minute": "{:.1f}".format, "seconds": "{:.1f}".format})


def _scored_rows(run: Run) -> list[SubjectRow]:
    """Return the rows of the online sessions that had both trials and rest."""
    return [row for row in run.rows if row.get("commands_right") is not None and row["false_per_minute"] is not None]


def budget_table(run: Run) -> Table:
    """Return what other budgets would have given, as means over all subjects' sessions."""
    rows = []
    for sessions in zip(*(row["budgets"] for row in _scored_rows(run)), strict=True):
        values = np.array([[number_in(session, key) for session in sessions] for key in _TITLES])
        right, wrong, false = values.mean(1)
        rows.append([f"{sessions[0]['budget']:g}", percent(right), percent(wrong), f"{false:.1f}"])
    return Table(["control.false_per_minute", *_TITLES.values()], rows)


def strips(run: Run) -> Iterator[Plot]:
    """Yield a figure of the first minutes of each subject's first online run."""
    first_strips: dict[str, Strip] = {}
    for row in _scored_rows(run):
        first_strips.setdefault(row["subject"], row["strip"])
    subjects = list(first_strips)[:_MAX_STRIPS]
    figure, grid = panels(len(subjects), columns=1, height=1.15)
    for axes, subject in zip(grid, subjects, strict=True):
        _draw_strip(axes, first_strips[subject], run.subjects[subject]["classes"])
        axes.set_title(short(subject), loc="left")
    label_axes(figure, "seconds into the first online run", "evidence")
    legend_above(figure, grid[0])
    yield Plot("commands", "Trials are shaded. A triangle is a command, in its class's colour.", figure)


def _draw_strip(axes: Axes, strip: Strip, classes: list[str]) -> None:
    """Draw the evidence over time and its threshold, with the trials shaded and the commands as triangles."""
    for onset, end, label in strip["trials"]:
        axes.axvspan(onset, end, color=colour(int(label)), alpha=0.25, linewidth=0, label=short(classes[int(label)]))
    axes.plot(strip["seconds"], strip["evidence"], color="black", linewidth=0.7, label="evidence")
    axes.axhline(1, color=GREY, linestyle=":", linewidth=0.8)
    for seconds, label in strip["commands"]:
        axes.plot(seconds, 0.95, "v", color=colour(int(label)), transform=axes.get_xaxis_transform())
    axes.set(xlim=(strip["seconds"][0], strip["seconds"][-1]), yticks=[0, 1])
    axes.margins(y=0.2)
