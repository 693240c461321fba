"""Fitting the detector of `control=self_paced`, and finding what each threshold costs in false commands.

The detector. The calibration is cut into a window at every hop. A hop's features are the tangent vector of its last
second, minus their running mean. Two ridge regressions turn them into scores: one for whether a command is meant
(imagery against rest), and one for which command it is (among the hops of imagery alone).

The threshold. The user states a budget of false commands per minute of rest, so we need that rate for every threshold.
Each fifth of the calibration is scored with weights from the other four, and these held-out scores are played through
the live rule at a whole grid of thresholds. False commands are counted in two streams: the recording as it was, and its
pauses alone, shuffled and joined into one long rest. Real use lies between the two, so we take their mean. The counts
are then made to fall as the threshold rises. A short rest may show no false command by luck, so half a command is
added, which fades like a normal tail beyond the thresholds at which any were seen. The detector stores thresholds and
rates, and `threshold_for` picks the lowest threshold within a budget. So the budget can change without training.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mibci.core.errors import MibciError
from mibci.core.notes import Note, NoteKind
from mibci.data.blocks import Block
from mibci.data.hops import Hops, map_windows
from mibci.decoding.pipeline import Pipeline
from mibci.decoding.rules import NONE
from mibci.decoding.scoring import GRACE, Tally
from mibci.decoding.self_paced import BASELINE_SECONDS, HOP, SPAN, Detector, OnsetRule, RunningMean, threshold_for

# The two ridge penalties, in units of a feature's mean variance.
WHETHER_PENALTY = 5.0
WHICH_PENALTY = 30.0
_WHICH_WEIGHT = 0.7  # of a class's lead in the evidence for a command, when both kinds of score separate equally well
_MIN_SEPARATION = 0.2  # standard deviations between imagery and rest, as a floor for a divisor
_SEPARATION_RATIO_RANGE = (0.01, 2)  # bounds how much the classes' separation can change that weight

_UNCLEAR = -2  # the target of a hop that is neither rest (NONE) nor a command (its class)
_N_FOLDS = 5
_TRAINING_STRIDE = 3  # only every third hop trains, since neighbouring windows share most of their samples
_REFERENCE_STRIDE = round(2 * SPAN / HOP)  # hops between the windows that give the tangent space's reference
_N_REFERENCE_WINDOWS = 200  # a longer calibration is thinned to no fewer than this

_THRESHOLD_GRID = (0.05, 7, 280)  # first, last and count, in standard deviations of the score at rest
_N_SHUFFLES = 8  # orders in which the pauses are joined
_UNSEEN_COMMANDS = 0.5  # false commands added to those seen, which matters where there is little rest
_MIN_REST_SECONDS = 10  # with less, fitting is refused
_ENOUGH_REST_SECONDS = 60  # with less, the user gets a note
_USEFUL_SHARE = 0.25  # right minus wrong trials that control needs, beyond what firing at random would give


class _Calibration(NamedTuple):
    """The hops of all calibration runs, end to end."""

    runs: list[Hops]
    raw_features: Tensor  # (hops, features)
    features: Tensor  # the same, each minus its running mean
    targets: np.ndarray  # (hops,): a class, NONE for rest, or _UNCLEAR

    @property
    def valid(self) -> np.ndarray:
        """A mask of the hops at which the decoder decides, and is not waiting after lost samples."""
        return np.concatenate([run.valid for run in self.runs])

    @property
    def resting(self) -> np.ndarray:
        """A mask of the hops of rest."""
        return np.asarray(self.targets == NONE)

    @property
    def imagining(self) -> np.ndarray:
        """A mask of the hops at which a command is meant."""
        return self.targets >= 0

    @property
    def rest_seconds(self) -> float:
        """The total length of rest."""
        return float(self.resting.sum() * HOP)

    @property
    def folds(self) -> np.ndarray:
        """The number of each hop's stretch of time, for the cross-validation."""
        return np.arange(len(self.targets)) * _N_FOLDS // len(self.targets)

    @property
    def run_starts(self) -> list[int]:
        """The first hop of each run after the first."""
        return np.cumsum([len(run.valid) for run in self.runs])[:-1].tolist()


