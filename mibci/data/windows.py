"""Cutting filtered windows from blocks, with the same stages that run live."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from mibci.data.blocks import WINDOW, Block
from mibci.decoding.exported import hop_stops
from mibci.decoding.pipeline import Pipeline
from mibci.layers.adaptation.recenter import Recenter
from mibci.layers.filters.streaming import n_outputs, resampling_ratio


def stream_windows(pipeline: Pipeline, blocks: list[Block], adapt: bool = True) -> Iterator[Tensor]:
    """Yield each window (bands * rows, samples) of the blocks in time order, as the live decoder would see it.

    The filters start afresh with each file or epoch. Re-centring carries on through a session, and a window is
    re-centred by only the signal up to its own end, without the blocks' `faults`.

    adapt: False leaves re-centring out.
    """
    recenter = pipeline.recenter if adapt else None
    n_times = pipeline.spec.n_times
    session = None
    for block in blocks:
        for segment, offset, piece in pipeline.stream(block.signal):
            if offset == 0:
                tail = piece[..., :0]  # the samples before the piece, for windows that reach back into them
                ends = block.windows["end"][block.windows["segment"] == segment]
                faults = _faults_at_working_rate(block, segment, pipeline.spec.sfreq)
                if recenter is not None:
                    recenter.reset(keep=block.session == session)
                session = block.session
            recent = torch.cat([tail, piece], -1)
            ends_in_piece = ends[(ends > offset) & (ends <= offset + piece.shape[-1])] - offset
            observed = 0  # the samples of the piece that re-centring has seen
            for end in ends_in_piece.tolist():
                stop = tail.shape[-1] + end
                window = recent[..., stop - n_times : stop]
                if recenter is not None:
                    _observe(recenter, piece[..., observed:end], faults - offset - observed)
                    observed = end
                    window = recenter(window)
                yield window.flatten(0, 1)
            if recenter is not None:
                _observe(recenter, piece[..., observed:], faults - offset - observed)
            tail = recent[..., -n_times:]


def _faults_at_working_rate(block: Block, segment: int, sfreq: float) -> np.ndarray:
    """Return the start and the stop of each of a segment's faults in turn, in samples at the working rate `sfreq`."""
    up, down = resampling_ratio(block.sfreq, sfreq)
    edges = [edge for fault in block.faults if fault.segment == segment for edge in (fault.start, fault.stop)]
    return np.array([n_outputs(edge, up, down) for edge in edges], dtype=int)


def _observe(recenter: Recenter, samples: Tensor, faults: np.ndarray) -> None:
    """Show re-centring some samples (bands, rows, n), each part with the guard's verdict on it.

    faults: starts and stops in turn, counted from the first of these samples.
    """
    n_samples = samples.shape[-1]
    cuts = faults[(faults > 0) & (faults < n_samples)].tolist()
    for start, stop in pairwise([0, *cuts, n_samples]):
        n_edges_passed = int((faults <= start).sum())
        recenter.observe(samples[..., start:stop], trusted=n_edges_passed % 2 == 0)


def cut_windows(pipeline: Pipeline, blocks: list[Block]) -> Tensor:
    """Return all of `stream_windows` as one tensor (windows, bands * rows, samples), on the pipeline's device."""
    spec = pipeline.spec
    n_windows = sum(len(block.windows) for block in blocks)
    windows = pipeline.edges.new_empty(n_windows, spec.n_bands * spec.n_channels, spec.n_times)
    for index, window in enumerate(stream_windows(pipeline, blocks)):
        windows[index] = window
    return windows


def cut_unfiltered(pipeline: Pipeline, blocks: list[Block], lead: int) -> Tensor:
    """Return the windows (windows, rows, lead + samples) after the spatial filter, but before the band-pass.

    lead: how many earlier samples to include, for a filter to settle on. At a file's start, its first sample repeats.
    """
    spatial = pipeline.spatial
    offsets = np.arange(-lead - pipeline.spec.n_times, 0)
    windows = []
    for block in blocks:
        for segment, end in block.windows[["segment", "end"]].tolist():
            samples = (end + offsets).clip(0)
            windows.append(spatial @ block.signal[segment][:, samples].to(spatial))
    return torch.stack(windows)


def at_hops(block: Block, pipeline: Pipeline, hop: float) -> Block:
    """Return a continuous block with an unlabelled window every `hop` seconds, wherever the live decoder decides."""
    up, down = resampling_ratio(block.sfreq, pipeline.spec.sfreq)
    n_file_samples = block.signal.shape[-1] * down // up
    stops = hop_stops(n_file_samples, hop * block.sfreq)
    rows = np.zeros(len(stops), dtype=WINDOW)
    rows["end_sample"] = stops
    rows["end"] = [n_outputs(stop, up, down) for stop in stops]
    is_full = rows["end"] >= pipeline.spec.n_times
    return replace(block, windows=rows[is_full])


def valid_hops(block: Block) -> np.ndarray:
    """Return for each window whether the decoder decides there, rather than waiting after lost samples."""
    ends = block.windows["end_sample"]
    valid = np.ones(len(block.windows), dtype=bool)
    for start, stop in block.withheld:
        valid &= (ends <= start) | (ends >= stop)
    return valid
