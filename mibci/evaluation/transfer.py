"""Scoring a fitted model's transfer: all that a subject's result holds."""

from statistics import fmean
from typing import Any

import numpy as np
import torch

from mibci.core.notes import Note, NoteKind
from mibci.data.blocks import Block
from mibci.evaluation.continuous import continuous_columns
from mibci.evaluation.diagnostics import run_covariance, scalp_maps, shifts
from mibci.evaluation.learning import learning_curve
from mibci.evaluation.metrics import below_chance
from mibci.evaluation.protocols import Protocols
from mibci.evaluation.rows import TrialLevel, prediction_rows, result_row
from mibci.evaluation.self_paced import self_paced_columns
from mibci.evaluation.verdict import find_verdict


def evaluate(protocols: Protocols, with_curve: bool) -> dict[str, Any]:
    """`rows`, `predictions`, `runs`, `maps`, `notes` and `verdict`, and a `learning_curve` where that is cheap."""
    rows, conditions = _rows(protocols), protocols.settings.conditions
    transfer = protocols.transfer if "online" in conditions else []
    verdict = find_verdict(protocols) if transfer else None
    for row in rows:
        if row["condition"] == "online":
            row["verdict"] = verdict and verdict["word"]
    if (detector := protocols.method.pipeline.detector) is not None:
        protocols.notes += detector.notes
    result = {
        "rows": rows,
        "predictions": [row for scored in transfer for row in prediction_rows(scored, protocols.classes)],
        "notes": protocols.notes,
        "verdict": verdict,
        **_diagnose(protocols, rows),
    }
    if with_curve and "calibCV" in conditions and protocols.calibration and not protocols.method.iterative:
        result["learning_curve"] = learning_curve(protocols)
    return result


def _rows(protocols: Protocols) -> list[dict[str, Any]]:
    classes, rule, rows = protocols.classes, protocols.settings.accumulate, []
    tuning = protocols.calibration_cv if rule == "evidence" else None
    trial_level = TrialLevel(protocols.settings, len(classes), tuning) if rule else None
    for condition in protocols.settings.conditions:
        for scored in protocols.run(condition):
            row = {"condition": condition, **result_row(scored, classes)}
            # Evidence is tuned on calibCV's own predictions, so a trial-level score there would flatter it.
            if trial_level is not None and scored is not tuning:
                row.update(trial_level.columns(scored))
            if condition == "online":
                row.update(_online_columns(protocols, row, scored.index.blocks))
            if condition == "online" and protocols.method.pipeline.detector is not None:
                row.update(self_paced_columns(protocols.method.pipeline, scored.index.blocks))
            rows.append(row)
    calibration = next((row["accuracy"] for row in rows if row["condition"] == "calibCV"), None)
    for row in rows:
        if row["condition"] == "online" and calibration is not None:
            row["gap"] = calibration - row["accuracy"]
    return rows


def _online_columns(protocols: Protocols, row: dict[str, Any], blocks: list[Block]) -> dict[str, Any]:
    decided = row["confusion"][:, :-1].sum() / row["n"]
    if decided > 0.5 and below_chance(row["balanced_accuracy"] / decided, row["n_trials"], len(protocols.classes)):
        protocols.notes.append(
            Note(
                f"Accuracy in session {row['session']} is significantly below chance ({row['accuracy']:.0%}). "
                "Labels or channels may be swapped between calibration and online.",
                NoteKind.BELOW_CHANCE,
            )
        )
    if not protocols.settings.continuous.enabled:
        return {}
    if any(block.epoched for block in blocks):
        protocols.notes.append(Note("Continuous decoding is skipped: the online files hold epochs."))
        return {}
    return continuous_columns(protocols.method.pipeline, blocks, protocols.settings.continuous)


@torch.no_grad()
def _diagnose(protocols: Protocols, rows: list[dict[str, Any]]) -> dict[str, Any]:
    pipeline, blocks = protocols.method.pipeline, protocols.calibration + protocols.online
    covariances = torch.stack([run_covariance(pipeline, block) for block in blocks])
    # Without a calibration, runs are measured against the first.
    reference = covariances[: max(1, len(protocols.calibration))].mean(0)
    apart, accuracy = shifts(covariances, reference), {}
    for scored in protocols.transfer if "online" in protocols.settings.conditions else []:
        hits = scored.predicted[0] == scored.index.labels
        for run in np.unique(scored.index.runs):
            accuracy[id(scored.index.blocks[run])] = hits[scored.index.runs == run].mean().item()
    runs = [
        {
            "session": block.session,
            "run": block.name,
            "trials": block.n_trials,
            "left_out": dict(block.left_out),
            "accuracy": accuracy.get(id(block)),
            "shift": shift,
        }
        for block, shift in zip(blocks, apart, strict=True)
    ]
    for row in rows:
        if row["condition"] == "online":
            row["shift"] = fmean(
                shift for block, shift in zip(blocks, apart, strict=True) if block.session == row["session"]
            )
    return {
        "runs": runs,
        "maps": scalp_maps(pipeline, protocols.method.windows(protocols.calibration or protocols.online), reference),
    }
