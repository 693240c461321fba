"""Scoring `evaluation.continuous`: decoding at every hop without cues, for false activations and onset latency."""

from collections.abc import Iterator

import numpy as np
import torch

from mibci.core.settings.evaluation import Continuous
from mibci.data.blocks import Block
from mibci.data.hops import map_windows
from mibci.data.windows import at_hops, valid_hops
from mibci.decoding.pipeline import Pipeline
from mibci.decoding.rules import NONE, Policy, Votes
from mibci.evaluation.results import ContinuousColumns


def score_commands(
    commands: list[tuple[float, int]], trials: list[tuple[float, float, int]], seconds: float
) -> tuple[int, list[float], float]:
    """Match one run's commands with its trials.

    commands: the time in seconds and the class of each command.
    trials: the onset and end in seconds, and the class, of each movement.
    seconds: the length of the run.

    Returns the number of commands outside any trial, each detected trial's latency, and the seconds outside trials.
    """
    n_false = 0
    for time, _ in commands:
        if not any(onset < time <= end for onset, end, _ in trials):
            n_false += 1
    latencies = []
    for onset, end, label in trials:
        right = [time for time, commanded in commands if onset < time <= end and commanded == label]
        if right:
            latencies.append(right[0] - onset)
    idle_seconds = seconds - sum(end - onset for onset, end, _ in trials)
    return n_false, latencies, idle_seconds


def _commands(rule: Votes, block: Block, probabilities: Iterator[np.ndarray]) -> list[tuple[float, int]]:
    """Return the time in seconds and the class of each command that the rule gives from the block's start on.

    block: with a window at every hop.
    probabilities: yields (classes,) for each hop. Only as many are taken as the block has hops.
    """
    commands = []
    for sample, valid in zip(block.windows["end_sample"].tolist(), valid_hops(block).tolist(), strict=True):
        usable = valid and sample >= rule.ready * block.sfreq
        label = rule.push(next(probabilities), usable)
        time = sample / block.sfreq
        if label != NONE and time > block.start:
            commands.append((time, label))
    return commands


def _movement_trials(block: Block, rest: int, grace: float) -> list[tuple[float, float, int]]:
    """Return the onset, end and class of each trial that is not rest. It ends `grace` seconds after its last window."""
    return [
        (onset / block.sfreq, end / block.sfreq + grace, label)
        for onset, end, label in block.cued
        if label != rest and end / block.sfreq > block.start
    ]


@torch.no_grad()
def continuous_columns(pipeline: Pipeline, blocks: list[Block], settings: Continuous) -> ContinuousColumns:
    """Score the commands that `mibci run` would give on these blocks."""
    spec = pipeline.spec
    policy = Policy(settings.hop, settings.step, settings.threshold, settings.timeout, settings.refractory)
    dense = [at_hops(block, pipeline, settings.hop) for block in blocks]
    outputs = map_windows(lambda windows: pipeline.model(windows).softmax(-1).cpu(), pipeline, dense)
    probabilities = iter(torch.cat(outputs).numpy())

    latencies: list[float] = []
    n_false = 0
    n_trials = 0
    idle_seconds = 0.0
    for block in dense:
        rule = Votes(spec.classes, policy, spec.n_times / spec.sfreq)
        commands = _commands(rule, block, probabilities)
        trials = _movement_trials(block, rule.rest, settings.grace)
        seconds = block.signal.shape[-1] / spec.sfreq - block.start
        block_false, block_latencies, block_idle = score_commands(commands, trials, seconds)
        latencies += block_latencies
        n_false += block_false
        n_trials += len(trials)
        idle_seconds += block_idle
    return ContinuousColumns(
        false_activations_per_minute=n_false / idle_seconds * 60 if idle_seconds > 0 else None,
        onset_latency_seconds=float(np.median(latencies)) if latencies else None,
        trials_detected=len(latencies) / max(1, n_trials),
    )
