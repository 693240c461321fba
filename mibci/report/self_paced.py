"""What `control=self_paced` gave: a table, what other budgets would give, and a strip of one run."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mibci.report.style import GREY, Plot, colour, label_axes, legend_above, panels, short
from mibci.report.tables import Table, by_subject, percent
from mibci.runs.folder import Run

_COLUMNS = {"commands_right": "right, %", "commands_wrong": "wrong, %", "false_per_minute": "false a minute"}
_MOST_STRIPS = 6


def is_self_paced(run: Run) -> bool:
    return bool(run.scores("online", "false_per_minute") and run.scores("online", "commands_right"))


def control_title(run: Run) -> str:
    return f"Commands without cues, with {run.config['control']['false_per_minute']:g} false ones a minute allowed"


def control_table(run: Run) -> Table:
    titles = {**_COLUMNS, "command_seconds": "seconds"}
    columns = {title: scores for key, title in titles.items() if (scores := run.scores("online", key))}
    return by_subject(columns, {"false a minute": "{:.1f}".format, "seconds": "{:.1f}".format})


def _online_rows(run: Run) -> list[dict[str, Any]]:
    return [row for row in run.rows if row.get("commands_right") is not None and row["false_per_minute"] is not None]


def budget_table(run: Run) -> Table:
    rows = []
    for alike in zip(*(row["budgets"] for row in _online_rows(run)), strict=True):
        right, wrong, false = (float(np.mean([entry[key] for entry in alike])) for key in _COLUMNS)
        rows.append([f"{alike[0]['budget']:g}", percent(right), percent(wrong), f"{false:.1f}"])
    return Table(["control.false_per_minute", *_COLUMNS.values()], rows)


def strips(run: Run) -> Iterator[Plot]:
    firsts = list({row["subject"]: row for row in reversed(_online_rows(run))}.values())[::-1][:_MOST_STRIPS]
    figure, all_axes = panels(len(firsts), columns=1, height=1.15)
    for axes, row in zip(all_axes, firsts, strict=True):
        strip, classes = row["strip"], run.subjects[row["subject"]]["classes"]
        for onset, end, label in strip["trials"]:
            axes.axvspan(
                onset, end, color=colour(int(label)), alpha=0.25, linewidth=0, label=short(classes[int(label)])
            )
        axes.plot(strip["seconds"], strip["evidence"], color="black", linewidth=0.7, label="evidence")
        axes.axhline(1, color=GREY, linestyle=":", linewidth=0.8)
        for seconds, label in strip["commands"]:
            axes.plot(seconds, 0.95, "v", color=colour(int(label)), transform=axes.get_xaxis_transform())
        axes.set(xlim=(strip["seconds"][0], strip["seconds"][-1]), yticks=[0, 1])
        axes.margins(y=0.2)
        axes.set_title(short(row["subject"]), loc="left")
    label_axes(figure, "seconds into the first online run", "evidence")
    legend_above(figure, all_axes[0])
    yield Plot("commands", "Trials are shaded. A triangle is a command, in its class's colour.", figure)
