"""Collecting the trials that `mibci analyze` draws: calibration and online, at C3 and C4.

Each trial is kept in up to three views: `laplacian` for time-frequency maps, `broad` for spectra and event-related
potentials, and `slow` for movement-related potentials. physiology_plots.py draws them.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import mne
import numpy as np
import torch

from mibci.core.channels import canonical, has_channel, match_channels
from mibci.core.settings.decoding import Band
from mibci.data.blocks import Block, Subject
from mibci.layers.filters.streaming import butterworth_bank
from mibci.layers.papers.pca import principal_axes
from mibci.report.scalp import standard_positions

SITES = ("C3", "C4")
PHASES = ("calibration", "online")
MIN_CHANNELS_TO_REFERENCE = 9  # for a Laplacian or a common average; fewer central channels would cancel the signal
_HEAD_RADIUS = 0.095  # metres
_SECONDS_BEFORE_CUE = 1.0  # are kept where the recording has them
_N_PCA_WINDOWS = 1000  # more are thinned to no fewer than this


class _View(NamedTuple):
    """A spatial filter, followed by a Butterworth filter."""

    matrix: np.ndarray  # (outputs, channels)
    band: Band  # in Hz
    order: int

    def apply(self, signal: torch.Tensor, sfreq: float) -> torch.Tensor:
        """Filter a signal (segments, channels, samples) causally, as a decoder would see it."""
        mixed = torch.tensor(self.matrix) @ signal
        rows = mixed.flatten(0, 1)[None]
        bank = butterworth_bank([self.band], self.order, sfreq)
        bank.start(rows[:, :, :1])
        return bank.run(rows)[0].view_as(mixed)


def _reference(n_channels: int) -> np.ndarray:
    """Return the common average reference (channels, channels), or the identity if there are too few channels."""
    if n_channels < MIN_CHANNELS_TO_REFERENCE:
        return np.eye(n_channels)
    return np.eye(n_channels) - 1 / n_channels


def _laplacian(ch_names: list[str], sfreq: float) -> np.ndarray | None:
    """Return the surface Laplacian (2, channels) at C3 and C4 in V/m^2 per volt, or None with too few known sites."""
    known = [index for index, name in enumerate(ch_names) if canonical(name) in standard_positions()]
    if len(known) < MIN_CHANNELS_TO_REFERENCE:
        return None
    names = [ch_names[index] for index in known]
    positions = {name: _HEAD_RADIUS * standard_positions()[canonical(name)] for name in names}
    # The Laplacian is linear, so applying it to the identity gives its matrix.
    identity = mne.EvokedArray(np.eye(len(ch_names))[known], mne.create_info(names, sfreq, "eeg"))
    identity.set_montage(mne.channels.make_dig_montage(positions, coord_frame="head"))
    density = mne.preprocessing.compute_current_source_density(identity, sphere=(0.0, 0.0, 0.0, _HEAD_RADIUS))
    return np.asarray(density.data[match_channels(SITES, names, "The data")])


def _site_views(subject: Subject) -> dict[str, _View]:
    """Return the views of C3 and C4 that the subject's montage allows, by name."""
    if not all(has_channel(site, subject.site_names) for site in SITES):
        return {}
    sites = _reference(len(subject.ch_names))[match_channels(SITES, subject.site_names, subject.name)]
    views = {"broad": _View(sites, band=(0.5, None), order=2), "slow": _View(sites, band=(0.1, 3), order=8)}
    laplacian = _laplacian(subject.site_names, subject.sfreq)
    if laplacian is not None:
        views["laplacian"] = _View(laplacian, band=(1, None), order=4)
    return views


