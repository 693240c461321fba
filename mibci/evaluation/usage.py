"""What a trained network uses: how much its output follows each channel, each frequency and each moment of a window.

The measure is the derivative of the output with respect to the logarithm of one part's amplitude, which is the gradient
times the input, summed over that part. Its RMS over windows and classes is scaled so that the largest is 1.
"""

import numpy as np
import torch
from torch import Tensor

from mibci.decoding.pipeline import Pipeline
from mibci.evaluation.diagnostics import channels_to_rows
from mibci.evaluation.results import Usage

_N_WINDOWS = 64  # a longer calibration is thinned to no fewer than this
_BIN_HZ = 2.0
_N_MOMENTS = 12
_DECIMALS = 4


def network_usage(pipeline: Pipeline, windows: Tensor) -> Usage | None:
    """Measure the model on windows (windows, bands * rows, samples). Returns None if it has no finite gradient."""
    spec = pipeline.spec
    x = windows[:: max(1, len(windows) // _N_WINDOWS)]
    gradients = _gradients(pipeline, x)
    if gradients is None:
        return None
    x = x.unflatten(1, (spec.n_bands, -1))
    gradients = gradients.unflatten(2, (spec.n_bands, -1))  # (classes, windows, bands, rows, samples)

    to_rows = channels_to_rows(pipeline)
    by_channel = ((to_rows.mT @ gradients) * (torch.linalg.pinv(to_rows) @ x)).sum((2, 4))
    spectrum = (torch.fft.rfft(gradients).conj() * torch.fft.rfft(x)).real.sum((2, 3))
    bins = (torch.fft.rfftfreq(spec.n_times, 1 / spec.sfreq) / _BIN_HZ).long()
    by_frequency = _sum_by(spectrum, bins)
    moments = torch.arange(spec.n_times) * min(_N_MOMENTS, spec.n_times) // spec.n_times
    by_moment = _sum_by((gradients * x).sum((2, 3)), moments)

    # Of several windows in a trial, the first stands for all.
    start = pipeline.recipe["window"][0]
    moment_seconds = spec.n_times / spec.sfreq / by_moment.shape[-1]
    return Usage(
        by_channel=_relative_rms(by_channel),
        frequencies=_BIN_HZ * (np.arange(by_frequency.shape[-1]) + 0.5),
        by_frequency=_relative_rms(by_frequency),
        seconds=(start + moment_seconds * (np.arange(by_moment.shape[-1]) + 0.5)).round(_DECIMALS),
        by_time=_relative_rms(by_moment),
    )


def _gradients(pipeline: Pipeline, windows: Tensor) -> Tensor | None:
    """Return the gradient (classes, *windows.shape) of each class's logit, less the mean of the logits, or None."""
    with torch.inference_mode(False), torch.enable_grad():
        x = windows.clone().requires_grad_()
        try:
            logits = pipeline.model.eval()(x)
            centred = (logits - logits.mean(1, keepdim=True)).sum(0)
            gradients = torch.stack([torch.autograd.grad(logit, x, retain_graph=True)[0] for logit in centred])
        except RuntimeError:  # a head such as a forest, or a layer of the user's, has no gradient
            return None
    return gradients if gradients.isfinite().all() and gradients.any() else None


def _sum_by(values: Tensor, groups: Tensor) -> Tensor:
    """Add up the entries of the last axis that belong to each group. groups: (entries,), counted from 0."""
    totals = values.new_zeros(*values.shape[:-1], int(groups.max()) + 1)
    return totals.index_add(-1, groups.to(values.device), values)


def _relative_rms(values: Tensor) -> np.ndarray:
    """Reduce (classes, windows, parts) to (parts,), where the largest is 1."""
    rms = values.square().mean((0, 1)).sqrt()
    return (rms / rms.max().clamp_min(1e-300)).cpu().numpy().round(_DECIMALS)
