"""A session's report.html, from its session.json and its tables.

Throughout, `trials` holds rows of trials.csv, and `markers` holds rows from `read_markers`.
"""

import csv
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mibci.evaluation.metrics import chance_limit
from mibci.evaluation.results import read_result
from mibci.report.fitting import selected_features
from mibci.report.page import Section, write_page
from mibci.report.scalp import placement_warnings, scalp_plots
from mibci.report.style import COLOURS, GREY, Plot, house_style, legend_above, panels
from mibci.report.tables import SIMULATED, Table, percent
from mibci.runs.folder import Run
from mibci.session.design import Design
from mibci.session.measures import share
from mibci.session.plan import Progress, RunRecord, TrainingRecord, as_block
from mibci.session.status import describe_block
from mibci.session.verdict import verdict

REPORT = "report.html"
_OUTCOME_STYLES = {  # each outcome's colour and marker in the plot
    "hit": (COLOURS[0], "o"),
    "miss": (COLOURS[1], "x"),
    "timeout": ("#bbbbbb", "s"),
    "aborted": (GREY, "|"),
}
_MARKER_COLUMNS = ["onset", "duration", "trial_type", "sample", "run", "phase", "feedback", "part"]
_MOST_NOTES = 40  # from log.csv, on the page


def _read_table(path: Path, **options: Any) -> pd.DataFrame:
    """Read one of a session's tables, with empty cells as empty text and without malformed lines."""
    return pd.read_csv(path, keep_default_na=False, on_bad_lines="skip", **options)


def read_markers(eeg: Path, runs: list[RunRecord]) -> pd.DataFrame:
    """Return the events.tsv of all runs as one table, with the added columns `run`, `phase`, `feedback` and `part`."""
    tables = []
    for run in runs:
        path = eeg / run["name"].replace("_eeg.vhdr", "_events.tsv")
        if not path.exists():
            continue
        table = _read_table(path, sep="\t", quoting=csv.QUOTE_NONE, dtype={"trial_type": str})
        if len(table):
            tables.append(table.assign(run=run["name"], phase=run["phase"], feedback=run["feedback"], part=run["part"]))
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=_MARKER_COLUMNS)


def _hit_rate_sentence(online: pd.DataFrame, design: Design) -> str:
    """Return the hit rate of the scored online trials in words, against chance where the task has a chance level."""
    if not len(online):
        return "No online trial has been completed."
    hits = int((online.outcome == "hit").sum())
    classes = design.task.classes
    answer = f"Online, {hits} of {len(online)} trials were hits ({share(hits, len(online))})."
    if design.task.guessable and online.target.isin(classes).all():
        limit = chance_limit(len(online), 1 / len(classes))
        side = "above" if hits / len(online) > limit else "not above"
        answer += f" That is {side} chance: guessing can reach {share(limit, 1)}."
    return answer


def _block_table(runs: list[RunRecord], trials: pd.DataFrame, markers: pd.DataFrame) -> Table:
    """Return a table with each run's outcomes and its seconds of bad signal."""
    rows = []
    for run in runs:
        outcomes = trials.outcome[trials.run == run["name"]]
        events = markers[markers.run == run["name"]]
        if run["feedback"] == "real" and len(outcomes):
            scores = [str((outcomes == name).sum()) for name in ("hit", "miss", "timeout")]
        else:
            scores = ["", "", ""]
        aborted = (outcomes == "aborted").sum()
        bad_seconds = events.duration[events.trial_type == "BAD_signal"].sum()
        as_played = replace(as_block(run), trials=len(outcomes))
        rows.append([f"{run['number']}: {describe_block(as_played)}", *scores, str(aborted), f"{bad_seconds:.0f} s"])
    return Table(["run", "hits", "misses", "timeouts", "aborted", "bad signal"], rows, "Each recorded run.")


def _outcome_plot(runs: list[RunRecord], trials: pd.DataFrame) -> list[Plot]:
    """Return a plot of each trial's outcome with a row for each run, or no plot if there are no trials."""
    shown = [run for run in runs if (trials.run == run["name"]).any()]
    if not shown:
        return []
    figure, (axes,) = panels(1, height=0.3 + 0.28 * len(shown))
    for row, run in enumerate(shown):
        run_trials = trials[trials.run == run["name"]]
        for name, (colour, marker) in _OUTCOME_STYLES.items():
            numbers = run_trials.trial[run_trials.outcome == name] + 1
            axes.plot(numbers, np.full(len(numbers), row), marker, color=colour, label=name, markersize=5)
    axes.set_yticks(range(len(shown)), [f"run {run['number']}" for run in shown])
    axes.set(xlabel="trial", ylim=(len(shown) - 0.5, -0.5))
    axes.xaxis.get_major_locator().set_params(integer=True)
    legend_above(figure, axes)
    return [Plot("trials", "Each trial with real feedback, in order.", figure)]


def _measure_table(design: Design, trials: pd.DataFrame, markers: pd.DataFrame, runs: list[RunRecord]) -> list[Table]:
    """Return a table of the task's own measures on the scored `trials`, or no table if there are none."""
    if not len(trials):
        return []
    parts = trials.run.map({run["name"]: run["part"] for run in runs})
    measures = design.task.measures(design.keys, trials.assign(part=parts), markers[markers.feedback == "real"])
    return [
        Table(
            ["measure", "value"],
            [list(row) for row in measures.items()],
            "Of the trials with real feedback that were not aborted.",
        )
    ]


