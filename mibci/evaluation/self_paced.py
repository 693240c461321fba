"""Scoring `control=self_paced` on the online runs, with the rule that the decoder exports."""

from typing import Any, NamedTuple, TypedDict

import numpy as np
import torch

from mibci.data.blocks import Block
from mibci.data.hops import Hops, Tally, map_windows, tally
from mibci.decoding.pipeline import Pipeline
from mibci.decoding.rules import NONE
from mibci.decoding.self_paced import Rule, threshold_for

OTHER_BUDGETS = (0.5, 1.0, 2.0, 4.0, 8.0)
_STRIP_SECONDS = 180


class Columns(TypedDict):
    """Of results.csv. The two shares are of the trials, by their first command."""

    false_per_minute: float | None
    commands_right: float | None
    commands_wrong: float | None
    command_seconds: float | None


class Streamed(NamedTuple):
    """commands: for each run (budgets, hops), a class or NONE. evidence: for each run (hops,), at the first budget."""

    runs: list[Hops]
    commands: list[np.ndarray]
    evidence: list[np.ndarray]

    def tally(self, budget: int = 0) -> Tally:
        return tally(self.runs, [each[budget] for each in self.commands])


@torch.no_grad()
def stream_commands(pipeline: Pipeline, blocks: list[Block], budgets: list[float]) -> Streamed:
    detector = pipeline.detector
    assert detector is not None
    runs = [Hops.of(block, pipeline) for block in blocks]
    thresholds = torch.stack([threshold_for(budget, detector.rates, detector.thresholds) for budget in budgets]).cpu()
    commands, evidence, choices = [], [], detector.commands.tolist()
    for run, scores in zip(runs, map_windows(detector, pipeline, [run.dense for run in runs]), strict=True):
        rule = Rule()
        commands.append(np.full((len(budgets), len(scores)), NONE))
        evidence.append(np.zeros(len(scores)))
        for hop, (row, valid) in enumerate(zip(scores.cpu(), run.valid.tolist(), strict=True)):
            if not valid:
                rule.reset()
                continue
            fired = rule(row, thresholds).numpy()
            commands[-1][fired, hop] = choices[rule.leaning.argmax()]
            evidence[-1][hop] = rule.level / thresholds[0]
    return Streamed(runs, commands, evidence)


def columns(result: Tally) -> Columns:
    return Columns(
        false_per_minute=result.false_per_minute,
        commands_right=result.right / result.trials if result.trials else None,
        commands_wrong=result.wrong / result.trials if result.trials else None,
        command_seconds=float(np.median(result.latencies)) if result.latencies else None,
    )


def self_paced_columns(pipeline: Pipeline, blocks: list[Block]) -> dict[str, Any]:
    """The `Columns`, and for the report `budgets`, with the same at other budgets, and a `strip` of the first run."""
    streamed = stream_commands(pipeline, blocks, [pipeline.control.false_per_minute, *OTHER_BUDGETS])
    run, given = streamed.runs[0], streamed.commands[0][0]
    shown = (run.seconds > run.dense.start) & (run.seconds <= run.dense.start + _STRIP_SECONDS)
    return {
        **columns(streamed.tally()),
        "budgets": [{"budget": budget, **columns(streamed.tally(at))} for at, budget in enumerate(OTHER_BUDGETS, 1)],
        "strip": {
            "seconds": run.seconds[shown].round(3),
            "evidence": streamed.evidence[0][shown].round(2),
            "trials": run.trials.round(3),
            "commands": np.c_[run.seconds, given][shown & (given != NONE)],
        },
    }
