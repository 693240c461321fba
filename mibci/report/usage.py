"""The figure of what a trained network uses, by channel, frequency and time."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mibci.evaluation.results import Vector
from mibci.report.style import WIDTH, Plot, colour, name_ticks
from mibci.runs.folder import Run

_MOST_CHANNELS = 24  # of a denser cap, only the most used are shown


def usage_plots(run: Run, name: str = "usage", label: str = "the network") -> Iterator[Plot]:
    """Draw the subjects' mean, with a dot or a thin line for each. label: what the caption calls the model."""
    results = [result for result in run.subjects.values() if "usage" in result]
    if not results:
        return
    figure = Figure((WIDTH, 4.2), layout="constrained")
    axes = figure.subplot_mosaic([["channel", "channel"], ["frequency", "time"]], sharey=True)
    by_channel: dict[str, list[float]] = {}
    for result in results:
        for channel, value in zip(result["channels"], result["usage"]["by_channel"], strict=True):
            by_channel.setdefault(channel, []).append(value)
    _draw_channels(axes["channel"], by_channel)
    usages = [result["usage"] for result in results]
    _draw_lines(axes["frequency"], [(usage["frequencies"], usage["by_frequency"]) for usage in usages])
    _draw_lines(axes["time"], [(usage["seconds"], usage["by_time"]) for usage in usages])
    axes["frequency"].set(xlabel="frequency (Hz)")
    axes["time"].set(xlabel="time since the cue (s)", ylim=(0, 1.05))
    figure.supylabel("use (1 is a subject's largest)", fontsize=10)
    caption = (
        f"What {label} uses: how much its output changes with the amplitude of one channel, one band of 2 Hz, or one "
        "moment, on the calibration. Bars and bold lines are means over the subjects. Motor imagery should show near "
        "C3 and C4 at 8-30 Hz. A channel may also be used only to cancel noise."
    )
    yield Plot(name, caption, figure)


def _draw_channels(axes: Axes, by_channel: dict[str, list[float]]) -> None:
    """Draw a bar for each channel in the cap's order, with a dot for each subject."""
    most_used = sorted(by_channel, key=lambda channel: -np.mean(by_channel[channel]))[:_MOST_CHANNELS]
    shown = [channel for channel in by_channel if channel in most_used]
    axes.bar(range(len(shown)), [np.mean(by_channel[channel]) for channel in shown], color=colour(0))
    positions = [position for position, channel in enumerate(shown) for _ in by_channel[channel]]
    axes.plot(positions, [value for channel in shown for value in by_channel[channel]], "k.", markersize=2)
    name_ticks(axes, shown)
    axes.set(xlabel="channel" if len(shown) == len(by_channel) else f"the {len(shown)} most used channels")


def _draw_lines(axes: Axes, curves: list[tuple[Vector, Vector]]) -> None:
    """Draw each subject's (x, y) as a thin line, and their mean at the first subject's x as a bold one."""
    for x, y in curves:
        axes.plot(x, y, color=colour(0), alpha=0.25, linewidth=0.8)
    grid = curves[0][0]
    axes.plot(grid, np.mean([np.interp(grid, x, y) for x, y in curves], 0), color=colour(0), linewidth=2)
