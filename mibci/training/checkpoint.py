"""Checkpoints: the durable format, from which a decoder can always be exported again."""

import pickle
import zipfile
from collections.abc import Collection
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import torch
from torch import Tensor

from mibci.core.errors import MibciError
from mibci.core.settings.declare import Section
from mibci.core.storage import atomic, check_version
from mibci.decoding.decoder import Decoder
from mibci.decoding.exported import METADATA_FILE
from mibci.decoding.pipeline import Pipeline
from mibci.decoding.records import Recipe
from mibci.decoding.self_paced import SelfPacedDecoder
from mibci.layers.build import check_trust

CHECKPOINT_FORMAT = 1
LOAD_ERRORS = (pickle.UnpicklingError, RuntimeError, EOFError, OSError, KeyError, IndexError, ValueError)
_PIPELINE_PREFIX = "pipeline."
_WHERE_TO_FIND = "Name a run's <subject>/model.ckpt."
# Training may name classes of these packages without the user's trust. They only ever build transforms and optimisers.
_TRUSTED_FOR_TRAINING = ("mibci.training", "torch.optim")


class Header(TypedDict):
    """What mibci adds to a Lightning checkpoint. fitted: whether `state_dict` is a whole decoder."""

    format_version: int
    recipe: Recipe
    fitted: bool


class Checkpoint(Header):
    """The parts of a checkpoint that mibci reads.

    training_state: the weights to resume from, if it was saved in the middle of a fit.
    own_forward: the name of a subclass of `DecoderModule` whose `forward` belongs to the model.
    """

    state_dict: dict[str, Tensor]
    training_state: NotRequired[dict[str, Tensor]]
    own_forward: NotRequired[str]
    hyper_parameters: NotRequired[Section]


def checkpoint_header(pipeline: Pipeline, fitted: bool) -> Header:
    """Return what a checkpoint needs beside its tensors to be built again."""
    return Header(format_version=CHECKPOINT_FORMAT, recipe=pipeline.recipe, fitted=fitted)


def save_checkpoint(pipeline: Pipeline, path: Path, module: Any = None) -> None:
    """Write a fitted pipeline in the layout of a Lightning checkpoint with weights only.

    module: the `DecoderModule` that fitted it, whose other weights and progress are then kept too.
    """
    state = pipeline.state_dict(prefix=_PIPELINE_PREFIX) if module is None else module.state_dict()
    content = {
        "epoch": 1 if module is None else module.current_epoch,
        "global_step": 0 if module is None else module.global_step,
        "pytorch-lightning_version": version("lightning"),
        "state_dict": {name: tensor.cpu() for name, tensor in state.items()},
        **checkpoint_header(pipeline, fitted=True),
    }
    with atomic(path) as temporary, temporary.open("wb") as file:
        torch.save(content, file)


def read_checkpoint(path: Path) -> Checkpoint:
    """Read a checkpoint. Only tensors and plain values are unpickled, so no code from the file runs."""
    if not path.is_file():
        raise MibciError(f"{path} is not a file. {_WHERE_TO_FIND}")
    if _is_export(path):
        raise MibciError(f"{path} is an exported decoder, for torch.jit.load. {_WHERE_TO_FIND}")
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except LOAD_ERRORS as error:
        raise MibciError(
            f"{path} is damaged, or is not a mibci checkpoint of plain tensors. {_WHERE_TO_FIND}"
        ) from error
    if not isinstance(content, dict) or "recipe" not in content:
        raise MibciError(f"{path} is not a mibci checkpoint. {_WHERE_TO_FIND}")
    check_version(content.get("format_version"), CHECKPOINT_FORMAT, path)
    checkpoint: Checkpoint = content  # type: ignore[assignment]
    return checkpoint


def _is_export(path: Path) -> bool:
    """Tell whether the file is an exported decoder, which is a zip archive as a checkpoint is."""
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return any(name.endswith(METADATA_FILE) for name in archive.namelist())
    return False


def as_whole_decoder(checkpoint: Checkpoint) -> bool:
    """Return whether the checkpoint is a whole decoder, after making it one where that needs no data.

    Earlier releases saved no head in the middle of a fit. A network's read-out can stand in for it.
    """
    state = checkpoint["state_dict"]
    recipe = checkpoint["recipe"]
    has_readout_head = recipe["model"]["head"]["_target_"].endswith(".Readout") and not recipe["adapt"]["supervised"]
    needs_detector = any(name.startswith("pipeline.detector.") for name in state)
    if not checkpoint["fitted"] and "readout.weight" in state and has_readout_head and not needs_detector:
        for name in ("weight", "bias"):
            state[f"pipeline.model.head.{name}"] = state[f"readout.{name}"].double()
        checkpoint["fitted"] = True
    return checkpoint["fitted"]


def rebuild_pipeline(
    checkpoint: Checkpoint, path: Path, trust: Collection[str], with_training: bool = False
) -> Pipeline:
    """Build the checkpoint's pipeline, without its weights.

    trust: the user's modules that it may import. with_training: the caller will also build what trained the model.
    """
    trusted = [trust] if isinstance(trust, str) else list(trust)
    model = checkpoint["recipe"]["model"]
    check_trust(model, trusted, str(path))
    for phase in ("training", "finetuning") if with_training else ():
        check_trust(model.get(phase) or {}, [*trusted, *_TRUSTED_FOR_TRAINING], str(path))
    return Pipeline(checkpoint["recipe"])


def load_pipeline(path: Path, trust: Collection[str] = ()) -> Pipeline:
    """Return a checkpoint's fitted pipeline. trust: the user's own modules that it may import."""
    checkpoint = read_checkpoint(path)
    if not as_whole_decoder(checkpoint):
        raise MibciError(
            f"{path} is from the middle of training. Finish the run with resume=true, then use model.ckpt."
        )
    if "own_forward" in checkpoint:
        name = checkpoint["own_forward"]
        raise MibciError(
            f"{path} needs the forward of {name}, which a checkpoint does not hold. "
            f"In Python, {name}.load_from_checkpoint(...).export(...) writes its decoder."
        )
    with torch.random.fork_rng(devices=[]):
        pipeline = rebuild_pipeline(checkpoint, path, trust)
    state = checkpoint["state_dict"]
    own = {name.removeprefix(_PIPELINE_PREFIX): state[name] for name in state if name.startswith(_PIPELINE_PREFIX)}
    try:
        pipeline.load_state_dict(own)
    except RuntimeError as error:
        first_misfit = str(error).splitlines()[1].strip()
        raise MibciError(f"The weights in {path} do not fit its model's code as that is now. {first_misfit}") from error
    return pipeline.eval()


def load(path: str | Path, sfreq: float | None = None, trust: Collection[str] = ()) -> Decoder | SelfPacedDecoder:
    """Open a checkpoint as a streaming decoder, with the same calls as an exported one.

    sfreq: the amplifier's rate in Hz; by default that of the online recordings.
    trust: the modules that the checkpoint may import, if it was trained with the user's own layers.
    """
    return load_pipeline(Path(path), trust).live(sfreq)
