"""Fitting a decoder to the blocks that a session has recorded. This runs in the process that training.py starts."""

import importlib
import shutil
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from mibci.config.session import SessionConfig
from mibci.core.errors import MibciError
from mibci.core.settings.run import Settings
from mibci.data.sources.session import SessionSoFar
from mibci.decoding.exported import open_decoder, save_decoder
from mibci.evaluation.results import read_result
from mibci.session.plan import Basis, TrainingRecord


class TrainingRequest(NamedTuple):
    """What to train a decoder on.

    paths: the runs' .vhdr files. They hold cued trials if `basis` is `trials`, and otherwise only rest.
    channels: the electrodes to use, or None to leave that to `data.channels`.
    simulated, notice: as in session.json.
    """

    paths: list[Path]
    channels: list[str] | None
    simulated: bool
    basis: Basis
    notice: str | None = None


def import_training(config: SessionConfig) -> None:
    """Import what training needs. That takes seconds, so it is done while the person calibrates."""
    importlib.import_module("mibci.runs.run")
    if _needs_lightning(config.settings):
        importlib.import_module("mibci.runs.lightning")


def work_folder(folder: Path) -> Path:
    """Return the temporary folder, within a session's derivatives `folder`, in which a training runs."""
    return folder / ".training"


def train_and_keep(config: SessionConfig, request: TrainingRequest, folder: Path, number: int) -> TrainingRecord:
    """Train a decoder, and return its entry for session.json.

    It leaves decoder-N.pt, model-N.ckpt and training-N.json in `folder`, where N is `number`.
    """
    work = work_folder(folder)
    shutil.rmtree(work, ignore_errors=True)
    try:
        subject_folder = _train(config, request, work)
        decoder, metadata = open_decoder(subject_folder / "decoder.pt")
        result = read_result(subject_folder / "result.json")
        (subject_folder / "model.ckpt").replace(folder / f"model-{number}.ckpt")
        (subject_folder / "result.json").replace(folder / f"training-{number}.json")
        save_decoder(
            decoder,
            {**metadata, "simulated": request.simulated or bool(request.notice)},
            folder / f"decoder-{number}.pt",
        )
    finally:
        shutil.rmtree(work, ignore_errors=True)
    labelled = request.basis == "trials"  # scores and notes from rest alone mean nothing
    scores = next((row for row in result["rows"] if labelled and row["condition"] == "calibCV"), None)
    return TrainingRecord(
        decoder=f"decoder-{number}.pt",
        model=metadata["model"],
        runs=[path.name for path in request.paths],
        basis=request.basis,
        accuracy=scores.get("accuracy") if scores else None,
        chance=scores.get("chance") if scores else None,
        chance_limit=scores.get("chance_limit") if scores else None,
        n_trials=scores.get("n_trials") if scores else None,
        notes=[note.text for note in result["notes"]] if labelled else [],
    )


def _train(config: SessionConfig, request: TrainingRequest, folder: Path) -> Path:
    """Run the job of `mibci train` in `folder`. Return the folder with decoder.pt, model.ckpt and result.json."""
    from mibci.runs.run import run_job

    settings = _settings_for(config, request)
    source = SessionSoFar(
        settings.data, request.paths, request.simulated, request.notice, unlabelled=request.basis != "trials"
    )
    run = run_job(settings, folder, source=source)
    if run.failures:
        raise MibciError(*run.failures.values())
    return folder / next(iter(run.subjects))


def _settings_for(config: SessionConfig, request: TrainingRequest) -> Settings:
    """Return the settings with which this request is trained."""
    settings = config.starter if request.basis == "starter" and config.starter else config.settings
    data = settings.data
    if request.channels:
        data = replace(data, channels=tuple(request.channels))
    if request.basis == "cohort":  # the rest then stands for the online files, which give the channels and the scale
        data = replace(data, calibration_trials=0)
        settings = replace(settings, evaluation=replace(settings.evaluation, conditions=("online",)))
    if not _needs_lightning(config.settings) and not settings.model.get("training"):
        settings = replace(settings, trainer={**settings.trainer, "lightning": False})
    return replace(settings, data=data, cache=False, report=False)


def _needs_lightning(settings: Settings) -> bool:
    """Return whether training needs Lightning. It is avoided otherwise, since the person would have to wait for it."""
    return bool(settings.model.get("training") or settings.callbacks or settings.logger["_target_"])
