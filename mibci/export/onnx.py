"""ONNX export: the decoder's own stages, with their state as one explicit vector."""

import io
import json
import math
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Final

import torch
from torch import Tensor, nn

from mibci.core.errors import MibciError, require
from mibci.core.storage import atomic
from mibci.decoding.decoder import Decoder
from mibci.decoding.exported import METADATA_FILE, torchscript
from mibci.decoding.pipeline import Pipeline
from mibci.export.torchscript import compile_decoder, describe
from mibci.layers.adaptation.recenter import Recenter
from mibci.layers.build import foreign_modules
from mibci.layers.filters.losses import too_many_lost
from mibci.layers.filters.streaming import FIRFilter, IIRFilter, hold, usable_samples
from mibci.linalg import products

_OPSET = 18


class _Layout:
    """Tensors of fixed shapes, end to end in one vector."""

    def __init__(self, *shapes: Sequence[int]) -> None:
        self.shapes = shapes
        self.sizes = [math.prod(shape) for shape in shapes]
        self.size = sum(self.sizes)

    def split(self, vector: Tensor) -> list[Tensor]:
        return [part.view(shape) for part, shape in zip(vector.split(self.sizes), self.shapes, strict=True)]

    def join(self, *parts: Tensor) -> Tensor:
        return torch.cat([part.reshape(-1) for part in parts])


