"""`mibci export`: writing a decoder from a checkpoint, as TorchScript or ONNX."""

from argparse import Namespace
from pathlib import Path

from mibci.core.errors import MibciError, check_number
from mibci.core.storage import refuse_to_overwrite
from mibci.export.torchscript import export_torchscript
from mibci.training.checkpoint import load_pipeline

_SUFFIXES = {"torchscript": ".pt", "onnx": ".onnx"}
_SFREQ_RANGE = (10, 100_000)  # Hz


def export(arguments: Namespace) -> None:
    """Export the checkpoint's decoder, for an amplifier at `--sfreq` or at the rate of the online recordings."""
    pipeline = load_pipeline(arguments.checkpoint, arguments.trust)
    if arguments.sfreq is not None:
        check_number("--sfreq", arguments.sfreq, *_SFREQ_RANGE)
    path = arguments.output or _default_path(arguments)
    _check_path(path, arguments)
    if arguments.format == "onnx":
        from mibci.export.onnx import export_onnx

        export_onnx(pipeline, path, arguments.sfreq)
    else:
        export_torchscript(pipeline, path, arguments.sfreq)
    sfreq = arguments.sfreq or pipeline.recipe["sfreq"]
    print(f"Wrote {path}: {len(pipeline.recipe['channels'])} channels in volts at {sfreq:g} Hz.")


def _default_path(arguments: Namespace) -> Path:
    """Name a file beside the checkpoint. A run has its decoder.pt already, so a taken name gets a number."""
    stem = "decoder" if arguments.sfreq is None else f"decoder-{arguments.sfreq:g}Hz"
    suffix = _SUFFIXES[arguments.format]
    path: Path = arguments.checkpoint.with_name(stem + suffix)
    number = 1
    while path.exists() and not arguments.force:
        number += 1
        path = path.with_name(f"{stem}-{number}{suffix}")
    return path


def _check_path(path: Path, arguments: Namespace) -> None:
    """Refuse a path with another format's suffix, the checkpoint itself, and without `--force` any existing file."""
    wrong_suffixes = {".ckpt", *_SUFFIXES.values()} - {_SUFFIXES[arguments.format]}
    if path.suffix in wrong_suffixes:
        raise MibciError(f"{path.name} is the wrong name for --format {arguments.format}. Change one of them.")
    if path.exists() and path.samefile(arguments.checkpoint):
        raise MibciError(f"{path} is the checkpoint itself. Choose another name for -o.")
    refuse_to_overwrite(path, arguments.force)
