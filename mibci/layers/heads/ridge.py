"""The head of `model=multiview`: a ridge regression for each view, which can start from a cohort's prior.

The features come in views: groups that could each tell the classes apart alone. Each view gets a ridge regression onto
the centred one-hot labels, at several penalties. A ridge's leave-one-trial-out scores have a closed form, so they cost
little, and they settle everything else: how the penalties are averaged, each view's share of the summed score, each
class's offset, and the gain that turns scores into calibrated logits.

A prior is such a solution from other people, and enters in three steps. First, this person's trials give the prior
scale: the factor on the cohort's scores that fits them best, which is 0 if they contradict the cohort, and which
fades as they grow in number. Second, each ridge is fitted to what the scaled cohort leaves unexplained, so its penalty
shrinks the weights towards the cohort's and not towards zero. Third, the result is averaged with the cohort's own
decoder, whose share falls as trials are added.
If the trials clearly show left and right exchanged, the prior's two classes are exchanged before all this.

Everything that `fit` calls is scriptable, so that an exported decoder can go on learning. TorchScript cannot read a
module's constants, so the functions take them as default arguments.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mibci.core.errors import check_number
from mibci.layers.base import Head, WindowSpec
from mibci.linalg.ridge import ridge_path

_MAX_WINDOWS = 600  # about the most that are fitted on; the windows of one trial overlap, so more add little
_TEMPERING = 0.15  # the power on each trial's evidence, since leave-one-out errors are far from independent
_DEFAULT_PRIOR_SCALE = 0.8  # what the prior scale is shrunk towards
_MAX_PRIOR_SCALE = 1.5
_SWAP_STANDARD_ERRORS = 2.0  # how clearly the trials must contradict the cohort for its sides to be exchanged
_SWAP_MIN_TRIALS = 8  # of left and right together
# The gains that are weighed, for scores of unit spread, and the rate of the exponential prior on them.
_GAIN_GRID = (0.02, 8.0, 200)  # lowest, highest, how many
_GAIN_PRIOR_RATE = 2.0


class RidgeSolution(NamedTuple):
    """The result of a fit, in the form that another person's fit can start from."""

    weights: Tensor  # (classes, features): each view's own ridge weights, side by side
    centre: Tensor  # (features,): the mean of the training features
    shares: Tensor  # (views,): each view's share of the summed score; they sum to 1
    offsets: Tensor  # (classes,): added to the summed scores
    gain: Tensor  # (): the factor from those scores to logits


class Prior(NamedTuple):
    """What a cohort contributes to one person's fit."""

    solution: RidgeSolution
    trials: Tensor  # (): at this many trials of each class, the person's fit counts as much as the cohort's decoder
    sides: Tensor  # the class indices of left and right if the fit may exchange them, and otherwise empty


