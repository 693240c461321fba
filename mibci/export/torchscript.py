"""TorchScript export."""

from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

import mibci
from mibci.decoding.exported import DECODER_FORMAT, save_decoder, torchscript
from mibci.decoding.folded import fold
from mibci.decoding.pipeline import Pipeline
from mibci.decoding.self_paced import HOP, SelfPacedDecoder
from mibci.export.tracing import trace_checked
from mibci.layers.build import foreign_modules
from mibci.layers.features.csp import LogVariance


def describe(pipeline: Pipeline, sfreq: float | None) -> dict[str, Any]:
    """The content of `decoder.json`. Of a file's header, it reveals only channel names and the rate."""
    recipe = pipeline.recipe
    return {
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
        **{key: recipe[key] for key in ("data", "reject") if key in recipe},
        **({"cleaning": pipeline.cleaning.tolist()} if recipe.get("reject") else {}),
        **({"control": {**recipe["control"], "hop": HOP}} if pipeline.detector is not None else {}),
        "versions": {"mibci": mibci.__version__, "torch": version("torch")},
    }


def compile_decoder(pipeline: Pipeline, sfreq: float | None = None) -> Any:
    """The streaming stages are scripted. The model sees windows of one shape, so it is traced and needs no care."""
    whole = pipeline.live(sfreq)
    decoder = whole.decoder if isinstance(whole, SelfPacedDecoder) else whole
    if decoder is whole and (folded := fold(decoder)) is not None:
        with torchscript():
            return torch.jit.script(folded)  # freezing would take the memory that it writes to for constants
    for module in decoder.modules():
        if isinstance(module, LogVariance):
            module.fused = True
    with torchscript(), torch.no_grad():
        noise = torch.randn(4, *decoder.window.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        if foreign_modules(pipeline.recipe["model"]):
            size = 1.0 if pipeline.recenter is not None else pipeline.recipe["amplitude"] or 1e-5
            decoder.classifier = trace_checked(decoder.classifier, size * noise)
        else:
            decoder.classifier = torch.jit.trace(decoder.classifier, noise[0], check_trace=False)
        calls = ["reset", "update"]
        if isinstance(whole, SelfPacedDecoder):
            whole.detector = torch.jit.trace(whole.detector, noise[:1].flatten(1, 2), check_trace=False)
            calls += ["commands", "evidence", "set_budget"]
        return torch.jit.freeze(torch.jit.script(whole), calls, optimize_numerics=False)


def export_torchscript(pipeline: Pipeline, path: Path, sfreq: float | None = None) -> None:
    save_decoder(compile_decoder(pipeline, sfreq), describe(pipeline, sfreq), path)
