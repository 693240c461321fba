"""A recording as control without cues sees it: a window at every hop, and the trials that call for a command."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mibci.core.errors import MibciError
from mibci.data.blocks import Block
from mibci.data.loading.reduce import true_stretches
from mibci.data.windows import at_hops, stream_windows, valid_hops
from mibci.decoding.pipeline import Pipeline
from mibci.decoding.rules import NONE
from mibci.decoding.scoring import GRACE, Command, Request, Tally, tally
from mibci.decoding.self_paced import HOP

_BATCH_WINDOWS = 64  # windows that are held in memory at a time


def requests_in(
    block: Block, pipeline: Pipeline, trials: Iterable[tuple[int, int, int]], grace: float = GRACE
) -> list[Request]:
    """Return the trials that call for a command and lie in the block's own phase of its file.

    trials: `block.tasks` or `block.cued`.
    grace: the seconds after a trial's end in which a command still counts for it.
    """
    duration = block.signal.shape[-1] / pipeline.spec.sfreq
    return [
        Request(onset / block.sfreq, end / block.sfreq + grace, label)
        for onset, end, label in trials
        if block.start <= onset / block.sfreq < duration and label not in pipeline.rest
    ]


def tally_hops(seconds: np.ndarray, commanded: np.ndarray, listening: np.ndarray, requests: list[Request]) -> Tally:
    """Score the commands of one run.

    seconds: (hops,), the time of each hop.
    commanded: (hops,), the class that was commanded at each hop, or NONE.
    listening: (hops,), True where a hop is to be scored and a command could have come.
    """
    commands = [Command(seconds[hop], commanded[hop]) for hop in np.flatnonzero((commanded != NONE) & listening)]
    stretches = [(seconds[max(0, first - 1)], seconds[stop - 1]) for first, stop in true_stretches(listening)]
    return tally(commands, requests, stretches)


def refuse_epochs(block: Block) -> None:
    """Refuse a block of epochs for `control=self_paced`."""
    if block.epoched:
        raise MibciError(
            f"{block.name} holds epochs, which have no pauses between the trials. control=self_paced learns "
            "and is scored on those pauses, so it needs continuous recordings."
        )


@dataclass(frozen=True)
class Hops:
    """One block, with a window at every hop.

    dense: the block, with those windows in place of its trials' windows.
    valid: (hops,), True where the decoder decides, and is not waiting after lost samples.
    scored: (hops,), True where a hop is valid and lies in the block's own phase of the file.
    """

    dense: Block
    valid: np.ndarray
    scored: np.ndarray
    requests: list[Request]

    @classmethod
    def of(cls, block: Block, pipeline: Pipeline) -> "Hops":
        """Place the hops in a continuous block."""
        refuse_epochs(block)
        dense = at_hops(block, pipeline, HOP)
        valid = valid_hops(dense)
        scored = valid & (dense.windows["end_sample"] > block.start * block.sfreq)
        return cls(dense, valid, scored, requests_in(block, pipeline, block.tasks))

    @property
    def seconds(self) -> np.ndarray:
        """Return each hop's time in seconds from the start of the file."""
        return np.asarray(self.dense.windows["end_sample"] / self.dense.sfreq)

    @property
    def at_rest(self) -> np.ndarray:
        """Return for each hop whether a command there would be a false one."""
        at_rest = np.ones(len(self.valid), dtype=bool)
        for request in self.requests:
            at_rest &= (self.seconds <= request.start) | (self.seconds > request.stop)
        return at_rest

    def tally(self, commanded: np.ndarray) -> Tally:
        """Score the class that was commanded at each hop (hops,), which is NONE for most."""
        return tally_hops(self.seconds, commanded, self.scored, self.requests)


def map_windows(function: Callable[[Tensor], Tensor], pipeline: Pipeline, blocks: list[Block]) -> list[Tensor]:
    """Apply `function` to all windows in batches (windows, rows, samples), and return the results of each block."""
    windows = stream_windows(pipeline, blocks)
    results = []
    while batch := list(itertools.islice(windows, _BATCH_WINDOWS)):
        results.append(function(torch.stack(batch)))
    joined = torch.cat(results) if results else torch.empty(0)
    return list(joined.split([len(block.windows) for block in blocks]))
