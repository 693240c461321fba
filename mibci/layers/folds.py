"""Inner cross-validation, for layers that choose among candidates such as delays, bands or numbers of components.

Folds are boolean masks over the trials, so that all of them can be solved in one batch. The outer folds are those of
the evaluation. Each outer fold's training trials are split again, and its choice is made on those inner folds alone.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from mibci.layers.base import Head

Candidate = Callable[[Tensor], Tensor]
"""A function from training masks (folds, trials) to the features (folds, trials, n) of all trials in each fold."""


def assign_folds(y: np.ndarray, groups: np.ndarray, n_folds: int, rng: np.random.Generator) -> np.ndarray:
    """Assign each window to a fold at random. A group stays in one fold, and each class spreads evenly over the folds.

    y, groups: (windows,), each window's class and group. The result is each window's fold number.
    """
    _, first_windows, group_of_window = np.unique(groups, return_index=True, return_inverse=True)
    n_groups = len(first_windows)
    shuffled_by_class = np.lexsort((rng.random(n_groups), y[first_windows]))
    fold_of_group = np.empty(n_groups, dtype=np.int64)
    fold_of_group[shuffled_by_class] = np.arange(n_groups) % n_folds
    return fold_of_group[group_of_window]


def inner_folds(y: Tensor, train: Tensor, groups: Tensor, n_folds: int, n_repeats: int = 1) -> tuple[Tensor, Tensor]:
    """Split each outer fold's training trials again, and return training and test masks (outer, inner, trials).

    An outer fold's split depends on its own trials alone, so it is the split that `fit` would use on them.

    train: (outer, trials), True where a trial trains an outer fold.
    """
    labels = y.cpu().numpy()
    group_ids = groups.cpu().numpy()
    fold_numbers = np.full((len(train), n_repeats, 1, len(y)), -1)  # -1 stays for the outer fold's test trials
    for outer, rows in enumerate(train.cpu().numpy()):
        rng = np.random.default_rng(0)
        for repeat in range(n_repeats):
            fold_numbers[outer, repeat, 0, rows] = assign_folds(labels[rows], group_ids[rows], n_folds, rng)
    test = torch.as_tensor(fold_numbers == np.arange(n_folds)[:, None], device=train.device).flatten(1, 2)
    return train[:, None] & ~test, test


def sibling_folds(train: Tensor, n_folds: int) -> tuple[Tensor, Tensor] | None:
    """Return masks as `inner_folds` does, but use the other outer folds as each outer fold's inner folds.

    Two outer folds then share the training set that lacks both their test sets, which halves the work. The result is
    None unless the rows of `train` (outer, trials) are whole rounds of an `n_folds`-fold cross-validation.
    """
    if n_folds < 3 or len(train) % n_folds:
        return None
    rounds = train.unflatten(0, (-1, n_folds))
    in_round = rounds.any(1)
    outer_tests = in_round[:, None] & ~rounds
    each_tested_once = (outer_tests.sum(1) == in_round).all()
    if not each_tested_once or not outer_tests.any(2).all():
        return None
    others = ~torch.eye(n_folds, dtype=torch.bool, device=train.device)
    test = outer_tests[:, None].expand(-1, n_folds, -1, -1)[:, others].view(len(train), n_folds - 1, -1)
    return train[:, None] & ~test, test


def nested_accuracy(
    candidates: Sequence[Candidate], head: Head, y: Tensor, folds: tuple[Tensor, Tensor], groups: Tensor
) -> Tensor:
    """Return each candidate's accuracy (outer, candidates) over the inner folds, with `head` on its features.

    folds: the training and test masks from `inner_folds` or `sibling_folds`.
    """
    train, test = folds
    distinct_train, set_of_fold = train.flatten(0, 1).unique(dim=0, return_inverse=True)  # solve each set once
    accuracies = []
    for candidate in candidates:
        logits = head.fold_logits(candidate(distinct_train), y, distinct_train, groups)
        correct = (logits.argmax(-1) == y)[set_of_fold].view_as(test) & test
        accuracies.append(correct.sum((1, 2)) / test.sum((1, 2)))
    return torch.stack(accuracies, -1)


def winners_features(candidates: Sequence[Candidate], winners: Tensor, train: Tensor) -> list[Tensor]:
    """Return each outer fold's features (trials, n), from the candidate that the fold chose.

    winners: (outer,), indices into `candidates`.
    """
    features: dict[int, Tensor] = {}
    for winner in winners.unique().tolist():
        folds = (winners == winner).nonzero()[:, 0]
        features.update(zip(folds.tolist(), candidates[winner](train[folds]), strict=True))
    return [features[fold] for fold in range(len(train))]


def groups_or_singletons(y: Tensor, groups: Tensor | None) -> Tensor:
    """Return `groups`, or for None a group of its own for each window."""
    return torch.arange(len(y), device=y.device) if groups is None else groups


def all_rows(y: Tensor) -> Tensor:
    """Return the mask (1, trials) of a single fold that trains on all trials."""
    return torch.ones(1, len(y), dtype=torch.bool, device=y.device)
