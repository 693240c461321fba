"""Fitting the detector of `control=self_paced`, and finding what each threshold costs in false commands."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mibci.core.errors import MibciError
from mibci.core.notes import Note, NoteKind
from mibci.data.blocks import Block
from mibci.data.hops import Hops, map_windows, tally
from mibci.decoding.pipeline import Pipeline
from mibci.decoding.rules import NONE
from mibci.decoding.self_paced import BASELINE_SECONDS, HOP, SPAN, Detector, Rule, RunningMean, threshold_for

WHETHER_PENALTY, WHICH_PENALTY = 5.0, 30.0  # in units of a feature's mean variance
_WHICH_WEIGHT = 0.7  # of a class's lead in the evidence for a command, where it tells as much as the rest
_UNCLEAR = -2  # neither rest nor a command
_FOLDS = 5
_STRIDE = 3  # neighbouring windows share most of their samples
_SHUFFLES = 8
_UNSEEN = 0.5  # false commands that are counted beyond those seen, which matters where there is little rest
_LEAST_REST_SECONDS, _ENOUGH_REST_SECONDS = 10, 60
_USEFUL_SHARE = 0.25  # of the trials, beyond what a rule that fires at random would get right


class _Calibration(NamedTuple):
    """The hops of all runs, end to end. changes: (hops, features), each from its own baseline."""

    runs: list[Hops]
    changes: Tensor
    targets: np.ndarray

    @property
    def valid(self) -> np.ndarray:
        return np.concatenate([run.valid for run in self.runs])

    def by_run(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, np.cumsum([len(run.valid) for run in self.runs])[:-1])


def _targets(run: Hops, block: Block, lead: float) -> np.ndarray:
    """For each hop, the class whose imagery fills its second, NONE for rest, or _UNCLEAR. The rebound is rest."""
    targets = np.where(run.trial_at == NONE, NONE, _UNCLEAR)
    kept = set(block.windows["onset"].tolist())
    for onset, end, label in run.trials:
        if round(onset * block.sfreq) in kept:
            targets[(run.seconds >= min(onset + lead, end - HOP)) & (run.seconds <= end)] = label
    return np.where(run.scored, targets, _UNCLEAR)


def _read(pipeline: Pipeline, detector: Detector, blocks: list[Block]) -> _Calibration:
    runs = [Hops.of(block, pipeline) for block in blocks]
    sparse = [run.dense.select(run.valid & (np.arange(len(run.valid)) % round(2 * SPAN / HOP) == 0)) for run in runs]
    seconds = torch.cat(map_windows(detector.recent, pipeline, sparse))
    detector.tangent.fit(seconds[:: max(1, len(seconds) // 200)], torch.empty(0))
    changes = []
    for run, features in zip(runs, map_windows(detector.features, pipeline, [run.dense for run in runs]), strict=True):
        baseline = RunningMean(BASELINE_SECONDS, from_zero=False)
        for row, valid in zip(features.cpu(), run.valid.tolist(), strict=True):
            if not valid:
                baseline.reset()
            changes.append(row - baseline(row) if valid else torch.zeros_like(row))
    lead = max(SPAN, pipeline.recipe["window"][0] + SPAN / 2)
    targets = np.concatenate([_targets(run, block, lead) for run, block in zip(runs, blocks, strict=True)])
    return _Calibration(runs, torch.stack(changes), targets)


def _ridge(x: Tensor, targets: Tensor, penalty: float) -> Tensor:
    """(rows, features), (rows, outputs) -> (features, outputs)."""
    x, targets = x - x.mean(0), targets - targets.mean(0)
    gram = x @ x.T if len(x) < x.shape[1] else x.T @ x
    gram.diagonal().add_(max(penalty * float(gram.trace()) / x.shape[1], 1e-30))
    if len(x) < x.shape[1]:
        return x.T @ torch.cholesky_solve(targets, torch.linalg.cholesky(gram))
    return torch.cholesky_solve(x.T @ targets, torch.linalg.cholesky(gram))


def _weights(calibration: _Calibration, rows: np.ndarray, commands: Tensor) -> Tensor:
    """(features, 1 + commands), from the hops in the mask `rows`."""
    rows = rows & (calibration.targets != _UNCLEAR) & (np.arange(len(rows)) % _STRIDE == 0)
    x, targets = calibration.changes[rows], torch.from_numpy(calibration.targets[rows])
    meant = targets != NONE
    whether = _ridge(x, meant[:, None].double(), WHETHER_PENALTY)
    if len(commands) == 1 or not meant.any():
        return torch.cat([whether, x.new_zeros(x.shape[1], len(commands))], 1)
    return torch.cat([whether, _ridge(x[meant], (targets[meant, None] == commands).double(), WHICH_PENALTY)], 1)


def _held_out(calibration: _Calibration, commands: Tensor) -> Tensor:
    """Scores (hops, 1 + commands), each fifth of the time by the weights of the other four."""
    folds = np.arange(len(calibration.targets)) * _FOLDS // len(calibration.targets)
    parts = [calibration.changes[folds == k] @ _weights(calibration, folds != k, commands) for k in range(_FOLDS)]
    return torch.cat(parts)


def _scales(scores: np.ndarray, targets: np.ndarray, commands: np.ndarray) -> Tensor:
    """For each column of held-out scores. The commands' weigh by how well they tell the classes apart."""
    meant, rest = targets >= 0, scores[targets == NONE, 0]
    sides = scores[meant, 1:] - scores[meant, 1:].mean(1, keepdims=True)
    spread, rest_spread = max(sides.std(), 1e-12), max(rest.std(), 1e-12)
    which = sides[targets[meant, None] == commands].mean() / spread
    whether = max((scores[meant, 0].mean() - rest.mean()) / rest_spread, 0.2)
    scale = _WHICH_WEIGHT * np.clip(which / whether, 0.01, 2) * rest_spread / spread
    return torch.tensor([1.0, *[scale] * len(commands)], dtype=torch.float64)


