"""One subject, from its recordings to its decoder. `train_subject` is the whole way, in named steps."""

from pathlib import Path
from typing import Any

from mibci.core.notes import Note
from mibci.core.settings.run import Settings
from mibci.data.sources.base import Source
from mibci.decoding.pipeline import Pipeline
from mibci.evaluation.protocols import Protocols
from mibci.evaluation.results import EvaluationResult, SubjectResult, write_result
from mibci.evaluation.transfer import evaluate
from mibci.export.torchscript import export_torchscript
from mibci.export.tracing import NotTraceable
from mibci.runs.folder import RESULT_FILE
from mibci.runs.prepare import Cohorts, Prepared, prepare_subject
from mibci.training.checkpoint import save_checkpoint
from mibci.training.closed_form import ClosedForm
from mibci.training.device import choose_device, uses_lightning

_OFFLINE_ONLY = "Zero-phase filtering looks ahead: this model is offline-only, and no decoder is exported."


def train_subject(settings: Settings, source: Source, cohorts: Cohorts, run: Path, name: str) -> None:
    """Fit, score and export one subject's decoder, and write the folder `run`/`name`."""
    folder = run / name
    prepared = prepare_subject(settings, source, cohorts, name)
    module, scores = _fit_and_score(settings, prepared, folder)
    pipeline = prepared.method.pipeline
    is_exportable = pipeline.model.features.exportable
    if is_exportable:
        save_checkpoint(pipeline, folder / "model.ckpt", module)
    if prepared.cohort is not None:
        prepared.cohort.keep(run)
    result = _collect_result(settings, prepared, scores)
    if not is_exportable:
        result["notes"].append(Note(f"model={settings.model['name']} is only scored: it has no checkpoint or decoder."))
    elif not (settings.preprocess.zero_phase or settings.search):
        _export(pipeline, folder / "decoder.pt", result)
    write_result(folder / RESULT_FILE, result)  # last, since it marks the subject as finished
    _remove_leftovers(folder)


def _fit_and_score(settings: Settings, prepared: Prepared, folder: Path) -> tuple[Any, EvaluationResult]:
    """Fit the model on the calibration and score it. Returns its `DecoderModule`, or None with `trainer=none`, too."""
    with_curve = settings.report and not settings.search
    if uses_lightning(settings.trainer):
        from mibci.runs.lightning import fit_and_evaluate

        return fit_and_evaluate(settings, prepared, folder, with_curve)
    method = prepared.method
    subject = prepared.subject
    assert isinstance(method, ClosedForm)  # `check_settings` has refused the others
    method.pipeline.to(choose_device(settings.trainer))
    method.calibrate(subject.calibration, settings.evaluation.balance)
    protocols = Protocols(method, subject.calibration, subject.online, settings.evaluation, prepared.others)
    return None, evaluate(protocols, with_curve)


def _collect_result(settings: Settings, prepared: Prepared, scores: EvaluationResult) -> SubjectResult:
    """Join the scores with what is known of the subject and of its model, and with every note so far."""
    subject = prepared.subject
    notes = [Note(text) for text in subject.notes]
    if prepared.cohort is not None:
        notes += prepared.cohort.notes(prepared.method, subject)
    if settings.preprocess.zero_phase:
        notes.append(Note(_OFFLINE_ONLY))
    return {
        **scores,
        "notes": list(dict.fromkeys(notes + scores["notes"])),
        "classes": subject.classes,
        "channels": subject.ch_names,
        "sites": subject.site_names,
        "simulated": subject.simulated,
        "fitted": prepared.method.describe(),
    }


def _export(pipeline: Pipeline, path: Path, result: SubjectResult) -> None:
    """Write the TorchScript decoder. If the user's own layers cannot be traced, the result says why."""
    try:
        export_torchscript(pipeline, path)
    except NotTraceable as error:
        result["failure"] = f"{error} The evaluation and model.ckpt are kept."


def _remove_leftovers(folder: Path) -> None:
    """Remove the state for resuming, and the hidden, half-written files of a run that was killed."""
    for leftover in (folder / "last.ckpt", *folder.glob(".*")):
        leftover.unlink(missing_ok=True)
