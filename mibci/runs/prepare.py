"""All that happens to a subject before its model is fitted. None of it uses the subject's labels."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch

from mibci.cohorts.base import Cohort
from mibci.cohorts.identity import person_of
from mibci.cohorts.learners import decodes_by_cohort_alone
from mibci.cohorts.open import open_cohort, open_others
from mibci.cohorts.others import other_blocks
from mibci.config.recipe import make_recipe
from mibci.core.settings.run import Settings
from mibci.data.blocks import Block, Subject
from mibci.data.cleaning import fit_cleaning, fit_guard
from mibci.data.faults import mark_faults
from mibci.data.loading.loader import load_subject
from mibci.data.shorten import first_trials
from mibci.data.sources.base import Source
from mibci.decoding.pipeline import Pipeline, build_model
from mibci.jobs.subjects import Progress, no_progress
from mibci.runs.warm_start import adjust_for_checkpoint
from mibci.training.choose import make_method
from mibci.training.method import Method


class Cohorts(NamedTuple):
    """What a run's subjects learn from. start: the run's own cohort. cross_subject: a network's, for that condition."""

    start: Cohort | None = None
    cross_subject: Cohort | None = None


class Prepared(NamedTuple):
    """A subject that is read and cleaned, with its unfitted model.

    others: loads the other subjects' calibration. cohort: what the model has started from, without this subject.
    from_others: returns the decoder of the `crossSubject` condition, where a cohort gives it.
    """

    method: Method
    subject: Subject
    others: Callable[[], list[Block]]
    cohort: Cohort | None
    from_others: Callable[[], Pipeline] | None


def open_cohorts(settings: Settings, source: Source, progress: Progress = no_progress) -> Cohorts:
    """Open what the run's subjects learn from."""
    start = open_cohort(settings, source, progress)
    if "crossSubject" not in settings.evaluation.conditions or not decodes_by_cohort_alone(settings):
        return Cohorts(start)
    people = {person_of(name, settings.data.root) for name in source.cohort()}
    return Cohorts(start, open_others(settings, source, online=False, progress=progress) if len(people) > 1 else None)


def prepare_subject(settings: Settings, source: Source, cohorts: Cohorts, name: str) -> Prepared:
    """Read a subject, build its pipeline, fit the stages before the model, and start the model from the cohort."""
    torch.manual_seed(settings.seed)
    model = build_model(settings.model, settings.adapt.supervised)  # first, so that a bad key costs no reading
    calibration_only = settings.evaluation.conditions == ("calibCV",)
    if not calibration_only:
        source.check_scorable(name)
    subject = load_subject(source, name, settings.preprocess, settings.cache, calibration_only)
    cohort = None if cohorts.start is None else cohorts.start.without(subject)
    if settings.data.calibration_trials is not None:
        subject = first_trials(subject, settings.data.calibration_trials)

    recipe = make_recipe(settings, subject)
    recipe = adjust_for_checkpoint(recipe, settings, name) if cohort is None else cohort.adjust(recipe)
    pipeline = Pipeline(recipe, model)
    subject = fit_cleaning(pipeline, subject)
    if source.online_is_baseline:
        fit_guard(pipeline, subject.online)
    subject = mark_faults(pipeline, subject)
    method = make_method(pipeline, settings.seed)
    if cohort is not None:
        cohort.start(method)

    _note_assumed_rest(settings, subject)
    _note_unused_phases(settings, subject)
    others = functools.cache(lambda: other_blocks(settings, source, subject))
    from_others = None
    if cohorts.cross_subject is not None:
        from_others = functools.partial(_cohort_alone, settings, subject, cohorts.cross_subject)
    return Prepared(method, subject, others, cohort, from_others)


def _cohort_alone(settings: Settings, subject: Subject, others: Cohort) -> Pipeline:
    """Return the decoder that the other people give for this subject, which has seen none of the subject's labels."""
    subject = replace(subject, notes=[])  # the subject's own decoder has made the same remarks
    cohort = others.without(subject)
    pipeline = Pipeline(cohort.adjust(make_recipe(settings, subject)))
    pipeline.detector = None  # no condition scores it
    fit_cleaning(pipeline, subject)
    method = make_method(pipeline, settings.seed)
    cohort.start(method)
    method.begin([])
    method.finish()
    return pipeline


def _note_assumed_rest(settings: Settings, subject: Subject) -> None:
    """Tell the user what `control=self_paced` takes for rest, if no key says when a task ends."""
    if settings.control.self_paced and settings.data.rest_after is None and not settings.data.end_markers:
        subject.notes.append(
            f"Each task is taken to end {settings.data.window[1]:g} s after its cue, and what follows to be rest. "
            "If it lasts longer, set data.rest_after or data.end_markers."
        )


def _note_unused_phases(settings: Settings, subject: Subject) -> None:
    """Tell the user of keys for a phase that this run does not have. A sweep may set them for its other jobs."""
    pretrains = settings.cohort == "others" or settings.pretrain or "crossSubject" in settings.evaluation.conditions
    fine_tunes = settings.cohort is not None or settings.pretrain or settings.checkpoint is not None
    if settings.model.get("pretraining") and not pretrains:
        subject.notes.append("model.pretraining had no effect: it applies to cohort=others and to mibci cohort.")
    if settings.model.get("finetuning") and not fine_tunes:
        subject.notes.append("model.finetuning had no effect: it applies with cohort= or checkpoint=.")
