"""Scoring `control=self_paced` on the online runs, with the rule that the decoder exports.

A budget is the number of false commands allowed in a minute of rest. Each budget has its own threshold.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mibci.data.blocks import Block
from mibci.data.hops import Hops, Tally, map_windows, tally
from mibci.decoding.pipeline import Pipeline
from mibci.decoding.rules import NONE
from mibci.decoding.self_paced import Rule, threshold_for
from mibci.evaluation.results import BudgetColumns, CommandColumns, SelfPacedColumns, Strip

OTHER_BUDGETS = (0.5, 1.0, 2.0, 4.0, 8.0)  # the report shows what these would have given
_STRIP_SECONDS = 180  # of the first run, for the report to draw


class Streamed(NamedTuple):
    """What the rule did on several runs. Each list has an entry for each run."""

    runs: list[Hops]
    commands: list[np.ndarray]  # (budgets, hops): the commanded class, or NONE
    evidence: list[np.ndarray]  # (hops,): the rule's level, where 1 is the first budget's threshold

    def tally(self, budget: int = 0) -> Tally:
        """Count the right, wrong and false commands at the budget with this index."""
        return tally(self.runs, [commands[budget] for commands in self.commands])


@torch.no_grad()
def stream_commands(pipeline: Pipeline, blocks: list[Block], budgets: list[float]) -> Streamed:
    """Play the blocks through the pipeline's fitted detector and its rule, at all budgets at once."""
    detector = pipeline.detector
    assert detector is not None
    runs = [Hops.of(block, pipeline) for block in blocks]
    thresholds = torch.stack([threshold_for(budget, detector.rates, detector.thresholds) for budget in budgets]).cpu()
    scores_by_run = map_windows(detector, pipeline, [run.dense for run in runs])
    streamed = Streamed(runs, commands=[], evidence=[])
    for run, scores in zip(runs, scores_by_run, strict=True):
        commands, evidence = _apply_rule(scores.cpu(), run.valid, thresholds, detector.commands.tolist())
        streamed.commands.append(commands)
        streamed.evidence.append(evidence)
    return streamed


def _apply_rule(
    scores: Tensor, valid: np.ndarray, thresholds: Tensor, command_classes: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Return one run's commands (thresholds, hops) and evidence (hops,), as `Streamed` holds them.

    scores: (hops, 1 + commands), from the detector.
    valid: (hops,), False where the decoder waits after lost samples.
    command_classes: the class index of each command.
    """
    rule = Rule()
    commands = np.full((len(thresholds), len(scores)), NONE)
    evidence = np.zeros(len(scores))
    for hop, (hop_scores, is_valid) in enumerate(zip(scores, valid.tolist(), strict=True)):
        if not is_valid:
            rule.reset()
            continue
        fired = rule(hop_scores, thresholds).numpy()
        commands[fired, hop] = command_classes[rule.leaning.argmax()]
        evidence[hop] = rule.level / thresholds[0]
    return commands, evidence


def _command_columns(counts: Tally) -> CommandColumns:
    """Turn the counts of commands into rates and shares."""
    return CommandColumns(
        false_per_minute=counts.false_per_minute,
        commands_right=counts.right / counts.trials if counts.trials else None,
        commands_wrong=counts.wrong / counts.trials if counts.trials else None,
        command_seconds=float(np.median(counts.latencies)) if counts.latencies else None,
    )


def _strip(streamed: Streamed) -> Strip:
    """Return the first minutes of the first run, at the first budget."""
    run = streamed.runs[0]
    commands = streamed.commands[0][0]
    shown = (run.seconds > run.dense.start) & (run.seconds <= run.dense.start + _STRIP_SECONDS)
    return Strip(
        seconds=run.seconds[shown].round(3),
        evidence=streamed.evidence[0][shown].round(2),
        trials=run.trials.round(3),
        commands=np.c_[run.seconds, commands][shown & (commands != NONE)],
    )


def self_paced_columns(pipeline: Pipeline, blocks: list[Block]) -> SelfPacedColumns:
    """Score self-paced control on one session's blocks, at the chosen budget and at OTHER_BUDGETS."""
    streamed = stream_commands(pipeline, blocks, [pipeline.control.false_per_minute, *OTHER_BUDGETS])
    others: list[BudgetColumns] = [
        {"budget": budget, **_command_columns(streamed.tally(position))}
        for position, budget in enumerate(OTHER_BUDGETS, 1)
    ]
    return {**_command_columns(streamed.tally()), "budgets": others, "strip": _strip(streamed)}
