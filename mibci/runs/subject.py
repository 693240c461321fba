"""One subject: calibrate, evaluate, save and export."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch

from mibci.cohorts.builtin import builtin_prior
from mibci.cohorts.members import (
    Member,
    cohort_layers,
    common_prior,
    fitting_members,
    recording_hashes,
    shared_channels,
    start_from,
)
from mibci.cohorts.others import other_blocks, strangers
from mibci.config.recipe import make_recipe
from mibci.core.errors import MibciError
from mibci.core.imports import find_class
from mibci.core.notes import Note, NoteKind
from mibci.core.settings.run import Settings
from mibci.data.blocks import Block, Subject
from mibci.data.cleaning import fit_cleaning
from mibci.data.loading.loader import load_subject
from mibci.data.shorten import first_trials
from mibci.data.sources.base import Source
from mibci.data.splits import first_subsample
from mibci.decoding.pipeline import Pipeline, build_model
from mibci.evaluation.protocols import Protocols
from mibci.evaluation.results import write_result
from mibci.evaluation.transfer import evaluate
from mibci.evaluation.verdict import SWAPPED
from mibci.export.torchscript import export_torchscript
from mibci.export.tracing import NotTraceable
from mibci.layers.base import Head
from mibci.layers.heads.ridge import RidgeViews
from mibci.runs.folder import RESULT_FILE
from mibci.training.checkpoint import save_checkpoint
from mibci.training.closed_form import ClosedForm, make_method
from mibci.training.device import check_trainer, choose_device, uses_lightning
from mibci.training.self_paced import fit_detector


class Prepared(NamedTuple):
    """A subject that is read and cleaned, with its unfitted model. others: loads the other subjects' calibration."""

    method: ClosedForm
    subject: Subject
    others: Callable[[], list[Block]]
    cohort_size: int


def check_settings(settings: Settings) -> None:
    """Refuse what no subject could run with."""
    name, iterative = settings.model["name"], bool(settings.model.get("training"))
    check_trainer(settings.trainer, iterative)
    if not uses_lightning(settings.trainer):
        if iterative:
            raise MibciError(f"model={name} is trained by Lightning, so it cannot take trainer=none.")
        if settings.callbacks or settings.logger["_target_"]:
            raise MibciError("Callbacks and loggers are Lightning's, so they cannot go with trainer=none.")
    if not iterative and (settings.checkpoint is not None or settings.pretrain):
        raise MibciError(f"model={name} is solved in one step: pretrain and checkpoint do not apply.")
    if settings.cohort is not None:
        head = find_class(settings.model["head"]["_target_"], Head)
        if not issubclass(head, RidgeViews):
            raise MibciError(f"A cohort needs model=multiview with its own head, and not model={name}.")


def prepare_subject(settings: Settings, source: Source, cohort: Mapping[str, Member | str], name: str) -> Prepared:
    """All that comes before fitting, which uses no labels of the subject's."""
    torch.manual_seed(settings.seed)
    model = build_model(settings.model, settings.adapt.supervised)  # first, so that a bad key costs no reading
    calibration_only = settings.evaluation.conditions == ("calibCV",)
    subject = load_subject(source, name, settings.preprocess, settings.cache, calibration_only)
    members = strangers(cohort, subject, settings) if cohort else []
    own = recording_hashes(subject.calibration + subject.online) if settings.builtin else []
    if settings.data.calibration_trials is not None:
        subject = first_trials(subject, settings.data.calibration_trials)
    if members and not subject.calibration:
        subject = _on_shared_channels(subject, members)
    pipeline = Pipeline(make_recipe(settings, subject), model)
    subject = fit_cleaning(pipeline, subject)
    if settings.control.self_paced and settings.data.rest_after is None and not settings.data.end_markers:
        subject.notes.append(
            f"Each task is taken to end {settings.data.window[1]:g} s after its cue, and what follows to be rest. "
            "If it lasts longer, set data.rest_after or data.end_markers."
        )
    cohort_size = len(members)
    if settings.builtin:
        prior, cohort_size = builtin_prior(settings.builtin, pipeline, settings.data.movements, own)
        start_from(pipeline, prior)
    elif members:
        start_from(pipeline, common_prior(members, pipeline))
    others = functools.cache(lambda: other_blocks(settings, source, subject))
    return Prepared(make_method(pipeline, settings.seed), subject, others, cohort_size)


def train_subject(settings: Settings, source: Source, cohort: Mapping[str, Member | str], run: Path, name: str) -> None:
    """Writes the subject's folder in `run`."""
    folder, with_curve = run / name, settings.report and not settings.search
    prepared = prepare_subject(settings, source, cohort, name)
    method, subject = prepared.method, prepared.subject
    fitted: Any = method
    if uses_lightning(settings.trainer):
        from mibci.runs.lightning import fit_and_evaluate

        fitted, result = fit_and_evaluate(settings, prepared, folder, with_curve)
    else:
        method.to(choose_device(settings.trainer)).calibrate(subject.calibration, settings.evaluation.balance)
        fit_detector(method.pipeline, first_subsample(subject.calibration, settings.evaluation.balance, settings.seed))
        protocols = Protocols(method, subject.calibration, subject.online, settings.evaluation, prepared.others)
        result = evaluate(protocols, with_curve)
    notes = [Note(text) for text in subject.notes]
    if prepared.cohort_size:
        notes.append(_cohort_note(method.pipeline, subject, prepared.cohort_size))

    save_checkpoint(fitted.cpu(), folder / "model.ckpt")
    if settings.preprocess.zero_phase:
        notes.append(Note("Zero-phase filtering looks ahead: this model is offline-only, and no decoder is exported."))
    elif not settings.search:
        try:
            export_torchscript(method.pipeline, folder / "decoder.pt")
        except NotTraceable as error:
            result["failure"] = f"{error} The evaluation and model.ckpt are kept."
    details = {"classes": subject.classes, "channels": subject.ch_names, "simulated": subject.simulated}
    whole: Any = {**result, "notes": notes + result["notes"], **details, "fitted": method.describe()}
    write_result(folder / RESULT_FILE, whole)
    for leftover in (folder / "last.ckpt", *folder.glob(".*")):  # a killed run's half-written files are hidden
        leftover.unlink(missing_ok=True)


def _on_shared_channels(subject: Subject, members: list[Member]) -> Subject:
    """Without trials of its own, a subject's other channels could only disturb the cohort's weights."""
    names = shared_channels(fitting_members(members, subject.classes, subject.ch_names), subject.ch_names)
    picks = [subject.ch_names.index(name) for name in names]
    return replace(subject, ch_names=names, online=[replace(b, signal=b.signal[:, picks]) for b in subject.online])


def _cohort_note(pipeline: Pipeline, subject: Subject, size: int) -> Note:
    cohort = f"the cohort of {size}"
    if not subject.calibration:
        return Note(f"With no calibration, {cohort} decodes alone, on {len(subject.ch_names)} channels.")
    if cohort_layers(pipeline)[1].swapped:
        return Note(f"{SWAPPED} The decoder starts from {cohort}, with its sides exchanged.", NoteKind.SIDES_SWAPPED)
    if cohort_layers(pipeline)[1].prior_scale > 0:
        return Note(f"The decoder starts from {cohort}.")
    return Note(f"The calibration contradicts {cohort}, so it is not used. Are the classes named alike?")
