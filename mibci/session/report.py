"""A session's report.html, from its record.

Throughout, `trials` holds rows of trials.csv, and `markers` holds rows from `read_markers`.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mibci.data.sources.session_trials import Trial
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
from mibci.session.record import Event, Record, read_events
from mibci.session.status import describe_block, describe_false_commands
from mibci.session.verdict import verdict

REPORT = "report.html"
_OUTCOME_STYLES = {  # each outcome's colour and marker in the plot
    "hit": (COLOURS[0], "o"),
    "miss": (COLOURS[1], "x"),
    "timeout": ("#bbbbbb", "s"),
    "aborted": (GREY, "|"),
}
_ACTS = {  # what the operator did, by its name in log.csv
    "stop": "stopped the session",
    "end_block": "ended the block",
    "end_and_retrain": "ended the block, to retrain",
    "pause": "paused the task",
    "resume": "resumed the task",
    "abort": "aborted the trial",
    "go_on": "went on in spite of the fault",
    "retrain": "retrained the decoder",
    "threshold": "set the {setting} to {value}",
    "skip": "skipped the block",
    "one_more": "added a calibration block",
}
_SELF_PACED_RULE = "The decoder's own self-paced rule gave the commands, within each run's budget of false ones."
_MOST_NOTES = 40  # from log.csv, on the page


def _read_table(path: Path, **options: Any) -> pd.DataFrame:
    """Read one of a session's tables, with empty cells as empty text and without malformed lines."""
    return pd.read_csv(path, keep_default_na=False, on_bad_lines="skip", **options)


def read_markers(eeg: Path, runs: list[RunRecord]) -> pd.DataFrame:
    """Return the events.tsv of all runs as one table, with the added columns `run`, `phase`, `feedback` and `part`."""
    rows = [
        (*event, run["name"], run["phase"], run["feedback"], run["part"])
        for run in runs
        for event in read_events(eeg, run)
    ]
    return pd.DataFrame(rows, columns=[*Event._fields, "run", "phase", "feedback", "part"])


def _trial_table(record: Record) -> pd.DataFrame:
    """Return the trials with real feedback, each with its `run`, its number `trial`, its `phase` and its `part`."""
    rows = [
        (*trial, run["name"], number, run["phase"], run["part"])
        for run in record.progress.runs
        if run["feedback"] == "real"
        for number, trial in enumerate(record.trials_of([run]))
    ]
    return pd.DataFrame(rows, columns=[*Trial._fields, "run", "trial", "phase", "part"])


def _hit_rate_sentence(record: Record, design: Design) -> str:
    """Return the session's score in words, against chance where the task has a chance level."""
    score = record.outcomes(record.scored_runs)
    if not score.completed:
        return "No online trial has been completed."
    classes = design.task.classes
    answer = f"Online, {score.hits} of {score.completed} trials were hits ({share(score.hits, score.completed)})."
    if design.task.guessable and all(trial.target in classes for trial in record.trials_of(record.scored_runs)):
        limit = chance_limit(score.completed, 1 / len(classes))
        side = "above" if score.hits / score.completed > limit else "not above"
        answer += f" That is {side} chance: guessing can reach {share(limit, 1)}."
    return answer


def _run_title(record: Record, run: RunRecord) -> str:
    """Name a run with the trials that it completed."""
    return f"{run['number']}: {describe_block(replace(as_block(run), trials=record.outcomes([run]).completed))}"


def _block_table(record: Record) -> Table:
    """Return a table with each run's outcomes, and its seconds of bad and of lost signal."""
    rows = []
    for run in record.progress.runs:
        outcomes = record.outcomes([run])
        scores = [str(count) for count in (outcomes.hits, outcomes.misses, outcomes.timeouts)]
        if run["feedback"] != "real" or not run["trials"]:
            scores = ["", "", ""]
        seconds = [f"{record.bad_seconds([run], 'signal'):.0f} s", f"{record.bad_seconds([run], 'dropped'):.2f} s"]
        rows.append([_run_title(record, run), *scores, str(outcomes.aborted), *seconds])
    caption = (
        "Each recorded run, with the trials that it completed. bad signal: the time for which the guard found a fault. "
        "lost: the samples that never arrived, including short losses that were bridged."
    )
    return Table(["run", "hits", "misses", "timeouts", "aborted", "bad signal", "lost"], rows, caption)


def _command_table(record: Record, design: Design) -> list[Table]:
    """Return a table with each run's setting and commands, or no table if no run had real feedback."""
    rows = []
    for run in record.progress.runs:
        if run["feedback"] == "real":
            counts = [str(record.n_commands([run])), str(record.n_not_sent([run]))]
            false = describe_false_commands(record.false_commands([run])) or "-"
            rows.append([_run_title(record, run), f"{run['threshold']:g}", *counts, false])
    header = ["run", "budget" if design.self_paced else "threshold", "commands", "not sent", "during rest"]
    if all(row[-1] == "-" for row in rows):
        header.pop()
    caption = f"The rule: {_SELF_PACED_RULE if design.self_paced else design.task.rule_meaning}"
    return [Table(header, [row[: len(header)] for row in rows], caption)] if rows else []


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


