"""Scalp maps of what a decoder looks at, and warnings when that is not the motor cortex."""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Literal

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from mibci.core.channels import canonical
from mibci.evaluation.results import SubjectResult
from mibci.report.style import MAX_SUBJECTS, WIDTH, Plot, short
from mibci.runs.folder import Run

MapKind = Literal["pattern", "filter", "power"]

_MIN_CHANNELS = 6  # with known sites, for a map
# Places and lengths are in head radii, with the head seen from above and the ears at 1.
_RIM = 0.78  # beyond this radius lie the ring of Fp1, F7, T7 and O1, and the sites below it
_FOREHEAD = 0.6  # the part of the rim that is further forward lies over the eyes
_REACH = 0.35  # a map is blank further than this from every electrode
_COLUMN_WIDTH = 2.3
_ROW_HEIGHT = 3.0  # with room for the title
_PIXELS = 40  # across one head
_SUSPECT_RATIO = 1.5  # of a region's mean weight to that of the channels inside the rim

_CAPTIONS: dict[MapKind, str] = {
    "pattern": "Patterns: how each filter's source shows on the scalp. Motor imagery should lie around C3, Cz and C4.",
    "filter": "Filters: the weight of each channel. They also cancel noise, so only patterns show where a source is.",
    "power": "Correlation of the decoder's output for each class with each channel's power, on the calibration.",
}


@cache
def standard_positions() -> dict[str, np.ndarray]:
    """Return the 10-05 sites as unit vectors, by canonical name: x points to the right ear, and y to the nose."""
    import mne

    positions = mne.channels.make_standard_montage("spherical_1005").get_positions()["ch_pos"]
    return {canonical(name): position / np.linalg.norm(position) for name, position in positions.items()}


