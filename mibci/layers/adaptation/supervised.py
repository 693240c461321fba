"""Supervised adaptation: a head that is fitted again after each labelled trial."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from mibci.core.errors import MibciError, check_choice, check_number
from mibci.layers.base import Head
from mibci.layers.heads.lda import LinearHead
from mibci.layers.heads.ridge import Prior, RidgeSolution, RidgeViews

_COHORT_BUFFERS = [f"cohort_{name}" for name in (*RidgeSolution._fields, "trials", "sides")]


class Supervised(Head):
    """Wraps a head, remembers the features that it was fitted on, and adds online trials to them.

    memory: how many of the newest online trials are kept beside the calibration's.
    start: `calibration`, or `fixed` for Wang et al.'s co-adaptive start from the head's fixed initial weights.
    min_trials: the head is refreshed only once every class has this many trials.
    """

    known_features: Tensor
    known_labels: Tensor
    first_weight: Tensor
    first_bias: Tensor

    def __init__(self, head: Head, memory: int = 500, start: str = "calibration", min_trials: int = 1) -> None:
        super().__init__()
        check_number("adapt.supervised.memory", memory, 1, whole=True)
        check_choice("adapt.supervised.start", start, ["calibration", "fixed"])
        if not isinstance(head, LinearHead | RidgeViews):
            raise MibciError(
                f"A {type(head).__name__} head cannot be refreshed inside an exported decoder. "
                "Use model/head=lda or model/head=logistic with adapt=supervised."
            )
        self.head = head
        self.memory, self.fixed_start, self.min_trials = memory, start == "fixed", min_trials
        self.declare("known_features", "known_labels", "first_weight", "first_bias")
        self.features = self.labels = torch.empty(0)

    def fit(self, features: Tensor, y: Tensor, groups: Tensor | None = None) -> None:
        if self.fixed_start and isinstance(self.head, LinearHead):
            self.head.start_fixed(features)
            features, y = features[:0], y[:0]
        else:
            self.head.fit(features, y, groups)
        self.remember(features, y)

    def remember(self, features: Tensor, y: Tensor) -> None:
        """Make the head as it is now, with these trials behind it, the start of each session."""
        self.known_features, self.known_labels = features, y
        self.first_weight, self.first_bias = self.head.weight, self.head.bias
        self.reset()

    def fold_logits(self, features: Iterable[Tensor], y: Tensor, train: Tensor, groups: Tensor) -> Tensor:
        return self.head.fold_logits(features, y, train, groups)

    def forward(self, features: Tensor) -> Tensor:
        return self.head(features)

    @torch.jit.export
    def reset(self) -> None:
        """Forget the online trials."""
        self.features, self.labels = self.known_features, self.known_labels
        self.head.weight, self.head.bias = self.first_weight, self.first_bias

    @torch.jit.export
    def update(self, features: Tensor, label: int) -> None:
        """Add one trial, features (1, n), and refresh the head."""
        known = len(self.known_labels)
        oldest = max(known, len(self.labels) + 1 - self.memory)
        self.features = torch.cat([self.known_features, self.features[oldest:], features])
        self.labels = torch.cat([self.known_labels, self.labels[oldest:], self.labels.new_full([1], label)])
        if int(torch.bincount(self.labels, minlength=self.n_classes).min()) >= self.min_trials:
            self.head.fit(self.features, self.labels, None)


class SupervisedRidge(Supervised):
    """For `multiview`'s head. Its cohort must outlast a checkpoint here, since every refresh starts from it."""

    def __init__(self, head: Head, memory: int = 500, start: str = "calibration", min_trials: int = 1) -> None:
        if start == "fixed":
            raise MibciError("multiview has no fixed weights to start from. Take adapt=supervised with cohort=builtin.")
        super().__init__(head, memory, start, max(2, min_trials))  # leaving one out needs two
        self.declare(*_COHORT_BUFFERS)

    def start_from(self, prior: Prior) -> None:
        assert isinstance(self.head, RidgeViews)
        self.head.start_from(prior)
        for name, value in zip(_COHORT_BUFFERS, (*prior.solution, prior.trials, prior.sides), strict=True):
            setattr(self, name, value)
        self.remember(prior.solution.weights[:0], torch.zeros(0, dtype=torch.long))

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        assert isinstance(self.head, RidgeViews)
        *solution, trials, sides = (getattr(self, name) for name in _COHORT_BUFFERS)
        self.head.prior = Prior(RidgeSolution(*solution), trials, sides) if trials.numel() else None


def supervise(head: Head, keys: Mapping[str, Any]) -> Supervised:
    """keys: `adapt.supervised`."""
    return (SupervisedRidge if isinstance(head, RidgeViews) else Supervised)(head, **keys)
