"""`checkpoint=` and `pretrain=`: the weights that a subject's training starts from."""

from pathlib import Path

from mibci.core.channels import match_channels
from mibci.core.errors import MibciError
from mibci.core.settings.run import Settings
from mibci.data.blocks import Subject
from mibci.decoding.pipeline import Pipeline
from mibci.layers.build import foreign_modules
from mibci.layers.networks.user import UserNetwork
from mibci.training.checkpoint import load_pipeline
from mibci.training.gradient import GradientTraining
from mibci.training.plain_weights import load_plain_weights, read_plain_weights
from mibci.training.seen import inherit_seen, refuse_seen


def start_from_checkpoint(method: GradientTraining, subject: Subject, settings: Settings) -> None:
    """Give the model the weights that `checkpoint=` names: a mibci checkpoint, a run's folder, or plain weights."""
    if settings.evaluation.conditions != ("online",) or settings.evaluation.accumulate == "evidence":
        raise MibciError(
            "A checkpoint may have seen the trials that cross-validation tests on. With checkpoint=, use "
            "'evaluation.conditions=[online]', and neither a search nor evaluation.accumulate=evidence."
        )
    path = Path(str(settings.checkpoint)).expanduser()
    if path.is_dir():
        path = path / subject.name / "model.ckpt"
    network = method.pipeline.model.features
    weights = read_plain_weights(path)
    if weights is None:
        _start_from_pipeline(method, subject, load_pipeline(path, foreign_modules(settings.model)), path)
    elif isinstance(network, UserNetwork):
        subject.notes += load_plain_weights(network.body, weights, path)
    else:
        raise MibciError(f"{path} holds plain weights, which only model=module takes. Name a run's model.ckpt.")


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
