"""Pre-training a model on other people, through Lightning. It may run on several devices and nodes."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningDataModule, LightningModule
from lightning.pytorch.plugins.environments import LightningEnvironment  # type: ignore[attr-defined]
from torch import Tensor

from mibci.cohorts.people import Person
from mibci.cohorts.pool import Pool
from mibci.cohorts.pretrained import Learner, Pretrained, PretrainingHistory, layer_config, pretraining_key
from mibci.core.errors import MibciError
from mibci.core.settings.declare import Section
from mibci.core.settings.run import Settings
from mibci.decoding.pipeline import Pipeline
from mibci.decoding.records import CohortShape, Recipe
from mibci.training import optimizers
from mibci.training.augment import Augmentation
from mibci.training.choose import training_class
from mibci.training.device import choose_device
from mibci.training.gradient import GradientTraining
from mibci.training.module import seed_epoch
from mibci.training.plain_weights import start_from_plain_weights
from mibci.training.trainer import run_trainer

_FEWEST_TO_VALIDATE = 3  # people; of fewer, none can be spared


class PretrainingModule(LightningModule):
    """Trains what a method learns on a pool's batches, and logs `train_loss`, `val_loss` and `val_accuracy`.

    key: identifies the people and the settings, so that no other pre-training is resumed from its checkpoint.
    """

    def __init__(self, method: GradientTraining, pool: Pool, key: str) -> None:
        super().__init__()
        self.method = method
        self.learnt = method.learnt()
        self.strata = pool.strata
        self.key = key
        self.history = PretrainingHistory(train_loss=[], val_loss=[], val_accuracy=[])
        with torch.random.fork_rng(devices=[]):
            pipelines = [Pipeline(stratum.people[0].recipe) for stratum in pool.strata]
        self.augmentations = [Augmentation(method.transforms(), pipeline) for pipeline in pipelines]

    def forward(self, batch: Sequence[Tensor], stratum: int) -> Tensor:
        """Return the logits of a batch (windows, labels, trials), among the classes of its stratum."""
        _, montage, classes = self.strata[stratum]
        return self.method.pretraining_logits(batch, montage.to(self.device), classes.to(self.device))

    def training_step(self, batch: list[Any], batch_idx: int) -> Tensor:
        windows, labels, trials, stratum = batch
        windows, labels = self.augmentations[stratum](windows, labels)
        loss = self.method.loss(self([windows, labels, trials], stratum), labels)
        self._losses.append(loss.detach())
        return loss

    def validation_step(self, batch: list[Any], batch_idx: int) -> None:
        *tensors, stratum = batch
        logits = self(tensors, stratum)
        labels = tensors[1]
        scores = {
            "val_loss": self.method.loss(logits, labels),
            "val_accuracy": (logits.argmax(1) == labels).float().mean(),
        }
        self.log_dict(scores, batch_size=len(labels), sync_dist=True)

    def on_train_epoch_start(self) -> None:
        seed_epoch(self.method.seed + self.global_rank, self.current_epoch)
        self._losses: list[Tensor] = []

    def on_train_epoch_end(self) -> None:
        if not self._losses:  # as when a finished epoch is resumed
            return
        self.log("train_loss", torch.stack(self._losses).mean(), sync_dist=True)
        metrics = self.trainer.callback_metrics
        for name, values in self.history.items():
            if name in metrics:
                values.append(float(metrics[name]))  # type: ignore[attr-defined]

    def configure_optimizers(self) -> Any:
        keys = self.method.keys
        fused = optimizers.may_fuse(self.trainer)
        optimizer = optimizers.make_optimizer(keys, self.parameters(), optimizers.configured_lr(keys), fused)
        return {"optimizer": optimizer, "lr_scheduler": optimizers.schedule_for(self.trainer, keys, optimizer)}

    def on_save_checkpoint(self, checkpoint: Any) -> None:
        checkpoint.update(history=self.history, pretraining_key=self.key)

    def on_load_checkpoint(self, checkpoint: Any) -> None:
        if checkpoint.get("pretraining_key") != self.key:
            raise MibciError(
                "That pre-training had other recordings or settings, so it cannot be resumed. Repeat its command, or "
                "start again with --force."
            )
        self.history = checkpoint["history"]


class PretrainingData(LightningDataModule):
    """A pool's batches. validated: the names of the people who are left out of training, to validate on."""

    def __init__(self, pool: Pool, method: GradientTraining, names: set[str], validated: set[str]) -> None:
        super().__init__()
        arguments = (method.batch_size, method.batches_by_person, method.seed)
        self.training = pool.loader(names - validated, *arguments)
        self.validation = pool.loader(validated, *arguments) if validated else None

    def train_dataloader(self) -> Any:
        return self._share_of(self.training)

    def val_dataloader(self) -> Any:
        return iter(()) if self.validation is None else self._share_of(self.validation)

    def _share_of(self, loader: Any) -> Any:
        """Return the loader, set to give this process's share of the batches."""
        assert self.trainer is not None
        loader.sampler.rank = self.trainer.global_rank
        loader.sampler.n_processes = self.trainer.world_size
        return loader


