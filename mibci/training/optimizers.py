"""`model.training.optimizer` and `model.training.scheduler`: any of torch's classes, by `_target_`."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Literal, NotRequired, TypedDict

import torch
from torch import nn
from torch.optim import AdamW, Optimizer
from torch.optim.lr_scheduler import CosineAnnealingLR, CyclicLR, LRScheduler, OneCycleLR, ReduceLROnPlateau

from mibci.core.errors import check_choice
from mibci.core.settings.training import TrainingKeys
from mibci.training.targets import build_target, class_of, takes

_OPTIMIZER = "model.training.optimizer"
_SCHEDULER = "model.training.scheduler"


class Schedule(TypedDict):
    """A scheduler as Lightning takes it. monitor: the logged value that it follows."""

    scheduler: LRScheduler
    interval: Literal["epoch", "step"]
    monitor: NotRequired[str]


def configured_lr(keys: TrainingKeys) -> float:
    """Return the learning rate: the optimiser's own `lr` if it is given one, and otherwise `model.training.lr`."""
    return float((keys.optimizer or {}).get("lr", keys.lr))


def make_optimizer(keys: TrainingKeys, parameters: Iterable[nn.Parameter], lr: float, fused: bool) -> Optimizer:
    """Build the configured optimiser. fused: whether the default, AdamW, may use its faster fused kernel."""
    if keys.optimizer is None:
        return AdamW(parameters, lr, weight_decay=keys.weight_decay, fused=fused)
    optimizer_class = class_of(_OPTIMIZER, keys.optimizer, Optimizer)
    target = {**keys.optimizer, "lr": lr}
    optimizer: Optimizer = build_target(_OPTIMIZER, optimizer_class, target, parameters, weight_decay=keys.weight_decay)
    if keys.weight_decay and not takes(optimizer_class, "weight_decay"):
        optimizer.register_step_post_hook(partial(_decay_weights, keys.weight_decay))
    return optimizer


@torch.no_grad()
def _decay_weights(weight_decay: float, optimizer: Optimizer, *_: Any) -> None:
    """Shrink the trained weights after a step as AdamW does, for an optimiser that has no weight decay of its own."""
    for group in optimizer.param_groups:
        for parameter in group["params"]:
            if parameter.grad is not None:
                parameter.mul_(1 - group["lr"] * weight_decay)


def make_schedule(
    keys: TrainingKeys, optimizer: Optimizer, epochs: int, steps_per_epoch: Callable[[], int]
) -> Schedule:
    """Build the configured schedule, or a cosine over the epochs.

    Beside the class's arguments, the keys may hold `interval`: epoch or step. A length or a peak rate that the class
    needs and is not given comes from the training's own.
    """
    if keys.scheduler is None:
        return Schedule(scheduler=CosineAnnealingLR(optimizer, epochs), interval="epoch")
    target = dict(keys.scheduler)
    scheduler_class = class_of(_SCHEDULER, target, LRScheduler)
    interval = target.pop("interval", "step" if issubclass(scheduler_class, OneCycleLR | CyclicLR) else "epoch")
    check_choice(f"{_SCHEDULER}.interval", interval, ["epoch", "step"])
    length = epochs * steps_per_epoch() if interval == "step" else epochs
    defaults = {"T_max": length, "total_steps": length, "max_lr": optimizer.param_groups[0]["lr"]}
    scheduler = build_target(_SCHEDULER, scheduler_class, target, optimizer, **defaults)
    schedule = Schedule(scheduler=scheduler, interval=interval)
    if isinstance(scheduler, ReduceLROnPlateau):
        schedule["monitor"] = "val_loss" if keys.validation else "train_loss"
    return schedule


def schedule_for(trainer: Any, keys: TrainingKeys, optimizer: Optimizer) -> Schedule:
    """Build the configured schedule for the fit that a Lightning Trainer is starting."""

    def steps_per_epoch() -> int:
        if trainer.train_dataloader is None:
            trainer.fit_loop.setup_data()
        return math.ceil(float(trainer.num_training_batches / trainer.accumulate_grad_batches))

    epochs = max(0, trainer.max_epochs or 0) or keys.epochs
    return make_schedule(keys, optimizer, max(1, epochs), steps_per_epoch)


def may_fuse(trainer: Any) -> bool:
    """Tell whether the optimiser may be fused. Lightning cannot clip a fused one's gradients in mixed precision."""
    return not (trainer.gradient_clip_val and "mixed" in trainer.precision)


def check_optimizer(keys: TrainingKeys) -> None:
    """Raise now what building the optimiser and the schedule would raise once the recordings are read."""
    if keys.optimizer is not None or keys.scheduler is not None:
        optimizer = make_optimizer(keys, [nn.Parameter(torch.zeros(2, 2))], configured_lr(keys), fused=False)
        make_schedule(keys, optimizer, max(1, keys.epochs), steps_per_epoch=lambda: 10)
