"""Scoring windows with a fitted pipeline, in the order and with the knowledge that it would have live."""

import numpy as np
import torch
from torch import Tensor

from mibci.data.blocks import Block, WindowIndex
from mibci.data.windows import cut_windows
from mibci.decoding.pipeline import Pipeline
from mibci.layers.adaptation.supervised import Supervised
from mibci.layers.base import Model


@torch.no_grad()
def predict_session(model: Model, windows: Tensor, labels: Tensor, groups: Tensor) -> Tensor:
    """Probabilities (windows, classes). A supervised head gets each trial's label once that trial is scored."""
    features = model.eval().extract(windows)
    if not isinstance(model.head, Supervised):
        return model.head(features).softmax(-1)
    last_rows = {group: row for row, group in enumerate(groups.tolist())}.values()
    model.head.reset()
    logits = []
    for row, (feature, label) in enumerate(zip(features[:, None], labels.tolist(), strict=True)):
        logits.append(model.head(feature))
        if row in last_rows:
            model.head.update(feature, label)
    model.head.reset()
    return torch.cat(logits).softmax(-1)


@torch.no_grad()
def predict(pipeline: Pipeline, blocks: list[Block], windows: Tensor | None = None, learn: bool = True) -> np.ndarray:
    """Probabilities (windows, classes). With `learn` the blocks are one session, as in `predict_session`."""
    windows = cut_windows(pipeline, blocks) if windows is None else windows
    if learn:
        return predict_session(pipeline.model, windows, *WindowIndex.of(blocks).tensors()).cpu().numpy()
    return np.asarray(pipeline.model.eval()(windows).softmax(-1).cpu().numpy())
