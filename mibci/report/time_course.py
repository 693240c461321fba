"""Figures of accuracy and kappa against the time since the cue."""

from collections.abc import Iterator, Mapping, Sequence
from statistics import fmean

from matplotlib.figure import Figure

from mibci.evaluation.results import TimePoint
from mibci.report.style import GREY, MAX_SUBJECTS, Plot, colour, legend_above, panels, short
from mibci.runs.comparison import Comparison
from mibci.runs.folder import Run

Curve = dict[float, tuple[float, float]]
"""The accuracy and the kappa at each time."""

_CAPTION = "The decoder's window ends at each time, so at first it holds signal from before the cue. Dotted: chance."


def _subject_curve(points: Sequence[TimePoint]) -> Curve:
    """Join one subject's sessions, weighted by their trials."""
    curve = {}
    for seconds in sorted({point["seconds"] for point in points}):
        now = [point for point in points if point["seconds"] == seconds]
        weights = [point["n"] for point in now]
        accuracy = fmean([point["accuracy"] for point in now], weights)
        curve[seconds] = (accuracy, fmean([point["kappa"] for point in now], weights))
    return curve


def _subject_curves(run: Run) -> dict[str, Curve]:
    """Return the curve of each subject that has one."""
    points = {name: result.get("time_course", []) for name, result in run.subjects.items()}
    return {name: _subject_curve(own) for name, own in points.items() if own}


def _mean_curve(curves: Sequence[Curve]) -> Curve:
    """Average curves at the times that all have."""
    shared = [seconds for seconds in curves[0] if all(seconds in curve for curve in curves)]
    return {
        seconds: (fmean(curve[seconds][0] for curve in curves), fmean(curve[seconds][1] for curve in curves))
        for seconds in shared
    }


def _draw(curves: Mapping[str, Curve], run: Run, mean: Curve | None = None) -> Figure:
    """Draw a line for each curve, in a panel for accuracy and one for kappa. The chance level is the run's."""
    figure, (left, right) = panels(2, height=2.3 + 0.2 * (len(curves) // 5), sharex=True)
    lines = [(name, curve, colour(number), 1.0 if mean else 1.6) for number, (name, curve) in enumerate(curves.items())]
    if mean:
        lines.append(("mean", mean, "black", 2.2))
    for name, curve, shade, width in lines:
        style = {"color": shade, "linewidth": width, "label": short(name), "marker": "." if len(curve) < 4 else None}
        left.plot(list(curve), [100 * accuracy for accuracy, _ in curve.values()], **style)
        right.plot(list(curve), [kappa for _, kappa in curve.values()], **style)
    left.axhline(100 * fmean(run.scores("online", "chance").values()), color=GREY, linestyle=":", linewidth=1)
    right.axhline(0, color=GREY, linestyle=":", linewidth=1)
    left.set(xlabel="time since the cue (s)", ylabel="online accuracy (%)", ylim=(0, 102))
    right.set(xlabel="time since the cue (s)", ylabel="kappa", ylim=(min(-0.2, right.get_ylim()[0]), 1.02))
    legend_above(figure, left, 5 if max(map(len, curves)) < 12 else 3)
    return figure


def of_subjects(run: Run) -> Iterator[Plot]:
    """Draw the first subjects' time courses, and the mean of all."""
    if curves := _subject_curves(run):
        mean = _mean_curve(list(curves.values())) if len(curves) > 1 else None
        shown = dict(list(curves.items())[:MAX_SUBJECTS])
        yield Plot("time-course", f"How soon a decision comes. {_CAPTION}", _draw(shown, run, mean))


def of_models(comparison: Comparison) -> Iterator[Plot]:
    """Draw each model's mean time course over its subjects and seeds."""
    means = {}
    for label, runs in comparison.seeds.items():
        if curves := [curve for run in runs for curve in _subject_curves(run).values()]:
            means[label] = _mean_curve(curves)
    if means:
        figure = _draw(means, comparison.runs[next(iter(means))])
        yield Plot("time-courses", f"Each model's mean over the subjects. {_CAPTION}", figure)