@dataclass
class Physiology:
    """The pooled trials of several subjects. They are added one by one, so that only one's recordings are in memory.

    window: the start and end of `data.window`, in seconds from the cue.
    times: the seconds from the cue of each sample of a trial.
    traces: (view, phase) -> for each block, its trials (trials, 2, samples).
    labels: (view, phase) -> for each block, its trials' classes (trials,).
    variance: phase -> for each subject, the share of variance in the first 1, 2, ... principal components.
    """

    window: tuple[float, float]
    classes: list[str] = field(default_factory=list)
    times: np.ndarray = field(default_factory=lambda: np.empty(0))
    sfreq: float = 0.0
    traces: dict[tuple[str, str], list[np.ndarray]] = field(default_factory=dict)
    labels: dict[tuple[str, str], list[np.ndarray]] = field(default_factory=dict)
    variance: dict[str, list[np.ndarray]] = field(default_factory=dict)

    def add(self, subject: Subject) -> None:
        """Cut and keep a subject's trials. The first subject sets the classes, the rate and the times."""
        if not self.classes:
            self.classes = subject.classes
            self.sfreq = subject.sfreq
            self.times = self._trial_times(subject.calibration[0])
        views = _site_views(subject)
        for phase, blocks in zip(PHASES, (subject.calibration, subject.online), strict=True):
            for name, view in views.items():
                for block in blocks:
                    trials, labels = self._cut(block, view)
                    self.traces.setdefault((name, phase), []).append(trials)
                    self.labels.setdefault((name, phase), []).append(labels)
            if blocks:
                self.variance.setdefault(phase, []).append(self._variance_kept(blocks, len(subject.ch_names)))

    def has(self, view: str, phase: str = PHASES[0]) -> bool:
        """Return whether any subject gave this view of this phase."""
        return (view, phase) in self.traces

    def trials(self, view: str, phase: str, label: int) -> np.ndarray:
        """Return all subjects' trials (trials, 2, samples) of one class."""
        labels = np.concatenate(self.labels[view, phase])
        return np.concatenate(self.traces[view, phase])[labels == label]

    def _trial_times(self, block: Block) -> np.ndarray:
        """Return the times of a trial's samples: from before the cue, as far as epochs allow, to the window's end."""
        before_cue = _SECONDS_BEFORE_CUE
        if block.epoched:
            before_cue = min(before_cue, block.windows["onset"].max() / block.sfreq)
        start = min(-before_cue, self.window[0])
        return np.arange(np.ceil(start * self.sfreq), np.floor(self.window[1] * self.sfreq)) / self.sfreq

    def _cut(self, block: Block, view: _View) -> tuple[np.ndarray, np.ndarray]:
        """Filter a block, and return the trials (trials, outputs, samples) that lie wholly in it, and their classes."""
        signal = view.apply(block.signal, self.sfreq).numpy()
        _, first_windows = np.unique(block.windows["trial"], return_index=True)
        cues = block.windows[first_windows]
        samples = np.round((cues["onset"][:, None] / block.sfreq + self.times) * self.sfreq).astype(int)
        is_whole = (samples[:, 0] >= 0) & (samples[:, -1] < signal.shape[-1])
        trials = signal[cues["segment"][is_whole, None], :, samples[is_whole]].swapaxes(1, 2)
        return trials, cues["label"][is_whole]

    def _variance_kept(self, blocks: list[Block], n_channels: int) -> np.ndarray:
        """Return the cumulative share of variance in the principal components of flattened windows of up to 1 s."""
        view = _View(_reference(n_channels), band=(4, 30), order=6)
        trials = torch.from_numpy(np.concatenate([self._cut(block, view)[0] for block in blocks]))
        start, stop = self.window
        length = min(round(self.sfreq), round((stop - start) * self.sfreq))
        first = round((start - self.times[0]) * self.sfreq)
        first = max(0, min(first, len(self.times) - length))  # so that one window fits
        windows = trials[..., first:].unfold(-1, length, max(1, length // 4))  # (trials, channels, windows, samples)
        flat = windows.transpose(1, 2).flatten(0, 1).flatten(1)
        flat = flat[:: max(1, len(flat) // _N_PCA_WINDOWS)]
        variances = principal_axes(flat - flat.mean(0))[0]
        return (variances.cumsum(0) / variances.sum()).numpy()
