"""The figure of the learning curves, which says whether more calibration would help."""

import math
from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from mibci.evaluation.results import LearningCurve
from mibci.report.style import GREY, MAX_SUBJECTS, N_SOLID_LINES, Plot, colour, legend_above, panels, short
from mibci.runs.folder import Run

_WORTHWHILE_GAIN = 0.02  # of accuracy, for twice the calibration
_CEILING = 0.95  # an accuracy that leaves too little to gain


def learning_curves(run: Run) -> Iterator[Plot]:
    """Yield the figure of the subjects' learning curves, or a remark on why there is none."""
    curves = {}
    for name, result in run.subjects.items():
        curve = result.get("learning_curve")
        if curve is not None and len(curve["trials"]) > 1:
            curves[name] = curve
    if curves:
        yield Plot("learning", _caption(curves), _draw(curves, len(run.classes)))
    else:
        why = "It needs a single run with calibCV, seven trials of each class, and a model solved in one step."
        yield Plot("learning", f"There is no learning curve. {why}")


def _draw(curves: dict[str, LearningCurve], n_classes: int) -> Figure:
    """Draw each subject's accuracy over the number of trials, on a logarithmic axis."""
    figure, (axes,) = panels(1, height=2.4)
    for number, (name, curve) in enumerate(list(curves.items())[:MAX_SUBJECTS]):
        style = "o-" if number < N_SOLID_LINES else "s--"
        percents = 100 * np.array(curve["accuracy"])
        axes.plot(curve["trials"], percents, style, color=colour(number), ms=4, label=short(name, 14))
    axes.axhline(100 / n_classes, color=GREY, linestyle=":", linewidth=1)
    axes.set(xscale="log", xlabel="calibration trials of each class", ylabel="balanced accuracy (%)", ylim=(0, 102))
    sizes = [size for curve in curves.values() for size in curve["trials"]]
    ticks = [2**power for power in range(int(math.log2(min(sizes))), math.ceil(math.log2(max(sizes))) + 1)]
    axes.set_xticks(ticks, map(str, ticks))
    axes.minorticks_off()
    legend_above(figure, axes, 5)
    return figure


def _gain_per_doubling(curve: LearningCurve) -> float:
    """Return the accuracy that twice the trials add. It is fitted to the whole curve, as one step is mostly noise."""
    return float(np.polyfit(np.log2(curve["trials"]), curve["accuracy"], 1)[0])


def _caption(curves: dict[str, LearningCurve]) -> str:
    """Say whether more calibration would help, and whom."""
    gains = {name: _gain_per_doubling(curve) for name, curve in curves.items()}
    rising = [name for name in curves if gains[name] > _WORTHWHILE_GAIN and curves[name]["accuracy"][-1] < _CEILING]
    if not rising:
        answer = "More calibration would probably not help"
    elif len(rising) == len(curves):
        answer = "More calibration would probably help"
    else:
        answer = f"More calibration would probably help {', '.join(rising)}"
    return (
        f"{answer}: each doubling added {100 * np.mean(list(gains.values())):.1f} points on average. "
        "The curves are cross-validated on the calibration alone (dotted: chance)."
    )
