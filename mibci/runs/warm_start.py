"""`checkpoint=`: the weights that a subject's training starts from."""

from pathlib import Path

from mibci.core.channels import match_channels
from mibci.core.errors import MibciError
from mibci.core.settings.run import Settings
from mibci.data.blocks import Subject
from mibci.decoding.pipeline import Pipeline
from mibci.decoding.records import Recipe, without_sites
from mibci.layers.build import foreign_modules
from mibci.training.checkpoint import load_pipeline, read_checkpoint
from mibci.training.gradient import GradientTraining
from mibci.training.plain_weights import read_plain_weights, start_from_plain_weights
from mibci.training.seen import inherit_seen, refuse_seen


def adjust_for_checkpoint(recipe: Recipe, settings: Settings, subject: str) -> Recipe:
    """Return a subject's recipe with all that its model needs to take the weights of `checkpoint=`, if that is set."""
    if settings.checkpoint is None:
        return recipe
    path = _checkpoint_of(subject, settings)
    earlier = read_checkpoint(path)["recipe"] if read_plain_weights(path) is None else recipe
    # The sites decide which channels a model picks, so they count only if they did for the checkpoint.
    adjusted = Recipe(**recipe) if "sites" in earlier else without_sites(recipe)
    adjusted["start"] = "checkpoint"
    if "cohort_shape" in earlier:
        adjusted["cohort_shape"] = earlier["cohort_shape"]
    return adjusted


def start_from_checkpoint(method: GradientTraining, subject: Subject, settings: Settings) -> None:
    """Give the model the weights that `checkpoint=` names: a mibci checkpoint, a run's folder, or plain weights."""
    if settings.evaluation.conditions != ("online",) or settings.evaluation.accumulate == "evidence":
        raise MibciError(
            "A checkpoint may have seen the trials that cross-validation tests on. With checkpoint=, use "
            "'evaluation.conditions=[online]', and neither a search nor evaluation.accumulate=evidence."
        )
    path = _checkpoint_of(subject.name, settings)
    if read_plain_weights(path) is None:
        _start_from_pipeline(method, subject, load_pipeline(path, foreign_modules(settings.model)), path)
    else:
        subject.notes += start_from_plain_weights(method, path)


def _checkpoint_of(subject: str, settings: Settings) -> Path:
    """Return the file that `checkpoint=` names for this subject."""
    path = Path(str(settings.checkpoint)).expanduser()
    return path / subject / "model.ckpt" if path.is_dir() else path


def _start_from_pipeline(method: GradientTraining, subject: Subject, earlier: Pipeline, path: Path) -> None:
    """Start from the pipeline of the checkpoint at `path`, unless it does not fit or has seen the online blocks."""
    pipeline = method.pipeline
    order = match_channels(subject.ch_names, earlier.recipe["channels"], str(path))
    if earlier.spec.classes != pipeline.spec.classes or order != list(range(len(earlier.recipe["channels"]))):
        raise MibciError(f"{path} has other classes or channels, or has them in another order, than this run.")
    refuse_seen(earlier.recipe, subject.online, subject.ch_names, subject.sfreq, str(path))
    shares_a_file = any(block.fingerprint in earlier.recipe["trained_on"] for block in subject.online)
    if shares_a_file and "seen" not in earlier.recipe:  # as in a checkpoint of an earlier release
        subject.notes.append(f"{path.name} saw this file too. Its data.split must not have been a later one.")
    if earlier.preprocess != pipeline.preprocess:
        subject.notes.append(f"{path.name} was trained with other preprocess settings than this run's.")
    inherit_seen(pipeline.recipe, earlier.recipe)
    try:
        method.start_from(earlier)
    except (RuntimeError, AttributeError) as error:
        raise MibciError(f"{path} holds another model, or one for another window, than this run's.") from error