class RidgeViews(Head):
    """A weighted sum of ridge regressions, one for each view of the features, with calibrated probabilities.

    Nothing is selected: penalties and views are averaged, by their leave-one-trial-out error. Classes count as equally
    likely, whatever their share of the calibration.

    penalties: in units of a trial's mean squared length.
    sharpness: a view's share falls with this power of its error; 0 gives equal shares.
    fade: at this many trials of each class, a cohort's prior counts half. None keeps it whole.
    """

    weight: Tensor
    bias: Tensor
    views: list[int]
    prior: Prior | None
    solution: RidgeSolution | None  # of the last fit, before it was averaged with the cohort's decoder

    def __init__(
        self, penalties: Sequence[float] = (1.0, 3.0, 10.0), sharpness: float = 3.0, fade: float | None = None
    ) -> None:
        super().__init__()
        penalties = list(penalties) if isinstance(penalties, Sequence) else [penalties]
        for penalty in penalties or [0]:  # an empty list is refused as 0 is
            check_number("Each of model.head.penalties", penalty, 1e-6)
        check_number("model.head.sharpness", sharpness, 0, 100)
        check_number("model.head.fade", 1 if fade is None else fade, 0.1)
        self.penalties = [float(penalty) for penalty in penalties]
        self.sharpness = float(sharpness)
        self.fade_rate = 0.0 if fade is None else 1 / fade
        self.prior_scale = 0.0  # of the last fit; see `_estimate_prior_scale`
        self.swapped = False  # whether the last fit exchanged the prior's left and right
        self.views = []
        self.prior = None
        self.solution = None
        self.declare("weight", "bias")

    def setup(self, spec: WindowSpec) -> None:
        super().setup(spec)
        self.views = list(spec.views)

    def forward(self, features: Tensor) -> Tensor:
        return nn.functional.linear(features, self.weight, self.bias)

    def start_from(self, prior: Prior) -> None:
        """Adopt a cohort's prior. Until the next `fit`, the head decodes with the cohort's weights alone."""
        self.prior = prior
        self.weight, self.bias = self._as_linear(prior.solution)

    def fit(self, features: Tensor, y: Tensor, groups: Tensor | None = None) -> None:
        """Fit the head to features (windows, n), starting from the prior if there is one.

        y: (windows,) class indices.
        groups: (windows,), equal for the windows of one trial. With None, each window is a trial.
        """
        rows, trials = _subsample_windows(torch.arange(len(y), device=y.device) if groups is None else groups)
        features = features[rows]
        y = y[rows]
        prior = self.prior
        if prior is None:
            self.weight, self.bias = self._as_linear(self._fit_views(features, y, trials, None))
            return

        n_trials = len(torch.unique(trials))
        self.swapped = sides_are_swapped(prior, features, y, n_trials)
        cohort = _with_sides_exchanged(prior) if self.swapped else prior.solution
        weight, bias = self._as_linear(self._fit_views(features, y, trials, cohort))
        cohort_weight, cohort_bias = self._as_linear(cohort)
        trials_per_class = n_trials / self.n_classes
        cohort_share = min(self.prior_scale, 1.0) * float(prior.trials / (prior.trials + trials_per_class))
        self.weight = weight.lerp(cohort_weight.to(weight), cohort_share)
        self.bias = bias.lerp(cohort_bias.to(bias), cohort_share)

    def _fit_views(self, features: Tensor, y: Tensor, trials: Tensor, cohort: RidgeSolution | None) -> RidgeSolution:
        """Fit each view's ridge and combine the views. This also sets `solution` and `prior_scale`.

        trials: (windows,), each window's trial, ascending.
        cohort: the solution to shrink towards, or None to shrink towards zero.
        """
        n_trials = len(torch.unique(trials))
        one_hot = nn.functional.one_hot(y, self.n_classes).to(features)
        targets = _balanced_targets(one_hot)
        centre = features.mean(0)
        sizes = self._view_sizes(len(centre))
        views = (features - centre).split(sizes, 1)

        if cohort is None:
            cohort_weights = features.new_zeros([self.n_classes, len(centre)])
        else:
            cohort_weights = cohort.weights.to(features)
        weights_by_view = cohort_weights.split(sizes, 1)
        cohort_scores = torch.stack([view @ weights_by_view[index].T for index, view in enumerate(views)])
        prior_scale = 0.0 if cohort is None else _estimate_prior_scale(cohort_scores.mean(0), targets, n_trials)
        prior_scale = prior_scale / (1 + self.fade_rate * n_trials / self.n_classes)

        residual_weights: list[Tensor] = []
        residual_scores: list[Tensor] = []
        for index, view in enumerate(views):
            unexplained = targets - prior_scale * cohort_scores[index]
            view_weights, view_scores = _averaged_ridge(view, unexplained, trials, self.penalties)
            residual_weights.append(view_weights)
            residual_scores.append(view_scores)
        weights = torch.cat(residual_weights).T + prior_scale * cohort_weights
        held_out = torch.stack(residual_scores) + prior_scale * cohort_scores

        log_shares = -self.sharpness * _log_errors(held_out, targets)
        if cohort is not None:
            log_shares = log_shares + min(prior_scale, 1.0) / 2 * cohort.shares.to(features).log()
        shares = log_shares.softmax(0)
        scores = _weighted_sum(shares, held_out)
        # As in LDA, a class's score counts from half way to its own mean.
        offsets = -(scores * one_hot).sum(0) / one_hot.sum(0).clamp_min(1) / 2
        solution = RidgeSolution(weights, centre, shares, offsets, _logit_gain(scores + offsets, one_hot, n_trials))
        self.prior_scale = prior_scale
        self.solution = solution
        return solution

    def _as_linear(self, solution: RidgeSolution) -> tuple[Tensor, Tensor]:
        """Multiply a solution out into one weight (classes, features) and bias (classes,) that give its logits."""
        sizes = torch.tensor(self._view_sizes(len(solution.centre)), device=solution.shares.device)
        weight = solution.gain * solution.weights * solution.shares.repeat_interleave(sizes)
        return weight, solution.gain * solution.offsets - weight @ solution.centre

    def _view_sizes(self, n_features: int) -> list[int]:
        """Return the number of features in each view. Features that declare no views are one view."""
        return self.views if len(self.views) > 0 else [n_features]


def _subsample_windows(trials: Tensor, max_windows: int = _MAX_WINDOWS) -> tuple[Tensor, Tensor]:
    """Choose the windows to fit on, and return their indices and their trials, sorted by trial.

    Well beyond `max_windows`, each trial gives only every second, third, ... of its windows.

    trials: (windows,), each window's trial.
    """
    sorted_trials, rows = torch.sort(trials, stable=True)
    place_in_trial = torch.arange(len(rows), device=rows.device) - torch.searchsorted(sorted_trials, sorted_trials)
    stride = max(1, int(round(len(rows) / max_windows)))  # noqa: RUF046 (TorchScript rounds to a float)
    keep = place_in_trial % stride == 0
    return rows[keep], sorted_trials[keep]


def _balanced_targets(one_hot: Tensor) -> Tensor:
    """Centre one-hot labels (windows, classes), after scaling them so that every class has the same total."""
    targets = one_hot / one_hot.mean(0).clamp_min(1e-9) / one_hot.size(1)
    return targets - targets.mean(0)


