"""Choosing the way of fitting that a model's configuration names."""

from mibci.core.imports import find_class
from mibci.core.settings.declare import Section
from mibci.decoding.pipeline import Pipeline
from mibci.training.closed_form import ClosedForm
from mibci.training.gradient import GradientTraining
from mibci.training.method import Method


def training_class(model: Section) -> type[GradientTraining] | None:
    """Return the class that `model.training` names, or None for a model that is solved in one step."""
    if not model.get("training"):
        return None
    found: type[GradientTraining] = find_class(str(model["training"].get("_target_")), GradientTraining)
    return found


def make_method(pipeline: Pipeline, seed: int) -> Method:
    """Return the method that fits this pipeline."""
    trained_by = training_class(pipeline.recipe["model"])
    return ClosedForm(pipeline, seed) if trained_by is None else trained_by(pipeline, seed)
