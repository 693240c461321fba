"""Exporting a fitted pipeline as a TorchScript decoder, and the metadata that every export carries."""

from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import mibci
from mibci.core.errors import MibciError
from mibci.decoding.decoder import Decoder
from mibci.decoding.exported import DECODER_FORMAT, save_decoder, torchscript
from mibci.decoding.folded import fold
from mibci.decoding.guard import Fault
from mibci.decoding.pipeline import Pipeline
from mibci.decoding.records import DecoderMetadata
from mibci.decoding.self_paced import HOP, SelfPacedDecoder
from mibci.export.tracing import trace_checked
from mibci.layers.features.csp import LogVariance

_EXAMPLE_WINDOWS = 4  # of noise, on which the trace of a user's model is compared with the model
_TYPICAL_AMPLITUDE = 1e-5  # volts RMS of that noise, where no calibration gives it


def decoder_metadata(pipeline: Pipeline, sfreq: float | None) -> DecoderMetadata:
    """Return the content of `decoder.json`. Of a recording's header, it reveals only the channel names and the rate.

    sfreq: the amplifier's rate in Hz; None for that of the online recordings.
    """
    recipe = pipeline.recipe
    metadata: DecoderMetadata = {
        "format_version": DECODER_FORMAT,
        "channels": recipe["channels"],
        "sfreq": sfreq or recipe["sfreq"],
        "unit": "V",
        "classes": recipe["classes"],
        "window": recipe["window"],
        "window_seconds": recipe["n_times"] / pipeline.spec.sfreq,
        "markers": recipe["markers"],
        "end_markers": recipe["end_markers"],
        "rest_after": recipe["rest_after"],
        "steps": recipe["steps"],
        "trained_on": recipe["trained_on"],
        "flat_channels": recipe["flat_channels"],
        "amplitude": recipe["amplitude"],
        "model": recipe["model"]["name"],
        "adapt": pipeline.adapt.name,
        "learns_from_labels": pipeline.adapt.supervised is not None,
        "preprocessing": {**recipe["preprocess"], "band": pipeline.bands[0], "extra_bands": pipeline.bands[1:]},
        "faults": [fault.name.lower() for fault in Fault],
        "versions": {"mibci": mibci.__version__, "torch": version("torch")},
    }
    if "data" in recipe:
        metadata["data"] = recipe["data"]
    if "reject" in recipe:
        metadata["reject"] = recipe["reject"]
    if recipe.get("reject"):
        metadata["cleaning"] = pipeline.cleaning.tolist()
    if pipeline.detector is not None:
        control = recipe["control"]
        metadata["control"] = {"name": control["name"], "false_per_minute": control["false_per_minute"], "hop": HOP}
    return metadata


def compile_decoder(pipeline: Pipeline, sfreq: float | None = None) -> Any:
    """Compile the pipeline's live decoder to a TorchScript module.

    The streaming stages branch and keep state, so they are scripted. The model only ever sees windows of one shape, so
    it is traced, and its code need not be scriptable.
    """
    if not pipeline.model.features.exportable:
        raise MibciError(f"model={pipeline.recipe['model']['name']} is only scored, and has no export.")
    live = pipeline.live(sfreq)
    if isinstance(live, Decoder):
        live = fold(live)
    decoder = live.decoder if isinstance(live, SelfPacedDecoder) else live
    for module in decoder.modules():
        if isinstance(module, LogVariance):
            module.fused = True
    with torchscript(), torch.no_grad():
        generator = torch.Generator().manual_seed(0)
        noise = torch.randn(_EXAMPLE_WINDOWS, *decoder.window.shape, dtype=torch.float64, generator=generator)
        decoder.classifier = _trace_classifier(pipeline, decoder, noise)
        guard = decoder.guard
        guard.contact = torch.jit.trace(guard.contact, (guard.coefficients, guard.streak), check_trace=False)
        kept_methods = ["reset", "update", "fault", "faulty_channels"]
        if isinstance(live, SelfPacedDecoder):
            live.detector = torch.jit.trace(live.detector, noise[:1].flatten(1, 2), check_trace=False)
            kept_methods += ["commands", "evidence", "set_budget"]
        return torch.jit.freeze(torch.jit.script(live), kept_methods, optimize_numerics=False)


def _trace_classifier(pipeline: Pipeline, decoder: Decoder, noise: Tensor) -> Any:
    """Trace the decoder's model. If it holds a user's layers, check that the trace computes what they do.

    noise: (windows, bands, rows, samples) of unit variance.
    """
    layers = decoder.classifier.modules()
    if all(type(layer).__module__.startswith(("mibci.", "torch.")) for layer in layers):
        return torch.jit.trace(decoder.classifier, noise[0], check_trace=False)
    return trace_checked(decoder.classifier, typical_size(pipeline) * noise)


def typical_size(pipeline: Pipeline) -> float:
    """Return the RMS of the windows that the pipeline's model sees: 1 if they are whitened, and otherwise volts."""
    if pipeline.recenter is not None:
        return 1.0
    return pipeline.recipe["amplitude"] or _TYPICAL_AMPLITUDE


def export_torchscript(pipeline: Pipeline, path: Path, sfreq: float | None = None) -> None:
    """Write the pipeline to `path` as a TorchScript decoder with its metadata, for an amplifier at `sfreq` Hz."""
    save_decoder(compile_decoder(pipeline, sfreq), decoder_metadata(pipeline, sfreq), path)