class _Stages:
    """A decoder's stages as functions of their state, ready to be traced. Zeros are a decoder that has been reset.

    stream: started, samples that count towards a full window, the filters' phases, the last sample, the window,
        which of its samples were lost, and each filter's state.
    recent: the newest band-passed samples. pending: (1,), how many of them re-centring has yet to take.
    reference: what re-centring has adapted. Without re-centring, `recent` and `reference` are one unused value each.
    """

    def __init__(self, decoder: Decoder) -> None:
        self.decoder, self.recenter = decoder, decoder.recenter
        self.filters: list[Any] = [module for module in decoder.modules() if isinstance(module, IIRFilter | FIRFilter)]
        sample = decoder.last_sample()
        decoder.start(sample)
        states = [stage.state.shape for stage in self.filters]
        self.stream = _Layout(
            [1], [1], [len(self.filters)], sample.shape, decoder.window.shape, [decoder.losses.window], *states
        )
        self.recent = self.reference = _Layout([1])
        if self.recenter is not None:
            self.calibrated = self.recenter.roots
            self.recent = _Layout([*self.calibrated.shape[1:3], self.recenter.block + decoder.band.block])
            self.reference = _Layout([1], self.calibrated.shape, self.calibrated.shape)

    def take(self, piece: Tensor, stream: Tensor, recent: Tensor, pending: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """piece: (channels, up to `decoder.piece` samples). Returns the next `stream`, `recent` and `pending`."""
        decoder = self.decoder
        started, filled, phases, last, decoder.window, lost, *states = self.stream.split(stream)
        x = decoder.project(piece)
        usable = usable_samples(x)
        x = hold(x, usable, last)
        decoder.start(x[:, :, :1])
        for stage, earlier, phase in zip(self.filters, states, phases.long(), strict=True):
            stage.state, stage.phase = torch.where(started > 0, earlier, stage.state), phase
        filtered = decoder.slide(x)
        watch, lost = decoder.losses, torch.cat([lost, 1 - usable[0].double()])
        excess = too_many_lost(lost, watch.window, watch.allowed)
        # The number of samples since the last that was too many, or more than any piece holds if there is none.
        since = (torch.arange(x.size(2)).flip(0) + 1000 * (1 - excess.long())).min().double()
        recovering = since + (watch.window - watch.recovery)
        filled = torch.where(since < 1000, recovering, filled + x.size(2))
        phases = torch.stack([stage.phase for stage in self.filters]).double()
        states = [stage.state for stage in self.filters]
        stream = self.stream.join(
            torch.ones_like(started), filled, phases, x[:, :, -1:], decoder.window, lost[-watch.window :], *states
        )
        if self.recenter is not None:
            known = torch.cat([*self.recent.split(recent), filtered[self.recenter.skip :]], 2)
            recent = self.recent.join(known[:, :, filtered.size(2) :])
            pending = pending + filtered.size(2)
        return stream, recent, pending

    def adapt(self, recent: Tensor, pending: Tensor, reference: Tensor) -> Tensor:
        """The `reference` after the oldest block of the pending samples."""
        if (recenter := self.recenter) is None:
            return reference
        self._restore(recenter, reference)
        (samples,) = self.recent.split(recent)
        places = torch.arange(recenter.block) + (samples.size(2) - pending.long())
        recenter.step(samples.index_select(2, places))
        return self.reference.join(recenter.n_blocks, recenter.roots, recenter.valid_roots)

    def decide(self, stream: Tensor, reference: Tensor) -> Tensor:
        """The probabilities (classes,)."""
        decoder = self.decoder
        _, filled, _, _, decoder.window, *_ = self.stream.split(stream)
        if self.recenter is not None:
            self._restore(self.recenter, reference)
        return torch.where(filled >= decoder.samples_to_fill, decoder.classify(), decoder.undecided)

    def _restore(self, recenter: Recenter, reference: Tensor) -> None:
        recenter.n_blocks, roots, valid_roots = self.reference.split(reference)
        recenter.roots = torch.where(recenter.n_blocks > 0, roots, self.calibrated)
        recenter.valid_roots = torch.where(recenter.n_blocks > 0, valid_roots, self.calibrated)


class _Graph(nn.Module):
    """The loops around the traced stages. The state is `stream`, `recent`, `pending` and `reference`, end to end."""

    sizes: Final[list[int]]

    def __init__(self, decoder: Decoder) -> None:
        super().__init__()
        stages = _Stages(decoder)
        self.piece = decoder.piece
        self.block = 1 if decoder.recenter is None else decoder.recenter.block
        self.sizes = [stages.stream.size, stages.recent.size, 1, stages.reference.size]
        self.chunk = torch.zeros(decoder.n_channels, min(5, decoder.piece), dtype=torch.float64)
        self.state = torch.zeros(sum(self.sizes), dtype=torch.float64)
        stream, recent, pending, reference = self.state.split(self.sizes)
        self.take = _traced(stages.take, self.chunk, stream, recent, pending)
        self.adapt = _traced(stages.adapt, recent, pending + self.block, reference)
        self.decide = _traced(stages.decide, stream, reference)

    def forward(self, chunk: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        stream, recent, pending, reference = state.split(self.sizes)
        for number in range((chunk.size(1) + self.piece - 1) // self.piece):
            piece = chunk[:, number * self.piece : (number + 1) * self.piece]
            stream, recent, pending = self.take(piece, stream, recent, pending)
            for _ in range(int(pending.long().sum()) // self.block):
                reference = self.adapt(recent, pending, reference)
                pending = pending - self.block
        return self.decide(stream, reference), torch.cat([stream, recent, pending, reference])


def _traced(function: Callable[..., Any], *example: Tensor) -> Any:
    """As a function: the stages' state attributes are working variables here, not a module's parameters."""
    return torch.jit.trace(lambda *inputs: function(*inputs), example, check_trace=False)


def export_onnx(pipeline: Pipeline, path: Path, sfreq: float | None = None) -> None:
    """Inputs `chunk` (channels, samples) and `state`; outputs `probabilities` and `next_state`; all float64."""
    onnx = require("onnx", "onnx")
    if pipeline.adapt.supervised is not None:
        raise MibciError(
            f"ONNX cannot hold adapt={pipeline.adapt.name}: refitting the head needs linear solves, which ONNX has "
            "no operator for. Use the TorchScript decoder, or train with adapt=recenter."
        )
    if pipeline.detector is not None:
        raise MibciError("ONNX cannot hold the rule of control=self_paced. Use the TorchScript decoder.")
    decoder, buffer = pipeline.decoder(sfreq), io.BytesIO()
    if foreign_modules(pipeline.recipe["model"]):
        compile_decoder(pipeline, sfreq)  # refuses what a trace would get wrong
    with torchscript(), torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with products.in_place_of_eigh():
            graph = _Graph(decoder)
        if "linalg_eigh" in str(graph.decide.inlined_graph):
            raise MibciError(
                f"ONNX cannot hold model={pipeline.recipe['model']['name']}: it decomposes a matrix for each window, "
                "which ONNX has no operator for. Use the TorchScript decoder, or the functions of mibci.linalg.spd."
            )
        torch.onnx.export(
            torch.jit.script(graph),
            (graph.chunk, graph.state),
            buffer,  # type: ignore[arg-type]
            input_names=["chunk", "state"],
            output_names=["probabilities", "next_state"],
            dynamic_axes={"chunk": {1: "samples"}},
            opset_version=_OPSET,
            dynamo=False,  # the newer exporter cannot loop over a chunk of unknown length
        )
    model = onnx.load_from_string(buffer.getvalue())
    onnx.helper.strip_doc_string(model)
    sizes = {"state_size": sum(graph.sizes), "run_state_size": sum(graph.sizes[:-1])}
    onnx.helper.set_model_props(model, {METADATA_FILE: json.dumps({**describe(pipeline, sfreq), **sizes})})
    with atomic(path) as temporary:
        temporary.write_bytes(model.SerializeToString())