@torch.no_grad()
def fit_detector(pipeline: Pipeline, blocks: list[Block]) -> None:
    """Fit the pipeline's detector, if it has one, on the calibration's blocks.

    This sets the detector's weights, its thresholds with their rates of false commands, and its notes for the user.
    """
    detector = pipeline.detector
    if detector is None:
        return
    commands = detector.commands.cpu()
    runs = [Hops.of(block, pipeline) for block in blocks]
    _fit_tangent_space(pipeline, detector, runs)
    calibration = _read_calibration(pipeline, detector, runs, blocks)
    if calibration.rest_seconds < _MIN_REST_SECONDS or not calibration.imagining.any():
        raise MibciError(
            f"The calibration has {calibration.rest_seconds:.0f} s of rest, too little for control=self_paced. Record "
            "pauses of several seconds between the trials, or a class called rest, and check data.rest_after."
        )

    fold_weights = torch.stack(
        [_fit_weights(calibration, calibration.folds != fold, commands) for fold in range(_N_FOLDS)]
    )
    scores = _held_out_scores(calibration, fold_weights)
    scales = _score_scales(calibration, scores.numpy(), commands.numpy())
    scores = scores * scales
    thresholds = _candidate_thresholds(calibration, scores)
    fired, leanings = _play_as_recorded(calibration, fold_weights * scales, thresholds)
    false_as_recorded = fired[calibration.resting].sum(0)
    false_in_long_rest = _count_in_long_rest(calibration, scores, thresholds)
    false_counts = _cautious_counts((false_as_recorded + false_in_long_rest) / 2, thresholds.numpy())
    rates = torch.from_numpy(false_counts * 60 / calibration.rest_seconds)

    all_hops = np.ones(len(calibration.targets), dtype=bool)
    weights = scales * _fit_weights(calibration, all_hops, commands)
    device = detector.commands.device
    detector.weights = weights.to(device)
    detector.thresholds = thresholds.to(device)
    detector.rates = rates.to(device)

    budget = pipeline.control.false_per_minute
    chosen = int(torch.searchsorted(thresholds, threshold_for(budget, rates, thresholds)))
    commanded = np.where(fired[:, chosen], commands[leanings.argmax(1)].numpy(), NONE)
    detector.notes = _notes(calibration, commanded, len(commands), budget)


