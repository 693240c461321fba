"""Reading markers from a live stream or trigger channel, by the rules that apply to a saved recording.

Those rules (`io/meaning`) look at a whole signal: they tell a held level from a repeated marker, and join the bits of a
code. So the reader keeps a short history of the stream, with only the first few samples of each held level. Whenever
the values have changed and settled, it applies the rules to that history, and returns the markers that are new.
"""

from collections.abc import Callable, Iterable
from functools import reduce
from operator import or_

import numpy as np

from mibci.core.errors import MibciError
from mibci.io.contents import Stream
from mibci.io.meaning.cues import select_markers
from mibci.io.meaning.streams import placed, sent_again, stream_sources
from mibci.io.recording import Marker
from mibci.live.cues import CueTracker

_HISTORY = 192  # samples that are kept, from around the last changes
_TICKS_PER_SECOND = 1e6  # the rules count samples, so times are given to them as whole microseconds
# After a change, the bits of a trigger have all switched within this time plus this many samples.
_SETTLING_SECONDS = 0.002
_SETTLING_SAMPLES = 3
_LONG_SILENCE_SECONDS = 60  # assumed before the first sample, so that this sample counts as sent afresh


class MarkerReader:
    """Finds the markers in one stream as its samples arrive.

    stream: the stream's description, with no samples. `self.stream` then holds the history.
    tracker: knows which markers are cues, and which end a trial.
    warn: is given a message for the user.
    """

    def __init__(self, stream: Stream, tracker: CueTracker, warn: Callable[[str], None]) -> None:
        self.stream = stream
        self._tracker = tracker
        self._warn = warn
        self._settling = _SETTLING_SAMPLES + round(_SETTLING_SECONDS * stream.rate)
        self._cue_bits = _cue_bits(tracker.labels)
        self._after_silence = np.empty(0, bool)  # for each sample of the history
        self._last_sample: tuple[float, np.ndarray] | None = None  # its stamp and its values
        self._first_stamp = 0.0  # ticks count from here
        self._since_change = 0  # samples
        self._has_unread = False  # the history has grown since the rules were applied
        self._disputed = False  # the stream's channels have disagreed on the cues
        self._returned: set[tuple[int, str]] = set()  # the tick and the text of the latest markers

    def add(self, times: np.ndarray, values: np.ndarray) -> list[tuple[float, str]]:
        """Take the next samples, and return the (stamp, text) of each new marker.

        times: (samples,), stamps in seconds. A call with no samples reads a change without waiting for it to settle.
        values: (samples, channels), numbers or text.
        """
        if len(times):
            self._extend_history(times, values)
        is_settling = self.stream.rate and len(times) and self._since_change < self._settling
        if self._disputed or not self._has_unread or is_settling:
            return []
        self._has_unread = False
        ticks = np.round((self.stream.times - self._first_stamp) * _TICKS_PER_SECOND).astype(int)
        markers = self._read_history(ticks)
        # If a level was there already when the stream was joined, nobody knows when it began.
        joined_within_level = self.stream.rate and ticks[0] == 0 and len(ticks) > 1 and not self._after_silence[1]
        new = self._not_yet_returned(markers, first_tick=1 if joined_within_level else 0)
        return [(self._first_stamp + tick / _TICKS_PER_SECOND, text) for tick, text in new]

    def _extend_history(self, times: np.ndarray, values: np.ndarray) -> None:
        """Add the samples to the history, but of a level that is held, only those until it has settled."""
        if self._last_sample is None:
            self._first_stamp = float(times[0])
            self._last_sample = (times[0] - _LONG_SILENCE_SECONDS, values[0])
        last_time, last_values = self._last_sample
        self._last_sample = (float(times[-1]), values[-1])

        after_silence = np.zeros(1 + len(times), bool)
        after_silence[sent_again(np.r_[last_time, times], self.stream.rate, values.dtype == object)] = True
        after_silence = after_silence[1:]
        changed = (values != np.vstack([last_values, values[:-1]])).any(1) | after_silence
        index = np.arange(len(times))
        earlier_change = -1 - self._since_change  # the last change before these samples, as an index into them
        since_change = index - np.maximum.accumulate(np.where(changed, index, earlier_change))
        self._since_change = int(since_change[-1])

        keep = since_change <= self._settling
        self._has_unread |= bool(keep.any())
        self._after_silence = np.r_[self._after_silence, after_silence[keep]][-_HISTORY:]
        self.stream = self.stream._replace(
            times=np.r_[self.stream.times, times[keep]][-_HISTORY:],
            values=np.r_[self.stream.values, values[keep]][-_HISTORY:],
        )

    def _read_history(self, ticks: np.ndarray) -> list[Marker]:
        """Return all markers in the history, placed at `ticks`, the times of its samples."""
        sources = stream_sources(self.stream, np.flatnonzero(self._after_silence), self._cue_bits)
        sources = placed(sources, lambda samples: ticks[samples])
        try:
            markers, _ = select_markers(
                sources, self._tracker.labels, self._tracker.end_markers, _TICKS_PER_SECOND, self.stream.name
            )
        except MibciError:
            self._disputed = True
            names = " and ".join(source.name for source in sources)
            self._warn(f"{names} disagree on the cues, so none is used. Send only one.")
            return []
        return markers

    def _not_yet_returned(self, markers: list[Marker], first_tick: int) -> list[tuple[int, str]]:
        """Return (tick, text) of the markers from `first_tick` on that are new, and remember them as returned."""
        since = max([first_tick, *(tick for tick, _ in self._returned)])
        candidates = [(marker.sample, marker.text) for marker in markers if marker.sample >= since]
        new = [candidate for candidate in candidates if candidate not in self._returned]
        self._returned = {(tick, text) for tick, text in (*self._returned, *new) if tick >= since}
        return new


def _cue_bits(cue_markers: Iterable[str]) -> int:
    """Return all the bits that the cues' codes use, or 0 unless every cue is a positive whole number."""
    codes = [int(text) if text.isdigit() else 0 for text in cue_markers]
    return reduce(or_, codes, 0) if all(codes) else 0
