"""A recording as the self-paced rule meets it: a window at every hop, and what the person was doing there."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mibci.core.errors import MibciError
from mibci.data.blocks import Block
from mibci.data.windows import at_hops, stream_windows, valid_hops
from mibci.decoding.pipeline import Pipeline
from mibci.decoding.rules import NONE, REST
from mibci.decoding.self_paced import HOP

GRACE = 1.0  # seconds after a trial's end in which a command still counts for it


class Tally(NamedTuple):
    """false: the commands outside any trial. right, wrong: the trials by their first command. latencies: in seconds."""

    false: int
    rest_minutes: float
    right: int
    wrong: int
    trials: int
    latencies: list[float]

    @property
    def false_per_minute(self) -> float | None:
        return self.false / self.rest_minutes if self.rest_minutes else None


@dataclass(frozen=True)
class Hops:
    """One block. dense: with a window at each hop. valid: where the decoder decides. scored: and in this phase.

    trials: (trials, 3), the onset and end in seconds and the class of each that calls for a command.
    """

    dense: Block
    valid: np.ndarray
    scored: np.ndarray
    trials: np.ndarray

    @classmethod
    def of(cls, block: Block, pipeline: Pipeline) -> "Hops":
        if block.epoched:
            raise MibciError(
                f"{block.name} holds epochs, which have no pauses between the trials. control=self_paced learns "
                "and is scored on those pauses, so it needs continuous recordings."
            )
        dense, last = at_hops(block, pipeline, HOP), block.signal.shape[-1] / pipeline.spec.sfreq
        tasks = [(onset / block.sfreq, stop / block.sfreq, label) for onset, stop, label in block.tasks]
        trials = [task for task in tasks if pipeline.spec.classes[task[2]] != REST and block.start <= task[0] < last]
        valid = valid_hops(dense)
        return cls(
            dense, valid, valid & (dense.windows["end_sample"] > block.start * block.sfreq), np.reshape(trials, (-1, 3))
        )

    @property
    def seconds(self) -> np.ndarray:
        return np.asarray(self.dense.windows["end_sample"] / self.dense.sfreq)

    @property
    def trial_at(self) -> np.ndarray:
        """For each hop, the trial that a command there would count for, or NONE."""
        numbers = np.full(len(self.valid), NONE)
        for number, (onset, end, _) in enumerate(self.trials):
            numbers[(self.seconds > onset) & (self.seconds <= end + GRACE)] = number
        return numbers


def tally(runs: list[Hops], commands: list[np.ndarray]) -> Tally:
    """commands: for each run, the class that was commanded at each hop, or NONE."""
    false = resting = right = wrong = 0
    latencies: list[float] = []
    for run, given in zip(runs, commands, strict=True):
        trial_at, places = run.trial_at, np.flatnonzero((given != NONE) & run.scored)
        false += int((trial_at[places] == NONE).sum())
        resting += int(((trial_at == NONE) & run.scored).sum())
        for number, first in zip(*np.unique(trial_at[places], return_index=True), strict=True):
            if number != NONE and given[places[first]] == run.trials[number, 2]:
                right += 1
                latencies.append(float(run.seconds[places[first]] - run.trials[number, 0]))
            elif number != NONE:
                wrong += 1
    return Tally(false, resting * HOP / 60, right, wrong, sum(len(run.trials) for run in runs), latencies)


def map_windows(function: Callable[[Tensor], Tensor], pipeline: Pipeline, blocks: list[Block]) -> list[Tensor]:
    """`function` of each block's windows, a few hundred at a time."""
    windows, results = stream_windows(pipeline, blocks), []
    while batch := list(itertools.islice(windows, 256)):
        results.append(function(torch.stack(batch)))
    joined = torch.cat(results) if results else torch.empty(0)
    return list(joined.split([len(block.windows) for block in blocks]))
