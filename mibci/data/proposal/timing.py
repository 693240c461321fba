"""Guessing how long after its cue a trial's window may last."""

import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mibci.data.proposal.cues import GDF_CLASSES
from mibci.data.proposal.summary import FileSummary
from mibci.io.recording import Marker, MarkerSource

_ENDS_A_TASK = re.compile(r"(?i)(?<![a-z])(end|stop|off|offset|done|pause|break|iti|rest|relax)(?![a-z])|^800$")
# A mark that lasts is the task, and not only the cue's display, if it is long by itself or for its trial.
_SURE_TASK_SECONDS = 2.0
_SHORTEST_TASK_SECONDS = 0.75
_LEAST_TASK_SHARE = 0.25  # of the time from one cue to the next


class Timing(NamedTuple):
    """The seconds from a cue until the next comes at the earliest, and until the task is marked to end, if it is."""

    trial: float
    task: float | None


def trial_timing(file: FileSummary, cues: list[Marker], sources: list[MarkerSource]) -> Timing:
    """Measure a file's trials. `sources` are those that the cues came from."""
    gaps = _seconds_between(cues, file.sfreq)
    if not gaps:
        return Timing(np.inf, None)
    texts = {cue.text for cue in cues}
    # A cue of GDF's lasts as long as its arrow is shown, and the task goes on after that.
    lasting = [source.durations.get(text, 0.0) for source in sources for text in texts - GDF_CLASSES.keys()]
    candidates = [min(lasting, default=0.0), _seconds_until_an_end(file, cues)]
    shortest = min(_SURE_TASK_SECONDS, max(_SHORTEST_TASK_SECONDS, _LEAST_TASK_SHARE * float(np.median(gaps))))
    return Timing(min(gaps), min((seconds for seconds in candidates if shortest <= seconds < min(gaps)), default=None))


def _seconds_between(cues: list[Marker], sfreq: float) -> list[float]:
    """Return the times from each cue to the next. Cues within half a second belong to one trial."""
    places = sorted({(cue.segment, cue.sample) for cue in cues})
    gaps = [
        (next_sample - sample) / sfreq
        for (segment, sample), (next_segment, next_sample) in pairwise(places)
        if segment == next_segment
    ]
    return [gap for gap in gaps if gap > 0.5]


def _seconds_until_an_end(file: FileSummary, cues: list[Marker]) -> float:
    """Return the median time from a cue to the next marker that sounds like the end of a task, or infinity."""
    texts = {cue.text for cue in cues}
    ends = [marker.sample for marker in file.markers if marker.text not in texts and _ENDS_A_TASK.search(marker.text)]
    onsets = np.array([cue.sample for cue in cues])
    following = np.array([*ends, np.inf])[np.searchsorted(ends, onsets, "right")]
    return float(np.median(following - onsets)) / file.sfreq
