"""`mibci.cross_validate`: many folds of a closed-form model in one batch."""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from mibci.config.compose import load_settings
from mibci.core.channels import match_channels
from mibci.core.errors import MibciError
from mibci.decoding.pipeline import build_model
from mibci.decoding.rules import decide
from mibci.io.selection import data_channels
from mibci.layers.base import WindowSpec


@cache
def _model_config(name: str) -> dict[str, Any]:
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
    """The accuracy (folds,) of each (train, test) pair of indices.

    model: a name from conf/model, with `settings` in place of its own, such as `n_filters=2`.
    x: band-passed epochs (trials, channels, samples); a tensor is used on its device. y: (trials,), any labels.
    groups: (trials,), equal for epochs that an inner search must keep together.
    sfreq: in Hz, for spectral features; by default 100. ch_names: for models that pick channels. MNE Epochs know both.
    """
    if (info := getattr(x, "info", None)) is not None:
        ch_names, sfreq = ch_names or data_channels(info), sfreq or info["sfreq"]
        x = x.get_data(match_channels(ch_names, info["ch_names"], "The Epochs object"), verbose="error")  # type: ignore[union-attr]
    epochs = (x if isinstance(x, torch.Tensor) else torch.from_numpy(np.require(x, np.float64, ["C", "W"]))).double()
    classes, labels = np.unique(np.asarray(y), return_inverse=True)
    if epochs.dim() != 3 or labels.shape != epochs.shape[:1]:
        raise MibciError(
            f"x must be (trials, channels, samples) with a label for each trial; got {tuple(epochs.shape)}."
        )
    if ch_names is not None and len(ch_names) != epochs.shape[1]:
        raise MibciError(f"ch_names has {len(ch_names)} names for {epochs.shape[1]} channels.")
    if not epochs.sum().isfinite():
        raise MibciError("The epochs hold NaN or infinite values. Leave those trials out.")
    if not isinstance(folds, Iterable):
        raise MibciError("folds lists (train, test) pairs of indices, as in StratifiedKFold().split(x, y).")
    if not isinstance(settings.get("head", {}), dict):
        raise MibciError("For another head, use mibci.estimators.Classifier with overrides=['model/head=...'].")
    pairs = list(folds)
    train, test = np.zeros((2, len(pairs), len(labels)), dtype=bool)
    for fold, (train_rows, test_rows) in enumerate(pairs):
        for mask, rows in ((train[fold], np.asarray(train_rows)), (test[fold], np.asarray(test_rows))):
            mask[rows] = True
            if rows.dtype != bool and mask.sum() < rows.size:
                raise MibciError(
                    f"Fold {fold} names a trial twice. Each counts once here, so resampling is not supported."
                )
    if not pairs or (train & test).any() or not test.any(1).all():
        raise MibciError("Each fold needs test trials, and none of them may be among its training trials.")
    if len(classes) < 2 or (train @ np.eye(len(classes))[labels]).min() < 1:
        raise MibciError("Each fold must train on every class, and there must be at least two.")

    names = () if ch_names is None else tuple(map(str, ch_names))
    built = build_model({**_model_config(model), **settings})
    built.setup(WindowSpec(epochs.shape[1], epochs.shape[2], sfreq or 100.0, tuple(map(str, classes)), names))
    numbers = np.arange(len(labels)) if groups is None else np.unique(np.asarray(groups), return_inverse=True)[1]
    with torch.no_grad():
        arrays = (torch.as_tensor(array, device=epochs.device) for array in (labels, train, numbers))
        logits = built.to(epochs.device).fold_logits(epochs, *arrays)
    return np.asarray(((decide(logits.cpu().numpy()) == labels) & test).sum(1) / test.sum(1))