def _fit_tangent_space(pipeline: Pipeline, detector: Detector, runs: list[Hops]) -> None:
    """Fit the reference of the detector's tangent space, on windows that are spread over the calibration."""
    sparse = []
    for run in runs:
        on_stride = np.arange(len(run.valid)) % _REFERENCE_STRIDE == 0
        sparse.append(run.dense.select(run.valid & on_stride))
    windows = torch.cat(map_windows(detector.recent, pipeline, sparse))
    detector.tangent.fit(windows[:: max(1, len(windows) // _N_REFERENCE_WINDOWS)], torch.empty(0))


def _read_calibration(pipeline: Pipeline, detector: Detector, runs: list[Hops], blocks: list[Block]) -> _Calibration:
    """Compute every hop's features and target. The running mean starts anew in each run, and after lost samples."""
    features_by_run = map_windows(detector.features, pipeline, [run.dense for run in runs])
    centred = []
    for run, features in zip(runs, features_by_run, strict=True):
        baseline = RunningMean(BASELINE_SECONDS, from_zero=False)
        for row, valid in zip(features.cpu(), run.valid.tolist(), strict=True):
            if valid:
                centred.append(row - baseline(row))
            else:
                baseline.reset()
                centred.append(torch.zeros_like(row))
    delay = max(SPAN, pipeline.recipe["window"][0] + SPAN / 2)
    targets = np.concatenate([_targets(run, block, delay) for run, block in zip(runs, blocks, strict=True)])
    return _Calibration(runs, torch.cat(features_by_run).cpu(), torch.stack(centred), targets)


def _targets(run: Hops, block: Block, delay: float) -> np.ndarray:
    """Return each hop's target: the class that is imagined in its last second, NONE for rest, or _UNCLEAR.

    A trial's start, the grace after its end, and trials that were left out are unclear. Whatever follows the grace is
    rest, the beta rebound included.

    delay: the seconds from a cue to the first hop that counts as imagery.
    """
    targets = np.where(run.at_rest, NONE, _UNCLEAR)
    kept_onsets = set(block.windows["onset"].tolist())
    for onset, stop, label in run.requests:
        end = round(stop - GRACE, 9)
        if round(onset * block.sfreq) in kept_onsets:
            start = min(onset + delay, end - HOP)  # even a short trial has one hop
            targets[(run.seconds >= start) & (run.seconds.round(9) <= end)] = label
    return np.where(run.scored, targets, _UNCLEAR)


def _ridge(x: Tensor, targets: Tensor, penalty: float) -> Tensor:
    """Return the weights (features, outputs) of a ridge regression, solved in its smaller form, primal or dual.

    x: (rows, features).
    targets: (rows, outputs).
    penalty: in units of a feature's mean variance.
    """
    x = x - x.mean(0)
    targets = targets - targets.mean(0)
    is_dual = len(x) < x.shape[1]
    gram = x @ x.T if is_dual else x.T @ x
    gram.diagonal().add_(max(penalty * float(gram.trace()) / x.shape[1], 1e-30))
    if is_dual:
        return x.T @ torch.cholesky_solve(targets, torch.linalg.cholesky(gram))
    return torch.cholesky_solve(x.T @ targets, torch.linalg.cholesky(gram))


def _fit_weights(calibration: _Calibration, hops: np.ndarray, commands: Tensor) -> Tensor:
    """Return weights (features, 1 + commands): a column for whether a command is meant, and one for each command.

    hops: a mask of the hops that may train.
    commands: the class index of each command.
    """
    on_stride = np.arange(len(hops)) % _TRAINING_STRIDE == 0
    hops = hops & (calibration.targets != _UNCLEAR) & on_stride
    x = calibration.features[hops]
    targets = torch.from_numpy(calibration.targets[hops])
    imagining = targets != NONE
    whether = _ridge(x, imagining[:, None].double(), WHETHER_PENALTY)
    if len(commands) > 1 and imagining.any():
        one_hot = (targets[imagining, None] == commands).double()
        which = _ridge(x[imagining], one_hot, WHICH_PENALTY)
    else:
        which = x.new_zeros(x.shape[1], len(commands))
    return torch.cat([whether, which], 1)


def _held_out_scores(calibration: _Calibration, fold_weights: Tensor) -> Tensor:
    """Return scores (hops, 1 + commands). Each stretch of time is scored with weights from the other stretches."""
    folds = calibration.folds
    return torch.cat([calibration.features[folds == fold] @ weights for fold, weights in enumerate(fold_weights)])


def _score_scales(calibration: _Calibration, scores: np.ndarray, commands: np.ndarray) -> Tensor:
    """Return a factor (1 + commands,) for each column of the held-out scores. The first is 1.

    The rule adds a class's lead to the score for whether a command is meant. So the commands' scores are brought to
    that score's spread at rest, and weighted by how well they separate the classes, against how well it separates
    imagery from rest. Both separations are in standard deviations.
    """
    imagining = calibration.imagining
    at_rest = scores[calibration.resting, 0]
    rest_spread = max(at_rest.std(), 1e-12)
    whether_separation = max((scores[imagining, 0].mean() - at_rest.mean()) / rest_spread, _MIN_SEPARATION)

    leads = scores[imagining, 1:] - scores[imagining, 1:].mean(1, keepdims=True)
    lead_spread = max(leads.std(), 1e-12)
    is_true_class = calibration.targets[imagining, None] == commands
    which_separation = leads[is_true_class].mean() / lead_spread

    ratio = np.clip(which_separation / whether_separation, *_SEPARATION_RATIO_RANGE)
    scale = _WHICH_WEIGHT * ratio * rest_spread / lead_spread
    return torch.tensor([1.0] + [scale] * len(commands), dtype=torch.float64)


def _candidate_thresholds(calibration: _Calibration, scores: Tensor) -> Tensor:
    """Return an ascending grid of thresholds, scaled to the spread of the first score at rest."""
    rest_spread = max(float(scores[:, 0].numpy()[calibration.resting].std(ddof=1)), 1e-12)
    return rest_spread * torch.linspace(*_THRESHOLD_GRID, dtype=torch.float64)


def _play_as_recorded(calibration: _Calibration, fold_weights: Tensor, thresholds: Tensor) -> tuple[np.ndarray, Tensor]:
    """Play the calibration through the live rule with each fold's weights, and keep each fold's held-out stretch.

    Returns whether the rule fires (hops, thresholds), and its evidence for each command (hops, commands).
    """
    # (hops, 1 + commands, folds, 1), where the last axis broadcasts against the thresholds.
    streams = (calibration.raw_features @ fold_weights).permute(1, 2, 0)[..., None]
    rule = OnsetRule()
    run_starts = set(calibration.run_starts)
    fired = []
    leanings = []
    for hop, (fold, valid) in enumerate(zip(calibration.folds.tolist(), calibration.valid.tolist(), strict=True)):
        if hop in run_starts or not valid:
            rule.reset()
        fired.append(rule(streams[hop], thresholds)[fold])
        leanings.append(rule.leaning[:, fold, 0])
    return torch.stack(fired).numpy(), torch.stack(leanings)


def _count_in_long_rest(calibration: _Calibration, scores: Tensor, thresholds: Tensor) -> np.ndarray:
    """Count the commands at each threshold when the pauses follow each other, with no trial to raise the baseline.

    The count is a mean over several random orders of the pauses, which go through the rule side by side.
    """
    resting_hops = np.flatnonzero(calibration.resting)
    pauses = np.split(resting_hops, np.flatnonzero(np.diff(resting_hops) > 1) + 1)
    rng = np.random.default_rng(0)
    orders = []
    for _ in range(_N_SHUFFLES):
        orders.append(np.concatenate([pauses[number] for number in rng.permutation(len(pauses))]))
    # (hops, 1 + commands, orders, 1), where the last axis broadcasts against the thresholds.
    streams = scores[torch.from_numpy(np.transpose(orders))].mT[..., None]
    rule = OnsetRule()
    counts = sum(rule(hop, thresholds).long() for hop in streams)
    return np.asarray(torch.as_tensor(counts).double().mean(0).numpy())


def _cautious_counts(counts: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """Make the false commands (thresholds,) fall with the threshold, and add those that a short rest may have hidden.

    The addition fades like a normal tail beyond the highest threshold at which as many were really seen.
    """
    falling = np.maximum.accumulate(counts[::-1])[::-1]
    n_seen = int((falling >= _UNSEEN_COMMANDS).sum())
    highest_seen = thresholds[max(0, n_seen - 1)]
    tail = np.exp(-2 * ((thresholds / highest_seen) ** 2 - 1).clip(0))
    return np.asarray(falling + _UNSEEN_COMMANDS * tail)


def _notes(calibration: _Calibration, commanded: np.ndarray, n_commands: int, budget: float) -> list[Note]:
    """Return a note if the calibration gives no useful control, and another if it has little rest.

    commanded: (hops,), the class that the held-out scores command within the budget, or NONE.
    """
    counts = sum(map(Hops.tally, calibration.runs, np.split(commanded, calibration.run_starts)), Tally())
    notes = []
    if counts.share_beyond_chance(n_commands) < _USEFUL_SHARE:
        confuses_classes = counts.wrong > counts.right / 2
        remedy = "Fewer classes would help most" if confuses_classes else "A larger budget would give more"
        text = (
            f"This calibration gives no useful control within {budget:g} false commands a minute: of its held-out "
            f"trials, {counts.right / counts.trials:.0%} get the right command and "
            f"{counts.wrong / counts.trials:.0%} a wrong one. {remedy}; so may more trials, and practice."
        )
        notes.append(Note(text, NoteKind.NO_USEFUL_CONTROL))
    if calibration.rest_seconds < _ENOUGH_REST_SECONDS:
        text = (
            f"The calibration has only {calibration.rest_seconds:.0f} s of rest, so the threshold is set on the safe "
            "side. With some minutes of rest it could give more commands."
        )
        notes.append(Note(text))
    return notes
