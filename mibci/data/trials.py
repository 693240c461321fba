"""Finding the trials of a recording from its markers, and the windows of each trial.

`TrialRules` holds what the `data.` keys say. `find_cues` then finds where each trial starts, `window_ends` where its
windows end, and `list_windows` keeps the windows whose samples are all there and valid. Positions count the
recording's own samples.
"""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from mibci.core.errors import MibciError, check_number
from mibci.core.movements import REST, rest_classes
from mibci.core.settings.data import Data
from mibci.core.settings.declare import as_tuple
from mibci.decoding.rules import NONE
from mibci.io.recording import Recording, Span, marker_text

_MIN_SHARE = 1 / 3  # a trial that ends early is kept if it lasted for this share of its window
_MIN_WINDOW_SECONDS = 0.01
_ROUNDING = 1e-9  # seconds of slack, so that a window that fits exactly is not lost to rounding
_REST_DELAY = 0.5  # seconds from the end of a trial to the start of a rest trial, as in de Jong et al.

# Why `list_windows` leaves a trial out. A bad span brings a reason of its own.
TOO_SHORT = "too short for a window"
TWO_CLASSES = "marked as two classes"
CUT_OFF = "cut off by the start or end of the file"

Position = tuple[int, int]  # a segment, and a sample within it


class Cue(NamedTuple):
    """The start of a trial: its segment, its sample within that segment, and the index of its class."""

    segment: int
    sample: int
    label: int


class Window(NamedTuple):
    """A usable window. Its fields are those of `blocks.WINDOW` that do not depend on the working rate."""

    segment: int
    trial: int
    label: int
    onset: int
    end_sample: int


def marker_set(markers: Any) -> frozenset[str]:
    """Return the standard spelling of each marker in a setting that is one marker, a list of markers, or None."""
    return frozenset(map(marker_text, markers if isinstance(markers, list) else as_tuple(markers)))


@dataclass(frozen=True)
class TrialRules:
    """The `data.` keys that define trials, checked and ready to use. Times are in seconds.

    classes: the markers of each class, in the order of the labels. A rest class without markers is cut from the pauses.
    window: a trial's start and end from its cue, after `data.trim`.
    rest_after: the time from a cue until the person stops, for a trial with no end marker.
    step_length, step_every, step_markers: the `data.steps.` keys, for several windows in each trial.
    split_markers: `data.split.marker`.
    """

    classes: dict[str, frozenset[str]]
    window: tuple[float, float]
    rest_after: float
    end_markers: frozenset[str] = frozenset()
    step_length: float | None = None
    step_every: float | None = None
    step_markers: frozenset[str] = frozenset()
    split_markers: frozenset[str] = frozenset()

    @classmethod
    def of(cls, data: Data) -> "TrialRules":
        """Build the rules from the `data.` keys, and refuse keys that contradict each other."""
        classes = _class_markers(data)
        window = _trimmed_window(data)
        steps = data.steps
        if steps.length is not None:
            check_number("data.steps.length", steps.length, _MIN_WINDOW_SECONDS, window[1] - window[0] + _ROUNDING)
        elif steps.every is not None:
            raise MibciError("data.steps.every needs data.steps.length, the length of each window in seconds.")
        rules = cls(
            classes=classes,
            window=window,
            rest_after=data.window[1] if data.rest_after is None else data.rest_after,
            end_markers=marker_set(data.end_markers),
            step_length=steps.length,
            step_every=steps.every,
            step_markers=marker_set(steps.markers),
            split_markers=marker_set(data.split.marker),
        )
        markers_bound_windows = rules.steps_at_markers or (rules.step_length and rules.end_markers)
        if any(data.trim) and markers_bound_windows:
            raise MibciError(
                "data.trim and sweep=window do not apply here: with data.steps, markers bound the windows."
            )
        if rules.steps_at_markers and rules.rests_in_pauses:
            raise MibciError("The pauses have no step markers, so rest would have no windows. Set data.steps.every.")
        return rules

    @property
    def length(self) -> float:
        """Return a window's length in seconds."""
        return self.step_length or self.window[1] - self.window[0]

    @property
    def steps_at_markers(self) -> bool:
        """Return whether a window starts at each step marker, rather than at regular times."""
        return self.step_length is not None and self.step_every is None and bool(self.step_markers)

    @property
    def rests_in_pauses(self) -> bool:
        """Return whether there is a rest class without markers, which is cut from the pauses."""
        return self.classes.get(REST) == frozenset()

    @property
    def other_markers(self) -> frozenset[str]:
        """Return the markers that matter but cue no class."""
        return self.end_markers | self.step_markers | self.split_markers

    @property
    def labels(self) -> dict[str, int]:
        """Return the class index for each marker that cues a class."""
        return {text: label for label, markers in enumerate(self.classes.values()) for text in markers}


