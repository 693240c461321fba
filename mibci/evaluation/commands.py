"""Scoring the commands that a device would get, for `control=self_paced` and `evaluation.continuous`.

The online files are played through the live chain itself, guard included, just as `mibci predict` plays them. A budget
is the number of false commands allowed in a minute of rest.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from mibci.core.settings.evaluation import Continuous
from mibci.data.blocks import Block
from mibci.data.hops import refuse_epochs, requests_in, tally_hops
from mibci.data.replay import Replayed, replay
from mibci.decoding.guard import FILLING
from mibci.decoding.pipeline import Pipeline
from mibci.decoding.rules import NONE, Policy
from mibci.decoding.scoring import GRACE, Request, Tally
from mibci.decoding.self_paced import HOP, SelfPacedDecoder, Trigger, threshold_for
from mibci.evaluation.results import BudgetColumns, CommandColumns, ContinuousColumns, SelfPacedColumns, Strip
from mibci.export.torchscript import decoder_metadata

OTHER_BUDGETS = (0.5, 1.0, 2.0, 4.0, 8.0)  # the report shows what these would have given
_STRIP_SECONDS = 180  # of the first run, for the report to draw


class PlayedRun(NamedTuple):
    """What the live chain did on one block. The arrays have an entry for each hop.

    commanded: the class that was commanded, or NONE.
    withheld: why no command could be given, or an empty text.
    evidence, leading: a self-paced rule's level, where 1 is its threshold, and the class that it would have commanded.
    scored: True where a hop lies in the block's own phase of its file.
    """

    seconds: np.ndarray
    commanded: np.ndarray
    withheld: np.ndarray
    evidence: np.ndarray
    leading: np.ndarray
    scored: np.ndarray
    requests: list[Request]

    def tally(self) -> Tally:
        """Score the run's commands."""
        return tally_hops(self.seconds, self.commanded, self.scored & (self.withheld == ""), self.requests)

    def at_thresholds(self, thresholds: Tensor) -> list["PlayedRun"]:
        """Return the run as it would have been with each of other thresholds, in units of its own."""
        trigger = Trigger()
        fired = np.zeros((len(thresholds), len(self.seconds)), dtype=bool)
        for hop, level in enumerate(torch.from_numpy(self.evidence)):
            if self.withheld[hop]:
                trigger.reset()
            else:
                fired[:, hop] = trigger(level, thresholds).numpy()
        return [self._replace(commanded=np.where(each, self.leading, NONE)) for each in fired]


def total(runs: Sequence[PlayedRun]) -> Tally:
    """Score the commands of several runs together."""
    return sum((run.tally() for run in runs), Tally())


def withholding(runs: Sequence[PlayedRun]) -> tuple[float, str]:
    """Return the share of the time for which the guard found a fault, and its most frequent reason."""
    reasons = Counter(reason for run in runs for reason in run.withheld[run.scored].tolist())
    n_hops = reasons.total()
    del reasons[""], reasons[FILLING]
    return (reasons.total() / n_hops, reasons.most_common(1)[0][0]) if reasons else (0.0, "")


class _Undecided(nn.Module):
    """Stands in for the model where only a self-paced rule's commands are wanted, since they do not depend on it."""

    def __init__(self, probabilities: Tensor) -> None:
        super().__init__()
        self.probabilities = probabilities

    def forward(self, window: Tensor) -> Tensor:
        return self.probabilities


def _live_decoder(pipeline: Pipeline, sfreq: float, self_paced: bool) -> tuple[Any, Any]:
    """Return the decoder for one rate, with or without its own rule, and its metadata."""
    metadata = decoder_metadata(pipeline, sfreq)
    if not self_paced:
        metadata.pop("control", None)
        return pipeline.decoder(sfreq), metadata
    live = pipeline.live(sfreq)
    assert isinstance(live, SelfPacedDecoder)
    live.decoder.classifier = _Undecided(live.decoder.undecided)
    live.decoder.learner = None
    metadata["learns_from_labels"] = False
    return live, metadata


