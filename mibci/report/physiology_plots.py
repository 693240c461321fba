"""The figures of `mibci analyze`: the physiology of calibration beside online, at C3 and C4."""

from collections.abc import Callable, Iterator

import mne
import numpy as np
from matplotlib.figure import Figure

from mibci.report.physiology import MIN_CHANNELS_TO_REFERENCE, PHASES, SITES, Physiology
from mibci.report.style import Plot, colour, label_axes, legend_above, panels, short

_FREQUENCIES = np.arange(5.0, 36.0)  # Hz, of the time-frequency maps
_SPECTRUM_BAND = (4, 35)  # Hz
_COLOUR_PERCENTILES = [2, 99.5]  # of all maps' power, which span the colour scale
_Z_95 = 1.96  # standard errors on each side of a 95 % interval
_POWER_FLOOR = 1e-30  # so that a flat channel has a logarithm

# From one site's trials (trials, samples) in microvolts, to an x axis and a curve for each trial.
_Transform = Callable[[Physiology, np.ndarray], tuple[np.ndarray, np.ndarray]]


def physiology_plots(physiology: Physiology) -> Iterator[Plot]:
    """Yield every figure that the montage allows, and a remark in place of the others."""
    if physiology.has("broad"):
        yield _time_frequency(physiology)
        spectra = _class_curves(physiology, "broad", _spectra, "frequency (Hz)", "power (dB re 1 \u00b5V\u00b2/Hz)")
        yield Plot("spectra", "Spectra of each class within data.window (Wang et al. 2007).", spectra)
        labels = ("time from the cue (s)", "potential (\u00b5V)")
        caption = "Movement-related potentials: causal 0.1-3 Hz, with 95 % intervals (de Jong et al. 2024)."
        yield Plot("movement-potentials", caption, _class_curves(physiology, "slow", _potentials, *labels))
        caption = "Event-related potentials above 0.5 Hz, with 95 % intervals over trials (Harrigan et al.)."
        yield Plot("event-potentials", caption, _class_curves(physiology, "broad", _potentials, *labels))
    else:
        yield Plot("sites", "No time-frequency maps, spectra or potentials: the montage lacks C3 or C4.")
    yield _pca_variance(physiology)


def _phases_and_sites(physiology: Physiology) -> list[tuple[str, int]]:
    """Return each phase that has trials with each index into SITES. A figure has a panel for each of these pairs."""
    return [(phase, site) for phase in PHASES if physiology.has("broad", phase) for site in range(len(SITES))]


def _multitaper_decibels(physiology: Physiology, trials: np.ndarray) -> np.ndarray:
    """Return the mean power (frequencies, times) of Laplacian trials (trials, 1, samples), in dB re 1 (mV/m^2)^2."""
    taper_seconds = min(1.0, (physiology.times[-1] - physiology.times[0]) / 2)
    power = mne.time_frequency.tfr_array_multitaper(
        trials, physiology.sfreq, _FREQUENCIES, n_cycles=_FREQUENCIES * taper_seconds, decim=4, output="avg_power"
    )
    return np.asarray(10 * np.log10(power[0] * 1e6 + _POWER_FLOOR))


def _time_frequency(physiology: Physiology) -> Plot:
    """Draw time-frequency maps, with a row for each class and a column for each phase and site."""
    if not physiology.has("laplacian"):
        remark = f"No time-frequency maps: a Laplacian needs {MIN_CHANNELS_TO_REFERENCE} known sites."
        return Plot("time-frequency", remark)
    columns = _phases_and_sites(physiology)
    maps = {}
    for label in range(len(physiology.classes)):
        for column, (phase, site) in enumerate(columns):
            trials = physiology.trials("laplacian", phase, label)[:, [site]]
            if len(trials):
                maps[label, column] = _multitaper_decibels(physiology, trials)

    figure, grid = panels(len(physiology.classes) * len(columns), len(columns), 1.5, sharex=True, sharey=True)
    low, high = np.percentile(list(maps.values()), _COLOUR_PERCENTILES)
    extent = (physiology.times[0], physiology.times[-1], _FREQUENCIES[0], _FREQUENCIES[-1])
    for (label, column), decibels in maps.items():
        axes = grid[label * len(columns) + column]
        shown = axes.imshow(decibels, "viridis", vmin=low, vmax=high, origin="lower", aspect="auto", extent=extent)
        phase, site = columns[column]
        axes.set_title(f"{short(physiology.classes[label], 12)}\n{phase} {SITES[site]}", fontsize=9)
    figure.colorbar(shown, ax=grid, label="power (dB re 1 (mV/m\u00b2)\u00b2)", aspect=30)
    label_axes(figure, "time from the cue (s)", "frequency (Hz)")
    caption = (
        "Multitaper power after a surface Laplacian, without a baseline (de Jong et al. 2024). "
        "It fades at both ends, where the tapers leave the trial."
    )
    return Plot("time-frequency", caption, figure)


def _spectra(physiology: Physiology, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the frequencies, and each trial's Welch spectrum within `data.window` in dB."""
    in_window = trials[:, physiology.times >= physiology.window[0]]
    n_fft = min(round(physiology.sfreq), in_window.shape[1])
    low, high = _SPECTRUM_BAND
    power, frequencies = mne.time_frequency.psd_array_welch(in_window, physiology.sfreq, low, high, n_fft, n_fft // 2)
    return frequencies, 10 * np.log10(power + _POWER_FLOOR)


def _potentials(physiology: Physiology, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the times, and each trial minus its mean up to the cue."""
    times = physiology.times
    baseline = trials[:, times <= max(0, times[0])].mean(1, keepdims=True)
    return times, trials - baseline


def _class_curves(physiology: Physiology, view: str, transform: _Transform, x_label: str, y_label: str) -> Figure:
    """Draw each class's mean curve with its 95 % interval over trials, in a panel for each phase and site."""
    phases_and_sites = _phases_and_sites(physiology)
    figure, grid = panels(len(phases_and_sites), 2, 1.6, sharex=True, sharey=True)
    for axes, (phase, site) in zip(grid, phases_and_sites, strict=True):
        axes.set_title(f"{phase}, {SITES[site]}")
        for label, name in enumerate(physiology.classes):
            microvolts = 1e6 * physiology.trials(view, phase, label)[:, site]
            if len(microvolts) < 2:
                continue
            x, curves = transform(physiology, microvolts)
            mean = curves.mean(0)
            margin = _Z_95 * curves.std(0, ddof=1) / np.sqrt(len(curves))
            axes.plot(x, mean, color=colour(label), linewidth=1.2, label=short(name))
            axes.fill_between(x, mean - margin, mean + margin, color=colour(label), alpha=0.2, linewidth=0)
    label_axes(figure, x_label, y_label)
    legend_above(figure, grid[0])
    return figure


def _pca_variance(physiology: Physiology) -> Plot:
    """Draw the variance that PCA keeps over its number of components, with a line for each subject and phase."""
    figure, (axes,) = panels(1, height=2.2)
    for number, (phase, curves) in enumerate(physiology.variance.items()):
        for curve in curves:
            axes.plot(np.arange(len(curve)) + 1, 100 * curve, color=colour(number), linewidth=1, label=phase)
    axes.set(xlabel="principal components", ylabel="variance kept (%)", ylim=(0, 101))
    legend_above(figure, axes)
    return Plot("pca", "Variance kept by PCA of flattened windows, a line for each subject (Jana et al.).", figure)