def _class_markers(data: Data) -> dict[str, frozenset[str]]:
    """Return the markers of each class, with the rest class last if `data.rest` adds it."""
    if data.classes is None:
        raise MibciError("Name the classes and their markers, as in 'data.classes={left:769,right:770}'.")
    classes = {str(name): marker_set(markers) for name, markers in data.classes.items()}
    if data.rest and not rest_classes(classes, data.movements):
        classes[REST] = marker_set(data.rest_marker)
    if len(classes) < 2:
        raise MibciError("data.classes needs at least two classes.")
    if "none" in classes:
        raise MibciError("A class cannot be called `none`, which stands for no decision. Rename it in data.classes.")
    uses = Counter(marker for markers in classes.values() for marker in markers)
    for marker, count in uses.items():
        if count > 1:
            raise MibciError(f"Marker {marker} belongs to more than one class in data.classes.")
    return classes


def _trimmed_window(data: Data) -> tuple[float, float]:
    """Return `data.window` with `data.trim` cut off its ends."""
    start, stop = data.window
    if start >= stop:
        raise MibciError(f"data.window is [start,end] in seconds from the cue, start first; got {[start, stop]}.")
    for seconds in data.trim:
        check_number("Each end of data.trim", seconds, 0, (stop - start) / 2 - _MIN_WINDOW_SECONDS)
    return start + data.trim[0], stop - data.trim[1]


def marker_positions(recording: Recording, texts: frozenset[str]) -> list[Position]:
    """Return the sorted positions at which the recording has any of these markers."""
    return sorted({(marker.segment, marker.sample) for marker in recording.markers if marker.text in texts})


def _samples_after(positions: list[Position], cue: Cue, limit: int, from_cue: bool = False) -> list[int]:
    """Return the samples of the sorted `positions` that lie after the cue in its segment, up to and with `limit`.

    from_cue: also include a position on the cue's own sample.
    """
    after = cue.sample - 1 if from_cue else cue.sample
    first = bisect_right(positions, (cue.segment, after))
    last = bisect_right(positions, (cue.segment, limit))
    return [sample for _, sample in positions[first:last]]


def _next_cue_samples(cues: list[Cue], recording: Recording) -> list[int]:
    """Return for each cue the sample of the next cue in its segment, or else the segment's end."""
    samples = [recording.n_samples] * len(cues)
    for index, (cue, following) in enumerate(pairwise(cues)):
        if following.segment == cue.segment:
            samples[index] = following.sample
    return samples


def _end_marker_samples(recording: Recording, cues: list[Cue], rules: TrialRules) -> list[int | None]:
    """Return for each cue the sample of the first end marker up to the next cue, or None if there is none."""
    positions = marker_positions(recording, rules.end_markers)
    samples: list[int | None] = []
    for cue, next_cue in zip(cues, _next_cue_samples(cues, recording), strict=True):
        found = _samples_after(positions, cue, next_cue)
        samples.append(found[0] if found else None)
    return samples


def find_cues(recording: Recording, rules: TrialRules) -> list[Cue]:
    """Return the cue of every trial in time order, with the rest trials that are cut from the pauses."""
    labels = rules.labels
    cues = sorted({Cue(segment, sample, labels[text]) for segment, sample, text in recording.markers if text in labels})
    if rules.rests_in_pauses:
        return sorted(cues + _rest_cues(recording, cues, rules))
    return cues


def _rest_cues(recording: Recording, cues: list[Cue], rules: TrialRules) -> list[Cue]:
    """Return a cue of the rest class for each pause after a trial that is long enough for a window."""
    if recording.epoched:
        raise MibciError(
            f"{recording.name} holds epochs, so it has no pauses to cut rest from. "
            "Set data.rest_marker, or data.rest=false."
        )
    start, stop = (round(edge * recording.sfreq) for edge in rules.window)
    # The window starts at least _REST_DELAY after the task, and the cue itself never lies inside the task.
    delay = max(0, round(_REST_DELAY * recording.sfreq) - start)
    label = list(rules.classes).index(REST)
    pauses = zip(cues, task_ends(recording, cues, rules), _next_cue_samples(cues, recording), strict=True)
    rests = []
    for cue, task_end, next_cue in pauses:
        onset = task_end + delay
        if onset + stop <= next_cue:
            rests.append(Cue(cue.segment, onset, label))
    return rests


def held_cues(
    predictions: Iterable[tuple[int, int]], recording: Recording, rules: TrialRules, seconds: float
) -> list[Cue]:
    """Return a cue wherever the predictions keep one class for `seconds`, placed so that its window starts there.

    predictions: (sample, class index) in time order, with NONE where no class was predicted.
    """
    window_start = round(rules.window[0] * recording.sfreq)
    cues = []
    held = NONE
    held_since = 0
    for sample, label in [*predictions, (recording.n_samples, NONE)]:  # the recording's end closes the last hold
        if label == held:
            continue
        if held != NONE and sample - held_since >= seconds * recording.sfreq:
            cues.append(Cue(0, held_since - window_start, held))
        held = label
        held_since = sample
    return cues


