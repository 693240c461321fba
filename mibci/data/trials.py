"""Markers -> trials -> the windows that are classified."""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from mibci.core.errors import MibciError, check_number
from mibci.core.settings.data import Data
from mibci.core.settings.declare import as_tuple
from mibci.decoding.rules import REST as REST
from mibci.io.recording import Recording, Span, marker_text

_LEAST_SHARE = 1 / 3  # of a window that a trial must last for, if the window is to move back to its end
_REST_DELAY = 0.5  # seconds from the end of a trial to the start of a rest trial, as in de Jong et al.


class Cue(NamedTuple):
    segment: int
    sample: int
    label: int


def marker_set(markers: Any) -> frozenset[str]:
    """A marker, a list of markers, or None."""
    return frozenset(map(marker_text, markers if isinstance(markers, list) else as_tuple(markers)))


@dataclass(frozen=True)
class TrialRules:
    """The `data.` keys that define trials. Times are in seconds."""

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
        if data.classes is None:
            raise MibciError("Name the classes and their markers, as in 'data.classes={left:769,right:770}'.")
        classes = {str(name): marker_set(markers) for name, markers in data.classes.items()}
        if data.rest and REST not in classes:
            classes[REST] = marker_set(data.rest_marker)
        if len(classes) < 2:
            raise MibciError("data.classes needs at least two classes.")
        if "none" in classes:
            raise MibciError(
                "A class cannot be called `none`, which stands for no decision. Rename it in data.classes."
            )
        if shared := [text for text, n in Counter(m for markers in classes.values() for m in markers).items() if n > 1]:
            raise MibciError(f"Marker {shared[0]} belongs to more than one class in data.classes.")
        (start, stop), steps = data.window, data.steps
        if start >= stop:
            raise MibciError(f"data.window is [start,end] in seconds from the cue, start first; got {[start, stop]}.")
        for seconds in data.trim:
            check_number("Each end of data.trim", seconds, 0, (stop - start) / 2 - 0.01)
        window = (start + data.trim[0], stop - data.trim[1])
        if steps.length is not None:
            check_number("data.steps.length", steps.length, 0.01, window[1] - window[0] + 1e-9)
        elif steps.every is not None:
            raise MibciError("data.steps.every needs data.steps.length, the length of each window in seconds.")
        rules = cls(
            classes,
            window,
            stop if data.rest_after is None else data.rest_after,
            marker_set(data.end_markers),
            steps.length,
            steps.every,
            marker_set(steps.markers),
            marker_set(data.split.marker),
        )
        if any(data.trim) and (rules.steps_at_markers or (rules.step_length and rules.end_markers)):
            raise MibciError(
                "data.trim and sweep=window do not apply here: with data.steps, markers bound the windows."
            )
        if rules.steps_at_markers and rules.rests_in_pauses:
            raise MibciError("The pauses have no step markers, so rest would have no windows. Set data.steps.every.")
        return rules

    @property
    def length(self) -> float:
        return self.step_length or self.window[1] - self.window[0]

    @property
    def steps_at_markers(self) -> bool:
        return self.step_length is not None and self.step_every is None and bool(self.step_markers)

    @property
    def rests_in_pauses(self) -> bool:
        return self.classes.get(REST) == frozenset()

    @property
    def other_markers(self) -> frozenset[str]:
        return self.end_markers | self.step_markers | self.split_markers

    @property
    def labels(self) -> dict[str, int]:
        """Marker -> class index."""
        return {text: label for label, markers in enumerate(self.classes.values()) for text in markers}


def _samples_of(recording: Recording, texts: frozenset[str]) -> list[tuple[int, int]]:
    return sorted({marker[:2] for marker in recording.markers if marker.text in texts})


def _between(places: list[tuple[int, int]], cue: Cue, limit: int, inclusive: bool = False) -> list[int]:
    """The samples of `places` after the cue, up to `limit`."""
    first = bisect_right(places, (cue.segment, cue.sample - inclusive))
    return [sample for _, sample in places[first : bisect_right(places, (cue.segment, limit))]]


def _limits(cues: list[Cue], recording: Recording) -> list[int]:
    """For each cue, the sample of the next one."""
    following = [*cues[1:], None]
    return [
        b.sample if b and b.segment == a.segment else recording.n_samples for a, b in zip(cues, following, strict=False)
    ]


