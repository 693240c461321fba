"""Scoring how a fitted model transfers from calibration to online. `evaluate` gathers all parts of the result."""

from statistics import fmean

import numpy as np
import torch

from mibci.core.notes import Note, NoteKind
from mibci.data.blocks import Block
from mibci.data.faults import NOTEWORTHY_SHARE, withholding_note
from mibci.evaluation.commands import continuous_columns, play_session, self_paced_columns, withholding
from mibci.evaluation.diagnostics import run_covariance, scalp_maps, shifts
from mibci.evaluation.learning import learning_curve
from mibci.evaluation.metrics import below_chance
from mibci.evaluation.protocols import Protocols, Scored
from mibci.evaluation.results import EvaluationResult, ResultRow, RunRow, ScalpMap
from mibci.evaluation.rows import prediction_rows, result_row
from mibci.evaluation.time_course import time_course
from mibci.evaluation.trial_level import TrialLevel
from mibci.evaluation.usage import network_usage
from mibci.evaluation.verdict import find_verdict

_MIN_DECIDED_SHARE = 0.5  # of the windows; with fewer, a low accuracy comes from ties and not from swapped labels


def evaluate(protocols: Protocols, with_curve: bool) -> EvaluationResult:
    """Score every chosen condition, and diagnose the transfer.

    with_curve: also compute the learning curve, if `calibCV` is scored and the model is solved in one step.
    """
    conditions = protocols.settings.conditions
    rows = _score_conditions(protocols)
    transfer = protocols.transfer if "online" in conditions else []
    verdict = find_verdict(protocols) if transfer else None
    detector = protocols.method.pipeline.detector
    if detector is not None:
        protocols.notes += detector.notes
    runs, maps = _diagnose(protocols, transfer)

    calibration_row = next((row for row in rows if row["condition"] == "calibCV"), None)
    for row in rows:
        if row["condition"] != "online":
            continue
        if calibration_row is not None:
            row["gap"] = calibration_row["accuracy"] - row["accuracy"]
        row["verdict"] = verdict["word"] if verdict else None
        row["shift"] = fmean(run["shift"] for run in runs if run["session"] == row["session"])

    result = EvaluationResult(
        rows=rows,
        predictions=[row for scored in transfer for row in prediction_rows(scored, protocols.classes)],
        notes=protocols.notes,
        verdict=verdict,
        runs=runs,
        maps=maps,
    )
    method = protocols.method
    if (step := protocols.settings.time_step) is not None:
        courses = [time_course(method, scored.session, scored.index.blocks, step) for scored in transfer]
        result["time_course"] = [point for course in courses for point in course]
    if method.iterative and transfer:
        usage = network_usage(method.pipeline, method.windows(protocols.calibration or protocols.online))
        if usage is not None:
            result["usage"] = usage
    if with_curve and "calibCV" in conditions and protocols.calibration and not protocols.method.iterative:
        result["learning_curve"] = learning_curve(protocols)
    return result


def _score_conditions(protocols: Protocols) -> list[ResultRow]:
    """Return a row for each condition and each session that it scores."""
    settings = protocols.settings
    tuned_on = protocols.calibration_cv if settings.accumulate == "evidence" else None
    trial_level = TrialLevel(settings, len(protocols.classes), tuned_on) if settings.accumulate else None
    rows = []
    for condition in settings.conditions:
        for scored in protocols.run(condition):
            row = result_row(condition, scored, protocols.classes)
            # Evidence is tuned on calibCV's own predictions, so a trial-level score there would flatter it.
            if trial_level is not None and scored is not tuned_on:
                row.update(trial_level.columns(scored))
            if condition == "online":
                _warn_if_below_chance(protocols, row)
                _add_scores_without_cues(protocols, row, scored.index.blocks)
            rows.append(row)
    return rows


def _warn_if_below_chance(protocols: Protocols, row: ResultRow) -> None:
    """Add a note if the windows that got a decision are right significantly less often than by guessing."""
    decided_share = np.asarray(row["confusion"])[:, :-1].sum() / row["n"]
    if decided_share <= _MIN_DECIDED_SHARE:
        return
    if below_chance(row["balanced_accuracy"] / decided_share, row["n_trials"], len(protocols.classes)):
        text = (
            f"Accuracy in session {row['session']} is significantly below chance ({row['accuracy']:.0%}). "
            "Labels or channels may be swapped between calibration and online."
        )
        protocols.notes.append(Note(text, NoteKind.BELOW_CHANCE))


def _add_scores_without_cues(protocols: Protocols, row: ResultRow, blocks: list[Block]) -> None:
    """Add the columns of `evaluation.continuous` and `control=self_paced` to a session's row, where those are on."""
    pipeline = protocols.method.pipeline
    votes = protocols.settings.continuous
    if pipeline.preprocess.zero_phase:
        if votes.enabled or pipeline.detector is not None:
            protocols.notes.append(Note("Commands are not scored: with zero-phase filtering there is no live decoder."))
        return
    if votes.enabled and any(block.epoched for block in blocks):
        protocols.notes.append(Note("Continuous decoding is skipped: the online files hold epochs."))
    elif votes.enabled:
        row.update(continuous_columns(play_session(pipeline, blocks, votes)))
    if pipeline.detector is not None:
        runs = protocols.self_paced[row["session"]]
        row.update(self_paced_columns(pipeline, runs))
        share, reason = withholding(runs)
        if share > NOTEWORTHY_SHARE:
            protocols.notes.append(Note(withholding_note(row["session"], share, reason)))


@torch.no_grad()
def _diagnose(protocols: Protocols, transfer: list[Scored]) -> tuple[list[RunRow], list[ScalpMap]]:
    """Return a row for each recording, and the model's scalp maps. `transfer` has the `online` predictions, if any."""
    method = protocols.method
    blocks = protocols.calibration + protocols.online
    covariances = torch.stack([run_covariance(method.pipeline, block) for block in blocks])
    # Without a calibration, runs are measured against the first.
    reference = covariances[: max(1, len(protocols.calibration))].mean(0)
    runs = _run_rows(blocks, shifts(covariances, reference), transfer)
    windows = method.windows(protocols.calibration or protocols.online)
    return runs, scalp_maps(method.pipeline, windows, reference)


def _run_rows(blocks: list[Block], block_shifts: list[float], transfer: list[Scored]) -> list[RunRow]:
    """Return a row for each block, with its shift, and with its accuracy if `transfer` has predictions for it."""
    accuracy_by_id = {}
    for scored in transfer:
        index = scored.index
        hits = scored.predicted[0] == index.labels
        for run in np.unique(index.runs):
            accuracy_by_id[id(index.blocks[run])] = hits[index.runs == run].mean().item()
    return [
        RunRow(
            session=block.session,
            run=block.name,
            trials=block.n_trials,
            left_out=dict(block.left_out),
            accuracy=accuracy_by_id.get(id(block)),
            shift=shift,
        )
        for block, shift in zip(blocks, block_shifts, strict=True)
    ]