def flat_positions(channels: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of the channels with known sites, and those sites (n, 2) seen from above.

    A site's radius is its angle from the vertex, scaled so that the ears are at 1.
    """
    sites = standard_positions()
    known = [index for index, name in enumerate(channels) if canonical(name) in sites]
    x, y, z = np.reshape([sites[canonical(channels[index])] for index in known], (-1, 3)).T
    radius = np.arccos(z.clip(-1, 1)) / (np.pi / 2)
    stretch = radius / np.hypot(x, y).clip(1e-9)
    return np.array(known, dtype=int), np.c_[x, y] * stretch[:, None]


def placement_warnings(run: Run) -> list[str]:
    """Warn of the subjects whose decoder follows channels over the eyes or at the rim of the cap.

    Motor imagery arises under the top of the cap, so weight elsewhere suggests eye or muscle activity.
    """
    concerned: dict[str, list[str]] = {}
    for name, result in run.subjects.items():
        if warning := _placement_warning(result):
            concerned.setdefault(warning, []).append(name)
    return [f"{', '.join(names)}: {warning}" for warning, names in concerned.items()]


def _placement_warning(result: SubjectResult) -> str | None:
    """Return one subject's warning, or None if its weight is central or its montage cannot tell."""
    known, positions = flat_positions(result.get("sites", result["channels"]))
    rim = np.hypot(*positions.T) > _RIM
    if len(known) < _MIN_CHANNELS or rim.all() or not rim.any():
        return None
    # The power maps serve here, and not the patterns, because the classifier may give a filter no weight at all.
    energy = _values(result, "power")[:, known] ** 2
    weight = (energy / energy.sum(1, keepdims=True).clip(1e-30)).mean(0)
    eyes = rim & (positions[:, 1] > _FOREHEAD)
    for region, where, cause in ((eyes, "over the eyes", "eye movements"), (rim, "at the rim of the cap", "muscles")):
        if region.any() and weight[region].mean() > _SUSPECT_RATIO * weight[~rim].mean():
            return f"the decoder's weight lies {where}. It may be reading {cause}, not motor imagery."
    return None


def _names(result: SubjectResult, kind: MapKind) -> list[str]:
    """Return the names of a subject's maps of one kind."""
    return [entry["name"] for entry in result["maps"] if kind in entry]


def _values(result: SubjectResult, kind: MapKind) -> np.ndarray:
    """Return a subject's maps of one kind, as (maps, channels)."""
    return np.array([entry[kind] for entry in result["maps"] if kind in entry])


def _images(positions: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Interpolate maps (maps, channels) to images (maps, y, x), which are NaN where no electrode is near."""
    from scipy.interpolate import RBFInterpolator

    axis = np.linspace(-1, 1, _PIXELS)
    pixels = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    images = RBFInterpolator(positions, values.T, kernel="linear", smoothing=1e-9)(pixels).T
    to_nearest_electrode = np.linalg.norm(pixels[:, None] - positions, axis=-1).min(1)
    covered = (to_nearest_electrode < _REACH) & (np.hypot(*pixels.T) <= 1)
    return np.where(covered, images, np.nan).reshape(-1, _PIXELS, _PIXELS)


def _head_outline(x: float, y: float) -> list[np.ndarray]:
    """Return the circle and the nose of a head that is centred on (x, y), as two lines of points."""
    angles = np.linspace(0, 2 * np.pi, 48)
    circle = np.c_[x + np.cos(angles), y + np.sin(angles)]
    nose = np.array([(x - 0.12, y + 1), (x, y + 1.15), (x + 0.12, y + 1)])
    return [circle, nose]


def _draw(results: dict[str, SubjectResult], kind: MapKind) -> Figure:
    """Draw every subject's maps of one kind. All heads share one axes, which is many times faster than one each."""
    maps_per_subject = max(len(_names(result, kind)) for result in results.values())
    subjects_per_row = max(1, 6 // maps_per_subject)
    n_rows = math.ceil(len(results) / subjects_per_row)
    n_columns = max(4, min(subjects_per_row, len(results)) * maps_per_subject)
    figure = Figure((WIDTH, 0.55 + n_rows * 1.3 * WIDTH / n_columns), layout="constrained")
    axes = figure.subplots()

    outlines = []
    electrodes = []
    for number, (subject, result) in enumerate(results.items()):
        known, positions = flat_positions(result.get("sites", result["channels"]))
        images = _images(positions, _values(result, kind)[:, known])
        row, place_in_row = divmod(number, subjects_per_row)
        first_column = place_in_row * maps_per_subject
        for column, (name, image) in enumerate(zip(_names(result, kind), images, strict=True), first_column):
            x = _COLUMN_WIDTH * column
            y = -_ROW_HEIGHT * row
            extent = (x - 1, x + 1, y - 1, y + 1)
            shown = axes.imshow(image, "RdBu_r", vmin=-1, vmax=1, origin="lower", extent=extent, interpolation="none")
            axes.text(x, y + 1.2, f"{short(subject, 14)}\n{short(name, 16)}", ha="center", va="bottom", fontsize=8)
            outlines += _head_outline(x, y)
            electrodes.append(positions + np.array([x, y]))
    axes.add_collection(LineCollection(outlines, colors="black", linewidths=0.7))
    axes.plot(*np.concatenate(electrodes).T, "k.", markersize=1)
    axes.set(xlim=(-1.2, _COLUMN_WIDTH * n_columns - 1.1), ylim=(1.8 - _ROW_HEIGHT * n_rows, 1.9))
    axes.axis("off")
    unit = "correlation" if kind == "power" else "share of the largest value"
    figure.colorbar(shown, orientation="horizontal", shrink=0.45, aspect=25, label=unit, ticks=[-1, 0, 1], pad=0.01)
    return figure


def scalp_plots(run: Run) -> Iterator[Plot]:
    """Yield a figure for each kind of map that the model has, or a remark if too few channels have known sites."""
    mappable = {}
    for name, result in run.subjects.items():
        known, _ = flat_positions(result.get("sites", result["channels"]))
        if len(known) >= _MIN_CHANNELS:
            mappable[name] = result
    if not mappable:
        remark = f"No scalp maps: they need at least {_MIN_CHANNELS} channels with names of the 10-05 system."
        yield Plot("scalp", remark)
        return
    shown = dict(list(mappable.items())[:MAX_SUBJECTS])
    more = f" The first {len(shown)} subjects are shown." if len(mappable) > len(shown) else ""
    for kind, caption in _CAPTIONS.items():
        if all(_names(result, kind) for result in shown.values()):
            yield Plot(f"scalp-{kind}", f"{caption} The nose is up.{more}", _draw(shown, kind))
