"""Diagnostics of a transfer: how far each run has shifted from the calibration, and what the decoder looks at."""

import numpy as np
import torch
from torch import Tensor

from mibci.data.blocks import Block
from mibci.decoding.pipeline import Pipeline
from mibci.evaluation.results import ScalpMap
from mibci.linalg.covariance import shrink, trace, unit_trace
from mibci.linalg.spd import distance

_SEGMENT_SECONDS = 2  # of signal behind each covariance of a run
_N_SEGMENTS = 60  # about this many stand for a whole run
_SHRINKAGE = 0.01  # keeps the distance finite for covariances without full rank
_MAX_FILTER_MAPS = 6
_N_MAP_WINDOWS = 300  # a longer calibration is thinned to no fewer than this, for the power maps
_MAP_DECIMALS = 4


def segment_covariances(pipeline: Pipeline, block: Block, spatial: Tensor) -> Tensor:
    """Return the covariances (segments, bands, rows, rows) of short segments, spread evenly over a run.

    spatial: (rows, channels), applied to the signal first.
    """
    sfreq = pipeline.spec.sfreq
    signal = block.signal[:, :, round(block.start * sfreq) :]
    return pipeline.block_covariances(signal, round(_SEGMENT_SECONDS * sfreq), _N_SEGMENTS, spatial)


def run_covariance(pipeline: Pipeline, block: Block) -> Tensor:
    """Return a run's typical covariance (bands, channels, channels), after cleaning and before adaptation.

    Artefacts move it little, because each segment counts with unit trace and the scale is the median trace.
    """
    covariances = segment_covariances(pipeline, block, pipeline.cleaning)
    return unit_trace(covariances).mean(0) * trace(covariances).median(0).values


def shifts(covariances: Tensor, reference: Tensor) -> list[float]:
    """Return each run's Riemannian distance from the reference, per dimension. Doubling every variance gives 0.69.

    covariances: (runs, bands, channels, channels).
    reference: (bands, channels, channels).
    """
    distances = distance(shrink(reference, _SHRINKAGE), shrink(covariances, _SHRINKAGE))
    return (distances.mean(-1) / reference.shape[-1] ** 0.5).tolist()


def scalp_maps(pipeline: Pipeline, x: Tensor, covariance: Tensor) -> list[ScalpMap]:
    """Return maps of the model's first spatial filters, if it has any, and then a power map for each class.

    x: (windows, bands * rows, samples), from the calibration.
    covariance: (bands, channels, channels), of the calibration.
    """
    to_rows = channels_to_rows(pipeline)
    return _filter_maps(pipeline, to_rows, covariance) + _power_maps(pipeline, to_rows[0], x)


def channels_to_rows(pipeline: Pipeline) -> Tensor:
    """Return the matrices (bands, rows, channels) from the cleaned channels to the rows that the model sees."""
    to_rows = pipeline.reduction.expand(pipeline.spec.n_bands, -1, -1)
    if pipeline.recenter is None:
        return to_rows
    pipeline.recenter.reset()
    whitened: Tensor = pipeline.recenter(to_rows)
    return whitened


def _filter_maps(pipeline: Pipeline, to_rows: Tensor, covariance: Tensor) -> list[ScalpMap]:
    """Return the first spatial filters, each with its pattern: the covariance times the filter (Haufe et al. 2014)."""
    filters = pipeline.model.features.spatial_filters()
    if filters is None:
        return []
    on_channels = filters @ to_rows[: len(filters)]
    maps = []
    for band, (band_filters, band_covariance) in enumerate(zip(on_channels, covariance, strict=False), 1):
        in_use = band_filters[band_filters.abs().sum(1) > 0]
        for number, weights in enumerate(in_use[:_MAX_FILTER_MAPS], 1):
            name = f"filter {number}, band {band}" if len(filters) > 1 else f"filter {number}"
            on_raw_channels = weights @ pipeline.cleaning
            maps.append(
                ScalpMap(name=name, filter=_scaled(on_raw_channels), pattern=_scaled(band_covariance @ weights))
            )
    return maps[:_MAX_FILTER_MAPS]


def _power_maps(pipeline: Pipeline, to_rows: Tensor, x: Tensor) -> list[ScalpMap]:
    """Correlate the model's output for each class with each channel's log power in the first band.

    to_rows: (rows, channels), of the first band.
    """
    x = x[:: max(1, len(x) // _N_MAP_WINDOWS)]
    logits = pipeline.model(x)
    is_used = (to_rows != 0).any(0)
    to_channels = torch.linalg.pinv(to_rows) * is_used[:, None]  # a channel that is not used stays 0
    first_band = x[:, : pipeline.spec.n_channels]
    log_power = (to_channels @ first_band).var(-1).clamp_min(1e-37).log()
    centred_logits = logits - logits.mean(1, keepdim=True)
    correlation = torch.cat([centred_logits, log_power], 1).T.corrcoef().nan_to_num()
    with_power = correlation[:, logits.shape[1] :].cpu().numpy().round(_MAP_DECIMALS)
    return [ScalpMap(name=name, power=with_power[label]) for label, name in enumerate(pipeline.spec.classes)]


def _scaled(values: Tensor) -> np.ndarray:
    """Scale a map so that its largest magnitude is 1, and round it for storage."""
    return (values / values.abs().max().clamp_min(1e-300)).cpu().numpy().round(_MAP_DECIMALS)
