"""One file's signal and markers, in the same form whatever the format."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from enum import Enum, IntEnum, auto
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mibci.core.channels import guess_type
from mibci.core.errors import MibciError
from mibci.io.encoding import decode

MAX_CHANNELS = 1024
MAX_SFREQ = 100_000.0
MAX_HOURS = 48
_PIECE_VALUES = 2**21  # numbers that are read at a time: 16 MB
_N_PROBES = 24  # excerpts by which a recording's channels are judged


class Marker(NamedTuple):
    """An event at one sample. `segment` is its epoch, and 0 in a continuous recording."""

    segment: int
    sample: int
    text: str


class Span(NamedTuple):
    """The samples from `start` up to `stop`, which no trial may touch. `reason` is shown to the user."""

    segment: int
    start: int
    stop: int
    reason: str


class Priority(IntEnum):
    """How likely a source of markers is to hold the cues. A lower value is likelier.

    The cues are taken from the likeliest source that has any of the classes.
    """

    CUES = 0  # annotations, marker streams, and channels that are named as triggers
    SECOND = 1  # the same events under other names, such as BIDS's `value` beside `trial_type`
    SPARE = 2  # it behaves as markers do, but is not named so
    LAST = 3  # probably something else, such as a counter or a signal for synchronising
    IGNORED = 4  # never used, unless data.markers names it


class UnitOrigin(Enum):
    """Where a recording's unit comes from."""

    STATED = auto()  # the file's header; or nothing, if the signal is flat
    SET = auto()  # data.unit
    GUESSED = auto()  # the amplitude
    UNCLEAR = auto()  # the amplitude fits no unit, so the numbers were left as they are


@dataclass
class MarkerSource:
    """A channel, column, stream or variable that carries events.

    readings: the ways to read it as markers, the likeliest first. A trigger, for example, can be read with or without
        the bits that never change.
    reason: why it has its priority, for `mibci inspect`.
    problem: the error message to give if its markers are needed, when they cannot be used.
    durations: the seconds for which each marker of the first reading typically lasts, where the file shows that.
    """

    name: str
    readings: list[list[Marker]]
    priority: Priority = Priority.CUES
    reason: str = ""
    problem: str | None = None
    durations: dict[str, float] = field(default_factory=dict)


class Decision(NamedTuple):
    """A choice that was made in reading a file, for `mibci inspect`. `key` is the setting that overrides it."""

    text: str
    key: str


