"""Folds and class-balanced subsamples. Windows of one trial are never split between training and test."""

from typing import NamedTuple

import numpy as np

from mibci.core.errors import MibciError
from mibci.core.settings.evaluation import Evaluation
from mibci.data.blocks import Block, WindowIndex, select_windows
from mibci.layers.folds import deal


class Folds(NamedTuple):
    """Masks (repeats, folds, windows)."""

    train: np.ndarray
    test: np.ndarray


def balanced(labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A mask that keeps a random choice of each class, as many as the rarest has."""
    classes, counts = np.unique(labels, return_counts=True)
    keep = np.zeros(len(labels), dtype=bool)
    for label in classes:
        keep[rng.choice(np.flatnonzero(labels == label), counts.min(), replace=False)] = True
    return keep


def subsamples(labels: np.ndarray, repeats: int, balance: bool, seed: int) -> np.ndarray:
    """Masks (repeats, windows)."""
    rngs = [np.random.default_rng([seed, repeat]) for repeat in range(repeats)]
    return np.array([balanced(labels, rng) if balance else np.ones(len(labels), dtype=bool) for rng in rngs])


def first_subsample(blocks: list[Block], balance: bool, seed: int) -> list[Block]:
    """What a single fit trains on."""
    if not (balance and blocks):
        return blocks
    return select_windows(blocks, subsamples(WindowIndex.of(blocks).labels, 1, True, seed)[0])


def make_folds(index: WindowIndex, n_classes: int, settings: Evaluation, seed: int) -> Folds:
    """Raises if some fold would train without one of the classes."""
    kept = subsamples(index.labels, settings.repeats, settings.balance, seed)
    numbers = np.full(kept.shape, -1)
    for repeat, rows in enumerate(kept):
        if settings.group == "run":
            numbers[repeat, rows] = np.unique(index.runs[rows], return_inverse=True)[1]
        else:
            rng = np.random.default_rng([seed, repeat, 1])
            numbers[repeat, rows] = deal(index.labels[rows], index.groups[rows], settings.folds, rng)
    if numbers.max() < 1:
        raise MibciError("it has a single run, and evaluation.group=run needs two")
    test = numbers[:, None] == np.arange(numbers.max() + 1)[:, None]
    train = kept[:, None] & ~test
    if (train @ (index.labels[:, None] == np.arange(n_classes)).astype(int)).min() < 1:
        raise MibciError("a class has too few trials to be in every training fold")
    return Folds(train, test)
