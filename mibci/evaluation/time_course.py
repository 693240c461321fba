"""Accuracy against the time since the cue, which is how the BCI competitions are scored.

At each time the decoder sees the window that ends then, exactly as in a stream. So the early windows still hold signal
from before the cue.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from mibci.data.blocks import Block, WindowIndex
from mibci.data.hops import map_windows
from mibci.data.windows import valid_hops
from mibci.decoding.pipeline import Pipeline
from mibci.decoding.records import seconds_followed
from mibci.decoding.rules import decide
from mibci.evaluation.metrics import confusion_matrix, scores
from mibci.evaluation.results import TimePoint
from mibci.layers.adaptation.supervised import Supervised
from mibci.layers.filters.streaming import n_outputs, resampling_ratio
from mibci.training.method import Method

_LEAST_SHARE = 0.5  # of the trials that must have a window at a time, for that time to be scored


@torch.no_grad()
def time_course(method: Method, session: str, blocks: list[Block], step_seconds: float) -> list[TimePoint]:
    """Score one online session every `step_seconds`, from the cue until shortly after the task."""
    pipeline = method.pipeline
    window = pipeline.recipe["window"]
    regular = np.arange(0, seconds_followed(window, pipeline.recipe["rest_after"]) + 1e-9, step_seconds)
    times = np.unique(np.append(regular, window[1]).round(6))
    timed = [_at_times(block, pipeline, times) for block in blocks]
    dense = [block for block, _ in timed]
    steps = np.concatenate([steps for _, steps in timed])
    if not len(steps):
        return []
    predicted = decide(_logits(method, blocks, dense).softmax(-1).cpu().numpy())
    labels = WindowIndex.of(dense).labels

    points = []
    n_trials = sum(block.n_trials for block in blocks)
    for step, seconds in enumerate(times.tolist()):
        now = steps == step
        if now.sum() >= _LEAST_SHARE * n_trials:
            score = scores(confusion_matrix(labels[now], predicted[now], len(pipeline.spec.classes)))
            points.append(
                TimePoint(
                    session=session, seconds=seconds, accuracy=score["accuracy"], kappa=score["kappa"], n=int(now.sum())
                )
            )
    return points


def _at_times(block: Block, pipeline: Pipeline, times: np.ndarray) -> tuple[Block, np.ndarray]:
    """Return the block with a window at each time of each trial, in time order, and each window's index in `times`.

    A window is left out if the recording does not hold all of it, or if the decoder waits there after lost samples.
    """
    _, first_rows = np.unique(block.windows["trial"], return_index=True)
    rows = np.repeat(block.windows[first_rows], len(times))
    steps = np.tile(np.arange(len(times)), len(first_rows))
    rows["end_sample"] = rows["onset"] + np.round(times[steps] * block.sfreq).astype(int)
    up, down = resampling_ratio(block.sfreq, pipeline.spec.sfreq)
    rows["end"] = [n_outputs(sample, up, down) for sample in rows["end_sample"].tolist()]
    is_whole = (rows["end"] >= pipeline.spec.n_times) & (rows["end"] <= block.signal.shape[-1])
    kept = np.flatnonzero(is_whole & valid_hops(replace(block, windows=rows)))
    kept = kept[np.lexsort((rows["end"][kept], rows["segment"][kept]))]
    return replace(block, windows=rows[kept]), steps[kept]


def _logits(method: Method, blocks: list[Block], dense: list[Block]) -> Tensor:
    """Return the logits (windows, classes) of the `dense` blocks' windows.

    A head that learns gets each trial's label as in the `online` condition, but after all of that trial's times.
    """
    model = method.pipeline.model.eval()
    if not isinstance(model.head, Supervised):
        return torch.cat(map_windows(model, method.pipeline, dense))
    features = torch.cat(map_windows(model.extract, method.pipeline, dense))
    timed = WindowIndex.of(dense)
    cued = WindowIndex.of(blocks)
    _, _, *trusted = cued.session_tensors()
    windows = method.windows(blocks)
    logits = features.new_empty(len(features), len(method.pipeline.spec.classes))
    model.head.reset()
    for last in np.flatnonzero(np.diff(cued.groups, append=-1)).tolist():
        of_trial = (timed.runs == cued.runs[last]) & (timed.rows["trial"] == cued.rows["trial"][last])
        if of_trial.any():
            logits[of_trial] = model.head(features[of_trial])
        if not trusted or trusted[0][last]:
            model.head.update(model.extract(windows[last : last + 1]), int(cued.labels[last]))
    model.head.reset()
    return logits
