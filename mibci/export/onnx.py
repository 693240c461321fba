"""Exporting a fitted pipeline as an ONNX decoder, whose whole state is one vector that the caller passes back in."""

import io
import json
import warnings
from pathlib import Path

import torch

from mibci.core.errors import MibciError, require
from mibci.core.storage import atomic
from mibci.decoding.decoder import Decoder
from mibci.decoding.exported import METADATA_FILE, torchscript
from mibci.decoding.pipeline import Pipeline
from mibci.decoding.self_paced import SelfPacedDecoder
from mibci.export.onnx_graph import Graph
from mibci.export.torchscript import compile_decoder, decoder_metadata
from mibci.layers.build import foreign_modules
from mibci.linalg import products

_OPSET = 18


def export_onnx(pipeline: Pipeline, path: Path, sfreq: float | None = None) -> None:
    """Write the pipeline to `path` as an ONNX decoder, for an amplifier at `sfreq` Hz.

    The inputs are `chunk` (channels, samples) and `state`, and the outputs `probabilities` and `next_state`. All are
    float64. A self-paced decoder has the third output `commands`, in int64. The state starts with the guard's verdict.
    The metadata gains `state_size`, and `run_state_size`: how many leading values to zero for a new run.
    """
    onnx = require("onnx", "onnx")
    _check_exportable(pipeline)
    decoder = pipeline.live(sfreq)
    if foreign_modules(pipeline.recipe["model"]):
        compile_decoder(pipeline, sfreq)  # refuses a user's model that a trace would get wrong
    with torchscript(), torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        graph = _trace_graph(decoder, pipeline.recipe["model"]["name"])
        serialised = _serialise(graph)

    model = onnx.load_from_string(serialised)
    onnx.helper.strip_doc_string(model)
    sizes = {"state_size": sum(graph.sizes), "run_state_size": sum(graph.sizes[:-1])}
    onnx.helper.set_model_props(model, {METADATA_FILE: json.dumps({**decoder_metadata(pipeline, sfreq), **sizes})})
    with atomic(path) as temporary:
        temporary.write_bytes(model.SerializeToString())


def _check_exportable(pipeline: Pipeline) -> None:
    """Refuse supervised adaptation, which only the TorchScript decoder has."""
    if pipeline.adapt.supervised is not None:
        raise MibciError(
            f"ONNX cannot hold adapt={pipeline.adapt.name}: refitting the head needs linear solves, which ONNX has "
            "no operator for. Use the TorchScript decoder, or train with adapt=recenter."
        )


def _trace_graph(decoder: Decoder | SelfPacedDecoder, model_name: str) -> Graph:
    """Trace the decoder with matrix products in place of `eigh`, and refuse a model that still calls `eigh`."""
    with products.in_place_of_eigh():
        graph = Graph(decoder)
    if "linalg_eigh" in str(graph.decide.inlined_graph):
        raise MibciError(
            f"ONNX cannot hold model={model_name}: it decomposes a matrix for each window, "
            "which ONNX has no operator for. Use the TorchScript decoder, or the functions of mibci.linalg.spd."
        )
    return graph


def _serialise(graph: Graph) -> bytes:
    """Convert the graph to the bytes of an ONNX model."""
    buffer = io.BytesIO()
    outputs = ["probabilities", "next_state"]
    varying = {"chunk": {1: "samples"}}
    if graph.self_paced:
        outputs.append("commands")
        varying["commands"] = {0: "n_commands"}
    torch.onnx.export(
        torch.jit.script(graph),
        (graph.chunk, graph.state),
        buffer,  # type: ignore[arg-type]
        input_names=["chunk", "state"],
        output_names=outputs,
        dynamic_axes=varying,
        opset_version=_OPSET,
        dynamo=False,  # the newer exporter cannot loop over a chunk of unknown length
    )
    return buffer.getvalue()
