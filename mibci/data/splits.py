"""Folds and class-balanced subsamples. Windows of one trial are never split between training and test."""

from typing import NamedTuple

import numpy as np

from mibci.core.errors import MibciError
from mibci.core.settings.evaluation import Evaluation
from mibci.data.blocks import Block, WindowIndex, select_windows
from mibci.layers.folds import assign_folds


class Folds(NamedTuple):
    """The training and the test windows of a repeated cross-validation, as masks (repeats, folds, windows)."""

    train: np.ndarray
    test: np.ndarray


def balanced(labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a mask that keeps a random choice of windows from each class, as many as the rarest class has."""
    classes, counts = np.unique(labels, return_counts=True)
    keep = np.zeros(len(labels), dtype=bool)
    for label in classes:
        keep[rng.choice(np.flatnonzero(labels == label), counts.min(), replace=False)] = True
    return keep


def subsamples(labels: np.ndarray, repeats: int, balance: bool, seed: int) -> np.ndarray:
    """Return the windows that each repeat uses, as masks (repeats, windows): a balanced subsample, or else all."""
    if not balance:
        return np.ones((repeats, len(labels)), dtype=bool)
    return np.array([balanced(labels, np.random.default_rng([seed, repeat])) for repeat in range(repeats)])


def first_subsample(blocks: list[Block], balance: bool, seed: int) -> list[Block]:
    """Return the blocks that a single fit trains on: with `balance`, only the first repeat's subsample of windows."""
    if not (balance and blocks):
        return blocks
    (keep,) = subsamples(WindowIndex.of(blocks).labels, repeats=1, balance=True, seed=seed)
    return select_windows(blocks, keep)


def make_folds(index: WindowIndex, n_classes: int, settings: Evaluation, seed: int) -> Folds:
    """Divide the windows into folds by trial, stratified and shuffled, or by run.

    Raises a MibciError if there would be only one fold, or if a fold would train without one of the classes. Its
    message is a clause, which the caller puts into a sentence.
    """
    used = subsamples(index.labels, settings.repeats, settings.balance, seed)
    fold_numbers = np.full(used.shape, -1)  # stays -1 for the windows that a repeat does not use
    for repeat, mask in enumerate(used):
        if settings.group == "run":
            fold_numbers[repeat, mask] = np.unique(index.runs[mask], return_inverse=True)[1]
        else:
            rng = np.random.default_rng([seed, repeat, 1])
            fold_numbers[repeat, mask] = assign_folds(index.labels[mask], index.groups[mask], settings.folds, rng)
    n_folds = fold_numbers.max() + 1
    if n_folds < 2:
        raise MibciError("it has a single run, and evaluation.group=run needs two")
    test = fold_numbers[:, None] == np.arange(n_folds)[:, None]
    train = used[:, None] & ~test
    one_hot = (index.labels[:, None] == np.arange(n_classes)).astype(int)
    windows_per_class = train @ one_hot
    if windows_per_class.min() < 1:
        raise MibciError("a class has too few trials to be in every training fold")
    return Folds(train, test)
