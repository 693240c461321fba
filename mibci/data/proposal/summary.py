"""What is kept of each inspected recording, so that a command can be proposed once all have been read."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from mibci.io.recording import Marker, MarkerSource, Recording

SHORT_PERCENTILE = 5  # the proposed window must fit all but this percentage of the trials


class FileSummary(NamedTuple):
    """A recording without its samples.

    markers: the likeliest markers, without those that only mark the start of a run.
    parts: the names of its runs, if it has several.
    max_window_end: the seconds from an epoch's cue to its end, or the length of a continuous recording.
    electrodes: the names of its EEG channels.
    signal_name, class_names: see `Recording`.
    """

    path: Path
    sfreq: float
    markers: list[Marker]
    sources: list[MarkerSource]
    parts: list[str]
    max_window_end: float
    electrodes: list[str]
    signal_name: str
    class_names: dict[str, str]

    @classmethod
    def of(cls, path: Path, recording: Recording) -> "FileSummary":
        """Summarise the recording that was read from `path`."""
        n_samples = recording.n_samples
        if recording.epoched and recording.markers:
            lengths = np.isfinite(recording.source(0, n_samples)).any(1).sum(1)  # the shorter epochs end in NaN
            after_cues = [lengths[marker.segment] - marker.sample for marker in recording.markers]
            n_samples = np.percentile(after_cues, SHORT_PERCENTILE, method="lower")
        kinds = zip(recording.ch_names, recording.ch_types, strict=True)
        return cls(
            path=path,
            sfreq=recording.sfreq,
            markers=[marker for marker in recording.markers if marker.text not in recording.parts],
            sources=recording.marker_sources,
            parts=recording.parts,
            max_window_end=n_samples / recording.sfreq,
            electrodes=[name for name, kind in kinds if kind == "eeg"],
            signal_name=recording.signal_name,
            class_names=recording.class_names,
        )
