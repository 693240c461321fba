"""The LightningDataModule: one subject's calibration and online blocks, kept apart."""

import copy
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader

from mibci.core.errors import MibciError
from mibci.core.settings.evaluation import Evaluation
from mibci.data.blocks import Block, Subject, WindowIndex, by_session
from mibci.data.splits import first_subsample
from mibci.decoding.pipeline import Pipeline
from mibci.training.batches import Sessions, Windows, batch_loader
from mibci.training.method import Method


class TransferDataModule(LightningDataModule):
    """One subject's data, in batches of (windows, labels, trial numbers). `build` makes one.

    The training and validation loaders give `calibration` alone. Validation is the latest `model.training.validation`
    of each class's trials. The test and predict loaders give `online`: a batch for each session, in time order.
    Windows are cut by the stages of the module that is being run, and no loader changes that module.
    """

    def __init__(
        self, method: Method, subject: Subject, evaluation: Evaluation, others: Callable[[], list[Block]] = list
    ) -> None:
        """method: cuts the windows while no Trainer has a module. others: loads the other subjects' calibration."""
        super().__init__()
        self.subject = subject
        self.calibration = subject.calibration
        self.online = subject.online
        self.evaluation = evaluation
        self.others = others
        self.from_others: Callable[[], Pipeline] | None = None  # the decoder of `crossSubject`, if a cohort gives it
        self._built_for = method

    @property
    def max_epochs(self) -> int:
        """How many epochs the command would train the model on this calibration."""
        return self._built_for.plan_epochs(sum(len(block.windows) for block in self.calibration))

    @property
    def training(self) -> list[Block]:
        """The calibration, or with `evaluation.balance` equally many of its windows of each class."""
        return first_subsample(self.calibration, self.evaluation.balance, self._method.seed)

    @property
    def held_out(self) -> np.ndarray:
        """A mask of the windows of `training` that are for validation."""
        index = WindowIndex.of(self.training)
        share = self._method.validation
        held_out = np.zeros(len(index.groups), dtype=bool)
        for label in np.unique(index.labels) if share else ():
            trials = np.unique(index.groups[index.labels == label])
            held_out |= np.isin(index.groups, trials[-max(1, round(share * len(trials))) :])
        return held_out

    @property
    def _method(self) -> Method:
        """The method of the module that a Trainer is running, or else of the one that `build` returned."""
        if self.trainer is None:
            return self._built_for
        return self.trainer.lightning_module.method  # type: ignore[return-value]

    def on(self, blocks: list[Block]) -> Self:
        """Return a copy that trains on all of `blocks`, and has no online phase."""
        data = copy.copy(self)
        data.calibration = blocks
        data.online = []
        data.evaluation = Evaluation()
        return data

    def setup(self, stage: str) -> None:
        """Refuse a module that does not fit these data."""
        expected = self._built_for.pipeline
        given = self._method.pipeline
        same = [expected.recipe[key] == given.recipe[key] for key in ("channels", "classes", "n_times")]  # type: ignore[literal-required]
        same += [getattr(expected.preprocess, key) == getattr(given.preprocess, key) for key in ("sfreq", "notch")]
        if not all(same):
            raise MibciError("The module was built for other channels, classes, windows or rates than this datamodule.")
        if stage == "fit" and expected.recipe["amplitude"] != given.recipe["amplitude"]:
            raise MibciError(
                f"The module's reference and cleaning come from another calibration than {self.subject.name}'s. "
                "Fit the module that `build` returned with this datamodule."
            )

    def train_dataloader(self) -> DataLoader[Any]:
        """Load the calibration's windows that are not held out."""
        dataset = self._calibration_windows(~self.held_out)
        return batch_loader(dataset, self._batch_size(len(dataset)), self._method.seed)

    def val_dataloader(self) -> Any:
        """Load the held-out windows as one batch, if there are any."""
        held_out = self.held_out
        if not held_out.any():
            return iter(())  # Lightning warns of an empty list
        return batch_loader(self._calibration_windows(held_out), None, self._method.seed)

    def test_dataloader(self) -> DataLoader[Any]:
        """Load each online session as one batch."""
        if not self.online:
            raise MibciError("There are no online blocks: they are not read with evaluation.conditions=[calibCV].")
        sessions: Any = Sessions()
        sessions.blocks = self.online
        with torch.inference_mode(False):  # the stages keep state, which must outlive Lightning's loop
            for blocks in by_session(self.online).values():
                sessions.append((self._method.windows(blocks), *WindowIndex.of(blocks).session_tensors()))
        return DataLoader(sessions, batch_size=None)

    def predict_dataloader(self) -> DataLoader[Any]:
        """Load what `test_dataloader` does."""
        return self.test_dataloader()

    def _calibration_windows(self, rows: np.ndarray) -> Windows:
        """Return the examples of `training` that the mask `rows` selects."""
        blocks = self.training
        with torch.inference_mode(False):
            tensors = [self._method.examples(blocks), *WindowIndex.of(blocks).tensors()]
            return Windows(blocks, *(tensors if rows.all() else [tensor[rows] for tensor in tensors]))

    def _batch_size(self, n_windows: int) -> int | None:
        """Return the model's batch size, or a smaller one where `limit_train_batches` would leave no whole batch."""
        size = self._method.batch_size
        share = 1.0 if self.trainer is None else self.trainer.limit_train_batches
        if not (self._method.iterative and isinstance(share, float) and 0 < share < 1):
            return size
        return min(size or n_windows, max(2, n_windows // math.ceil(1 / share)))
