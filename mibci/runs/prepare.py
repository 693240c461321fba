"""All that happens to a subject before its model is fitted. None of it uses the subject's labels."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch

from mibci.cohorts.base import Cohort
from mibci.cohorts.others import other_blocks
from mibci.config.recipe import make_recipe
from mibci.core.settings.run import Settings
from mibci.data.blocks import Block, Subject
from mibci.data.cleaning import fit_cleaning
from mibci.data.loading.loader import load_subject
from mibci.data.shorten import first_trials
from mibci.data.sources.base import Source
from mibci.decoding.pipeline import Pipeline, build_model
from mibci.training.choose import make_method
from mibci.training.method import Method


class Prepared(NamedTuple):
    """A subject that is read and cleaned, with its unfitted model.

    others: loads the other subjects' calibration. cohort: what the model has started from, without this subject.
    """

    method: Method
    subject: Subject
    others: Callable[[], list[Block]]
    cohort: Cohort | None


def prepare_subject(settings: Settings, source: Source, cohort: Cohort | None, name: str) -> Prepared:
    """Read a subject, build its pipeline, fit the stages before the model, and start the model from the cohort."""
    torch.manual_seed(settings.seed)
    model = build_model(settings.model, settings.adapt.supervised)  # first, so that a bad key costs no reading
    calibration_only = settings.evaluation.conditions == ("calibCV",)
    subject = load_subject(source, name, settings.preprocess, settings.cache, calibration_only)
    if cohort is not None:
        cohort = cohort.without(subject)
    if settings.data.calibration_trials is not None:
        subject = first_trials(subject, settings.data.calibration_trials)
    if cohort is not None:
        subject = cohort.restrict(subject)
    pipeline = Pipeline(make_recipe(settings, subject), model)
    subject = fit_cleaning(pipeline, subject)
    _note_assumed_rest(settings, subject)
    method = make_method(pipeline, settings.seed)
    if cohort is not None:
        cohort.start(method)
    others = functools.cache(lambda: other_blocks(settings, source, subject))
    return Prepared(method, subject, others, cohort)


def _note_assumed_rest(settings: Settings, subject: Subject) -> None:
    """Tell the user what `control=self_paced` takes for rest, if no key says when a task ends."""
    if settings.control.self_paced and settings.data.rest_after is None and not settings.data.end_markers:
        subject.notes.append(
            f"Each task is taken to end {settings.data.window[1]:g} s after its cue, and what follows to be rest. "
            "If it lasts longer, set data.rest_after or data.end_markers."
        )
