"""How `multiview` uses a cohort: as the prior of its ridge head."""

from typing import TypedDict

from mibci.cohorts.mapping import check_named
from mibci.core.errors import MibciError
from mibci.core.notes import Note, NoteKind
from mibci.data.blocks import Subject
from mibci.decoding.pipeline import Pipeline
from mibci.evaluation.verdict import SWAPPED
from mibci.layers.adaptation.supervised import SupervisedRidge
from mibci.layers.features.multiview import MultiView
from mibci.layers.heads.ridge import Prior, RidgeViews


class ViewSettings(TypedDict):
    """The settings that give `multiview`'s features their meaning. A cohort applies only where they are the same."""

    bands: list[list[float | None]]
    parts: int
    delay: float


def cohort_layers(pipeline: Pipeline) -> tuple[MultiView, RidgeViews]:
    """Return the pipeline's features and its ridge head. Raises if the model cannot take a ridge prior."""
    features = next((layer for layer in pipeline.model.features.modules() if isinstance(layer, MultiView)), None)
    head = next((layer for layer in pipeline.model.head.modules() if isinstance(layer, RidgeViews)), None)
    if features is None or head is None:
        raise MibciError("A cohort needs model=multiview, with its own head.")
    check_named(pipeline.spec.ch_names)
    return features, head


def view_settings(pipeline: Pipeline) -> ViewSettings:
    """Return the settings of the pipeline's `multiview` features."""
    features, _ = cohort_layers(pipeline)
    return ViewSettings(bands=[list(band) for band in pipeline.bands], parts=features.parts, delay=features.delay)


def start_from(pipeline: Pipeline, prior: Prior) -> None:
    """Hand the prior to the pipeline's head, which decodes by it alone until it is fitted."""
    head = pipeline.model.head
    if not isinstance(head, SupervisedRidge):  # which keeps a copy for each of its refits
        _, head = cohort_layers(pipeline)
    head.start_from(prior)


def prior_note(pipeline: Pipeline, subject: Subject, cohort: str) -> Note:
    """Say whether the fitted head used the prior of a cohort, and how. cohort: what to call it."""
    _, head = cohort_layers(pipeline)
    if not subject.calibration:
        return Note(f"With no calibration, {cohort} decodes alone, on {len(subject.ch_names)} channels.")
    if head.swapped:
        return Note(f"{SWAPPED} The decoder starts from {cohort}, with its sides exchanged.", NoteKind.SIDES_SWAPPED)
    if head.prior_scale > 0:
        return Note(f"The decoder starts from {cohort}.")
    return Note(f"The calibration contradicts {cohort}, so it is not used. Are the classes named alike?")
