"""`preprocess.reject`: leaving out the trials whose filtered signal is too large to be EEG.

Training and `mibci predict` both reject by `trial_amplitudes` and `drop_large_trials`, so they keep the same trials.
"""

from dataclasses import replace

import numpy as np
import torch

from mibci.data.blocks import Block, Subject, WindowIndex, select_windows
from mibci.data.loading.checks import check_enough_trials
from mibci.data.windows import stream_windows
from mibci.decoding.pipeline import Pipeline

_KEPT_PERCENT = 90  # of the calibration's trials, under a limit that had to be raised


def trial_amplitudes(pipeline: Pipeline, blocks: list[Block]) -> np.ndarray:
    """Return for each window the largest peak-to-peak amplitude in any window of its trial, in volts.

    The amplitude is measured on every channel and band, after the pipeline's reference, ICA and band-pass.
    """
    reduction = pipeline.reduction
    pipeline.reduction = torch.eye(len(pipeline.cleaning), dtype=torch.float64)  # all channels, not only the model's
    try:
        windows = stream_windows(pipeline, blocks, adapt=False)
        amplitudes = np.array([float((window.amax(1) - window.amin(1)).max()) for window in windows])
    finally:
        pipeline.reduction = reduction
    trials = WindowIndex.of(blocks).groups
    largest = np.zeros(trials.max() + 1)
    np.maximum.at(largest, trials, amplitudes)
    return largest[trials]


def drop_large_trials(blocks: list[Block], amplitudes: np.ndarray, limit: float) -> list[Block]:
    """Leave out, and count, the trials whose `trial_amplitudes` exceed `limit` volts."""
    return select_windows(blocks, amplitudes <= limit, f"above {limit * 1e6:.0f} uV peak to peak")


def reject_trials(pipeline: Pipeline, subject: Subject, limit: float) -> Subject:
    """Return the subject without the trials above `limit` volts, and store the limit in the pipeline's recipe.

    A limit that would reject most calibration trials is raised, with a note.
    """
    amplitudes = trial_amplitudes(pipeline, subject.calibration)
    if np.median(amplitudes) > limit:
        raised = float(np.percentile(amplitudes, _KEPT_PERCENT))
        subject.notes.append(
            f"preprocess.reject at {limit * 1e6:.0f} uV would drop most calibration trials, "
            f"so the limit is {raised * 1e6:.0f} uV, which keeps {_KEPT_PERCENT} % of them."
        )
        limit = raised
    pipeline.recipe["reject"] = limit
    calibration = drop_large_trials(subject.calibration, amplitudes, limit)
    online = subject.online
    if online:
        online = drop_large_trials(online, trial_amplitudes(pipeline, online), limit)
    check_enough_trials(calibration, online, subject.classes)
    return replace(subject, calibration=calibration, online=online)
