"""One file's signal and markers, in the same form whatever the format."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from enum import IntEnum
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
_PIECE_VALUES = 2**21
_PROBES = 24


class Marker(NamedTuple):
    segment: int
    sample: int
    text: str


class Span(NamedTuple):
    """Samples from `start` up to `stop` that no trial may touch."""

    segment: int
    start: int
    stop: int
    reason: str


class Standing(IntEnum):
    """How likely a source is to hold the cues. The classes are taken from the likeliest that has any of them."""

    CUES = 0
    SECOND = 1  # the same events under other names
    SPARE = 2
    LAST = 3
    IGNORED = 4  # unless data.markers names it


@dataclass
class MarkerSource:
    """A channel, column, stream or variable with events.

    readings: its markers, then other ways to spell them, such as a trigger's levels with all their bits.
    problem: why they cannot be used, as an error message.
    """

    name: str
    readings: list[list[Marker]]
    standing: Standing = Standing.CUES
    reason: str = ""
    problem: str | None = None


class Decision(NamedTuple):
    """What was decided about a file and why, with the key that overrides it."""

    text: str
    key: str


@dataclass
class Recording:
    """A continuous recording is one segment. An epochs file has a segment for each epoch, with a marker at time zero.

    source(start, stop): samples (segments, channels, stop - start) as the reader gives them; `read` gives volts.
    header_scale: what the reader multiplied the stored numbers by to get volts; None if the file names no unit.
    files: every file that the samples come from.
    markers: those of the likeliest `marker_sources`, until `choose_cues` is told the classes.
    unlike_eeg: the channels that only their values show not to be EEG, each with the reason.
    parts: the markers that stand at the start of each run, if the file holds several.
    started: its first sample's stamp in seconds, if it has a clock.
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
    _probe: np.ndarray | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        check_limits(self.name, len(self.ch_names), self.sfreq, self.n_samples * self.n_segments)

    def read(self, start: int, stop: int) -> np.ndarray:
        """(segments, channels, samples) in volts."""
        return np.multiply(self._stored(start, stop), self.scale, dtype=np.float64)

    def probe(self) -> np.ndarray:
        """(pieces, channels, samples) in volts: up to a second each, from all over the recording."""
        if self._probe is None:
            length = min(self.n_samples, max(8, round(self.sfreq)))
            starts = np.linspace(0, self.n_samples - length, max(2, _PROBES // self.n_segments)).astype(int)
            self._probe = np.concatenate([self._stored(start, start + length) for start in np.unique(starts)])
        return np.multiply(self._probe, self.scale, dtype=np.float64)

    def _stored(self, start: int, stop: int) -> np.ndarray:
        try:
            return self.source(start, stop)
        except (OSError, ValueError, AssertionError, RuntimeError) as error:
            raise MibciError(f"{self.name} is damaged near {start / self.sfreq:.0f} s ({error}).") from error

    def pieces(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each offset with its samples, 16 MB at a time."""
        for start, stop in self._bounds():
            yield start, self.read(start, stop)

    def _bounds(self) -> list[tuple[int, int]]:
        length = max(1, _PIECE_VALUES // (self.n_segments * len(self.ch_names)))
        return [(start, min(start + length, self.n_samples)) for start in range(0, self.n_samples, length)]

    def load(self) -> None:
        """Keep the samples in memory as `pieces` reads them. It then needs its files no more, and can be pickled."""
        self.source = partial(_cut, np.concatenate([self._stored(*bounds) for bounds in self._bounds()], 2))

    def marker_counts(self) -> Counter[str]:
        return Counter(marker.text for marker in self.markers)


def _cut(samples: np.ndarray, start: int, stop: int) -> np.ndarray:
    return samples[:, :, start:stop]


def from_array(name: str, data: np.ndarray, sfreq: float, ch_names: list[str] | None, **details: Any) -> Recording:
    """data: (segments, channels, samples). Channels without names are called `ch1`, `ch2` and so on."""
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


def marker_text(value: object) -> str:
    """One spelling for 769, "769" and "769.0", and for text whatever its padding."""
    text = decode(value) if isinstance(value, bytes) else str(value)
    text = " ".join(unicodedata.normalize("NFKC", text).replace("\0", "").split())
    # BrainVision writes code 1 as "S  1", and MNE puts the marker's type in front of that.
    text = re.sub(r"^(Stimulus/)?S ?(?=\d+$)|^(Comment|Stimulus)/", "", text)
    if re.fullmatch(r"[+-]?\d+(\.0*)?", text):
        return str(int(text.partition(".")[0]))
    if re.fullmatch(r"[+-]?\d*\.?\d+([eE][+-]?\d+)?", text):
        return f"{float(text):.15g}"
    return text
