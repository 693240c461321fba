"""Fitting the stages before the model, which need no labels: ICA, rejection, PCA, re-centring and the guard."""

import numpy as np
import torch
from scipy.linalg import qr
from torch import Tensor

from mibci.core.errors import MibciError
from mibci.data.blocks import Block, Subject
from mibci.data.ica import fit_ica
from mibci.data.rejection import reject_trials
from mibci.decoding.contact import measure_profile
from mibci.decoding.pipeline import Pipeline
from mibci.linalg.covariance import unit_trace

_PCA_STRETCH_SECONDS = 2  # the length of signal behind each covariance that the PCA averages
# Covariances are taken from a sample of stretches: about this many in all, but no fewer than this from each block.
_STRETCHES_IN_ALL = 150
_STRETCHES_PER_BLOCK = 20


def fit_cleaning(pipeline: Pipeline, subject: Subject) -> Subject:
    """Fit the stages before the model on the calibration blocks, and return the subject without its rejected trials."""
    if pipeline.preprocess.ica not in (None, False):
        fit_ica(pipeline, subject)
    if pipeline.preprocess.reject is not None:
        subject = reject_trials(pipeline, subject, pipeline.preprocess.reject)
    if pipeline.spec.n_channels < len(pipeline.picks):
        pipeline.reduction = _fit_reduction(pipeline, subject)
    fit_recentering(pipeline, subject.calibration)
    fit_guard(pipeline, subject.calibration)
    return subject


def fit_guard(pipeline: Pipeline, blocks: list[Block]) -> None:
    """Tell the guard what this person's EEG looks like. With no blocks, it knows only the amplitude."""
    pipeline.recipe["profile"] = measure_profile([block.signal for block in blocks], pipeline.spec.sfreq)


def fit_recentering(pipeline: Pipeline, blocks: list[Block]) -> None:
    """Fit the reference covariance of re-centring, if the pipeline re-centres. With no blocks it starts without one."""
    if pipeline.recenter is None:
        return
    if blocks:
        pipeline.recenter.fit(_covariances(pipeline, blocks, pipeline.recenter.block))
    else:
        pipeline.recenter.start_uncalibrated(pipeline.spec)


def _fit_reduction(pipeline: Pipeline, subject: Subject) -> Tensor:
    """Return the projection (components, channels) onto the principal subspace of the model's channels.

    Of all orthonormal bases of that subspace, it uses the basis that is closest to a choice of single channels.
    """
    n_components = pipeline.spec.n_channels
    if not subject.calibration:
        raise MibciError(
            f"Without a calibration, {len(pipeline.picks)} channels cannot be reduced to {n_components} components. "
            f"Give their 10-20 names with data.ch_names, or keep {n_components} or fewer with data.channels."
        )
    length = round(_PCA_STRETCH_SECONDS * subject.sfreq)
    covariances = _covariances(pipeline, subject.calibration, length, pipeline.cleaning[pipeline.picks])
    # Equal weight for each stretch and band, so that neither an artefact nor the strongest band picks the subspace.
    mean_covariance = unit_trace(covariances).mean((0, 1))
    _, eigenvectors = torch.linalg.eigh(mean_covariance)
    subspace = eigenvectors[:, -n_components:].T

    # Pivoted QR finds the channels that span the subspace best, and orthogonal Procrustes turns the basis towards them.
    _, _, pivots = qr(subspace.numpy(), pivoting=True)
    best_channels = np.sort(pivots[:n_components])
    left, _, right = torch.linalg.svd(subspace[:, best_channels].T)
    pick_channels = torch.eye(len(subject.ch_names), dtype=torch.float64)[pipeline.picks]
    return left @ right @ subspace @ pick_channels


def _covariances(pipeline: Pipeline, blocks: list[Block], length: int, spatial: Tensor | None = None) -> Tensor:
    """Return the covariances (stretches, bands, rows, rows) of stretches of `length` samples from all over the blocks.

    spatial: (rows, channels), applied in place of the pipeline's own spatial filter.
    """
    per_block = max(_STRETCHES_PER_BLOCK, _STRETCHES_IN_ALL // len(blocks))
    return torch.cat([pipeline.block_covariances(block.signal, length, per_block, spatial) for block in blocks])
