"""Scalp maps of what a decoder looks at."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from mibci.core.channels import canonical
from mibci.report.style import MOST_PANELS, WIDTH, Plot, short
from mibci.runs.folder import Run

FEWEST_CHANNELS = 6
_PIXELS = 40
_RIM = 0.78  # of the way from the vertex to the ears' level: the ring of Fp1, F7, T7 and O1, and below
_KINDS = {
    "pattern": "Patterns: how each filter's source shows on the scalp. Motor imagery should lie around C3, Cz and C4.",
    "filter": "Filters: the weight of each channel. They also cancel noise, so only patterns show where a source is.",
    "power": "Correlation of the decoder's output for each class with each channel's power, on the calibration.",
}


@cache
def standard_positions() -> dict[str, np.ndarray]:
    """Unit vectors of the 10-05 sites, by canonical name: x to the right ear, y to the nose."""
    import mne

    positions = mne.channels.make_standard_montage("spherical_1005").get_positions()["ch_pos"]
    return {canonical(name): position / np.linalg.norm(position) for name, position in positions.items()}


def flat_positions(channels: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the channels with known sites, and those (n, 2) seen from above, with the ears at radius 1."""
    known = [at for at, name in enumerate(channels) if canonical(name) in standard_positions()]
    x, y, z = np.reshape([standard_positions()[canonical(channels[at])] for at in known], (-1, 3)).T
    radius = np.arccos(z.clip(-1, 1)) / (np.pi / 2)
    return np.array(known, dtype=int), np.c_[x, y] * (radius / np.hypot(x, y).clip(1e-9))[:, None]


def placement_warnings(run: Run) -> list[str]:
    """Motor imagery arises under the top of the cap. Weight elsewhere suggests eye or muscle activity."""
    concerned: dict[str, list[str]] = {}
    for name, result in run.subjects.items():
        known, positions = flat_positions(result["channels"])
        rim = np.hypot(*positions.T) > _RIM
        if len(known) < FEWEST_CHANNELS or rim.all() or not rim.any():
            continue
        # Not the patterns: the head may give a filter no weight at all.
        energy = np.array([entry["power"] for entry in result["maps"] if "power" in entry])[:, known] ** 2
        weight = (energy / energy.sum(1, keepdims=True).clip(1e-30)).mean(0)
        eyes = rim & (positions[:, 1] > 0.6)
        for region, where, cause in (
            (eyes, "over the eyes", "eye movements"),
            (rim, "at the rim of the cap", "muscles"),
        ):
            if region.any() and weight[region].mean() > 1.5 * weight[~rim].mean():
                warning = f"the decoder's weight lies {where}. It may be reading {cause}, not motor imagery."
                concerned.setdefault(warning, []).append(name)
                break
    return [f"{', '.join(names)}: {warning}" for warning, names in concerned.items()]


def _images(positions: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(maps, channels) -> (maps, y, x): interpolated near the electrodes, and blank where there are none."""
    from scipy.interpolate import RBFInterpolator

    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, _PIXELS)] * 2), -1).reshape(-1, 2)
    images = RBFInterpolator(positions, values.T, kernel="linear", smoothing=1e-9)(grid).T
    covered = (np.linalg.norm(grid[:, None] - positions, axis=-1).min(1) < 0.35) & (np.hypot(*grid.T) <= 1)
    return np.where(covered, images, np.nan).reshape(-1, _PIXELS, _PIXELS)


def _draw(results: dict[str, Any], kind: str) -> Figure:
    """All heads share one axes, which draws many times faster than one each."""
    rows = {name: [entry for entry in result["maps"] if kind in entry] for name, result in results.items()}
    per_subject = max(map(len, rows.values()))
    across = max(1, 6 // per_subject) if per_subject < 4 else 1
    n_rows, n_columns = -(-len(rows) // across), max(4, min(across, len(rows)) * per_subject)
    figure = Figure((WIDTH, 0.55 + n_rows * 1.3 * WIDTH / n_columns), layout="constrained")
    axes, outlines, dots = figure.subplots(), [], []
    angles = np.linspace(0, 2 * np.pi, 48)
    for row, (name, entries) in enumerate(rows.items()):
        known, positions = flat_positions(results[name]["channels"])
        images = _images(positions, np.array([entry[kind] for entry in entries])[:, known])
        for column, (entry, image) in enumerate(zip(entries, images, strict=True)):
            x, y = 2.3 * (column + row % across * per_subject), -3.0 * (row // across)
            extent = (x - 1, x + 1, y - 1, y + 1)
            shown = axes.imshow(image, "RdBu_r", vmin=-1, vmax=1, origin="lower", extent=extent, interpolation="none")
            outlines += [
                np.c_[x + np.cos(angles), y + np.sin(angles)],
                [(x - 0.12, y + 1), (x, y + 1.15), (x + 0.12, y + 1)],
            ]
            dots.append(positions + np.array([x, y]))
            axes.text(
                x, y + 1.2, f"{short(name, 14)}\n{short(entry['name'], 16)}", ha="center", va="bottom", fontsize=8
            )
    axes.add_collection(LineCollection(outlines, colors="black", linewidths=0.7))
    axes.plot(*np.concatenate(dots).T, "k.", markersize=1)
    axes.set(xlim=(-1.2, 2.3 * n_columns - 1.1), ylim=(1.8 - 3.0 * n_rows, 1.9))
    axes.axis("off")
    unit = "correlation" if kind == "power" else "share of the largest value"
    figure.colorbar(shown, orientation="horizontal", shrink=0.45, aspect=25, label=unit, ticks=[-1, 0, 1], pad=0.01)
    return figure


def scalp_plots(run: Run) -> Iterator[Plot]:
    placed = {n: r for n, r in run.subjects.items() if len(flat_positions(r["channels"])[0]) >= FEWEST_CHANNELS}
    if not placed:
        yield Plot(
            "scalp", f"No scalp maps: they need at least {FEWEST_CHANNELS} channels with names of the 10-05 system."
        )
    results = dict(list(placed.items())[:MOST_PANELS])
    more = f" The first {len(results)} subjects are shown." if len(placed) > len(results) else ""
    for kind, caption in _KINDS.items():
        if results and all(any(kind in entry for entry in result["maps"]) for result in results.values()):
            yield Plot(f"scalp-{kind}", caption + " The nose is up." + more, _draw(results, kind))
