"""`mibci play`: streaming a recording over Lab Streaming Layer, in place of an amplifier."""

import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mibci.core.errors import MibciError
from mibci.io.meaning.cues import likeliest_markers
from mibci.io.recording import Marker, Recording
from mibci.io.timing import PAUSED
from mibci.sources import lsl_streams as lsl

_CHUNK_SECONDS = 0.04
_POLL_SECONDS = 0.05  # while waiting for a listener
_DRAIN_SECONDS = 1.0  # a listener loses what it has not read when the stream closes


def play_recording(recording: Recording, name: str, speed: float, wait: float, tell: Callable[[str], None]) -> None:
    """Stream the signal in microvolts as `name`, and its markers as `name-markers`.

    speed: times real time. The stamps keep the recording's own pace, so that markers stay on their samples.
    wait: the seconds to wait for a listener, before playing anyway.
    tell: is given messages for the user.
    """
    if recording.epoched:
        raise MibciError(f"{recording.name} holds epochs, which are no continuous stream. Use mibci predict.")
    source_id = f"{lsl.PLAY_SOURCE}{uuid.uuid4().hex}"
    rate = recording.sfreq
    marker_outlet = lsl.marker_outlet(f"{name}-markers", f"{source_id}-markers")
    signal_outlet = lsl.signal_outlet(name, "EEG", rate, recording.ch_names, "microvolts", source_id)
    tell(f"Stream {name}: {len(recording.ch_names)} channels at {rate:g} Hz. Waiting up to {wait:g} s for a listener.")
    _wait_for_listener(signal_outlet, wait)
    tell(f"Playing {recording.name}, {recording.n_samples / rate:.0f} s.")

    start = lsl.pylsl.local_clock()
    markers = deque(_markers_to_send(recording))
    chunk_length = max(1, round(_CHUNK_SECONDS * rate * max(1, speed)))
    n_sent = 0
    for chunk in _chunks(recording, chunk_length):
        n_sent += len(chunk)
        time.sleep(max(0.0, start + n_sent / rate / speed - lsl.pylsl.local_clock()))
        while markers and markers[0].sample < n_sent:
            marker = markers.popleft()
            marker_outlet.push_sample([marker.text], start + marker.sample / rate)
        signal_outlet.push_chunk(chunk, start + (n_sent - 1) / rate)
    time.sleep(_DRAIN_SECONDS)


def _wait_for_listener(outlet: Any, seconds: float) -> None:
    """Wait until something reads the LSL outlet, or until the time is up."""
    deadline = time.perf_counter() + seconds
    while not outlet.have_consumers() and time.perf_counter() < deadline:
        time.sleep(_POLL_SECONDS)


def _markers_to_send(recording: Recording) -> list[Marker]:
    """Return the markers in time order, in every way that a trigger can be read: only the listener knows the cues."""
    if not recording.markers:
        return []
    known = recording.marker_counts()
    every_reading = likeliest_markers(recording.marker_sources, recording.sfreq, every_reading=True)
    other_spellings = [marker for marker in every_reading if marker.text not in known]
    return sorted([*recording.markers, *other_spellings], key=lambda marker: marker.sample)


def _chunks(recording: Recording, length: int) -> Iterator[np.ndarray]:
    """Yield the whole signal as chunks (samples, channels) in microvolts, of at most `length` samples."""
    for offset, piece in recording.pieces():
        for span in recording.bad_spans:
            if span.reason == PAUSED:  # sent as NaN, or the even stamps would hide the pause from the listener
                piece[..., max(0, span.start - offset) : max(0, span.stop - offset)] = np.nan
        for start in range(0, piece.shape[-1], length):
            yield np.ascontiguousarray(piece[0, :, start : start + length].T * 1e6)
