"""Cutting windows from blocks with the very stages that run live."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mibci.data.blocks import WINDOW, Block
from mibci.decoding.exported import hop_stops
from mibci.decoding.pipeline import Pipeline
from mibci.layers.filters.streaming import n_outputs, resampling_ratio


def stream_windows(pipeline: Pipeline, blocks: list[Block], adapt: bool = True) -> Iterator[Tensor]:
    """Each window (bands * rows, samples) in time order. A file, or an epoch, is a run; adaptation lasts a session."""
    recenter, n_times, session = pipeline.recenter if adapt else None, pipeline.spec.n_times, None
    for block in blocks:
        for segment, offset, piece in pipeline.stream(block.signal):
            if offset == 0:
                tail, ends = piece[..., :0], block.windows["end"][block.windows["segment"] == segment]
                if recenter is not None:
                    recenter.reset(keep=block.session == session)
                session = block.session
            recent, observed = torch.cat([tail, piece], -1), 0
            for end in (ends[(ends > offset) & (ends <= offset + piece.shape[-1])] - offset).tolist():
                window = recent[..., tail.shape[-1] + end - n_times : tail.shape[-1] + end]
                if recenter is not None:
                    recenter.observe(piece[..., observed:end])
                    window, observed = recenter(window), end
                yield window.flatten(0, 1)
            if recenter is not None:
                recenter.observe(piece[..., observed:])
            tail = recent[..., -n_times:]


def cut_windows(pipeline: Pipeline, blocks: list[Block]) -> Tensor:
    """(windows, bands * rows, samples)."""
    spec = pipeline.spec
    x = pipeline.edges.new_empty(
        sum(len(block.windows) for block in blocks), spec.n_bands * spec.n_channels, spec.n_times
    )
    for index, window in enumerate(stream_windows(pipeline, blocks)):
        x[index] = window
    return x


def cut_unfiltered(pipeline: Pipeline, blocks: list[Block], lead: int) -> Tensor:
    """(windows, rows, lead + samples) before the band-pass, with `lead` earlier samples for a filter to settle on."""
    spatial, span = pipeline.spatial, np.arange(-lead - pipeline.spec.n_times, 0)
    return torch.stack(
        [
            spatial @ block.signal[segment][:, (end + span).clip(0)].to(spatial)
            for block in blocks
            for segment, end in block.windows[["segment", "end"]].tolist()
        ]
    )


def at_hops(block: Block, pipeline: Pipeline, hop: float) -> Block:
    """With a window at each hop that the live chain would stop at."""
    up, down = resampling_ratio(block.sfreq, pipeline.spec.sfreq)
    stops = hop_stops(block.signal.shape[-1] * down // up, hop * block.sfreq)
    rows = np.array([(0, 0, 0, 0, stop, n_outputs(stop, up, down)) for stop in stops], dtype=WINDOW)
    return replace(block, windows=rows[rows["end"] >= pipeline.spec.n_times])


def valid_hops(block: Block) -> np.ndarray:
    """For each window, whether the decoder decides there, and is not waiting after lost samples."""
    samples, valid = block.windows["end_sample"], np.ones(len(block.windows), dtype=bool)
    for start, stop in block.withheld:
        valid &= (samples <= start) | (samples >= stop)
    return valid