def find_cues(recording: Recording, rules: TrialRules) -> list[Cue]:
    labels = rules.labels
    cues = sorted({Cue(segment, sample, labels[text]) for segment, sample, text in recording.markers if text in labels})
    if not rules.rests_in_pauses:
        return cues
    if recording.epoched:
        raise MibciError(
            f"{recording.name} holds epochs, so it has no pauses to cut rest from. "
            "Set data.rest_marker, or data.rest=false."
        )
    # A rest class without a marker is cut from the pauses that are long enough for a window.
    start, stop = (round(edge * recording.sfreq) for edge in rules.window)
    rests = []
    for cue, over, limit in zip(cues, task_ends(recording, cues, rules), _limits(cues, recording), strict=True):
        onset = over + max(0, round(_REST_DELAY * recording.sfreq) - start)  # its cue is never inside the task
        if onset + stop <= limit:
            rests.append(Cue(cue.segment, onset, list(rules.classes).index(REST)))
    return sorted(cues + rests)


def held_cues(
    predictions: Iterable[tuple[int, int]], recording: Recording, rules: TrialRules, seconds: float
) -> list[Cue]:
    """A cue wherever a stream of (sample, class) keeps one class for `seconds`. Its window starts with the hold."""
    cues, since, current = [], 0, -1
    for sample, label in [*predictions, (recording.n_samples, -2)]:
        if label != current:
            if current >= 0 and sample - since >= seconds * recording.sfreq:
                cues.append(Cue(0, since - round(rules.window[0] * recording.sfreq), current))
            since, current = sample, label
    return cues


def window_ends(recording: Recording, cues: list[Cue], rules: TrialRules) -> list[list[int]]:
    """For each cue, the sample counts at which its windows end."""
    ends, steps = _samples_of(recording, rules.end_markers), _samples_of(recording, rules.step_markers)
    (start, stop), rate = rules.window, recording.sfreq
    result = []
    for cue, limit in zip(cues, _limits(cues, recording), strict=True):
        over = next(iter(_between(ends, cue, limit)), None)
        if rules.step_length is None:
            end = min(cue.sample + round(stop * rate), over or 2**62)
            result.append([end] if end - cue.sample >= (start + _LEAST_SHARE * (stop - start)) * rate else [])
        elif rules.steps_at_markers:
            # The last step ends the trial, and the person has stopped imagining by then.
            moves = _between(steps, cue, limit - 1 if over is None else over, inclusive=True)[:-1]
            result.append([move + round(rules.step_length * rate) for move in moves])
        else:
            last = stop if over is None else (over - cue.sample + 0.5) / rate
            times = np.arange(start + rules.step_length, last + 1e-9, rules.step_every or rules.step_length)
            result.append([cue.sample + round(time * rate) for time in times])
    return result


def task_ends(recording: Recording, cues: list[Cue], rules: TrialRules) -> list[int]:
    """For each cue, the sample at which the person stops: at its end marker, or `rest_after` seconds on."""
    ends, usual = _samples_of(recording, rules.end_markers), round(rules.rest_after * recording.sfreq)
    return [
        next(iter(_between(ends, cue, limit)), cue.sample + usual)
        for cue, limit in zip(cues, _limits(cues, recording), strict=True)
    ]


def _stops_later(a: Span, b: Span) -> Span:
    return b if (b.segment, b.stop) > (a.segment, a.stop) else a


def list_windows(
    recording: Recording, cues: list[Cue], all_ends: list[list[int]], spans: list[Span], shortest: int
) -> tuple[list[tuple[int, int, int, int, int]], dict[int, str]]:
    """(segment, trial, label, onset, end_sample) of each usable window, and why each other trial was left out.

    all_ends: from `window_ends`. shortest: the number of samples that fill a window.
    A trial is numbered by its cue, or by its epoch.
    """
    starts = sorted(span[:2] for span in spans)
    furthest = list(accumulate(sorted(spans), _stops_later))
    shared = Counter(cue[:2] for cue in cues)
    rows: list[tuple[int, int, int, int, int]] = []
    left_out = {}
    for number, (cue, ends) in enumerate(zip(cues, all_ends, strict=True)):
        trial, reason = cue.segment if recording.epoched else number, "too short for a window"
        kept = len(rows)
        for end in ends:
            # Of the spans that start before the window's end, the one that stops last.
            before = bisect_left(starts, (cue.segment, end))
            span = furthest[before - 1] if before else None
            if shared[cue[:2]] > 1:
                reason = "marked as two classes"
            elif not shortest <= end <= recording.n_samples:
                reason = "cut off by the start or end of the file"
            elif span and span.segment == cue.segment and span.stop > end - shortest:
                reason = span.reason
            else:
                rows.append((cue.segment, trial, cue.label, cue.sample, end))
        if len(rows) == kept:
            left_out[trial] = reason
    return sorted(rows, key=lambda row: (row[0], row[4])), left_out
