"""Recording one run as BrainVision files with their BIDS sidecars, which are written as the run happens."""

import json
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TypedDict

import numpy as np

import mibci
from mibci.core.storage import write_text
from mibci.session.appending import GrowingFile
from mibci.sources.base import Amplifier, Channel

_EVENT_COLUMNS = "onset\tduration\ttrial_type\tsample\n"
_BIDS_TYPES = {"eeg": "EEG", "eog": "EOG", "emg": "EMG", "ecg": "ECG", "stim": "TRIG"}


class TaskSidecar(TypedDict):
    """The entries of a run's `_eeg.json` that the amplifier cannot give, under their BIDS names."""

    TaskName: str
    TaskDescription: str
    Instructions: str
    PowerLineFrequency: int | str  # in Hz, or n/a


class _Event(NamedTuple):
    """A marker, whose length is 0, or a bad span. Both numbers count samples."""

    sample: int
    length: int
    text: str


def _escaped(text: str) -> str:
    """Escape the commas in a field of a BrainVision file."""
    return text.replace(",", r"\1")


def _unit(channel: Channel) -> str:
    """Return the unit in which a channel is stored."""
    return "µV" if channel.in_volts else "n/a"


class Recorder:
    """Writes one run's samples and markers. Its files can be read at any moment, also after a crash.

    stem: the path of the files, up to endings such as `_eeg.vhdr`.
    bad: the channels to mark as bad.
    """

    def __init__(self, stem: Path, amplifier: Amplifier, sidecar: TaskSidecar, bad: Collection[str]) -> None:
        self.stem = stem
        self.amplifier = amplifier
        self.count = 0  # the samples so far
        self.n_lost = 0  # those among them that are NaN
        self._units = np.array([1e-6 if channel.in_volts else 1.0 for channel in amplifier.channels])
        self._waiting: list[_Event] = []  # each until its sample is on disk
        self._written: list[_Event] = []
        self._open_spans: dict[str, int] = {}  # the first sample of each bad span that has not ended, by its reason
        self._unsaved_channels = ""  # the text of channels.tsv, while it waits to be written
        self._files: list[GrowingFile] = []
        try:
            self._signal = self._create("eeg.eeg", "")
            self._markers = self._create("eeg.vmrk", self._preamble("Marker") + "\n[Marker Infos]\n")
            self._markers.write(b"Mk1=New Segment,,1,1,0\n")
            self._events = self._create("events.tsv", _EVENT_COLUMNS)
            self._create("eeg.json", self._sidecar(sidecar))
            self.mark_bad_channels(bad)
            self._create("eeg.vhdr", self._header())
        except OSError:
            self._close_files()
            raise

    def _path(self, ending: str) -> Path:
        """Return the path of the run's file with this ending, such as `eeg.vhdr`."""
        return self.stem.with_name(f"{self.stem.name}_{ending}")

    def _create(self, ending: str, text: str) -> GrowingFile:
        """Create the run's file with this ending, write its first text, and return the open file."""
        file = GrowingFile(self._path(ending))
        self._files.append(file)
        file.write(text.encode())
        return file

    def _preamble(self, kind: str) -> str:
        """Return the first lines of a BrainVision file. `kind` is `Header` or `Marker`."""
        remark = f"; {self.amplifier.notice}\n" if self.amplifier.simulated else ""
        return (
            f"Brain Vision Data Exchange {kind} File Version 1.0\n; Written by mibci {mibci.__version__}\n{remark}\n"
            f"[Common Infos]\nCodepage=UTF-8\nDataFile={self._path('eeg.eeg').name}\n"
        )

    def _header(self) -> str:
        """Return the text of the .vhdr file."""
        channels = self.amplifier.channels
        lines = [
            f"MarkerFile={self._path('eeg.vmrk').name}",
            "DataFormat=BINARY",
            "DataOrientation=MULTIPLEXED",
            f"NumberOfChannels={len(channels)}",
            f"SamplingInterval={1e6 / self.amplifier.sfreq!r}",
            "\n[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n\n[Channel Infos]",
        ]
        for number, channel in enumerate(channels, 1):
            lines.append(f"Ch{number}={_escaped(channel.name)},,1,{_unit(channel)}")
        return self._preamble("Header") + "\n".join(lines) + "\n"

    def _sidecar(self, task: TaskSidecar) -> str:
        """Return the text of `_eeg.json`."""
        kinds = [channel.kind for channel in self.amplifier.channels]
        entries = {
            "SamplingFrequency": self.amplifier.sfreq,
            "EEGReference": "n/a",
            "SoftwareFilters": "n/a",
            "RecordingType": "continuous",
            "ManufacturersModelName": self.amplifier.description,
            "SoftwareVersions": f"mibci {mibci.__version__}",
            **{f"{kind.upper()}ChannelCount": kinds.count(kind) for kind in ("eeg", "eog", "emg", "ecg")},
            **task,
        }
        return json.dumps(entries, indent=1)

    def mark_bad_channels(self, bad: Collection[str]) -> None:
        """Write channels.tsv, with these channels marked as bad."""
        description = self.amplifier.notice if self.amplifier.simulated else "n/a"
        rows = [("name", "type", "units", "description", "status")]
        for channel in self.amplifier.channels:
            status = "bad" if channel.name in bad else "good"
            rows.append((channel.name, _BIDS_TYPES.get(channel.kind, "MISC"), _unit(channel), description, status))
        self._unsaved_channels = "".join("\t".join(row) + "\n" for row in rows)
        self._save_channels()

    def _save_channels(self) -> None:
        """Write channels.tsv if it is out of date. If another program holds the file, `close` tries again."""
        with suppress(PermissionError):
            if self._unsaved_channels:
                write_text(self._path("channels.tsv"), self._unsaved_channels)
            self._unsaved_channels = ""

    def write(self, samples: np.ndarray) -> np.ndarray:
        """Append samples (channels, n), and return them as a reader of the file will get them, rounded to 32 bits."""
        with np.errstate(over="ignore"):
            stored = np.ascontiguousarray(samples.T / self._units, dtype="<f4")
        self._signal.write(stored.tobytes())
        dropped = np.isnan(stored).all(1)
        was_dropping = "dropped" in self._open_spans
        if was_dropping or dropped.any():
            changes = np.flatnonzero(np.diff(dropped, prepend=was_dropping))
            for index in changes.tolist():
                self.update_bad_span("dropped", bool(dropped[index]), self.count + index)
        self.count += len(stored)
        self.n_lost += int(dropped.sum())
        self._write_events()
        return (stored * self._units).T

    def mark(self, text: str) -> None:
        """Set a marker at the sample that comes next."""
        self._waiting.append(_Event(self.count, 0, text))

    def mark_bad(self, reason: str, start: int, stop: int) -> None:
        """Mark the samples from `start` up to `stop` as `BAD_<reason>`."""
        self._waiting.append(_Event(start, max(1, stop - start), f"BAD_{reason}"))

    def update_bad_span(self, reason: str, bad: bool, sample: int) -> None:
        """Say whether the signal is bad for this reason from `sample` on. A bad span is marked once it ends."""
        if bad:
            self._open_spans.setdefault(reason, sample)
        elif reason in self._open_spans:
            self.mark_bad(reason, self._open_spans.pop(reason), sample)

    def _row(self, event: _Event) -> str:
        """Return an event's line in events.tsv."""
        sfreq = self.amplifier.sfreq
        return f"{event.sample / sfreq:.6f}\t{event.length / sfreq:.6f}\t{event.text}\t{event.sample}\n"

    def _write_events(self) -> None:
        """Write the waiting events whose samples are on disk, to both the .vmrk file and events.tsv."""
        while self._waiting and self._waiting[0].sample < self.count:
            event = self._waiting.pop(0)
            self._written.append(event)
            number = len(self._written) + 1  # Mk1 is the New Segment
            kind = "Bad Interval" if event.length else "Comment"
            line = f"Mk{number}={kind},{_escaped(event.text)},{event.sample + 1},{max(1, event.length)},0\n"
            self._markers.write(line.encode())
            self._events.write(self._row(event).encode())

    def close(self) -> None:
        """Write the remaining events, and close the files. Even on a full disk, what is there stays readable."""
        for reason in list(self._open_spans):
            self.update_bad_span(reason, False, self.count)
        last_sample = self.count - 1
        self._waiting = [event._replace(sample=min(event.sample, last_sample)) for event in self._waiting]
        with suppress(OSError):
            if self.count:
                self._write_events()
            self._save_channels()
        self._close_files()
        ordered = sorted(self._written, key=lambda event: event.sample)  # a bad span is known only once it is over
        if ordered != self._written:
            with suppress(OSError):
                write_text(self._path("events.tsv"), _EVENT_COLUMNS + "".join(self._row(event) for event in ordered))

    def _close_files(self) -> None:
        """Close every file that has been created."""
        for file in self._files:
            file.close()
