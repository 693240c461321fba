"""The LightningDataModule: one subject's calibration and online blocks, kept apart."""

import copy
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Sampler, TensorDataset

from mibci.core.errors import MibciError
from mibci.core.settings.evaluation import Evaluation
from mibci.data.blocks import Block, Subject, WindowIndex, by_session
from mibci.data.splits import first_subsample
from mibci.training.closed_form import ClosedForm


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


class TransferDataModule(LightningDataModule):
    """One subject. `build` makes one. Batches are (windows, labels, trial numbers).

    The training and validation loaders give `calibration` alone. Validation is the latest `model.training.validation`
    of each class's trials. The test and predict loaders give `online`: a batch for each session, in time order.
    """

    def __init__(
        self, method: ClosedForm, subject: Subject, evaluation: Evaluation, others: Callable[[], list[Block]] = list
    ) -> None:
        """method: cuts the windows while no Trainer has a module. others: loads the other subjects' calibration."""
        super().__init__()
        self.subject = subject
        self.calibration = subject.calibration
        self.online = subject.online
        self.evaluation = evaluation
        self.others = others
        self._built_for = method
        self._tensors: tuple[Tensor, ...] | None = None

    @property
    def max_epochs(self) -> int:
        """How long the command would train the model on this calibration."""
        return self._built_for.plan_epochs(sum(len(block.windows) for block in self.calibration))

    @property
    def training(self) -> list[Block]:
        """The calibration, or with `evaluation.balance` equally many of its windows of each class."""
        return first_subsample(self.calibration, self.evaluation.balance, self._method.seed)

    @property
    def _method(self) -> ClosedForm:
        return self._built_for if self.trainer is None else self.trainer.lightning_module.method  # type: ignore[return-value]

    def on(self, blocks: list[Block]) -> Self:
        """A copy that trains on all of `blocks`, and has no online phase."""
        data = copy.copy(self)
        data.calibration = blocks
        data.online = []
        data.evaluation = Evaluation()
        return data

    def setup(self, stage: str) -> None:
        self._tensors = None
        ours, theirs = self._built_for.pipeline, self._method.pipeline
        same = [ours.recipe[key] == theirs.recipe[key] for key in ("channels", "classes", "n_times")]
        same += [getattr(ours.preprocess, key) == getattr(theirs.preprocess, key) for key in ("sfreq", "notch")]
        if not all(same):
            raise MibciError("The module was built for other channels, classes, windows or rates than this datamodule.")
        if stage == "fit" and ours.recipe["amplitude"] != theirs.recipe["amplitude"]:
            raise MibciError(
                f"The module's reference and cleaning come from another calibration than {self.subject.name}'s. "
                "Fit the module that `build` returned with this datamodule."
            )

    def _held_out(self) -> np.ndarray:
        index, share = WindowIndex.of(self.training), self._method.validation
        held_out = np.zeros(len(index.groups), dtype=bool)
        for label in np.unique(index.labels) if share else ():
            trials = np.unique(index.groups[index.labels == label])
            held_out |= np.isin(index.groups, trials[-max(1, round(share * len(trials))) :])
        return held_out

    def _calibration_loader(self, rows: np.ndarray, size: int | None) -> DataLoader[Any]:
        if self._tensors is None:
            training = self.training
            with torch.inference_mode(False):
                self._tensors = (self._method.examples(training), *WindowIndex.of(training).tensors())
        dataset = TensorDataset(*(self._tensors if rows.all() else (tensor[rows] for tensor in self._tensors)))
        sampler = _Batches(len(dataset), size, self._method.seed)
        # With a generator of its own, starting an epoch draws nothing from the one that training uses.
        return DataLoader(dataset, batch_size=None, sampler=sampler, generator=torch.Generator())

    def train_dataloader(self) -> DataLoader[Any]:
        return self._calibration_loader(~self._held_out(), self._method.batch_size)

    def val_dataloader(self) -> Any:
        held_out = self._held_out()
        return self._calibration_loader(held_out, None) if held_out.any() else iter(())  # Lightning warns of a list

    def test_dataloader(self) -> DataLoader[Any]:
        if not self.online:
            raise MibciError("There are no online blocks: they are not read with evaluation.conditions=[calibCV].")
        with torch.inference_mode(False):  # the stages keep state, which must outlive this loop
            if self.trainer is not None:  # a checkpoint from the middle of training has no final bands or head yet
                self.trainer.lightning_module.complete(self.training)  # type: ignore[operator]
            sessions: Any = [
                (self._method.windows(blocks), *WindowIndex.of(blocks).tensors())
                for blocks in by_session(self.online).values()
            ]
        return DataLoader(sessions, batch_size=None)

    def predict_dataloader(self) -> DataLoader[Any]:
        return self.test_dataloader()
