"""Decoding at every time step, without cues: false activations and onset latency."""

from typing import Any

import numpy as np
import torch

from mibci.core.settings.evaluation import Continuous
from mibci.data.blocks import Block
from mibci.data.hops import map_windows
from mibci.data.windows import at_hops, valid_hops
from mibci.decoding.pipeline import Pipeline
from mibci.decoding.rules import NONE, Policy, Votes


def score_commands(
    commands: list[tuple[float, int]], trials: list[tuple[float, float, int]], seconds: float
) -> tuple[int, list[float], float]:
    """commands: (time, class). trials: (onset, end, class) of each movement, in a run of `seconds`.

    Returns the commands given outside any trial, each detected trial's latency, and the seconds outside trials.
    """
    false = sum(not any(onset < time <= end for onset, end, _ in trials) for time, _ in commands)
    hits = [
        [time - onset for time, c in commands if onset < time <= end and c == label] for onset, end, label in trials
    ]
    return false, [times[0] for times in hits if times], seconds - sum(end - onset for onset, end, _ in trials)


@torch.no_grad()
def continuous_columns(pipeline: Pipeline, blocks: list[Block], settings: Continuous) -> dict[str, Any]:
    """Commands as `mibci run` gives them. A trial lasts from its cue until `grace` seconds after its last window."""
    policy = Policy(settings.hop, settings.step, settings.threshold, settings.timeout, settings.refractory)
    spec, dense = pipeline.spec, [at_hops(block, pipeline, settings.hop) for block in blocks]
    outputs = map_windows(lambda windows: pipeline.model(windows).softmax(-1).cpu(), pipeline, dense)
    latencies: list[float] = []
    false, idle, n_trials, remaining = 0, 0.0, 0, iter(torch.cat(outputs).numpy())
    for block in dense:
        rule, commands = Votes(spec.classes, policy, spec.n_times / spec.sfreq), []
        for sample, valid in zip(block.windows["end_sample"].tolist(), valid_hops(block).tolist(), strict=True):
            label = rule.push(next(remaining), valid and sample >= rule.ready * block.sfreq)
            if label != NONE and sample / block.sfreq > block.start:
                commands.append((sample / block.sfreq, label))
        trials = [
            (onset / block.sfreq, end / block.sfreq + settings.grace, label)
            for onset, end, label in block.cued
            if label != rule.rest and end / block.sfreq > block.start
        ]
        wrong, delays, seconds = score_commands(commands, trials, block.signal.shape[-1] / spec.sfreq - block.start)
        latencies += delays
        false, idle, n_trials = false + wrong, idle + seconds, n_trials + len(trials)
    return {
        "false_activations_per_minute": false / idle * 60 if idle > 0 else None,
        "onset_latency_seconds": float(np.median(latencies)) if latencies else None,
        "trials_detected": len(latencies) / max(1, n_trials),
    }