def window_ends(recording: Recording, cues: list[Cue], rules: TrialRules) -> list[list[int]]:
    """Return for each cue the samples at which its windows end. A trial that is too short has none."""
    step_positions = marker_positions(recording, rules.step_markers)
    trials = zip(cues, _end_marker_samples(recording, cues, rules), _next_cue_samples(cues, recording), strict=True)
    all_ends = []
    for cue, end_marker, next_cue in trials:
        if rules.step_length is None:
            ends = _single_window_end(cue, end_marker, rules, recording.sfreq)
        elif rules.steps_at_markers:
            limit = next_cue - 1 if end_marker is None else end_marker
            steps = _samples_after(step_positions, cue, limit, from_cue=True)
            # The last step ends the trial, and the person has stopped imagining by then.
            ends = [step + round(rules.step_length * recording.sfreq) for step in steps[:-1]]
        else:
            ends = _sliding_window_ends(cue, end_marker, rules, recording.sfreq)
        all_ends.append(ends)
    return all_ends


def _single_window_end(cue: Cue, end_marker: int | None, rules: TrialRules, sfreq: float) -> list[int]:
    """Return the end of a trial's one window, moved back to an early end marker, or nothing if that is too early."""
    start, stop = rules.window
    end = cue.sample + round(stop * sfreq)
    if end_marker:
        end = min(end, end_marker)
    shortest_seconds = start + _MIN_SHARE * (stop - start)
    return [end] if end - cue.sample >= shortest_seconds * sfreq else []


def _sliding_window_ends(cue: Cue, end_marker: int | None, rules: TrialRules, sfreq: float) -> list[int]:
    """Return the ends of evenly spaced windows, up to the trial's end marker or else the end of `rules.window`."""
    start, stop = rules.window
    if end_marker is not None:
        stop = (end_marker - cue.sample + 0.5) / sfreq  # any time that rounds to the marker's sample still fits
    times = np.arange(start + rules.length, stop + _ROUNDING, rules.step_every or rules.length)
    return [cue.sample + round(time * sfreq) for time in times]


def task_ends(recording: Recording, cues: list[Cue], rules: TrialRules) -> list[int]:
    """Return for each cue the sample at which the person stops: its end marker, or else `rest_after` seconds later."""
    usual_length = round(rules.rest_after * recording.sfreq)
    return [
        cue.sample + usual_length if end_marker is None else end_marker
        for cue, end_marker in zip(cues, _end_marker_samples(recording, cues, rules), strict=True)
    ]


class _SpanIndex:
    """Spans of invalid samples, arranged so that a binary search tells whether any of them touches a window."""

    def __init__(self, spans: list[Span]) -> None:
        ordered = sorted(spans)
        self._starts = [(span.segment, span.start) for span in ordered]
        # Entry i is the span that stops last among the first i + 1.
        self._last_to_stop = list(accumulate(ordered, partial(max, key=attrgetter("segment", "stop"))))

    def overlapping(self, segment: int, start: int, stop: int) -> Span | None:
        """Return a span that shares a sample with the window from `start` up to `stop`, or None."""
        n_started = bisect_left(self._starts, (segment, stop))
        if n_started == 0:
            return None
        span = self._last_to_stop[n_started - 1]
        return span if span.segment == segment and span.stop > start else None


def list_windows(
    recording: Recording, cues: list[Cue], all_ends: list[list[int]], spans: list[Span], length: int
) -> tuple[list[Window], dict[int, str]]:
    """Return the usable windows in time order, and for each trial that has none, the reason why it is left out.

    A trial's number is the index of its cue, or in an epoched recording that of its epoch.

    all_ends: the result of `window_ends`.
    spans: the stretches that no window may touch.
    length: a window's length in the recording's samples.
    """
    invalid = _SpanIndex(spans)
    cues_at = Counter((cue.segment, cue.sample) for cue in cues)
    windows: list[Window] = []
    left_out = {}
    for number, (cue, ends) in enumerate(zip(cues, all_ends, strict=True)):
        trial = cue.segment if recording.epoched else number
        usable = []
        reason = TOO_SHORT
        for end in ends:
            if cues_at[cue.segment, cue.sample] > 1:
                reason = TWO_CLASSES
            elif not length <= end <= recording.n_samples:
                reason = CUT_OFF
            elif span := invalid.overlapping(cue.segment, end - length, end):
                reason = span.reason
            else:
                usable.append(Window(cue.segment, trial, cue.label, cue.sample, end))
        windows += usable
        if not usable:
            left_out[trial] = reason
    return sorted(windows, key=attrgetter("segment", "end_sample")), left_out
