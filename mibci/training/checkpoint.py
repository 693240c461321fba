"""Checkpoints: the durable format, from which a decoder can always be exported again."""

import pickle
import zipfile
from collections.abc import Collection, Mapping
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from mibci.core.errors import MibciError
from mibci.core.storage import atomic, check_version
from mibci.decoding.decoder import Decoder
from mibci.decoding.exported import METADATA_FILE
from mibci.decoding.pipeline import Pipeline
from mibci.decoding.self_paced import SelfPacedDecoder
from mibci.layers.build import check_trust

CHECKPOINT_FORMAT = 1


def checkpoint_header(pipeline: Pipeline, fitted: bool) -> dict[str, Any]:
    return {"format_version": CHECKPOINT_FORMAT, "recipe": pipeline.recipe, "fitted": fitted}


def save_checkpoint(module: Any, path: Path) -> None:
    """A fitted `DecoderModule` or `ClosedForm`, in the layout of a Lightning checkpoint with weights only."""
    progress = {"epoch": getattr(module, "current_epoch", 1), "global_step": getattr(module, "global_step", 0)}
    content = {**progress, "pytorch-lightning_version": version("lightning"), "state_dict": module.state_dict()}
    with atomic(path) as temporary, temporary.open("wb") as file:
        torch.save({**content, **checkpoint_header(module.pipeline, fitted=True)}, file)


def _is_export(path: Path) -> bool:
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return any(name.endswith(METADATA_FILE) for name in archive.namelist())
    return False


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Only tensors and plain values are unpickled, so no code from the file runs."""
    if not path.is_file():
        raise MibciError(f"{path} is not a file. Name a run's <subject>/model.ckpt.")
    if _is_export(path):
        raise MibciError(f"{path} is an exported decoder, for torch.jit.load. Name a run's <subject>/model.ckpt.")
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, KeyError, IndexError, ValueError) as error:
        raise MibciError(
            f"{path} is damaged, or is not a mibci checkpoint of plain tensors. Name a run's <subject>/model.ckpt."
        ) from error
    if not isinstance(checkpoint, dict) or "recipe" not in checkpoint:
        raise MibciError(f"{path} is not a mibci checkpoint. Name a run's <subject>/model.ckpt.")
    check_version(checkpoint.get("format_version"), CHECKPOINT_FORMAT, path)
    return checkpoint


def rebuild_pipeline(
    checkpoint: Mapping[str, Any], path: Path, trust: Collection[str], with_training: bool = False
) -> Pipeline:
    """Without its weights. with_training: the caller will also import the class that trained it."""
    model = dict(checkpoint["recipe"]["model"])
    training = model.get("training")
    if with_training and training and not training["_target_"].startswith("mibci.training."):
        model["trained_by"] = training
    check_trust(model, [trust] if isinstance(trust, str) else trust, str(path))
    return Pipeline(checkpoint["recipe"])


def load_pipeline(path: Path, trust: Collection[str] = ()) -> Pipeline:
    checkpoint = read_checkpoint(path)
    if not checkpoint["fitted"]:
        raise MibciError(
            f"{path} is from the middle of training. Finish the run with resume=true, then use model.ckpt."
        )
    with torch.random.fork_rng(devices=[]):
        pipeline = rebuild_pipeline(checkpoint, path, trust)
    state = checkpoint["state_dict"]
    try:
        pipeline.load_state_dict(
            {key.removeprefix("pipeline."): state[key] for key in state if key.startswith("pipeline.")}
        )
    except RuntimeError as error:
        raise MibciError(
            f"The weights in {path} do not fit its model's code as that is now. {str(error).splitlines()[1].strip()}"
        ) from error
    return pipeline.eval()


def load(path: str | Path, sfreq: float | None = None, trust: Collection[str] = ()) -> Decoder | SelfPacedDecoder:
    """A checkpoint as a streaming decoder, with the same calls as an exported one.

    sfreq: the amplifier's rate in Hz; by default that of the online recordings.
    trust: the modules that the checkpoint may import, if it was trained with the user's own layers.
    """
    return load_pipeline(Path(path), trust).live(sfreq)