def _played(block: Block, decoder: Any, stops: Iterator[Replayed], requests: list[Request]) -> PlayedRun:
    """Gather the hops of one block, while they come."""
    hops = []
    for _, step, command, _ in stops:
        if step.at_hop:
            withheld = step.reading.withheld or ""
            leading = int(decoder.chosen()) if isinstance(decoder, SelfPacedDecoder) and not withheld else NONE
            hops.append((step.sample / block.sfreq, command, withheld, step.reading.evidence, leading))
    seconds, commanded, reasons, evidence, leaders = map(np.array, zip(*hops, strict=True))
    return PlayedRun(seconds, commanded, reasons, evidence, leaders, seconds > block.start, requests)


@torch.inference_mode()
def play_session(pipeline: Pipeline, blocks: list[Block], votes: Continuous | None = None) -> list[PlayedRun]:
    """Play one session's blocks through the live chain: with these settings for votes, or else by the self-paced rule.

    If the files differ in rate, each rate has a decoder of its own, as it would live.
    """
    rates = {block.sfreq for block in blocks}
    decoders = {sfreq: _live_decoder(pipeline, sfreq, self_paced=votes is None) for sfreq in rates}
    runs = []
    for block in blocks:
        refuse_epochs(block)
        assert block.reopen is not None
        if votes is None:
            policy = Policy(HOP)
            requests = requests_in(block, pipeline, block.tasks)
        else:
            policy = Policy(votes.hop, votes.step, votes.threshold, votes.timeout, votes.refractory)
            requests = requests_in(block, pipeline, block.cued, votes.grace)
        decoder, metadata = decoders[block.sfreq]
        runs.append(_played(block, decoder, replay(decoder, metadata, block.reopen(), block.windows, policy), requests))
    return runs


def at_budgets(pipeline: Pipeline, runs: list[PlayedRun], budgets: Sequence[float]) -> list[Tally]:
    """Score what the pipeline's self-paced rule would have done in these runs with each of other budgets."""
    detector = pipeline.detector
    assert detector is not None
    own, *others = (
        threshold_for(budget, detector.rates, detector.thresholds).cpu()
        for budget in (pipeline.control.false_per_minute, *budgets)
    )
    variants = [run.at_thresholds(torch.stack(others) / own) for run in runs]
    return [total(at_one_budget) for at_one_budget in zip(*variants, strict=True)]


def command_columns(counts: Tally) -> CommandColumns:
    """Turn the counts of commands into rates and shares."""
    latencies = [answer.latency or 0.0 for answer in counts.answers if answer.first_is_right]
    return CommandColumns(
        false_per_minute=counts.false_per_minute,
        commands_right=counts.right / counts.trials if counts.trials else None,
        commands_wrong=counts.wrong / counts.trials if counts.trials else None,
        command_seconds=float(np.median(latencies)) if latencies else None,
    )


def _strip(run: PlayedRun) -> Strip:
    """Return the first minutes of a run."""
    shown = run.scored & (run.seconds <= run.seconds[run.scored][0] + _STRIP_SECONDS)
    return Strip(
        seconds=run.seconds[shown].round(3),
        evidence=run.evidence[shown].round(2),
        trials=np.reshape([(start, stop - GRACE, label) for start, stop, label in run.requests], (-1, 3)).round(3),
        commands=np.c_[run.seconds, run.commanded][shown & (run.commanded != NONE)],
    )


def self_paced_columns(pipeline: Pipeline, runs: list[PlayedRun]) -> SelfPacedColumns:
    """Score self-paced control on one session's runs, at the chosen budget and at OTHER_BUDGETS."""
    others: list[BudgetColumns] = [
        {"budget": budget, **command_columns(counts)}
        for budget, counts in zip(OTHER_BUDGETS, at_budgets(pipeline, runs, OTHER_BUDGETS), strict=True)
    ]
    share, _ = withholding(runs)
    return {**command_columns(total(runs)), "withheld": share, "budgets": others, "strip": _strip(runs[0])}


def continuous_columns(runs: list[PlayedRun]) -> ContinuousColumns:
    """Score the votes on one session's runs. A trial counts as detected if any of its commands is right."""
    counts = total(runs)
    latencies = [answer.latency for answer in counts.answers if answer.latency is not None]
    return ContinuousColumns(
        false_activations_per_minute=counts.false_per_minute,
        onset_latency_seconds=float(np.median(latencies)) if latencies else None,
        trials_detected=len(latencies) / max(1, counts.trials),
    )
