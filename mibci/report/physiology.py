"""The physiology of calibration beside online, at C3 and C4."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import mne
import numpy as np
import torch
from matplotlib.figure import Figure

from mibci.core.channels import canonical, has_channel, match_channels
from mibci.data.blocks import Block, Subject
from mibci.layers.filters.streaming import Band, butterworth_bank
from mibci.layers.papers.pca import principal_axes
from mibci.report.scalp import standard_positions
from mibci.report.style import Plot, colour, label_axes, legend_above, panels, short

SITES = ("C3", "C4")
PHASES = ("calibration", "online")
_FEWEST_FOR_LAPLACIAN = 9
_FREQUENCIES = np.arange(5.0, 36.0)
_MARGIN = 1.0  # seconds shown before the cue, where the recording has them


def _filtered(signal: torch.Tensor, band: Band, order: int, sfreq: float) -> torch.Tensor:
    """Causally, as a decoder would see it. signal: (segments, channels, samples)."""
    stage, rows = butterworth_bank([band], order, sfreq), signal.flatten(0, 1)[None]
    stage.start(rows[:, :, :1])
    return stage.run(rows)[0].view_as(signal)


def _laplacian(ch_names: list[str], sfreq: float) -> np.ndarray | None:
    """(2, channels): the surface Laplacian at C3 and C4 in V/m^2 per volt, or None if too few sites are known."""
    known = [at for at, name in enumerate(ch_names) if canonical(name) in standard_positions()]
    if len(known) < _FEWEST_FOR_LAPLACIAN:
        return None
    names = [ch_names[at] for at in known]
    positions = {name: 0.095 * standard_positions()[canonical(name)] for name in names}
    unit = mne.EvokedArray(np.eye(len(ch_names))[known], mne.create_info(names, sfreq, "eeg"))
    unit.set_montage(mne.channels.make_dig_montage(positions, coord_frame="head"))
    density = mne.preprocessing.compute_current_source_density(unit, sphere=(0.0, 0.0, 0.0, 0.095))
    return np.asarray(density.data[match_channels(SITES, names, "The data")])


@dataclass
class Physiology:
    """Collects each subject's trials at C3 and C4, so that only one subject's recordings are in memory.

    traces: (kind, phase) -> a list of (trials, 2, samples). labels: the same, of (trials,).
    """

    window: tuple[float, float]
    classes: list[str] = field(default_factory=list)
    times: np.ndarray = field(default_factory=lambda: np.empty(0))
    sfreq: float = 0.0
    traces: dict[tuple[str, str], list[np.ndarray]] = field(default_factory=dict)
    labels: dict[tuple[str, str], list[np.ndarray]] = field(default_factory=dict)
    variance: dict[str, list[np.ndarray]] = field(default_factory=dict)

    def add(self, subject: Subject) -> None:
        if not self.classes:
            self.classes, self.sfreq = subject.classes, subject.sfreq
            first = subject.calibration[0]
            before = min(_MARGIN, first.windows["onset"].max() / first.sfreq) if first.epoched else _MARGIN
            start = min(-before, self.window[0])
            self.times = np.arange(np.ceil(start * self.sfreq), np.floor(self.window[1] * self.sfreq)) / self.sfreq
        n_channels = len(subject.ch_names)
        # An average over a few central channels would remove the very signal.
        referenced = np.eye(n_channels) - (n_channels >= _FEWEST_FOR_LAPLACIAN) / n_channels
        views: dict[str, tuple[np.ndarray | None, Band, int]] = {}
        if all(has_channel(site, subject.ch_names) for site in SITES):
            sites = referenced[match_channels(SITES, subject.ch_names, subject.name)]
            views["laplacian"] = (_laplacian(subject.ch_names, subject.sfreq), (1, None), 4)
            views.update(broad=(sites, (0.5, None), 2), slow=(sites, (0.1, 3), 8))
        for phase, blocks in zip(PHASES, (subject.calibration, subject.online), strict=True):
            for kind, (matrix, band, order) in views.items():
                for block in blocks if matrix is not None else ():
                    trials, labels = self._cut(
                        block, _filtered(torch.tensor(matrix) @ block.signal, band, order, self.sfreq)
                    )
                    self.traces.setdefault((kind, phase), []).append(trials)
                    self.labels.setdefault((kind, phase), []).append(labels)
            if blocks:
                self.variance.setdefault(phase, []).append(self._variance_kept(blocks, referenced))

    def _cut(self, block: Block, signal: torch.Tensor) -> tuple[np.ndarray, np.ndarray]:
        rows = block.windows[np.unique(block.windows["trial"], return_index=True)[1]]
        samples = np.round((rows["onset"][:, None] / block.sfreq + self.times) * self.sfreq).astype(int)
        whole = (samples[:, 0] >= 0) & (samples[:, -1] < signal.shape[-1])
        return signal.numpy()[rows["segment"][whole, None], :, samples[whole]].swapaxes(1, 2), rows["label"][whole]

    def _variance_kept(self, blocks: list[Block], referenced: np.ndarray) -> np.ndarray:
        """By the first 1, 2, ... principal components of flattened windows of up to 1 s, at 4-30 Hz."""
        length = min(round(self.sfreq), round((self.window[1] - self.window[0]) * self.sfreq))
        first = round((self.window[0] - self.times[0]) * self.sfreq)
        trials = [
            self._cut(b, _filtered(torch.tensor(referenced) @ b.signal, (4, 30), 6, self.sfreq))[0] for b in blocks
        ]
        span = torch.from_numpy(np.concatenate(trials))[..., max(0, min(first, len(self.times) - length)) :]
        windows = span.unfold(-1, length, max(1, length // 4)).transpose(1, 2).flatten(0, 1).flatten(1)
        windows = windows[:: max(1, len(windows) // 1000)]
        values = principal_axes(windows - windows.mean(0))[0]
        return (values.cumsum(0) / values.sum()).numpy()

    def trials(self, kind: str, phase: str, label: int) -> np.ndarray:
        return np.concatenate(self.traces[kind, phase])[np.concatenate(self.labels[kind, phase]) == label]

    def plots(self) -> Iterator[Plot]:
        if ("broad", PHASES[0]) not in self.traces:
            yield Plot("sites", "No time-frequency maps, spectra or potentials: the montage lacks C3 or C4.")
        else:
            yield self._time_frequency()
            caption = "Spectra of each class within data.window (Wang et al. 2007)."
            yield Plot(
                "spectra", caption, self._curves("broad", "frequency (Hz)", "power (dB re 1 \u00b5V\u00b2/Hz)", True)
            )
            caption = "Movement-related potentials: causal 0.1-3 Hz, with 95 % intervals (de Jong et al. 2024)."
            yield Plot(
                "movement-potentials", caption, self._curves("slow", "time from the cue (s)", "potential (\u00b5V)")
            )
            caption = "Event-related potentials above 0.5 Hz, with 95 % intervals over trials (Harrigan et al.)."
            yield Plot(
                "event-potentials", caption, self._curves("broad", "time from the cue (s)", "potential (\u00b5V)")
            )
        figure, (axes,) = panels(1, height=2.2)
        for at, (phase, curves) in enumerate(self.variance.items()):
            for curve in curves:
                axes.plot(np.arange(len(curve)) + 1, 100 * curve, color=colour(at), linewidth=1, label=phase)
        axes.set(xlabel="principal components", ylabel="variance kept (%)", ylim=(0, 101))
        legend_above(figure, axes)
        yield Plot("pca", "Variance kept by PCA of flattened windows, a line for each subject (Jana et al.).", figure)

    def _grid(self) -> list[tuple[str, int]]:
        return [(phase, site) for phase in PHASES if ("broad", phase) in self.traces for site in range(len(SITES))]

    def _time_frequency(self) -> Plot:
        if ("laplacian", PHASES[0]) not in self.traces:
            return Plot(
                "time-frequency", f"No time-frequency maps: a Laplacian needs {_FEWEST_FOR_LAPLACIAN} known sites."
            )
        grid, maps = self._grid(), {}
        cycles = _FREQUENCIES * min(1.0, (self.times[-1] - self.times[0]) / 2)
        for label in range(len(self.classes)):
            for at, (phase, site) in enumerate(grid):
                if len(trials := self.trials("laplacian", phase, label)[:, [site]]):
                    power = mne.time_frequency.tfr_array_multitaper(
                        trials, self.sfreq, _FREQUENCIES, n_cycles=cycles, decim=4, output="avg_power"
                    )
                    maps[label * len(grid) + at] = 10 * np.log10(power[0] * 1e6 + 1e-30)
        figure, cells = panels(len(self.classes) * len(grid), len(grid), 1.5, sharex=True, sharey=True)
        low, high = np.percentile(list(maps.values()), [2, 99.5])
        for at, decibels in maps.items():
            extent = (self.times[0], self.times[-1], _FREQUENCIES[0], _FREQUENCIES[-1])
            shown = cells[at].imshow(
                decibels, "viridis", vmin=low, vmax=high, origin="lower", aspect="auto", extent=extent
            )
            phase, site = grid[at % len(grid)]
            cells[at].set_title(f"{short(self.classes[at // len(grid)], 12)}\n{phase} {SITES[site]}", fontsize=9)
        figure.colorbar(shown, ax=cells, label="power (dB re 1 (mV/m\u00b2)\u00b2)", aspect=30)
        label_axes(figure, "time from the cue (s)", "frequency (Hz)")
        caption = (
            "Multitaper power after a surface Laplacian, without a baseline (de Jong et al. 2024). "
            "It fades at both ends, where the tapers leave the trial."
        )
        return Plot("time-frequency", caption, figure)

    def _curves(self, kind: str, x_label: str, y_label: str, spectrum: bool = False) -> Figure:
        figure, cells = panels(len(self._grid()), 2, 1.6, sharex=True, sharey=True)
        for axes, (phase, site) in zip(cells, self._grid(), strict=True):
            axes.set_title(f"{phase}, {SITES[site]}")
            for label, name in enumerate(self.classes):
                x, values = self.times, 1e6 * self.trials(kind, phase, label)[:, site]
                if len(values) < 2:
                    continue
                if spectrum:
                    inside = values[:, self.times >= self.window[0]]
                    n_fft = min(round(self.sfreq), inside.shape[1])
                    power, x = mne.time_frequency.psd_array_welch(inside, self.sfreq, 4, 35, n_fft, n_fft // 2)
                    values = 10 * np.log10(power + 1e-30)
                else:
                    values = values - values[:, self.times <= max(0, self.times[0])].mean(1, keepdims=True)
                mean, margin = values.mean(0), 1.96 * values.std(0, ddof=1) / np.sqrt(len(values))
                axes.plot(x, mean, color=colour(label), linewidth=1.2, label=short(name))
                axes.fill_between(x, mean - margin, mean + margin, color=colour(label), alpha=0.2, linewidth=0)
        label_axes(figure, x_label, y_label)
        legend_above(figure, cells[0])
        return figure
