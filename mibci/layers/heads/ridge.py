"""One small ridge regression for each view, summed, with calibrated probabilities."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mibci.core.errors import check_number
from mibci.layers.base import Head, WindowSpec
from mibci.linalg.ridge import ridge_path


class RidgeSolution(NamedTuple):
    """What a fit found, in the form that another person's fit can start from.

    weights: (classes, features), of each view by itself. centre: (features,). shares: (views,), summing to 1.
    offsets: (classes,) and gain: (), which turn the summed scores into logits.
    """

    weights: Tensor
    centre: Tensor
    shares: Tensor
    offsets: Tensor
    gain: Tensor


class Prior(NamedTuple):
    """What a cohort hands a fit.

    trials: (), how many of each class give the fit as much say as the solution alone; with 0 it has all the say.
    sides: the indices of left and right, if the trials may show them to be exchanged; or else empty.
    """

    solution: RidgeSolution
    trials: Tensor
    sides: Tensor


class RidgeViews(Head):
    """Nothing is selected: penalties and views are averaged, by their leave-one-trial-out error.

    Classes count as equally likely, whatever their share of the calibration.
    penalties: in units of a trial's mean squared length.
    sharpness: a view's share falls with this power of its error; 0 gives equal shares.
    `fit` is scriptable, so that an exported decoder can go on learning.
    """

    weight: Tensor
    bias: Tensor
    views: list[int]
    prior: Prior | None
    solution: RidgeSolution | None

    def __init__(self, penalties: Sequence[float] = (1.0, 3.0, 10.0), sharpness: float = 3.0) -> None:
        super().__init__()
        self.penalties = list(penalties) if isinstance(penalties, Sequence) else [penalties]
        for penalty in self.penalties or [0]:
            check_number("Each of model.head.penalties", penalty, 1e-6)
        check_number("model.head.sharpness", sharpness, 0, 100)
        self.penalties = [float(penalty) for penalty in self.penalties]
        self.sharpness = float(sharpness)
        self.prior_scale = 0.0
        self.swapped = False
        self.views = []
        self.prior = self.solution = None
        self.declare("weight", "bias")

    def setup(self, spec: WindowSpec) -> None:
        super().setup(spec)
        self.views = list(spec.views)

    def forward(self, features: Tensor) -> Tensor:
        return nn.functional.linear(features, self.weight, self.bias)

    def start_from(self, prior: Prior) -> None:
        """Decode by it alone, until a fit."""
        self.prior = prior
        self.weight, self.bias = self._linear(prior.solution)

    def _linear(self, solution: RidgeSolution) -> tuple[Tensor, Tensor]:
        sizes = torch.tensor(self._sizes(solution.centre), device=solution.shares.device)
        weight = solution.gain * solution.weights * solution.shares.repeat_interleave(sizes)
        return weight, solution.gain * solution.offsets - weight @ solution.centre

    def fit(self, features: Tensor, y: Tensor, groups: Tensor | None = None) -> None:
        """With a `prior`, each view is shrunk towards its weights, as far as these trials bear them out."""
        rows, trials = _thinned(torch.arange(len(y), device=y.device) if groups is None else groups)
        features, y, n_trials = features[rows], y[rows], len(torch.unique(trials))
        prior = self.prior
        if prior is None:
            self.weight, self.bias = self._linear(self._learn(features, y, trials, None))
            return
        self.swapped = sides_are_swapped(prior, features, y, n_trials)
        start = _with_sides_exchanged(prior) if self.swapped else prior.solution
        weight, bias = self._linear(self._learn(features, y, trials, start))
        their_weight, their_bias = self._linear(start)
        say = min(self.prior_scale, 1.0) * float(prior.trials / (prior.trials + n_trials / self.n_classes))
        self.weight, self.bias = weight.lerp(their_weight.to(weight), say), bias.lerp(their_bias.to(bias), say)

    def _learn(self, features: Tensor, y: Tensor, groups: Tensor, start: RidgeSolution | None) -> RidgeSolution:
        members = nn.functional.one_hot(y, self.n_classes).to(features)
        targets = members / members.mean(0).clamp_min(1e-9) / self.n_classes
        targets, centre, sizes = targets - targets.mean(0), features.mean(0), self._sizes(features)
        views, n_trials = (features - centre).split(sizes, 1), len(torch.unique(groups))
        starts = features.new_zeros([self.n_classes, len(centre)]) if start is None else start.weights.to(features)
        guesses = torch.stack([views[at] @ part.T for at, part in enumerate(starts.split(sizes, 1))])
        trust = 0.0 if start is None else _trust(guesses.mean(0), targets, n_trials)

        solved = [self._solve(view, targets - trust * guesses[at], groups) for at, view in enumerate(views)]
        weights = torch.cat([each[0] for each in solved]).T + trust * starts
        held_out = torch.stack([each[1] for each in solved]) + trust * guesses
        preference = -self.sharpness * (held_out - targets).square().mean((1, 2)).log()
        if start is not None:
            preference = preference + min(trust, 1.0) / 2 * start.shares.to(features).log()
        shares = preference.softmax(0)
        scores = _mixed(shares, held_out)
        # As in LDA, a class's score counts from half way to its own mean.
        offsets = -(scores * members).sum(0) / members.sum(0).clamp_min(1) / 2
        solution = RidgeSolution(weights, centre, shares, offsets, _logit_gain(scores + offsets, members, n_trials))
        self.prior_scale = trust
        self.solution = solution
        return solution

    def _sizes(self, features: Tensor) -> list[int]:
        return self.views if len(self.views) > 0 else [features.size(-1)]

    def _solve(self, view: Tensor, targets: Tensor, groups: Tensor) -> tuple[Tensor, Tensor]:
        """Weights (features, classes) and held-out scores (rows, classes), averaged over the penalties."""
        n_trials = len(torch.unique(groups))
        unit = (view.square().sum() / n_trials).clamp_min(1e-200)
        penalties = torch.tensor(self.penalties, dtype=view.dtype, device=view.device)
        weights, held_out = ridge_path(view, targets, groups, unit * penalties)
        # Each trial's evidence counts with this power, since the leave-one-out errors are far from independent.
        belief = (-0.15 * n_trials * (held_out - targets).square().mean((1, 2)).log()).softmax(0)
        return _mixed(belief, weights), _mixed(belief, held_out)


def _mixed(shares: Tensor, matrices: Tensor) -> Tensor:
    return torch.einsum("k,kij->ij", shares, matrices)


def _thinned(groups: Tensor, most: int = 600) -> tuple[Tensor, Tensor]:
    """The rows to fit on, in the order of their groups, and those groups.

    Beyond `most` windows, each trial gives only some of its own, which overlap anyway.
    """
    ordered, rows = torch.sort(groups, stable=True)
    place = torch.arange(len(rows), device=rows.device) - torch.searchsorted(ordered, ordered)
    keep = place % max(1, int(round(len(rows) / most))) == 0  # noqa: RUF046 (TorchScript rounds to a float)
    return rows[keep], ordered[keep]


def _trust(guesses: Tensor, targets: Tensor, n_trials: int, usual: float = 0.8, most: float = 1.5) -> float:
    """The factor on a cohort's scores (rows, classes) that fits these trials, and 0 if they contradict it."""
    firmness = len(targets) / n_trials  # of the usual factor, against the trials' evidence
    factor = ((guesses * targets).sum() + firmness * usual) / (guesses.square().sum() + firmness)
    return float(factor.clamp(0, most))