def _averaged_ridge(
    view: Tensor, targets: Tensor, trials: Tensor, penalties: list[float], tempering: float = _TEMPERING
) -> tuple[Tensor, Tensor]:
    """Return one view's ridge weights (features, classes) and leave-one-trial-out scores (windows, classes).

    Both are averaged over the penalties, with more weight on a penalty whose held-out error is small.

    view: (windows, features), centred.
    """
    n_trials = len(torch.unique(trials))
    penalty_unit = (view.square().sum() / n_trials).clamp_min(1e-200)
    scaled_penalties = penalty_unit * torch.tensor(penalties, dtype=view.dtype, device=view.device)
    weights, held_out = ridge_path(view, targets, trials, scaled_penalties)
    posterior = (-tempering * n_trials * _log_errors(held_out, targets)).softmax(0)
    return _weighted_sum(posterior, weights), _weighted_sum(posterior, held_out)


def _log_errors(scores: Tensor, targets: Tensor) -> Tensor:
    """Return the log mean squared error (k,) of each of k sets of scores (k, windows, classes)."""
    return (scores - targets).square().mean((1, 2)).log()


def _weighted_sum(shares: Tensor, matrices: Tensor) -> Tensor:
    """Sum k matrices (k, rows, columns) with the weights `shares` (k,)."""
    return torch.einsum("k,kij->ij", shares, matrices)


def _estimate_prior_scale(
    cohort_scores: Tensor,
    targets: Tensor,
    n_trials: int,
    default: float = _DEFAULT_PRIOR_SCALE,
    highest: float = _MAX_PRIOR_SCALE,
) -> float:
    """Estimate how strongly the cohort's weights apply to this person.

    This is the least-squares scale from the cohort's scores to the targets, shrunk towards `default`. It is 0 if the
    person's trials contradict the cohort.

    cohort_scores: (windows, classes), from the cohort's weights alone.
    targets: (windows, classes), centred one-hot labels.
    """
    shrinkage = len(targets) / n_trials  # windows per trial, so that more windows of a trial are no more evidence
    scale = ((cohort_scores * targets).sum() + shrinkage * default) / (cohort_scores.square().sum() + shrinkage)
    return float(scale.clamp(0, highest))


def sides_are_swapped(
    prior: Prior,
    features: Tensor,
    y: Tensor,
    n_trials: int,
    standard_errors: float = _SWAP_STANDARD_ERRORS,
    min_trials: int = _SWAP_MIN_TRIALS,
) -> bool:
    """Tell whether this person's trials of left look like the cohort's right, as with mirrored electrodes or cues.

    The cohort's score for left against right must correlate negatively with the label, by `standard_errors` of
    Fisher's z.

    features: (windows, n), from `n_trials` trials.
    """
    if len(prior.sides) == 0:
        return False
    left = int(prior.sides[0])
    right = int(prior.sides[1])
    rows = (y == left) | (y == right)
    n_side_trials = n_trials * float(rows.double().mean())
    if n_side_trials < min_trials:
        return False
    scores = features[rows] @ (prior.solution.weights[left] - prior.solution.weights[right]).to(features)
    is_left = (y[rows] == left).to(scores)
    correlation = torch.corrcoef(torch.stack([scores, is_left]))[0, 1]
    z = float(correlation.atanh()) * (n_side_trials - 3) ** 0.5
    return z < -standard_errors


def _with_sides_exchanged(prior: Prior) -> RidgeSolution:
    """Return the prior's solution with the classes left and right exchanged."""
    solution = prior.solution
    order = torch.arange(len(solution.offsets), device=prior.sides.device)
    order[prior.sides] = prior.sides.flip(0)
    return RidgeSolution(
        solution.weights[order], solution.centre, solution.shares, solution.offsets[order], solution.gain
    )


def _logit_gain(
    scores: Tensor,
    one_hot: Tensor,
    n_trials: int,
    grid: tuple[float, float, int] = _GAIN_GRID,
    prior_rate: float = _GAIN_PRIOR_RATE,
) -> Tensor:
    """Estimate the factor that turns held-out scores (windows, classes) into calibrated logits.

    This is the posterior mean over a grid of gains, so it stays finite even if no trial is wrong. Each class counts
    equally in the likelihood, and all windows together count as `n_trials` observations.
    """
    spread = (scores - scores.mean(1, keepdim=True)).square().mean().sqrt().clamp_min(1e-100)
    lowest, highest, n_gains = grid
    gains = torch.linspace(lowest, highest, n_gains, dtype=scores.dtype, device=scores.device)
    log_probabilities = (gains[:, None, None] * scores / spread).log_softmax(2)
    mean_by_class = (log_probabilities * one_hot).sum(1) / one_hot.sum(0).clamp_min(1)
    log_likelihood = mean_by_class.mean(1) * n_trials
    posterior = (log_likelihood - prior_rate * gains).softmax(0)
    return posterior @ gains / spread
