"""`mibci export`."""

from argparse import Namespace

from mibci.core.errors import MibciError, check_number
from mibci.core.storage import refuse_to_overwrite
from mibci.export.torchscript import export_torchscript
from mibci.training.checkpoint import load_pipeline


def export(arguments: Namespace) -> None:
    onnx = arguments.format == "onnx"
    pipeline = load_pipeline(arguments.checkpoint, arguments.trust)
    if arguments.sfreq is not None:
        check_number("--sfreq", arguments.sfreq, 10, 100_000)
    path = arguments.output
    if path is None:
        # A run has its decoder.pt already, so a second export gets the next free name.
        rate = "" if arguments.sfreq is None else f"-{arguments.sfreq:g}Hz"
        stem, suffix, copy = f"decoder{rate}", ".onnx" if onnx else ".pt", 1
        path = arguments.checkpoint.with_name(stem + suffix)
        while path.exists() and not arguments.force:
            copy += 1
            path = path.with_name(f"{stem}-{copy}{suffix}")
    if path.suffix == ".ckpt" or (path.suffix == ".onnx" and not onnx) or (path.suffix == ".pt" and onnx):
        raise MibciError(f"{path.name} is the wrong name for --format {arguments.format}. Change one of them.")
    if path.exists() and path.samefile(arguments.checkpoint):
        raise MibciError(f"{path} is the checkpoint itself. Choose another name for -o.")
    refuse_to_overwrite(path, arguments.force)
    if onnx:
        from mibci.export.onnx import export_onnx

        export_onnx(pipeline, path, arguments.sfreq)
    else:
        export_torchscript(pipeline, path, arguments.sfreq)
    recipe = pipeline.recipe
    print(f"Wrote {path}: {len(recipe['channels'])} channels in volts at {arguments.sfreq or recipe['sfreq']:g} Hz.")
