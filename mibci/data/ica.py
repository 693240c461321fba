"""`preprocess.ica`: removing eye artefacts by independent component analysis.

FastICA is fitted on the band-passed calibration. Removing some of its components is then one fixed matrix over the
channels, which is folded into `Pipeline.cleaning` and so costs nothing live.
"""

import warnings

import numpy as np
import torch
from torch import Tensor

from mibci.core.channels import canonical
from mibci.core.errors import check_number
from mibci.data.blocks import Block, Subject
from mibci.decoding.pipeline import Pipeline
from mibci.linalg.eigen import rank

_TARGET_SAMPLES = 30_000  # the calibration is thinned to about this many samples
_MAX_COMPONENTS = 20
_FOREHEAD_SITES = ("fp1", "fp2", "fpz", "af7", "af8")
_EYE_CORRELATION = 0.5  # an eye component correlates more than this with a forehead channel


def fit_ica(pipeline: Pipeline, subject: Subject) -> None:
    """Make `pipeline.cleaning` remove the components that `preprocess.ica` lists, or else those of the eyes."""
    samples = _thinned_samples(pipeline, subject.calibration)
    n_components = min(_MAX_COMPONENTS, int(rank(samples.cov())))
    signal = (samples / samples.std()).numpy()
    sources, mixing, unmixing = _decompose(signal, n_components)

    listed = pipeline.preprocess.ica
    if isinstance(listed, tuple):
        for component in listed:
            check_number("Each component in preprocess.ica", component, 0, n_components - 1, whole=True)
        removed = list(listed)
    else:
        removed = _eye_components(signal, sources, mixing, subject)
    subject.notes.append(f"ICA removed components {removed} of {n_components}, numbered from 0 by variance.")
    onto_removed = torch.from_numpy(mixing[:, removed] @ unmixing[removed])
    pipeline.cleaning = pipeline.cleaning - onto_removed @ pipeline.cleaning


def _thinned_samples(pipeline: Pipeline, blocks: list[Block]) -> Tensor:
    """Return evenly spaced samples (channels, samples) of the blocks, referenced and filtered to the first band."""
    n_samples = sum(len(block.signal) * block.signal.shape[-1] for block in blocks)
    stride = max(1, n_samples // _TARGET_SAMPLES)
    pieces = []
    for block in blocks:
        for _, _, piece in pipeline.stream(block.signal, pipeline.cleaning):
            pieces.append(piece[0, :, ::stride])
    return torch.cat(pieces, 1)


def _decompose(signal: np.ndarray, n_components: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Run FastICA on a signal (channels, samples), and order the components by falling variance.

    Returns the sources (components, samples), the mixing matrix (channels, components) and the unmixing matrix
    (components, channels).
    """
    from sklearn.decomposition import FastICA
    from sklearn.exceptions import ConvergenceWarning

    ica = FastICA(n_components, random_state=0, max_iter=200, tol=1e-3)
    with warnings.catch_warnings():
        # The Gaussian background never converges. The eye components, which are all that matter here, converge first.
        warnings.simplefilter("ignore", ConvergenceWarning)
        sources = ica.fit_transform(signal.T).T
    order = np.argsort(-np.linalg.norm(ica.mixing_, axis=0))
    return sources[order], ica.mixing_[:, order], ica.components_[order]


def _eye_components(signal: np.ndarray, sources: np.ndarray, mixing: np.ndarray, subject: Subject) -> list[int]:
    """Find the components that are strongest at a forehead channel, and that correlate with the signal there."""
    forehead = [index for index, name in enumerate(subject.ch_names) if canonical(name) in _FOREHEAD_SITES]
    if not forehead:
        subject.notes.append("No channel lies near the eyes, so ICA cannot find them. List them in preprocess.ica.")
        return []
    n_components = len(sources)
    correlations = np.corrcoef(sources, signal[forehead])[:n_components, n_components:]  # (components, forehead)
    follows_forehead = np.abs(correlations).max(1) > _EYE_CORRELATION
    peaks_at_forehead = np.isin(np.abs(mixing).argmax(0), forehead)
    return np.flatnonzero(follows_forehead & peaks_at_forehead).tolist()
