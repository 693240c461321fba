"""Figures of what fitting found, from the `fitted` part of each subject's result.

Each public function yields one plot, or none if the model stores nothing of that kind.
"""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes

from mibci.evaluation.results import SubjectResult
from mibci.report.style import MAX_SUBJECTS, Plot, colour, label_axes, legend_above, panels, short
from mibci.runs.folder import Run

_MAX_MAPS = 6  # subjects, in a figure with a map for each


def _subjects_with(key: str, run: Run, limit: int) -> dict[str, SubjectResult]:
    """Return those of the first `limit` subjects whose fitting stored this key."""
    return {name: result for name, result in list(run.subjects.items())[:limit] if key in result["fitted"]}


def training_curves(run: Run) -> Iterator[Plot]:
    """Draw each subject's loss over the epochs, and beside it the band edges if the model learns them."""
    results = _subjects_with("history", run, MAX_SUBJECTS)
    histories = {name: result["fitted"]["history"] for name, result in results.items()}
    if not any(history["train_loss"] for history in histories.values()):  # as when a cohort decodes alone
        return
    learns_bands = "edges" in next(iter(histories.values()))
    figure, grid = panels(2 if learns_bands else 1, height=2.3)
    for number, (name, history) in enumerate(histories.items()):
        grid[0].plot(history["train_loss"], color=colour(number), linewidth=1, label=short(name, 14))
        grid[0].plot(history["val_loss"], color=colour(number), linewidth=1, linestyle="--")
        if learns_bands:
            edges = np.reshape(history["edges"], (len(history["edges"]), -1))
            grid[1].plot(edges, color=colour(number), linewidth=1)
            grid[1].set(xlabel="epoch", ylabel="band edges (Hz)")
    grid[0].set(xlabel="epoch", ylabel="loss")
    legend_above(figure, grid[0], 5)
    if learns_bands:
        caption = "Training on the calibration, and the bands that it learnt."
    else:
        caption = "Training on the calibration (dashed: validation, if any)."
    yield Plot("training", caption, figure)


def search_maps(run: Run) -> Iterator[Plot]:
    """Draw each subject's accuracy for every band and time window that the model tried."""
    results = _subjects_with("search", run, _MAX_MAPS)
    if not results:
        return
    bands = [run.config["preprocess"]["band"], *run.config["preprocess"]["extra_bands"]]
    band_names = ["-".join(map(str, band)) if band else "all" for band in bands]
    start, stop = run.config["data"]["window"]
    length = stop - start
    figure, grid = panels(len(results), height=1.0 + 0.25 * len(bands), sharey=True)
    for axes, (name, result) in zip(grid, results.items(), strict=True):
        _draw_search(axes, 100 * np.array(result["fitted"]["search"]))
        windows = result["fitted"]["search_windows"]  # as shares of data.window
        window_names = [f"{start + first * length:.1f}-\n{start + last * length:.1f}" for first, last in windows]
        axes.set_xticks(range(len(windows)), window_names)
        axes.set_yticks(range(len(bands)), band_names)
        axes.set_title(short(name))
    label_axes(figure, "window (s)", "band (Hz)")
    caption = "Cross-validated calibration accuracy (%) of each band and window. The bold one was chosen."
    yield Plot("search", caption, figure)


def _draw_search(axes: Axes, percents: np.ndarray) -> None:
    """Draw accuracies (bands, windows) as coloured cells with their numbers, the best in bold."""
    axes.imshow(percents, cmap="cividis", aspect="auto")
    best = np.unravel_index(percents.argmax(), percents.shape)
    middle = (percents.min() + percents.max()) / 2
    for (band, window), value in np.ndenumerate(percents):
        text_colour = "white" if value <= middle else "black"
        weight = "bold" if (band, window) == best else None
        axes.text(window, band, f"{value:.0f}", ha="center", va="center", color=text_colour, weight=weight)


def selected_features(run: Run) -> Iterator[Plot]:
    """Draw each subject's Fisher scores by channel and frequency, with a dot on each selected feature."""
    results = _subjects_with("fisher", run, _MAX_MAPS)
    if not results:
        return
    n_rows = max(len(result["fitted"]["fisher_rows"]) for result in results.values())
    figure, grid = panels(len(results), columns=2, height=0.7 + 0.16 * n_rows)
    for axes, (name, result) in zip(grid, results.items(), strict=True):
        fitted = result["fitted"]
        scores = np.array(fitted["fisher"])
        frequencies = fitted["frequencies"]
        figure.colorbar(axes.imshow(scores, cmap="Blues", aspect="auto", vmin=0), label="Fisher score")
        rows, columns = np.unravel_index(fitted["selected"], scores.shape)
        axes.plot(columns, rows, "o", color=colour(1), markeredgecolor="black", markersize=5)
        axes.set_xticks(range(0, len(frequencies), 2), [f"{hz:.0f}" for hz in frequencies[::2]])
        axes.set_yticks(range(len(scores)), [short(row, 12) for row in fitted["fisher_rows"]], fontsize=8)
        axes.set(title=short(name), xlabel="frequency (Hz)")
    caption = (
        "How well each channel and frequency separates the calibration's classes. The decoder uses the dotted ones."
    )
    yield Plot("selection", caption, figure)
