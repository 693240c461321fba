"""Cue markers: the running score, and the labels of supervised adaptation."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import Any

import numpy as np

from mibci.core.errors import MibciError
from mibci.io.contents import Stream
from mibci.io.meaning.cues import SAME_CUE_SECONDS, select_markers
from mibci.io.meaning.streams import placed, sent_again, stream_sources
from mibci.io.recording import marker_text

_HISTORY = 192  # samples around the last changes
_TICKS = 1e6  # a second


@dataclass
class _Trial:
    onset: int
    due: int
    label: int


class CueTracker:
    """Knows at which sample count each cued trial's window ends."""

    def __init__(self, metadata: Mapping[str, Any]) -> None:
        self.labels = {text: at for at, name in enumerate(metadata["classes"]) for text in metadata["markers"][name]}
        self.markers: Mapping[str, list[str]] = metadata["markers"]
        self.end_markers = set(metadata["end_markers"])
        self.delay = round(metadata["window"][1] * metadata["sfreq"])
        self.pending: list[_Trial] = []
        self.correct = self.scored = 0
        self.seen: set[str] = set()

    def add(self, sample: int, marker: object) -> None:
        text = marker_text(marker)
        if len(self.seen) < 100:  # some programs put a counter or a time into every marker
            self.seen.add(text)
        if text in self.labels:
            self.pending.append(_Trial(sample, sample + self.delay, self.labels[text]))
        elif text in self.end_markers:
            for trial in self.pending:
                if trial.onset < sample < trial.due:
                    trial.due = sample
        self.pending.sort(key=lambda trial: trial.due)

    def next_due(self) -> int | None:
        return self.pending[0].due if self.pending else None

    def pop(self) -> int:
        return self.pending.pop(0).label


class MarkerReader:
    """Reads a live stream's markers as those of a saved one are read, again at each change, and returns the new ones.

    stream: its description, with no samples yet.
    """

    def __init__(self, stream: Stream, tracker: CueTracker, tell: Callable[[str], None]) -> None:
        self.stream, self.tracker, self.tell, self.disputed = stream, tracker, tell, False
        self.again = np.empty(0, bool)
        self.settling = 3 + round(0.002 * stream.rate)  # samples until a level's bits have all changed
        self.since_change, self.unread = 0, False
        self.last: tuple[float, np.ndarray] | None = None
        self.origin: float | None = None
        self.told: set[tuple[int, str]] = set()
        codes = [int(text) if text.isdigit() else 0 for text in tracker.labels]
        self.known = reduce(or_, codes, 0) if all(codes) else 0

    def add(self, times: np.ndarray, values: np.ndarray) -> list[tuple[float, str]]:
        """values: (samples, channels). Returns (stamp, marker)."""
        if len(times):
            self._remember(times, values)
        if self.disputed or not self.unread or (self.stream.rate and len(times) and self.since_change < self.settling):
            return []
        stream, origin, self.unread = self.stream, self.origin or 0.0, False
        ticks = np.round((stream.times - origin) * _TICKS).astype(int)
        sources = placed(stream_sources(stream, np.flatnonzero(self.again), self.known), ticks.__getitem__)
        try:
            markers, _ = select_markers(sources, self.tracker.labels, self.tracker.end_markers, _TICKS, stream.name)
        except MibciError:
            self.disputed = True
            self.tell(f"{' and '.join(s.name for s in sources)} disagree on the cues, so none is used. Send only one.")
            return []
        # A level that was there already when the stream was joined began nobody knows when.
        joined_late = stream.rate and ticks[0] == 0 and len(ticks) > 1 and not self.again[1]
        since = max([int(joined_late), *(tick for tick, _ in self.told)])
        new = [marker[1:] for marker in markers if marker.sample >= since and marker[1:] not in self.told]
        self.told = {mark for mark in (*self.told, *new) if mark[0] >= since}
        return [(origin + tick / _TICKS, text) for tick, text in new]

    def _remember(self, times: np.ndarray, values: np.ndarray) -> None:
        """Of a level that is held, only the first samples."""
        stream, (before, previous) = self.stream, self.last or (times[0] - 60, values[0])
        again = np.zeros(len(times) + 1, bool)
        again[sent_again(np.r_[before, times], stream.rate, values.dtype == object)] = True
        changed = (values != np.vstack([previous, values[:-1]])).any(1) | again[1:]
        order = np.arange(len(times))
        since = order - np.maximum.accumulate(np.where(changed, order, -1 - self.since_change))
        keep = since <= self.settling
        self.last, self.since_change = (float(times[-1]), values[-1]), int(since[-1])
        self.origin = float(times[0]) if self.origin is None else self.origin
        self.unread |= bool(keep.any())
        self.again = np.r_[self.again, again[1:][keep]][-_HISTORY:]
        self.stream = stream._replace(
            times=np.r_[stream.times, times[keep]][-_HISTORY:], values=np.r_[stream.values, values[keep]][-_HISTORY:]
        )


class CueReferee:
    """Passes on the markers of the first source that has a cue. If another disagrees with it, none counts."""

    def __init__(self, tracker: CueTracker, sfreq: float, tell: Callable[[str], None]) -> None:
        self.tracker, self.near, self.tell = tracker, SAME_CUE_SECONDS * sfreq, tell
        self.leader: str | None = None
        self.disputed = False
        self.cues: list[tuple[int, int]] = []  # the leader's last ones: sample and class
        self.unconfirmed: list[tuple[int, int, str]] = []

    def add(self, source: str, sample: int, text: str) -> None:
        if (label := self.tracker.labels.get(text)) is None:
            self.tracker.add(sample, text)
        elif not self.disputed and source == (self.leader or source):
            self.leader, self.cues = source, [*self.cues[-8:], (sample, label)]
            self.tracker.add(sample, text)
        elif not self.disputed:
            self.unconfirmed.append((sample, label, source))

    def check(self, received: int) -> None:
        while self.unconfirmed and self.unconfirmed[0][0] + 3 * self.near < received:
            sample, label, source = self.unconfirmed.pop(0)
            if not any(abs(sample - at) <= self.near and label == other for at, other in self.cues):
                self.disputed, self.unconfirmed = True, []
                self.tracker.pending.clear()
                self.tell(f"{self.leader} and {source} disagree on the cues, so none is used. Choose with --markers.")
