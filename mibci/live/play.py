"""A stand-in amplifier."""

import time
import uuid
from collections.abc import Callable

import numpy as np

from mibci.core.errors import MibciError
from mibci.io.meaning.cues import likeliest_markers
from mibci.io.recording import Recording
from mibci.io.timing import PAUSED
from mibci.sources import lsl_streams as lsl

_CHUNK_SECONDS = 0.04
_DRAIN_SECONDS = 1.0  # a listener loses what it has not read when the stream closes


def play_recording(recording: Recording, name: str, speed: float, wait: float, tell: Callable[[str], None]) -> None:
    """Streams the signal in microvolts as `name`, and its markers as `name-markers`.

    Timestamps keep the recording's own pace at any `speed`, so that markers stay on their samples.
    """
    if recording.epoched:
        raise MibciError(f"{recording.name} holds epochs, which are no continuous stream. Use mibci predict.")
    source, rate = f"{lsl.PLAY_SOURCE}{uuid.uuid4().hex}", recording.sfreq
    cues = lsl.marker_outlet(f"{name}-markers", f"{source}-markers")
    signal = lsl.signal_outlet(name, "EEG", rate, recording.ch_names, "microvolts", source)
    tell(f"Stream {name}: {len(recording.ch_names)} channels at {rate:g} Hz. Waiting up to {wait:g} s for a listener.")
    deadline = time.perf_counter() + wait
    while not signal.have_consumers() and time.perf_counter() < deadline:
        time.sleep(0.05)
    tell(f"Playing {recording.name}, {recording.n_samples / rate:.0f} s.")

    start, size = lsl.pylsl.local_clock(), max(1, round(_CHUNK_SECONDS * rate * max(1, speed)))
    # The listener knows the classes, and they may be spelled in any of a trigger's readings.
    spelled = likeliest_markers(recording.marker_sources, rate, every_reading=True) if recording.markers else []
    texts = recording.marker_counts()
    markers = iter(sorted([*recording.markers, *(m for m in spelled if m.text not in texts)], key=lambda m: m.sample))
    marker = next(markers, None)
    for offset, piece in recording.pieces():
        for span in recording.bad_spans:
            if span.reason == PAUSED:  # or the even timestamps would hide it from the listener
                piece[..., max(0, span.start - offset) : max(0, span.stop - offset)] = np.nan
        for at in range(0, piece.shape[-1], size):
            chunk = np.ascontiguousarray(piece[0, :, at : at + size].T * 1e6)
            sent = offset + at + len(chunk)
            time.sleep(max(0.0, start + sent / rate / speed - lsl.pylsl.local_clock()))
            while marker is not None and marker.sample < sent:
                cues.push_sample([marker.text], start + marker.sample / rate)
                marker = next(markers, None)
            signal.push_chunk(chunk, start + (sent - 1) / rate)
    time.sleep(_DRAIN_SECONDS)
