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
def predict_session(
    model: Model, windows: Tensor, labels: Tensor, trials: Tensor, trusted: Tensor | None = None
) -> Tensor:
    """Return the probabilities (windows, classes) of one session's windows, which come in time order.

    A head with `adapt=supervised` gets each trial's label once that trial is scored, and is reset afterwards.

    trusted: (windows,), False where the guard would keep the head from learning.
    """
    model.eval()
    if not isinstance(model.head, Supervised):
        return torch.as_tensor(model(windows)).softmax(-1)
    _, sizes = trials.unique_consecutive(return_counts=True)
    model.head.reset()
    logits = []
    for trial, last in zip(windows.split(sizes.tolist()), (sizes.cumsum(0) - 1).tolist(), strict=True):
        logits.append(model(trial))
        if trusted is None or trusted[last]:
            model.head.update(model.extract(trial[-1:]), int(labels[last]))
    model.head.reset()
    return torch.cat(logits).softmax(-1)


@torch.no_grad()
def predict(pipeline: Pipeline, blocks: list[Block], windows: Tensor | None = None, learn: bool = True) -> np.ndarray:
    """Return the probabilities (windows, classes) of the blocks' windows.

    windows: those windows, if they are cut already. learn: treat the blocks as one session, as `predict_session` does.
    """
    windows = cut_windows(pipeline, blocks) if windows is None else windows
    if learn:
        return predict_session(pipeline.model, windows, *WindowIndex.of(blocks).session_tensors()).cpu().numpy()
    return np.asarray(pipeline.model.eval()(windows).softmax(-1).cpu().numpy())