@dataclass
class Recording:
    """A file's signal, which is read on demand, with its markers.

    A continuous recording is one segment. A file of epochs has a segment for each epoch, with a marker at time zero.

    n_samples: the length of one segment.
    source: source(start, stop) returns (segments, channels, stop - start) as the reader gives them. `read` gives volts.
    markers: those of the likeliest `marker_sources`, until `choose_cues` is told the classes.
    header_scale: volts per stored number according to the file, or None if the file names no unit.
    scale: volts per stored number as `read` applies it: one number, or (channels, 1).
    amplitude: the typical channel's RMS at 5-35 Hz, in volts. `settle_unit` sets it, and `unit_origin`.
    files: every file that the samples come from.
    fingerprint: a short hash by which a decoder recognises its calibration files.
    label_file: the file that data.labels named, if it was used.
    parts: the texts of the markers that stand at the start of each run, if the file holds several runs.
    unlike_eeg: the channels whose names suggest EEG but whose values do not, each with the reason.
    started: the first sample's timestamp in seconds, if the file has a clock.
    signal_name: the variable that holds the signal, in a file of variables.
    class_names: what the file itself calls the class of each marker, if it says.
    """

    name: str
    sfreq: float
    ch_names: list[str]
    ch_types: list[str]
    n_samples: int
    source: Callable[[int, int], np.ndarray]
    markers: list[Marker] = field(default_factory=list)
    n_segments: int = 1
    epoched: bool = False
    bad_spans: list[Span] = field(default_factory=list)
    bad_channels: list[str] = field(default_factory=list)
    header_scale: float | None = None
    scale: float | np.ndarray = 1.0
    amplitude: float = math.nan
    files: list[Path] = field(default_factory=list)
    fingerprint: str | None = None
    label_file: Path | None = None
    notes: list[str] = field(default_factory=list)
    marker_sources: list[MarkerSource] = field(default_factory=list)
    decisions: list[Decision] = field(default_factory=list)
    parts: list[str] = field(default_factory=list)
    unlike_eeg: dict[str, str] = field(default_factory=dict)
    started: float = math.nan
    signal_name: str = ""
    class_names: dict[str, str] = field(default_factory=dict)
    unit_origin: UnitOrigin = UnitOrigin.STATED
    _probe: np.ndarray | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        check_limits(self.name, len(self.ch_names), self.sfreq, self.n_samples * self.n_segments)

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return the samples from `start` up to `stop`, as (segments, channels, samples) in volts."""
        return np.multiply(self._read_unscaled(start, stop), self.scale, dtype=np.float64)

    def probe(self) -> np.ndarray:
        """Return excerpts of about a second from all over the recording, as (excerpts, channels, samples) in volts."""
        if self._probe is None:
            length = min(self.n_samples, max(8, round(self.sfreq)))
            per_segment = max(2, _N_PROBES // self.n_segments)
            starts = np.unique(np.linspace(0, self.n_samples - length, per_segment).astype(int))
            self._probe = np.concatenate([self._read_unscaled(start, start + length) for start in starts])
        return np.multiply(self._probe, self.scale, dtype=np.float64)

    def _read_unscaled(self, start: int, stop: int) -> np.ndarray:
        """Call `source`, and turn a failure into a message that says where the file is damaged."""
        try:
            return self.source(start, stop)
        except (OSError, ValueError, AssertionError, RuntimeError) as error:
            raise MibciError(f"{self.name} is damaged near {start / self.sfreq:.0f} s ({error}).") from error

    def pieces(self) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the whole recording 16 MB at a time, as (first sample, what `read` returns)."""
        for start, stop in self._piece_bounds():
            yield start, self.read(start, stop)

    def _piece_bounds(self) -> list[tuple[int, int]]:
        """Return the (start, stop) of each piece that `pieces` yields."""
        length = max(1, _PIECE_VALUES // (self.n_segments * len(self.ch_names)))
        return [(start, min(start + length, self.n_samples)) for start in range(0, self.n_samples, length)]

    def load(self) -> None:
        """Read all samples into memory. The recording then needs its files no more, and can be pickled."""
        samples = np.concatenate([self._read_unscaled(start, stop) for start, stop in self._piece_bounds()], 2)
        self.source = partial(_cut, samples)

    def marker_counts(self) -> Counter[str]:
        """Count the markers by their text."""
        return Counter(marker.text for marker in self.markers)


def _cut(samples: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Return a stretch of (segments, channels, samples). Unlike a lambda, this `source` can be pickled."""
    return samples[:, :, start:stop]


def from_array(name: str, data: np.ndarray, sfreq: float, ch_names: list[str] | None, **details: Any) -> Recording:
    """Make a recording from samples in memory.

    data: (segments, channels, samples).
    ch_names: None calls the channels `ch1`, `ch2` and so on.
    details: further fields of `Recording`. The channels' types are guessed from their names unless given.
    """
    names = ch_names or [f"ch{number + 1}" for number in range(data.shape[1])]
    details.setdefault("ch_types", [guess_type(channel) for channel in names])
    return Recording(
        name=name,
        sfreq=float(sfreq),
        ch_names=names,
        n_samples=data.shape[2],
        source=partial(_cut, data),
        n_segments=len(data),
        **details,
    )


def check_limits(name: str, n_channels: int, sfreq: float, n_samples: float) -> None:
    """Refuse a recording whose channel count, rate or length is outside what mibci reads."""
    if not 1 <= n_channels <= MAX_CHANNELS:
        raise MibciError(
            f"{name} claims {n_channels} channels; mibci reads 1 to {MAX_CHANNELS}. "
            "The header may be damaged, or data.axes may be in the wrong order."
        )
    if not 1 <= sfreq <= MAX_SFREQ:
        raise MibciError(f"{name} claims a rate of {sfreq:g} Hz; mibci reads 1 to {MAX_SFREQ:g} Hz.")
    if n_samples / sfreq > MAX_HOURS * 3600:
        raise MibciError(
            f"{name} claims {n_samples / sfreq / 3600:.0f} hours of signal; mibci reads up to {MAX_HOURS}."
        )
    if n_samples < 1:
        raise MibciError(f"{name} holds no samples.")


def in_time_order(markers: Iterable[Marker]) -> list[Marker]:
    """Sort markers by segment and sample. Markers at the same sample keep their order."""
    return sorted(markers, key=lambda marker: (marker.segment, marker.sample))


def marker_text(value: object) -> str:
    """Return a marker's standard spelling: 769, "769.0" and "S769" all give "769", and text loses its padding."""
    text = decode(value) if isinstance(value, bytes) else str(value)
    text = " ".join(unicodedata.normalize("NFKC", text).replace("\0", "").split())
    # BrainVision writes code 1 as "S  1", and MNE puts the marker's type in front of that.
    text = re.sub(r"^(Stimulus/)?S ?(?=\d+$)|^(Comment|Stimulus)/", "", text)
    if re.fullmatch(r"[+-]?\d+(\.0*)?", text):
        return str(int(text.partition(".")[0]))
    if re.fullmatch(r"[+-]?\d*\.?\d+([eE][+-]?\d+)?", text):
        return f"{float(text):.15g}"
    return text