def _measure_table(design: Design, trials: pd.DataFrame, markers: pd.DataFrame) -> list[Table]:
    """Return a table of the task's own measures on the completed `trials`, or no table if there are none."""
    completed = trials[trials.outcome != "aborted"]
    if not len(completed):
        return []
    measures = design.task.measures(design.keys, completed, markers[markers.feedback == "real"])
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


def _log_notes(folder: Path, runs: list[RunRecord], design: Design) -> list[str]:
    """Return a sentence for each warning and each intervention of the operator in log.csv, up to a limit."""
    log = _read_table(folder / "log.csv", dtype=str)
    is_intervention = (log.who == "operator") & (log.what != "start")
    run_labels = {run["name"]: f"Run {run['number']}" for run in runs}
    notes = []
    for row in log[(log.who == "warning") | is_intervention].itertuples():
        text = row.what
        if row.who == "operator":
            setting = "budget" if design.self_paced else "threshold"
            text = f"the operator {_ACTS[row.what].format(setting=setting, value=row.value)}."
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


def _recording_notes(runs: list[RunRecord]) -> list[str]:
    """Return a sentence on the files that a recorded participant played from, if there was one."""
    files = dict.fromkeys(name for run in runs for name in run.get("recordings", ()))
    return [f"The signal was played from: {', '.join(files)}."] if files else []


def _crash_notes(record: Record) -> list[str]:
    """Return a sentence for each run that ended because the program did."""
    endings = {"crash": "was cut short by a crash", "error": "ended with an error"}
    runs = [run for run in record.progress.runs if run.get("ended") in endings]
    return [f"Run {run['number']} {endings[run['ended']]}. Its completed trials count." for run in runs]


def _summary(record: Record, design: Design) -> list[str]:
    """Return the report's first sentences: the session's score, and all that qualifies it."""
    runs = record.progress.runs
    sentences = [_hit_rate_sentence(record, design), *design.task.caveats(design.keys)]
    at_rest = record.false_commands(record.scored_runs)
    if at_rest.rest_seconds:
        sentences.append(
            f"In {at_rest.rest_seconds / 60:.1f} minutes of rest there were {at_rest.false} false commands, "
            f"{at_rest.false_per_minute:.1f} a minute."
        )
    outcomes = record.outcomes(runs)
    if outcomes.aborted:
        sentences.append(
            f"Aborted, and not scored: {outcomes.aborted} of {outcomes.aborted + outcomes.completed} trials."
        )
    if n_missing := record.n_missing():
        sentences.append(f"The session is not complete: {n_missing} of the planned trials were never completed.")
    if n_not_sent := record.n_not_sent(runs):
        sentences.append(f"{n_not_sent} of {record.n_commands(runs)} commands were not sent.")
    return sentences


def report_session(progress: Progress, folder: Path, eeg: Path, design: Design, page: bool) -> list[str]:
    """Return the sentences that sum a session up, and write report.html if `page`.

    folder: the session's derivatives folder.
    eeg: the folder of its recordings.
    """
    runs = progress.runs
    record = Record(progress, folder)
    summary = _summary(record, design)
    warnings = [] if progress.is_live else [progress.notice or SIMULATED]
    headline = summary + warnings
    if not page:
        return headline

    if n_open := sum(entry["state"] == "open" for entry in progress.plan):
        warnings.append(f"The session is not finished: {n_open} of its {len(progress.plan)} blocks are still open.")
    if progress.trainings:
        summary.append(verdict(progress.trainings[-1]))
    summary = [text.replace(" %", "\u00a0%") for text in summary]  # no line break before a percent sign
    warnings += _crash_notes(record)
    events = _recording_notes(runs) + _delay_notes(folder) + _log_notes(folder, runs, design)
    trials = _trial_table(record)
    with house_style():
        decoders, misplaced = _decoder_section(folder, progress.trainings)
        sections = [
            Section("The task's measures", _measure_table(design, trials, read_markers(eeg, runs))),
            Section("Blocks", [_block_table(record)], _outcome_plot(runs, trials)),
            Section("Commands", _command_table(record, design)),
            decoders,
            Section("What happened", notes=events or ["There was no warning and no intervention."]),
        ]
        title = f"{folder.parent.name}, {folder.name}: the {progress.task} task"
        write_page(folder / REPORT, title, summary, warnings + misplaced, sections)
    return headline