def _streamed(calibration: _Calibration, scores: Tensor, thresholds: Tensor) -> tuple[np.ndarray, Tensor]:
    """Where the rule fires (hops, thresholds), and its leaning (hops, commands)."""
    rule, fired, leanings = Rule(), [], []
    starts = set(np.cumsum([len(run.valid) for run in calibration.runs]).tolist())
    for hop, (row, valid) in enumerate(zip(scores, calibration.valid.tolist(), strict=True)):
        if hop in starts or not valid:
            rule.reset()
        fired.append(rule.weigh(row, row[1:], thresholds))
        leanings.append(rule.leaning)
    return torch.stack(fired).numpy(), torch.stack(leanings)


def _in_long_rest(calibration: _Calibration, scores: Tensor, thresholds: Tensor) -> np.ndarray:
    """The commands at each threshold when the pauses follow each other, with no trial to raise the baseline."""
    resting, rng = np.flatnonzero(calibration.targets == NONE), np.random.default_rng(0)
    pauses = np.split(resting, np.flatnonzero(np.diff(resting) > 1) + 1)
    orders = [np.concatenate([pauses[at] for at in rng.permutation(len(pauses))]) for _ in range(_SHUFFLES)]
    rule = Rule()
    hops = scores[torch.from_numpy(np.transpose(orders))].mT[..., None]
    fired = sum(rule(hop, thresholds).long() for hop in hops)
    return np.asarray(torch.as_tensor(fired).double().mean(0).numpy())


@torch.no_grad()
def fit_detector(pipeline: Pipeline, blocks: list[Block]) -> None:
    """On the calibration alone. Its notes say if that cannot give useful control."""
    if (detector := pipeline.detector) is None:
        return
    calibration, commands = _read(pipeline, detector, blocks), detector.commands.cpu()
    resting, meant = calibration.targets == NONE, calibration.targets >= 0
    if (rest_seconds := resting.sum() * HOP) < _LEAST_REST_SECONDS or not meant.any():
        raise MibciError(
            f"The calibration has {rest_seconds:.0f} s of rest, too little for control=self_paced. Record pauses of "
            "several seconds between the trials, or a class called rest, and check data.rest_after."
        )
    scores = _held_out(calibration, commands)
    scales = _scales(scores.numpy(), calibration.targets, commands.numpy())
    scores = scores * scales
    thresholds = max(float(scores[:, 0].numpy()[resting].std(ddof=1)), 1e-12) * torch.linspace(
        0.05, 7, 280, dtype=torch.float64
    )
    fired, leanings = _streamed(calibration, scores, thresholds)
    # Real use lies between a calibration's rhythm of trials and rest without end.
    false = (fired[resting].sum(0) + _in_long_rest(calibration, scores, thresholds)) / 2
    rates = _extended(np.maximum.accumulate(false[::-1])[::-1], thresholds.numpy()) * 60 / rest_seconds
    weights = scales * _weights(calibration, np.ones(len(resting), dtype=bool), commands)
    device = detector.commands.device
    detector.weights = weights.to(device)
    detector.thresholds = thresholds.to(device)
    detector.rates = torch.from_numpy(rates).to(device)
    budget = pipeline.control.false_per_minute
    chosen = int(torch.searchsorted(thresholds, threshold_for(budget, detector.rates.cpu(), thresholds)))
    given = np.where(fired[:, chosen], commands[leanings.argmax(1)].numpy(), NONE)
    detector.notes = _advice(calibration, given, len(commands), budget, rest_seconds)


def _extended(counts: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """Falling counts of false commands, with those that a short rest may not have shown, and a normal tail."""
    last = thresholds[max(0, int((counts >= _UNSEEN).sum()) - 1)]
    tail = np.exp(-2 * ((thresholds / last) ** 2 - 1).clip(0))
    return np.asarray(counts + _UNSEEN * tail)


def _advice(
    calibration: _Calibration, given: np.ndarray, n_commands: int, budget: float, rest_seconds: float
) -> list[Note]:
    result, notes = tally(calibration.runs, calibration.by_run(given)), []
    minutes = np.mean([(end - onset) / 60 for run in calibration.runs for onset, end, _ in run.trials])
    by_chance = -np.expm1(-(result.false_per_minute or 0) * minutes) * (n_commands == 1)
    if (result.right - result.wrong) / result.trials - by_chance < _USEFUL_SHARE:
        cure = "Fewer classes would help most" if result.wrong > result.right / 2 else "A larger budget would give more"
        notes.append(
            Note(
                f"This calibration gives no useful control within {budget:g} false commands a minute: of its held-out "
                f"trials, {result.right / result.trials:.0%} get the right command and "
                f"{result.wrong / result.trials:.0%} a wrong one. {cure}; so may more trials, and practice.",
                NoteKind.NO_USEFUL_CONTROL,
            )
        )
    if rest_seconds < _ENOUGH_REST_SECONDS:
        notes.append(
            Note(
                f"The calibration has only {rest_seconds:.0f} s of rest, so the threshold is set on the safe side. "
                "With some minutes of rest it could give more commands."
            )
        )
    return notes
