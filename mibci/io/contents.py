"""What a format's reader returns: only what the file holds. `mibci.io.meaning` decides what it means.

A reader returns `Contents` if its format says where the signal is, and otherwise a `Table`, `Variables` or `Streams`.
All four are turned into `Arranged`, from which the `Recording` is made.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mibci.io.recording import Decision, MarkerSource, Priority, Span

Picks = list[int] | slice


class Channel(NamedTuple):
    """A channel as the file describes it. Whatever the file does not state is None.

    kind: MNE's channel type.
    unit: as the file spells it.
    rate: in Hz, if the file's channels differ in their rates.
    step: the (gain, offset) that turned the stored integers into the channel's values.
    bad: whether the file marks the channel as bad.
    """

    name: str
    kind: str | None = None
    unit: str | None = None
    rate: float | None = None
    step: tuple[float, float] | None = None
    bad: bool = False


class Events(NamedTuple):
    """A named list of events, such as a file's annotations.

    values: the code or text of each event.
    seconds: the onset of each event, counted from the first sample of its segment.
    durations: in seconds.
    segments: the epoch of each event, in a file of epochs.
    """

    name: str
    values: Sequence[Any]
    seconds: Sequence[float] | np.ndarray
    durations: Sequence[float] | np.ndarray | None = None
    segments: Sequence[int] | np.ndarray | None = None


class Correction(NamedTuple):
    """A column of a BIDS events.tsv, with how likely it is to name the cues, and why."""

    events: Events
    priority: Priority
    reason: str


@dataclass
class Contents:
    """A file's signals on one time axis, with their events.

    read: read(picks, start, stop) returns (segments, picks, samples), in each channel's own unit. The picked channels
        must share a rate, and `start` and `stop` count samples at that rate.
    lines: columns beside the channels with a value for each sample, such as labels or BCI2000's states.
    times: a timestamp for each sample, in seconds.
    resumes: (seconds of signal so far, seconds on the events' clock) wherever the recording went on after a pause.
    files: every file that the samples come from, if there are several.
    """

    sfreq: float
    channels: list[Channel]
    n_samples: int
    read: Callable[[Picks, int, int], np.ndarray]
    n_segments: int = 1
    epoched: bool = False
    events: list[Events] = field(default_factory=list)
    lines: dict[str, np.ndarray] = field(default_factory=dict)
    times: np.ndarray | None = None
    resumes: list[tuple[float, float]] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass
class Arranged(Contents):
    """Contents, together with what had to be decided to find them in a table, among variables or among streams.

    sources: the markers that have already been placed on the samples.
    spans: the stretches of bad signal found so far.
    corrections: events from a table beside the file, which replace the file's own.
    label_lines: the names of the `lines` that hold labels, whatever those names suggest.
    scale: volts per stored number, where the file's layout implies it.
    trial_starts: the samples at which a label is a new cue even though it has not changed.
    signal_name, class_names: see `Recording`.
    """

    sources: list[MarkerSource] = field(default_factory=list)
    spans: list[Span] = field(default_factory=list)
    decisions: list[Decision] = field(default_factory=list)
    corrections: list[Correction] = field(default_factory=list)
    label_lines: list[str] = field(default_factory=list)
    scale: float | None = None
    trial_starts: np.ndarray | None = None
    signal_name: str = ""
    class_names: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, data: np.ndarray, sfreq: float, channels: list[Channel], **details: Any) -> "Arranged":
        """Wrap samples that are in memory, as (segments, channels, samples). `details` are further fields."""

        def read(picks: Picks, start: int, stop: int) -> np.ndarray:
            return data[:, picks, start:stop]

        return cls(sfreq, channels, data.shape[2], read, len(data), **details)


class Table(NamedTuple):
    """The table in a text file.

    preamble: the lines above the first row of data.
    frame: a pandas DataFrame. Its columns are numbered if `has_header` is False.
    """

    preamble: str
    frame: Any
    has_header: bool
    notes: tuple[str, ...] = ()


class Variables(NamedTuple):
    """The named arrays of a MATLAB, EEGLAB or NumPy file.

    values: each variable by its dotted name, such as `h.EVENT.TYP`.
    first_index: the number of the first sample, which is 1 in MATLAB and 0 in NumPy.
    unit: the signal's unit, if the format fixes it.
    files: every file that the samples come from, if there are several.
    """

    values: dict[str, Any]
    first_index: int
    unit: str | None = None
    files: tuple[Path, ...] = ()


class Stream(NamedTuple):
    """A stream of Lab Streaming Layer (LSL), saved or live.

    kind, source: LSL's `type` and `source_id`.
    rate: the declared rate in Hz, or 0 for an irregular stream.
    times: (samples,), in seconds.
    values: (samples, channels). Texts have the dtype `object`.
    """

    name: str
    kind: str
    source: str
    rate: float
    channels: list[Channel]
    times: np.ndarray
    values: np.ndarray


class Streams(NamedTuple):
    """The streams of an XDF file, and notes for the user on the state of the file."""

    streams: list[Stream]
    notes: list[str]


def numbered(count: int) -> list[str]:
    """Return the names `ch1`, `ch2` and so on, for channels that have none."""
    return [f"ch{number + 1}" for number in range(count)]


def made_distinct(names: Sequence[str]) -> list[str]:
    """Number the names that occur more than once, as MNE does: `EEG` and `EEG` become `EEG-0` and `EEG-1`."""
    return [
        f"{name}-{names[:index].count(name)}" if names.count(name) > 1 else name for index, name in enumerate(names)
    ]
