"""Supervised adaptation: a head that is fitted again after each labelled online trial."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from mibci.core.errors import MibciError, check_choice, check_number
from mibci.layers.base import Head
from mibci.layers.heads.lda import LinearHead
from mibci.layers.heads.ridge import Prior, RidgeSolution, RidgeViews

_COHORT_BUFFERS = [f"cohort_{name}" for name in (*RidgeSolution._fields, "trials", "sides")]


class Supervised(Head):
    """A wrapper that keeps a head's calibration features, adds online trials to them, and refits the head.

    memory: how many of the newest online trials are kept beside the calibration's.
    start: `calibration`, or `fixed` for Wang et al.'s co-adaptive start from the head's fixed initial weights.
    min_trials: the head is refitted only once every class has this many trials.
    """

    # What each session starts from: the calibration's trials, and the head as it was fitted on them.
    known_features: Tensor
    known_labels: Tensor
    known_trials: Tensor  # (windows,), equal for the windows of one trial
    first_weight: Tensor
    first_bias: Tensor

    def __init__(self, head: Head, memory: int = 500, start: str = "calibration", min_trials: int = 1) -> None:
        super().__init__()
        check_number("adapt.supervised.memory", memory, 1, whole=True)
        check_choice("adapt.supervised.start", start, ["calibration", "fixed"])
        if not isinstance(head, LinearHead | RidgeViews):
            raise MibciError(
                f"A {type(head).__name__} head cannot be refreshed inside an exported decoder. "
                "Use model/head=lda or model/head=logistic with adapt=supervised, or model=multiview."
            )
        self.head = head
        self.memory = memory
        self.fixed_start = start == "fixed"
        self.min_trials = min_trials
        self.declare("known_features", "known_labels", "known_trials", "first_weight", "first_bias")
        # The calibration's trials, followed by this session's online trials.
        self.features = torch.empty(0)
        self.labels = torch.empty(0)

    def fit(self, features: Tensor, y: Tensor, groups: Tensor | None = None) -> None:
        """Fit the head to the calibration. With a fixed start, take its fixed weights and keep none of the trials."""
        if self.fixed_start and isinstance(self.head, LinearHead):
            self.head.start_fixed(features)
            self.remember(features[:0], y[:0])
        else:
            self.head.fit(features, y, groups)
            self.remember(features, y, groups)

    def remember(self, features: Tensor, y: Tensor, groups: Tensor | None = None) -> None:
        """Store the head's current weights and these trials as the state that each session starts from."""
        self.known_features = features
        self.known_labels = y
        self.known_trials = torch.arange(len(y), device=y.device) if groups is None else groups
        self.first_weight = self.head.weight
        self.first_bias = self.head.bias
        self.reset()

    def fold_logits(self, features: Iterable[Tensor], y: Tensor, train: Tensor, groups: Tensor) -> Tensor:
        return self.head.fold_logits(features, y, train, groups)

    def forward(self, features: Tensor) -> Tensor:
        return self.head(features)

    @torch.jit.export
    def reset(self) -> None:
        """Forget the online trials, and return to the calibrated head."""
        self.features = self.known_features
        self.labels = self.known_labels
        self.head.weight = self.first_weight
        self.head.bias = self.first_bias

    @torch.jit.export
    def update(self, features: Tensor, label: int) -> None:
        """Add one online trial, with its features (1, n) and its class index, and refit the head."""
        oldest_kept = max(len(self.known_labels), len(self.labels) + 1 - self.memory)
        self.features = torch.cat([self.known_features, self.features[oldest_kept:], features])
        self.labels = torch.cat([self.known_labels, self.labels[oldest_kept:], self.labels.new_full([1], label)])
        trials_per_class = torch.bincount(self.labels, minlength=self.n_classes)
        if int(trials_per_class.min()) >= self.min_trials:
            # Each online trial adds one window. They get negative numbers, which no trial of the calibration has.
            online_trials = torch.arange(len(self.known_labels) - len(self.labels), 0, device=self.labels.device)
            self.head.fit(self.features, self.labels, torch.cat([self.known_trials, online_trials]))

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        """Load the buffers. A checkpoint of an earlier release has no trial numbers, so each window is a trial."""
        if prefix + "known_labels" in state_dict:
            state_dict.setdefault(prefix + "known_trials", torch.arange(len(state_dict[prefix + "known_labels"])))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


class SupervisedRidge(Supervised):
    """`Supervised` for a `RidgeViews` head. Every refit starts from the cohort's prior, so checkpoints store it too."""

    def __init__(self, head: Head, memory: int = 500, start: str = "calibration", min_trials: int = 1) -> None:
        if start == "fixed":
            raise MibciError("multiview has no fixed weights to start from. Take adapt=supervised with cohort=builtin.")
        super().__init__(head, memory, start, max(2, min_trials))  # leaving one trial out needs two
        self.declare(*_COHORT_BUFFERS)

    def start_from(self, prior: Prior) -> None:
        """Give the head a cohort's prior, and store it. Until `fit`, sessions start from the cohort's weights alone."""
        assert isinstance(self.head, RidgeViews)
        self.head.start_from(prior)
        for name, value in zip(_COHORT_BUFFERS, (*prior.solution, prior.trials, prior.sides), strict=True):
            setattr(self, name, value)
        no_features = prior.solution.weights[:0]
        self.remember(no_features, torch.zeros(0, dtype=torch.long))

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        """Load the buffers, and give the head the prior that they hold, if any."""
        super()._load_from_state_dict(*args, **kwargs)
        assert isinstance(self.head, RidgeViews)
        *solution, trials, sides = (getattr(self, name) for name in _COHORT_BUFFERS)
        self.head.prior = Prior(RidgeSolution(*solution), trials, sides) if trials.numel() else None


def wrapper_for(head: Head) -> type[Supervised]:
    """Return the class that wraps this head for supervised adaptation."""
    return SupervisedRidge if isinstance(head, RidgeViews) else Supervised
