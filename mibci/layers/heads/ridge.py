"""One small ridge regression for each view, summed, with calibrated probabilities."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mibci.core.errors import check_number
from mibci.layers.base import Head, WindowSpec
from mibci.layers.folds import each_its_own
from mibci.linalg.ridge import ridge_path

_MOST_WINDOWS = 600  # beyond which each trial gives only some of its windows, which overlap anyway
_PENALTY_CONFIDENCE = 0.15  # the exponent of the leave-one-out error, for each trial, when penalties are averaged
_USUAL_TRUST, _MOST_TRUST = 0.8, 1.5  # factors on a cohort's weights
_TRUST_FIRMNESS = 1.0  # of the usual trust, against the trials' evidence


class Lesson(NamedTuple):
    """What a fit found, in the form that another person's fit can start from.

    weights: (classes, features), of each view by itself. centre: (features,). shares: (views,), summing to 1.
    offsets: (classes,) and gain: (), which turn the summed scores into logits.
    """

    weights: Tensor
    centre: Tensor
    shares: Tensor
    offsets: Tensor
    gain: Tensor


class RidgeViews(Head):
    """Nothing is selected: penalties and views are averaged, by their leave-one-trial-out error.

    Classes count as equally likely, whatever their share of the calibration.
    penalties: in units of a trial's mean squared length.
    sharpness: a view's share falls with this power of its error; 0 gives equal shares.
    """

    weight: Tensor
    bias: Tensor

    def __init__(self, penalties: Sequence[float] = (1.0, 3.0, 10.0), sharpness: float = 3.0) -> None:
        super().__init__()
        self.penalties = list(penalties) if isinstance(penalties, Sequence) else [penalties]
        for penalty in self.penalties or [0]:
            check_number("Each of model.head.penalties", penalty, 1e-6)
        check_number("model.head.sharpness", sharpness, 0, 100)
        self.sharpness, self.trust = sharpness, 0.0
        self.views: tuple[int, ...] = ()
        self.prior: Lesson | None = None
        self.lesson: Lesson | None = None
        self.declare("weight", "bias")

    def setup(self, spec: WindowSpec) -> None:
        super().setup(spec)
        self.views = spec.views

    def forward(self, features: Tensor) -> Tensor:
        return nn.functional.linear(features, self.weight, self.bias)

    def adopt(self, lesson: Lesson) -> None:
        """Decode by a lesson as it is."""
        shares = lesson.shares.repeat_interleave(lesson.shares.new_tensor(self._sizes(lesson.centre), dtype=torch.long))
        self.lesson, self.weight = lesson, lesson.gain * lesson.weights * shares
        self.bias = lesson.gain * lesson.offsets - self.weight @ lesson.centre

    def fit(self, features: Tensor, y: Tensor, groups: Tensor | None = None) -> None:
        """With a `prior`, each view is shrunk towards its weights, as far as these trials bear them out."""
        rows, groups = _thinned(each_its_own(y, groups))
        members = nn.functional.one_hot(y[rows], self.n_classes).to(features)
        targets = members / members.mean(0).clamp_min(1e-9) / self.n_classes
        targets, centre, sizes = targets - targets.mean(0), features[rows].mean(0), self._sizes(features)
        views, n_trials = (features[rows] - centre).split(sizes, 1), len(groups.unique())
        starts = (features.new_zeros(self.n_classes, len(centre)) if self.prior is None else self.prior.weights).to(
            features
        )
        guesses = torch.stack([view @ start.T for view, start in zip(views, starts.split(sizes, 1), strict=True)])
        trust = self.trust = 0.0 if self.prior is None else _trust(guesses.mean(0), targets, n_trials)

        solved = [
            self._solve(view, targets - trust * guess, groups) for view, guess in zip(views, guesses, strict=True)
        ]
        weights = torch.cat([weight for weight, _ in solved]).T + trust * starts
        held_out = torch.stack([scores for _, scores in solved]) + trust * guesses
        preference = -self.sharpness * (held_out - targets).square().mean((1, 2)).log()
        if self.prior is not None:
            preference = preference + min(trust, 1.0) / 2 * self.prior.shares.to(features).log()
        shares = preference.softmax(0)
        scores = torch.tensordot(shares, held_out, 1)
        # As in LDA, a class's score counts from half way to its own mean.
        offsets = -(scores * members).sum(0) / members.sum(0).clamp_min(1) / 2
        self.adopt(Lesson(weights, centre, shares, offsets, logit_gain(scores + offsets, members, n_trials)))

    def _sizes(self, features: Tensor) -> list[int]:
        return list(self.views or features.shape[-1:])

    def _solve(self, view: Tensor, targets: Tensor, groups: Tensor) -> tuple[Tensor, Tensor]:
        """Weights (features, classes) and held-out scores (rows, classes), averaged over the penalties."""
        n_trials = len(groups.unique())
        unit = (view.square().sum() / n_trials).clamp_min(1e-200)
        weights, held_out = ridge_path(view, targets, groups, unit * view.new_tensor(self.penalties))
        belief = (-_PENALTY_CONFIDENCE * n_trials * (held_out - targets).square().mean((1, 2)).log()).softmax(0)
        return torch.tensordot(belief, weights, 1), torch.tensordot(belief, held_out, 1)


def _thinned(groups: Tensor) -> tuple[Tensor, Tensor]:
    """The rows to fit on, in the order of their groups, and those groups."""
    ordered, rows = groups.sort(stable=True)
    place = torch.arange(len(rows), device=rows.device) - torch.searchsorted(ordered, ordered)
    keep = place % max(1, round(len(rows) / _MOST_WINDOWS)) == 0
    return rows[keep], ordered[keep]


def _trust(guesses: Tensor, targets: Tensor, n_trials: int) -> float:
    """The factor on a cohort's scores (rows, classes) that fits these trials, and 0 if they contradict it."""
    firmness = _TRUST_FIRMNESS * len(targets) / n_trials
    factor = ((guesses * targets).sum() + firmness * _USUAL_TRUST) / (guesses.square().sum() + firmness)
    return float(factor.clamp(0, _MOST_TRUST))


def logit_gain(scores: Tensor, members: Tensor, n_trials: int) -> Tensor:
    """The posterior mean of the factor that turns held-out scores into logits. It is finite even if none is wrong."""
    spread = (scores - scores.mean(1, keepdim=True)).square().mean().sqrt().clamp_min(1e-100)
    grid = torch.linspace(0.02, 8, 200, dtype=scores.dtype, device=scores.device)
    logs = (grid[:, None, None] * scores / spread).log_softmax(2)
    likelihood = ((logs * members).sum(1) / members.sum(0).clamp_min(1)).mean(1) * n_trials
    return (likelihood - 2 * grid).softmax(0) @ grid / spread
