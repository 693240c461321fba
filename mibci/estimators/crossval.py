"""`mibci.cross_validate`: cross-validating a closed-form model on epochs, with all folds solved in one batch."""

from collections.abc import Iterable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from mibci.config.compose import load_settings
from mibci.core.channels import match_channels
from mibci.core.errors import MibciError
from mibci.core.settings.declare import Section
from mibci.decoding.pipeline import build_model
from mibci.decoding.rules import decide
from mibci.io.selection import data_channels
from mibci.layers.base import WindowSpec

_DEFAULT_SFREQ = 100.0  # the default working rate, `preprocess.sfreq`


@cache
def _model_config(name: str) -> Section:
    """Return the `model` section of conf/model/NAME.yaml, unless that model needs a filter bank or training."""
    settings = load_settings([f"model={name}"])
    if settings.model.get("training") or settings.preprocess.extra_bands:
        raise MibciError(
            f"model={name} filters or trains by itself, so it does not take filtered epochs. "
            "Use mibci.estimators.Classifier with scikit-learn's cross_val_score."
        )
    return dict(settings.model)


def cross_validate(
    model: str,
    x: ArrayLike,
    y: ArrayLike,
    folds: Iterable[tuple[ArrayLike, ArrayLike]],
    *,
    groups: ArrayLike | None = None,
    sfreq: float | None = None,
    ch_names: Sequence[str] | None = None,
    **settings: Any,
) -> np.ndarray:
    """Fit a model on each fold's training trials, and return its accuracy (folds,) on the fold's test trials.

    model: the name of a file in conf/model.
    x: band-passed epochs (trials, channels, samples), as an array, a tensor or MNE Epochs. A tensor's device is used.
    y: (trials,), any labels.
    folds: (train, test) pairs of trial indices, as from `StratifiedKFold().split(x, y)`.
    groups: (trials,), equal for epochs that an inner search must keep in one fold.
    sfreq: the sampling rate in Hz, for spectral features. By default that of the Epochs, or else 100.
    ch_names: the channels' names, for models that pick channels. By default those of the Epochs.
    settings: values in place of the model's own, such as `n_filters=2`.
    """
    if (info := getattr(x, "info", None)) is not None:
        ch_names = ch_names or data_channels(info)
        sfreq = sfreq or info["sfreq"]
        picks = match_channels(ch_names, info["ch_names"], "The Epochs object")
        x = x.get_data(picks, verbose="error")  # type: ignore[union-attr]
    epochs = _as_float64_tensor(x)
    classes, labels = np.unique(np.asarray(y), return_inverse=True)
    _check_epochs(epochs, labels, ch_names)
    if not isinstance(folds, Iterable):
        raise MibciError("folds lists (train, test) pairs of indices, as in StratifiedKFold().split(x, y).")
    if not isinstance(settings.get("head", {}), dict):
        raise MibciError("For another head, use mibci.estimators.Classifier with overrides=['model/head=...'].")
    train, test = _fold_masks(list(folds), len(labels))
    one_hot = np.eye(len(classes))[labels]
    if len(classes) < 2 or (train @ one_hot).min() < 1:
        raise MibciError("Each fold must train on every class, and there must be at least two.")

    unfitted = build_model({**_model_config(model), **settings})
    spec = WindowSpec(
        n_channels=epochs.shape[1],
        n_times=epochs.shape[2],
        sfreq=sfreq or _DEFAULT_SFREQ,
        classes=tuple(map(str, classes)),
        ch_names=() if ch_names is None else tuple(map(str, ch_names)),
    )
    unfitted.setup(spec)
    group_numbers = np.arange(len(labels))
    if groups is not None:
        _, group_numbers = np.unique(np.asarray(groups), return_inverse=True)
    on_device = partial(torch.as_tensor, device=epochs.device)
    with torch.no_grad():
        unfitted.to(epochs.device)
        logits = unfitted.fold_logits(epochs, on_device(labels), on_device(train), on_device(group_numbers))
    correct = decide(logits.cpu().numpy()) == labels
    return np.asarray((correct & test).sum(1) / test.sum(1))


def _as_float64_tensor(x: ArrayLike) -> torch.Tensor:
    """Return an array or a tensor as a float64 tensor, without a copy where that is possible."""
    if isinstance(x, torch.Tensor):
        return x.double()
    return torch.from_numpy(np.require(x, np.float64, ["C", "W"]))  # contiguous and writable, as torch wants


def _check_epochs(epochs: torch.Tensor, labels: np.ndarray, ch_names: Sequence[str] | None) -> None:
    """Refuse epochs that are not finite, or whose shape does not fit the labels and the channel names."""
    if epochs.dim() != 3 or labels.shape != epochs.shape[:1]:
        raise MibciError(
            f"x must be (trials, channels, samples) with a label for each trial; got {tuple(epochs.shape)}."
        )
    if ch_names is not None and len(ch_names) != epochs.shape[1]:
        raise MibciError(f"ch_names has {len(ch_names)} names for {epochs.shape[1]} channels.")
    if not epochs.sum().isfinite():
        raise MibciError("The epochs hold NaN or infinite values. Leave those trials out.")


def _fold_masks(folds: list[tuple[ArrayLike, ArrayLike]], n_trials: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the training and the test trials of the folds as two masks (folds, trials)."""
    train, test = np.zeros((2, len(folds), n_trials), dtype=bool)
    for fold, (train_rows, test_rows) in enumerate(folds):
        train[fold] = _trial_mask(np.asarray(train_rows), n_trials, fold)
        test[fold] = _trial_mask(np.asarray(test_rows), n_trials, fold)
    if not folds or (train & test).any() or not test.any(1).all():
        raise MibciError("Each fold needs test trials, and none of them may be among its training trials.")
    return train, test


def _trial_mask(rows: np.ndarray, n_trials: int, fold: int) -> np.ndarray:
    """Return trial indices, or a mask, as a mask (trials,). `fold` is the fold's number for the error message."""
    mask = np.zeros(n_trials, dtype=bool)
    mask[rows] = True
    if rows.dtype != bool and mask.sum() < rows.size:
        raise MibciError(f"Fold {fold} names a trial twice. Each counts once here, so resampling is not supported.")
    return mask