def pretrain(
    settings: Settings,
    people: Sequence[Person],
    validate: bool,
    callbacks: Sequence[Callback] = (),
    logger: Any = False,
    last: Path | None = None,
) -> Pretrained | None:
    """Pre-train the settings' model on these people. Under DDP, every process but the first returns None.

    validate: leave `model.pretraining.validation` of the people out, and log how the model does on them.
    last: where the state to resume from is kept, and is read from if it is there.
    """
    pool = Pool(people)
    torch.manual_seed(settings.seed)
    method = _make_method(settings, pool)
    notes = start_from_plain_weights(method, settings.checkpoint) if settings.checkpoint else []
    names = {person.name for person in people}
    validated = _people_to_validate_on(people, method.validation if validate else 0, settings.seed)
    module = PretrainingModule(method, pool, pretraining_key(settings, people, validated))
    data = PretrainingData(pool, method, names, set(validated))
    arguments = _trainer_arguments(settings.trainer, method, len(data.training))
    if not run_trainer(module, data, arguments, callbacks, logger, last).is_global_zero:
        return None
    recipe = pool.reference.recipe
    return Pretrained(
        layer=layer_config(settings.model),
        sfreq=recipe["preprocess"]["sfreq"],
        bands=[list(band) for band in method.pipeline.preprocess.bands],
        n_times=recipe["n_times"],
        channels=list(pool.reference.channels),
        classes=pool.classes,
        movements=pool.movements,
        state={name: tensor.cpu() for name, tensor in module.learnt.state_dict().items()},
        people=[Learner(name=person.name, identity=person.identity) for person in people],
        validated_on=validated,
        history=module.history,
        simulated=any(person.simulated for person in people),
        notes=notes,
    )


def _make_method(settings: Settings, pool: Pool) -> GradientTraining:
    """Return the method of a model with the cohort's own channels and classes."""
    recipe = Recipe(**pool.reference.recipe)
    recipe["classes"] = pool.classes
    if "cohort_shape" in recipe:
        recipe["cohort_shape"] = CohortShape(channels=len(pool.reference.channels), classes=len(pool.classes))
    trained_by = training_class(settings.model)
    assert trained_by is not None
    return trained_by(Pipeline(recipe), settings.seed, "pretraining")


def _people_to_validate_on(people: Sequence[Person], share: float, seed: int) -> list[str]:
    """Draw about this share of the people, and at least one if there are enough. Return all their subjects' names."""
    everybody = list(dict.fromkeys(person.who for person in people))
    if not share or len(everybody) < _FEWEST_TO_VALIDATE:
        return []
    count = min(max(1, round(share * len(everybody))), len(everybody) - 1)
    chosen = set(np.random.default_rng(seed).permutation(everybody)[:count])
    return list(dict.fromkeys(person.name for person in people if person.who in chosen))


def _trainer_arguments(trainer: Section, method: GradientTraining, n_batches: int) -> Section:
    """Return the Trainer's arguments: the `trainer.` keys, with the planned number of epochs if they give none."""
    arguments = {**trainer, "use_distributed_sampler": False}  # the batches are shared out by their own sampler
    arguments["accelerator"] = choose_device({"accelerator": trainer.get("accelerator", "cpu")}).type
    if trainer.get("max_epochs") is None:
        arguments["max_epochs"] = min(method.keys.epochs, math.ceil(method.keys.max_steps / n_batches))
    if trainer.get("devices", 1) == 1 and trainer.get("num_nodes", 1) == 1:
        arguments["plugins"] = [LightningEnvironment()]  # one process, even within a Slurm job
    return arguments