def _decoder_table(trainings: list[TrainingRecord]) -> Table:
    """Return a table with each decoder's cross-validated scores."""
    rows = []
    for training in trainings:
        scores = [training.get("accuracy"), training.get("chance"), training.get("chance_limit")]
        cells = ["" if score is None else percent(score) for score in scores]
        rows.append([training["decoder"], training["model"], str(len(training["runs"])), *cells])
    return Table(
        ["decoder", "model", "blocks", "accuracy, %", "chance", "guessing can reach"],
        rows,
        "Each decoder, cross-validated on the blocks that it was trained on.",
    )


def _decoder_section(folder: Path, trainings: list[TrainingRecord]) -> tuple[Section, list[str]]:
    """Return the section on the decoders, with plots of the latest, and any warnings about the electrodes' places."""
    plots = []
    warnings = []
    latest_result = folder / f"training-{len(trainings)}.json"
    if latest_result.exists() and trainings[-1]["basis"] == "trials":
        run = Run(folder, {}, {trainings[-1]["decoder"]: read_result(latest_result)})
        plots = [*selected_features(run), *scalp_plots(run)]
        warnings = placement_warnings(run)
    tables = [_decoder_table(trainings)] if trainings else []
    notes = list(dict.fromkeys(note for training in trainings for note in training.get("notes", ())))
    return Section("Decoders", tables, plots, notes), warnings


def _log_notes(folder: Path, runs: list[RunRecord]) -> list[str]:
    """Return a sentence for each warning and each intervention of the operator in log.csv, up to a limit."""
    log = _read_table(folder / "log.csv", dtype=str)
    is_intervention = (log.who == "operator") & (log.what != "start")
    run_labels = {run["name"]: f"Run {run['number']}" for run in runs}
    notes = []
    for row in log[(log.who == "warning") | is_intervention].itertuples():
        text = f"the operator chose {row.what} {row.value}".strip() + "." if row.who == "operator" else row.what
        notes.append(f"{run_labels.get(row.run, 'Between blocks')}: {text}")
    if len(notes) > _MOST_NOTES:
        return [*notes[:_MOST_NOTES], f"log.csv has {len(notes) - _MOST_NOTES} more."]
    return notes


def _delay_notes(folder: Path) -> list[str]:
    """Return a sentence on how late the cues were drawn, if frames.csv has any."""
    frames = _read_table(folder / "frames.csv")
    delays = frames.delay_ms[frames.markers != ""]
    if not len(delays):
        return []
    return [
        f"Cues were drawn {delays.median():.0f} ms after their samples arrived (median), and {delays.max():.0f} ms at "
        "the latest. The monitor's own delay comes on top."
    ]


def _scored(trials: pd.DataFrame) -> pd.DataFrame:
    """Return the trials that count: those with real feedback that were not aborted."""
    return trials[(trials.feedback == "real") & (trials.outcome != "aborted")]


def _summary(runs: list[RunRecord], trials: pd.DataFrame, markers: pd.DataFrame, design: Design) -> list[str]:
    """Return the report's first sentences: the hit rate of the task's main online blocks, and what qualifies it."""
    main_runs = [run["name"] for run in runs if run["phase"] == "online" and not run["part"]]
    sentences = [_hit_rate_sentence(_scored(trials[trials.run.isin(main_runs)]), design)]
    sentences += design.task.caveats(design.keys, markers[markers.feedback == "real"])
    if aborted := int((trials.outcome == "aborted").sum()):
        sentences.append(f"Aborted, and not scored: {aborted} of {len(trials)} trials.")
    return sentences


def report_session(progress: Progress, folder: Path, eeg: Path, design: Design, page: bool) -> list[str]:
    """Return the sentences that sum a session up, and write report.html if `page`.

    folder: the session's derivatives folder.
    eeg: the folder of its recordings.
    """
    runs = progress.runs
    trials = _read_table(folder / "trials.csv", dtype={"target": str})
    markers = read_markers(eeg, runs)
    summary = _summary(runs, trials, markers, design)
    warnings = [progress.notice or SIMULATED] if progress.simulated else []
    headline = summary + warnings
    if not page:
        return headline

    if n_open := sum(entry["state"] == "open" for entry in progress.plan):
        warnings.append(f"The session is not finished: {n_open} of its {len(progress.plan)} blocks are still open.")
    if progress.trainings:
        summary.append(verdict(progress.trainings[-1]))
    summary = [text.replace(" %", "\u00a0%") for text in summary]  # no line break before a percent sign
    events = _delay_notes(folder) + _log_notes(folder, runs)
    with_feedback = trials[trials.feedback == "real"]
    with house_style():
        decoders, misplaced = _decoder_section(folder, progress.trainings)
        sections = [
            Section("The task's measures", _measure_table(design, _scored(trials), markers, runs)),
            Section("Blocks", [_block_table(runs, trials, markers)], _outcome_plot(runs, with_feedback)),
            decoders,
            Section("What happened", notes=events or ["There was no warning and no intervention."]),
        ]
        title = f"{folder.parent.name}, {folder.name}: the {progress.task} task"
        write_page(folder / REPORT, title, summary, warnings + misplaced, sections)
    return headline
