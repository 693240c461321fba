"""The LightningDataModule. It is given calibration blocks only."""

from collections.abc import Iterator
from typing import Any, cast

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, Sampler, TensorDataset

from mibci.data.blocks import Block, WindowIndex
from mibci.data.splits import first_subsample


class _Batches(Sampler[torch.Tensor]):
    """Shuffled batches that depend on the seed and the epoch alone, so that a resumed run repeats them."""

    def __init__(self, n: int, size: int | None, seed: int) -> None:
        self.n, self.size, self.seed, self.epoch = n, size, seed, 0

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return 1 if self.size is None else max(1, round(self.n / self.size))

    def __iter__(self) -> Iterator[Any]:
        # A generator, because on resuming Lightning starts the iteration before it sets the epoch.
        order = torch.from_numpy(np.random.default_rng([self.seed, self.epoch]).permutation(self.n))
        yield from [slice(None)] if self.size is None else order.tensor_split(len(self))


class TransferData(LightningDataModule):
    """Batches are (windows, labels, trial numbers).

    The module being trained says how windows are cut (`examples`), how large a batch is (`batch_size`, None for all)
    and what share of each class's trials, the latest, validates (`validation`). With `balance`, training gets
    equally many windows of each class.
    """

    module: Any

    def __init__(self, calibration: list[Block], balance: bool = False) -> None:
        super().__init__()
        self.calibration = calibration
        self.balance, self.n_windows = balance, sum(len(block.windows) for block in calibration)

    def setup(self, stage: str) -> None:
        assert self.trainer is not None
        self.module = cast(Any, self.trainer.lightning_module)
        self.training = first_subsample(self.calibration, self.balance, self.module.seed)
        index = WindowIndex.of(self.training)
        self.held_out = np.zeros(len(index.groups), dtype=bool)
        for label in np.unique(index.labels) if self.module.validation else ():
            trials = np.unique(index.groups[index.labels == label])
            self.held_out |= np.isin(index.groups, trials[-max(1, round(self.module.validation * len(trials))) :])
        x = self.module.examples(self.training)
        self.tensors = (x, *index.tensors())

    def _loader(self, rows: np.ndarray, size: int | None) -> DataLoader[Any]:
        dataset = TensorDataset(*(self.tensors if rows.all() else (tensor[rows] for tensor in self.tensors)))
        sampler = _Batches(len(dataset), size, self.module.seed)
        # With a generator of its own, starting an epoch draws nothing from the one that training uses.
        return DataLoader(dataset, batch_size=None, sampler=sampler, generator=torch.Generator())

    def train_dataloader(self) -> DataLoader[Any]:
        return self._loader(~self.held_out, self.module.batch_size)

    def val_dataloader(self) -> Any:
        return self._loader(self.held_out, None) if self.held_out.any() else []
