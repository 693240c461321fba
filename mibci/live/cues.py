"""Keeping track of cued trials during `mibci run`, for the running score and for supervised adaptation."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from mibci.decoding.records import DecoderMetadata
from mibci.io.meaning.cues import SAME_CUE_SECONDS
from mibci.io.recording import marker_text

_MAX_SEEN = 100  # different markers that are remembered: some programs put a counter or a time into every marker
_REMEMBERED_CUES = 9  # of the leading source, to compare other sources' cues with
_CONFIRM_TOLERANCES = 3  # how many times SAME_CUE_SECONDS a cue waits for the leading source's same cue


@dataclass
class _Trial:
    """A cued trial whose window has not ended yet. Its cue (`onset`) and that end (`due`) are sample counts."""

    onset: int
    due: int
    label: int


class CueTracker:
    """Turns markers into trials, and tells at which sample count the next trial's window ends.

    markers: the markers that cue each class, by the class's name.
    labels: the class index for each of those markers.
    pending: the trials that have not been closed, in the order in which they are due.
    scored, correct: the running score, which the `Controller` counts.
    seen: the markers that have arrived, to show the user if none was a cue.
    """

    def __init__(self, metadata: DecoderMetadata) -> None:
        self.markers = metadata["markers"]
        self.labels = {text: label for label, name in enumerate(metadata["classes"]) for text in self.markers[name]}
        self.end_markers = set(metadata["end_markers"])
        self.pending: list[_Trial] = []
        self.scored = 0
        self.correct = 0
        self.seen: set[str] = set()
        self._cue_to_window_end = round(metadata["window"][1] * metadata["sfreq"])

    def add(self, sample: int, marker: object) -> None:
        """Take a marker at a sample count. A cue opens a trial, and an end marker ends the running trials early."""
        text = marker_text(marker)
        if len(self.seen) < _MAX_SEEN:
            self.seen.add(text)
        if text in self.labels:
            self.pending.append(_Trial(sample, sample + self._cue_to_window_end, self.labels[text]))
        elif text in self.end_markers:
            for trial in self.pending:
                if trial.onset < sample < trial.due:
                    trial.due = sample
        self.pending.sort(key=lambda trial: trial.due)

    def next_due(self) -> int | None:
        """Return the sample count at which the next trial's window ends, or None if no trial is open."""
        return self.pending[0].due if self.pending else None

    def pop(self) -> int:
        """Close the trial that is due first, and return its class index."""
        return self.pending.pop(0).label


class _Cue(NamedTuple):
    """A cue's sample count and class index, with the name of the stream or channel that it came from."""

    sample: int
    label: int
    source: str


class CueReferee:
    """Stands between several sources of markers and the tracker, so that each cue counts once.

    The first source to send a cue leads, and only its cues are passed on. If another source sends a cue that the leader
    does not send at about the same time, nobody can tell which is right, and no cue is used from then on.

    warn: is given a message for the user.
    """

    def __init__(self, tracker: CueTracker, sfreq: float, warn: Callable[[str], None]) -> None:
        self._tracker = tracker
        self._tolerance = SAME_CUE_SECONDS * sfreq
        self._warn = warn
        self._leader: str | None = None
        self._disputed = False
        self._leader_cues: deque[_Cue] = deque(maxlen=_REMEMBERED_CUES)
        self._unconfirmed: list[_Cue] = []  # from the other sources

    def add(self, source: str, sample: int, text: str) -> None:
        """Take a marker of the named source. A marker that is no cue is passed on from any source."""
        label = self._tracker.labels.get(text)
        if label is None:
            self._tracker.add(sample, text)
            return
        if self._disputed:
            return
        self._leader = self._leader or source
        if source == self._leader:
            self._leader_cues.append(_Cue(sample, label, source))
            self._tracker.add(sample, text)
        else:
            self._unconfirmed.append(_Cue(sample, label, source))

    def check(self, received: int) -> None:
        """Compare with the leader's cues all other cues that are old enough, now that `received` samples have come."""
        while self._unconfirmed and self._unconfirmed[0].sample + _CONFIRM_TOLERANCES * self._tolerance < received:
            cue = self._unconfirmed.pop(0)
            if not self._leader_agrees(cue):
                self._disputed = True
                self._unconfirmed.clear()
                self._tracker.pending.clear()
                self._warn(
                    f"{self._leader} and {cue.source} disagree on the cues, so none is used. Choose with --markers."
                )

    def _leader_agrees(self, cue: _Cue) -> bool:
        """Return whether the leading source has sent a cue of the same class at about the same time."""
        return any(
            other.label == cue.label and abs(other.sample - cue.sample) <= self._tolerance
            for other in self._leader_cues
        )
