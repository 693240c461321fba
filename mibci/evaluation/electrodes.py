"""Finding an electrode that behaved differently online than in the calibration, without using labels.

Each channel has two log amplitudes in each run: its total, and its residual, which is the part that the other channels
do not predict. Their changes from the calibration count relative to the median channel's change, so that a change of
the whole cap makes no electrode suspect.
"""

import math

import numpy as np
import torch
from torch import Tensor

from mibci.data.blocks import Block
from mibci.decoding.pipeline import Pipeline
from mibci.evaluation.diagnostics import segment_covariances
from mibci.linalg.covariance import identity_like

_SUSPECT_LOG_RATIO = math.log(2.5)  # an amplitude that changes 2.5 times more than the others' is suspect
_FLAT_LOG_RATIO = math.log(100)  # a change by more than 100 times is from or to a flat line
_FLAT_LOG_GAP = 4  # a flat channel's log amplitude lies at least this far below the median
_MAX_SUSPECT_SHARE = 0.25  # of the channels; if more have changed, the cause is not an electrode
_VARIANCE_FLOOR = 1e-8  # of the median variance, so that a flat channel has a logarithm
_LOADED_DIAGONAL = 1.01  # keeps the correlation matrix invertible


def _log_amplitudes(pipeline: Pipeline, block: Block) -> Tensor:
    """Return the total and the residual log amplitude (2, channels) in a run's first band, before cleaning."""
    selection = identity_like(pipeline.cleaning)[pipeline.picks]
    covariances = segment_covariances(pipeline, block, selection)[:, 0]
    variances = covariances.diagonal(dim1=1, dim2=2)
    variances = variances + _VARIANCE_FLOOR * variances.median().clamp_min(1e-30)
    correlations = covariances / (variances[:, None] * variances[..., None]).sqrt()
    correlation = correlations.mean(0).fill_diagonal_(_LOADED_DIAGONAL)
    log_power = variances.log().mean(0)
    # The inverse's diagonal is each channel's variance over that of its residual.
    log_residual_power = log_power - correlation.inverse().diagonal().log()
    return torch.stack([log_power, log_residual_power]) / 2


def _describe_fault(total_change: float, residual_change: float, was_faint: bool) -> str | None:
    """Return what a channel did, as the end of a sentence, or None if it is not suspect.

    total_change, residual_change: of its log amplitudes, from the calibration to online.
    was_faint: whether it lay far below the other channels in the calibration.
    """
    if total_change < -_FLAT_LOG_RATIO:
        return "is flat online"
    if total_change > _FLAT_LOG_RATIO and was_faint:
        return "was flat in the calibration"
    if abs(total_change) > _SUSPECT_LOG_RATIO:
        return f"is {math.exp(abs(total_change)):.1f} times as {'loud' if total_change > 0 else 'faint'} online"
    if residual_change > _SUSPECT_LOG_RATIO:
        return "no longer follows its neighbours online"
    return None


def suspect_channels(pipeline: Pipeline, calibration: list[Block], online: list[Block]) -> dict[int, str]:
    """Return what each suspect electrode did, by its index among the subject's channels.

    The result is empty if too many channels changed for single electrodes to be the cause.
    """
    usable = [block for block in calibration + online if block.n_trials]
    n_calibration = sum(bool(block.n_trials) for block in calibration)
    levels = torch.stack([_log_amplitudes(pipeline, block) for block in usable]).cpu().numpy()  # (runs, 2, channels)
    baseline = levels[:n_calibration].mean(0)
    was_faint = baseline[0] < np.median(levels) - _FLAT_LOG_GAP

    changes = levels[n_calibration:] - baseline
    changes -= np.median(changes, 2, keepdims=True)
    worst_run = np.abs(changes).argmax(0)
    total_changes, residual_changes = np.take_along_axis(changes, worst_run[None], 0)[0].tolist()

    suspects = {}
    for row, channel in enumerate(pipeline.picks):
        fault = _describe_fault(total_changes[row], residual_changes[row], was_faint[row])
        if fault is not None:
            suspects[channel] = fault
    max_suspects = max(1, int(_MAX_SUSPECT_SHARE * len(pipeline.picks)))
    return suspects if len(suspects) <= max_suspects else {}
