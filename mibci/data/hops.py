"""A recording as self-paced control sees it, and the count of right and false commands on it.

Without cues the decoder decides at every hop. `Hops` gives a block a window at each hop, and says which trial the
person was in there. `tally` compares the commands that a rule gave with those trials.
"""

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
_BATCH_WINDOWS = 256  # windows that are held in memory at a time


class Tally(NamedTuple):
    """The commands of a self-paced rule, counted against the trials.

    false: the number of commands outside any trial.
    rest_minutes: the scored time outside any trial.
    right, wrong: the number of trials whose first command had, or did not have, the trial's class.
    trials: the number of all trials that called for a command.
    latencies: the seconds from the cue to the command, for each right trial.
    """

    false: int
    rest_minutes: float
    right: int
    wrong: int
    trials: int
    latencies: list[float]

    @property
    def false_per_minute(self) -> float | None:
        """Return the false commands in a minute of rest, or None if there was no rest."""
        return self.false / self.rest_minutes if self.rest_minutes else None


@dataclass(frozen=True)
class Hops:
    """One block, with a window at every hop.

    dense: the block, with those windows in place of its trials' windows.
    valid: (hops,), True where the decoder decides, and is not waiting after lost samples.
    scored: (hops,), True where a hop is valid and lies in the block's own phase of the file.
    trials: (trials, 3), the cue and the end in seconds and the class index of each trial that calls for a command.
    """

    dense: Block
    valid: np.ndarray
    scored: np.ndarray
    trials: np.ndarray

    @classmethod
    def of(cls, block: Block, pipeline: Pipeline) -> "Hops":
        """Place the hops in a continuous block."""
        if block.epoched:
            raise MibciError(
                f"{block.name} holds epochs, which have no pauses between the trials. control=self_paced learns "
                "and is scored on those pauses, so it needs continuous recordings."
            )
        dense = at_hops(block, pipeline, HOP)
        duration = block.signal.shape[-1] / pipeline.spec.sfreq
        trials = []
        for onset, stop, label in block.tasks:
            in_this_phase = block.start <= onset / block.sfreq < duration
            if in_this_phase and pipeline.spec.classes[label] != REST:
                trials.append((onset / block.sfreq, stop / block.sfreq, label))
        valid = valid_hops(dense)
        scored = valid & (dense.windows["end_sample"] > block.start * block.sfreq)
        return cls(dense, valid, scored, np.reshape(trials, (-1, 3)))

    @property
    def seconds(self) -> np.ndarray:
        """Return each hop's time in seconds from the start of the file."""
        return np.asarray(self.dense.windows["end_sample"] / self.dense.sfreq)

    @property
    def trial_of_hop(self) -> np.ndarray:
        """Return for each hop the index of the trial that a command there would count for, or NONE."""
        numbers = np.full(len(self.valid), NONE)
        for number, (onset, end, _) in enumerate(self.trials):
            numbers[(self.seconds > onset) & (self.seconds <= end + GRACE)] = number
        return numbers


def tally(runs: list[Hops], commands: list[np.ndarray]) -> Tally:
    """Count the false commands, and the trials whose first command was right or wrong.

    commands: for each run, (hops,) with the class that was commanded at each hop, or NONE.
    """
    n_false = 0
    n_wrong = 0
    rest_hops = 0
    latencies: list[float] = []
    for run, commanded in zip(runs, commands, strict=True):
        trial_of_hop = run.trial_of_hop
        command_hops = np.flatnonzero((commanded != NONE) & run.scored)
        n_false += int((trial_of_hop[command_hops] == NONE).sum())
        rest_hops += int(((trial_of_hop == NONE) & run.scored).sum())
        trials, first_commands = np.unique(trial_of_hop[command_hops], return_index=True)
        for trial, hop in zip(trials, command_hops[first_commands], strict=True):
            if trial == NONE:
                continue
            onset, _, label = run.trials[trial]
            if commanded[hop] == label:
                latencies.append(float(run.seconds[hop] - onset))
            else:
                n_wrong += 1
    return Tally(
        false=n_false,
        rest_minutes=rest_hops * HOP / 60,
        right=len(latencies),
        wrong=n_wrong,
        trials=sum(len(run.trials) for run in runs),
        latencies=latencies,
    )


def map_windows(function: Callable[[Tensor], Tensor], pipeline: Pipeline, blocks: list[Block]) -> list[Tensor]:
    """Apply `function` to all windows in batches (windows, rows, samples), and return the results of each block."""
    windows = stream_windows(pipeline, blocks)
    results = []
    while batch := list(itertools.islice(windows, _BATCH_WINDOWS)):
        results.append(function(torch.stack(batch)))
    joined = torch.cat(results) if results else torch.empty(0)
    return list(joined.split([len(block.windows) for block in blocks]))
