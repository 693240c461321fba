"""The loaders of windows that are held in memory."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import BatchSampler, DataLoader, Sampler, SequentialSampler, TensorDataset

from mibci.data.blocks import Block


class Windows(TensorDataset):
    """Windows with their labels and trial numbers. blocks: the recordings that they were cut from."""

    def __init__(self, blocks: list[Block], windows: Tensor, labels: Tensor, trials: Tensor) -> None:
        super().__init__(windows, labels, trials)
        self.blocks = blocks

    def __getitems__(self, rows: list[int]) -> list[Tensor]:
        """Return a whole batch at once, which is several times as fast as stacking single windows."""
        return [tensor[rows] for tensor in self.tensors]


class Sessions(list[tuple[Tensor, ...]]):
    """A batch (windows, labels, trial numbers) for each online session. blocks: the recordings of all of them."""

    blocks: list[Block]


class EpochOrder(Sampler[int]):
    """A random order of `n` rows that depends on the seed and the epoch alone, so that a resumed run repeats it."""

    def __init__(self, n: int, seed: int) -> None:
        self.n = n
        self.seed = seed
        self.epoch = 0

    def set_epoch(self, epoch: int) -> None:
        """Lightning calls this before each epoch."""
        self.epoch = epoch

    def __len__(self) -> int:
        return self.n

    def __iter__(self) -> Iterator[int]:
        # A generator, because on resuming Lightning starts the iteration before it sets the epoch.
        yield from np.random.default_rng([self.seed, self.epoch]).permutation(self.n).tolist()


class EvenBatches(BatchSampler):
    """Batches of about `batch_size` rows that differ by one row at most. A last, tiny batch would upset batch norm."""

    def __len__(self) -> int:
        return max(1, round(len(self.sampler) / self.batch_size))  # type: ignore[arg-type]

    def __iter__(self) -> Iterator[list[int]]:
        for rows in np.array_split(np.fromiter(self.sampler, int), len(self)):
            yield rows.tolist()


def batch_loader(dataset: Any, batch_size: int | None, seed: int) -> DataLoader[Any]:
    """Load shuffled batches of a dataset with `__getitems__`, or with `batch_size` None all of it, in its order."""
    order = SequentialSampler(dataset) if batch_size is None else EpochOrder(len(dataset), seed)
    batches = EvenBatches(order, batch_size or max(1, len(dataset)), drop_last=False)
    # With a generator of its own, starting an epoch draws nothing from the random numbers that training uses.
    return DataLoader(dataset, batch_sampler=batches, collate_fn=list, generator=torch.Generator())
