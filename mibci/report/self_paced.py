"""The results of `control=self_paced`: a table, what other budgets would give, and a strip of one run."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes

from mibci.evaluation.results import Strip, number_in
from mibci.evaluation.tables import SubjectRow
from mibci.report.style import GREY, Plot, colour, label_axes, legend_above, panels, short
from mibci.report.tables import Table, by_subject
from mibci.runs.folder import Run

_TITLES = {"commands_right": "right, %", "commands_wrong": "wrong, %", "false_per_minute": "false a minute"}
_MAX_STRIPS = 6


def control_title(run: Run) -> str:
    """Return the heading of these results, which states the budget of false commands."""
    return f"Commands without cues, with {run.config['control']['false_per_minute']:g} false ones a minute allowed"


def control_table(run: Run) -> Table:
    """Return each subject's right, wrong and false commands, and the seconds that a right one took."""
    columns = {}
    for key, title in {**_TITLES, "command_seconds": "seconds", "withheld": "withheld, %"}.items():
        if scores := run.scores("online", key):
            columns[title] = scores
    caption = (
        "right, wrong: the online trials by their first command. false: commands outside the trials, in a minute of "
        "rest. seconds: the median time from the cue to a right command."
    )
    if "withheld, %" in columns:
        caption += " withheld: the time for which the guard found a fault in the signal."
    return by_subject(columns, caption, {"false a minute": "{:.1f}".format, "seconds": "{:.1f}".format})


def _scored_rows(run: Run) -> list[SubjectRow]:
    """Return the rows of the online sessions that had both trials and rest."""
    return [row for row in run.rows if row.get("commands_right") is not None and row["false_per_minute"] is not None]


def budget_table(run: Run) -> Table:
    """Return what other budgets would have given each subject. Sessions are weighted as in `control_table`."""
    scored = _scored_rows(run)
    rows = []
    for subject in dict.fromkeys(row["subject"] for row in scored):
        sessions = [row for row in scored if row["subject"] == subject]
        weights = [row["n"] for row in sessions]
        cells = [subject]
        for at_one_budget in zip(*(row["budgets"] for row in sessions), strict=True):
            values = np.array([[number_in(session, key) for session in at_one_budget] for key in _TITLES])
            right, wrong, false = np.average(values, 1, weights)
            cells.append(f"{100 * right:.0f} / {100 * wrong:.0f} / {false:.1f}")
        rows.append(cells)
    caption = (
        "What each subject would have got with another control.false_per_minute: right % / wrong % / false a minute. "
        "A budget that is picked from this table will do a little worse on new recordings."
    )
    return Table(["subject", *(f"budget {each['budget']:g}" for each in scored[0]["budgets"])], rows, caption)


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