def sides_are_swapped(prior: Prior, features: Tensor, y: Tensor, n_trials: int, sure: float = 2.0) -> bool:
    """Whether the trials of left look like the cohort's right, by `sure` standard errors of Fisher's z."""
    if len(prior.sides) == 0:
        return False
    left, right = int(prior.sides[0]), int(prior.sides[1])
    rows = (y == left) | (y == right)
    n = n_trials * float(rows.double().mean())
    if n < 8:
        return False
    scores = features[rows] @ (prior.solution.weights[left] - prior.solution.weights[right]).to(features)
    correlation = torch.corrcoef(torch.stack([scores, (y[rows] == left).to(scores)]))[0, 1]
    return float(correlation.atanh()) * (n - 3) ** 0.5 < -sure


def _with_sides_exchanged(prior: Prior) -> RidgeSolution:
    solution, order = prior.solution, torch.arange(len(prior.solution.offsets), device=prior.sides.device)
    order[prior.sides] = prior.sides.flip(0)
    return RidgeSolution(
        solution.weights[order], solution.centre, solution.shares, solution.offsets[order], solution.gain
    )


def _logit_gain(scores: Tensor, members: Tensor, n_trials: int) -> Tensor:
    """The posterior mean of the factor that turns held-out scores into logits. It is finite even if none is wrong."""
    spread = (scores - scores.mean(1, keepdim=True)).square().mean().sqrt().clamp_min(1e-100)
    grid = torch.linspace(0.02, 8, 200, dtype=scores.dtype, device=scores.device)
    logs = (grid[:, None, None] * scores / spread).log_softmax(2)
    likelihood = ((logs * members).sum(1) / members.sum(0).clamp_min(1)).mean(1) * n_trials
    return (likelihood - 2 * grid).softmax(0) @ grid / spread
