"""A session's report, from its record and its tables."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mibci.evaluation.metrics import chance_limit
from mibci.evaluation.results import read_result
from mibci.report.page import Section, write_page
from mibci.report.results import selected_features
from mibci.report.scalp import placement_warnings, scalp_plots
from mibci.report.style import COLOURS, GREY, Plot, house_style, legend_above, panels
from mibci.report.tables import SIMULATED, Table, percent
from mibci.runs.folder import Run
from mibci.session.plan import Progress, RunRecord, TrainingRecord, as_block
from mibci.session.status import describe_block
from mibci.session.tasks.base import Design, share
from mibci.session.training import verdict

REPORT = "report.html"
_OUTCOMES = {"hit": COLOURS[0], "miss": COLOURS[1], "timeout": "#bbbbbb", "aborted": GREY}
_MOST_NOTES = 40


def _read(path: Path, **options: Any) -> pd.DataFrame:
    return pd.read_csv(path, keep_default_na=False, on_bad_lines="skip", **options)


def read_markers(eeg: Path, runs: list[RunRecord]) -> pd.DataFrame:
    """The runs' events.tsv, with each run's `run`, `phase`, `feedback` and `part` beside them."""
    tables = [pd.DataFrame(columns=["onset", "duration", "trial_type", "sample", "run", "phase", "feedback", "part"])]
    for run in runs:
        if (path := eeg / run["name"].replace("_eeg.vhdr", "_events.tsv")).exists():
            table = _read(path, sep="\t", quoting=3, dtype={"trial_type": str})
            tables.append(table.assign(run=run["name"], phase=run["phase"], feedback=run["feedback"], part=run["part"]))
    return pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)


def _headline(online: pd.DataFrame, design: Design) -> list[str]:
    if not len(online):
        return ["No online trial has been completed."]
    hits, classes = int((online.outcome == "hit").sum()), design.task.classes
    answer = f"Online, {hits} of {len(online)} trials were hits ({share(hits, len(online))})."
    if design.task.guessable and online.target.isin(classes).all():
        limit = chance_limit(len(online), 1 / len(classes))
        side = "above" if hits / len(online) > limit else "not above"
        answer += f" That is {side} chance: guessing can reach {share(limit, 1)}."
    return [answer]


def _block_table(runs: list[RunRecord], trials: pd.DataFrame, markers: pd.DataFrame) -> Table:
    rows = []
    for run in runs:
        own, events = trials[trials.run == run["name"]], markers[markers.run == run["name"]]
        counts = [str((own.outcome == name).sum()) for name in _OUTCOMES]
        scores = counts[:3] if run["feedback"] == "real" and len(own) else [""] * 3
        bad = events.duration[events.trial_type == "BAD_signal"].sum()
        label = f"{run['number']}: {describe_block(replace(as_block(run), trials=len(own)))}"
        rows.append([label, *scores, counts[3], f"{bad:.0f} s"])
    return Table(["run", "hits", "misses", "timeouts", "aborted", "bad signal"], rows)


def _outcome_plot(runs: list[RunRecord], trials: pd.DataFrame) -> list[Plot]:
    shown = [run for run in runs if (trials.run == run["name"]).any()]
    if not shown:
        return []
    figure, (axes,) = panels(1, height=0.3 + 0.28 * len(shown))
    for row, run in enumerate(shown):
        own = trials[trials.run == run["name"]]
        for (name, colour), marker in zip(_OUTCOMES.items(), "oxs|", strict=True):
            numbers = own.trial[own.outcome == name] + 1
            axes.plot(numbers, np.full(len(numbers), row), marker, color=colour, label=name, markersize=5)
    axes.set_yticks(range(len(shown)), [f"run {run['number']}" for run in shown])
    axes.set(xlabel="trial", ylim=(len(shown) - 0.5, -0.5))
    axes.xaxis.get_major_locator().set_params(integer=True)
    legend_above(figure, axes)
    return [Plot("trials", "Each trial with real feedback, in order.", figure)]


def _measure_table(design: Design, trials: pd.DataFrame, markers: pd.DataFrame, runs: list[RunRecord]) -> list[Table]:
    if not len(trials):
        return []
    parts = trials.run.map({run["name"]: run["part"] for run in runs})
    measures = design.task.measures(design.keys, trials.assign(part=parts), markers[markers.feedback == "real"])
    return [Table(["measure", "value"], [list(row) for row in measures.items()])]


def _training_section(folder: Path, trainings: list[TrainingRecord]) -> tuple[Section, list[str]]:
    def score(training: Mapping[str, Any], key: str) -> str:
        return "" if training.get(key) is None else percent(training[key])

    rows = [
        [
            t["decoder"],
            t["model"],
            str(len(t["runs"])),
            *(score(t, key) for key in ("accuracy", "chance", "chance_limit")),
        ]
        for t in trainings
    ]
    table = Table(["decoder", "model", "blocks", "accuracy, %", "chance", "guessing can reach"], rows)
    plots, warnings, path = [], [], folder / f"training-{len(trainings)}.json"
    if path.exists() and trainings[-1]["basis"] == "trials":
        run = Run(folder, {}, {trainings[-1]["decoder"]: read_result(path)})
        plots, warnings = [*selected_features(run), *scalp_plots(run)], placement_warnings(run)
    notes = list(dict.fromkeys(note for training in trainings for note in training.get("notes", ())))
    return Section("Decoders", [table] if rows else [], plots, notes), warnings


def _log_notes(folder: Path, runs: list[RunRecord]) -> list[str]:
    log, frames = _read(folder / "log.csv", dtype=str), _read(folder / "frames.csv")
    numbers = {run["name"]: f"Run {run['number']}" for run in runs}
    notes = [
        f"{numbers.get(row.run, 'Between blocks')}: "
        + (f"the operator chose {row.what} {row.value}".strip() + "." if row.who == "operator" else row.what)
        for row in log[(log.who == "warning") | ((log.who == "operator") & (log.what != "start"))].itertuples()
    ]
    notes = notes[:_MOST_NOTES] + [f"log.csv has {len(notes) - _MOST_NOTES} more."] * (len(notes) > _MOST_NOTES)
    if len(cues := frames.delay_ms[frames.markers != ""]):
        delays = f"{cues.median():.0f} ms after their samples arrived (median), and {cues.max():.0f} ms at the latest"
        notes.insert(0, f"Cues were drawn {delays}. The monitor's own delay comes on top.")
    return notes or ["There was no warning and no intervention."]


def report_session(progress: Progress, folder: Path, eeg: Path, design: Design, page: bool) -> list[str]:
    """Returns the headline, and writes the `page`. Only finished trials with real feedback are scored."""
    runs, trainings = progress.runs, progress.trainings
    trials, markers = _read(folder / "trials.csv", dtype={"target": str}), read_markers(eeg, runs)
    real = trials[trials.feedback == "real"]
    scored = real[real.outcome != "aborted"]
    main = [run["name"] for run in runs if run["phase"] == "online" and not run["part"]]
    answer = _headline(scored[scored.run.isin(main)], design) + design.task.caveats(
        design.keys, markers[markers.feedback == "real"]
    )
    if aborted := int((trials.outcome == "aborted").sum()):
        answer.append(f"Aborted, and not scored: {aborted} of {len(trials)} trials.")
    warnings = [progress.notice or SIMULATED] if progress.simulated else []
    headline = answer + warnings
    if not page:
        return headline
    if left := sum(entry["state"] == "open" for entry in progress.plan):
        warnings.append(f"The session is not finished: {left} of its {len(progress.plan)} blocks are still open.")
    with house_style():
        decoders, misplaced = _training_section(folder, trainings)
        sections = [
            Section("The task's measures", _measure_table(design, scored, markers, runs)),
            Section("Blocks", [_block_table(runs, trials, markers)], _outcome_plot(runs, real)),
            decoders,
            Section("What happened", notes=_log_notes(folder, runs)),
        ]
        title = f"{folder.parent.name}, {folder.name}: the {progress.task} task"
        said = [*answer, *map(verdict, trainings[-1:])]
        write_page(
            folder / REPORT, title, [text.replace(" %", "\u00a0%") for text in said], warnings + misplaced, sections
        )
    return headline
