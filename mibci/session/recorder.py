"""One block as BrainVision files with their BIDS sidecars, written as it happens."""

import json
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

import mibci
from mibci.core.storage import write_text
from mibci.session.appending import GrowingFile
from mibci.sources.base import Amplifier

_EVENT_COLUMNS = "onset\tduration\ttrial_type\tsample\n"
_BIDS_TYPES = {"eeg": "EEG", "eog": "EOG", "emg": "EMG", "ecg": "ECG", "stim": "TRIG"}


def _field(text: str) -> str:
    return text.replace(",", r"\1")  # BrainVision's escape


class Recorder:
    """stem: the path up to `_eeg.vhdr`. sidecar: the task's entries of `_eeg.json`. count: the samples so far."""

    def __init__(self, stem: Path, amplifier: Amplifier, sidecar: Mapping[str, Any], bad: Collection[str]) -> None:
        self.stem, self.amplifier, self.count = stem, amplifier, 0
        self.n_lost = 0
        self._units = np.array([1e-6 if channel.in_volts else 1.0 for channel in amplifier.channels])
        self._waiting: list[tuple[int, int, str]] = []  # (sample, length, text), until that sample is on disk
        self._written: list[tuple[int, int, str]] = []
        self._spans: dict[str, int] = {}  # the start of each bad span that is still open
        self._files: list[GrowingFile] = []
        try:
            self._signal = self._create("eeg.eeg", "")
            self._markers = self._create("eeg.vmrk", self._preamble("Marker") + "\n[Marker Infos]\n")
            self._markers.write(b"Mk1=New Segment,,1,1,0\n")
            self._events = self._create("events.tsv", _EVENT_COLUMNS)
            self._create("eeg.json", json.dumps({**self._sidecar(), **sidecar}, indent=1))
            self.mark_bad_channels(bad)
            self._create("eeg.vhdr", self._header())
        except OSError:
            self._close_files()
            raise

    def _path(self, ending: str) -> Path:
        return self.stem.with_name(f"{self.stem.name}_{ending}")

    def _create(self, ending: str, text: str) -> GrowingFile:
        self._files.append(GrowingFile(self._path(ending)))
        self._files[-1].write(text.encode())
        return self._files[-1]

    def _preamble(self, kind: str) -> str:
        remark = f"; {self.amplifier.notice}\n" if self.amplifier.simulated else ""
        return (
            f"Brain Vision Data Exchange {kind} File Version 1.0\n; Written by mibci {mibci.__version__}\n{remark}\n"
            f"[Common Infos]\nCodepage=UTF-8\nDataFile={self._path('eeg.eeg').name}\n"
        )

    def _header(self) -> str:
        channels = self.amplifier.channels
        lines = [
            f"MarkerFile={self._path('eeg.vmrk').name}",
            "DataFormat=BINARY",
            "DataOrientation=MULTIPLEXED",
            f"NumberOfChannels={len(channels)}",
            f"SamplingInterval={1e6 / self.amplifier.sfreq!r}",
            "\n[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n\n[Channel Infos]",
            *(f"Ch{at}={_field(c.name)},,1,{'µV' if c.in_volts else 'n/a'}" for at, c in enumerate(channels, 1)),
        ]
        return self._preamble("Header") + "\n".join(lines) + "\n"

    def _sidecar(self) -> dict[str, Any]:
        kinds = [channel.kind for channel in self.amplifier.channels]
        return {
            "SamplingFrequency": self.amplifier.sfreq,
            "EEGReference": "n/a",
            "SoftwareFilters": "n/a",
            "RecordingType": "continuous",
            "ManufacturersModelName": self.amplifier.description,
            "SoftwareVersions": f"mibci {mibci.__version__}",
            **{f"{kind.upper()}ChannelCount": kinds.count(kind) for kind in ("eeg", "eog", "emg", "ecg")},
        }

    def mark_bad_channels(self, bad: Collection[str]) -> None:
        about = self.amplifier.notice if self.amplifier.simulated else "n/a"
        rows = [
            (c.name, _BIDS_TYPES.get(c.kind, "MISC"), "µV" if c.in_volts else "n/a", about)
            for c in self.amplifier.channels
        ]
        lines = ["\t".join([*row, "bad" if row[0] in bad else "good"]) + "\n" for row in rows]
        self._channel_table = "name\ttype\tunits\tdescription\tstatus\n" + "".join(lines)
        self._save_channels()

    def _save_channels(self) -> None:
        """Another program may hold the file. That must not end the recording, so `close` tries again."""
        with suppress(PermissionError):
            if self._channel_table:
                write_text(self._path("channels.tsv"), self._channel_table)
            self._channel_table = ""

    def write(self, samples: np.ndarray) -> np.ndarray:
        """samples: (channels, n). Returns them as a reader of the file will get them, rounded to 32 bits."""
        with np.errstate(over="ignore"):
            stored = np.ascontiguousarray(samples.T / self._units, dtype="<f4")
        self._signal.write(stored.tobytes())
        dropped = np.isnan(stored).all(1)
        if (dropping := "dropped" in self._spans) or dropped.any():
            for at in np.flatnonzero(np.diff(dropped, prepend=dropping)).tolist():
                self.span("dropped", bool(dropped[at]), self.count + at)
        self.count += len(stored)
        self.n_lost += int(dropped.sum())
        self._flush()
        return (stored * self._units).T

    def mark(self, text: str) -> None:
        """At the sample that comes next."""
        self._waiting.append((self.count, 0, text))

    def mark_bad(self, why: str, start: int, stop: int) -> None:
        self._waiting.append((start, max(1, stop - start), f"BAD_{why}"))

    def span(self, why: str, bad: bool, at: int) -> None:
        """Say whether the signal is bad in this way from sample `at` on."""
        if bad:
            self._spans.setdefault(why, at)
        elif why in self._spans:
            self.mark_bad(why, self._spans.pop(why), at)

    def _row(self, sample: int, length: int, text: str) -> str:
        sfreq = self.amplifier.sfreq
        return f"{sample / sfreq:.6f}\t{length / sfreq:.6f}\t{text}\t{sample}\n"

    def _flush(self) -> None:
        while self._waiting and self._waiting[0][0] < self.count:
            sample, length, text = event = self._waiting.pop(0)
            self._written.append(event)
            kind = "Bad Interval" if length else "Comment"
            line = f"Mk{len(self._written) + 1}={kind},{_field(text)},{sample + 1},{max(1, length)},0\n"
            self._markers.write(line.encode())
            self._events.write(self._row(*event).encode())

    def close(self) -> None:
        """Even on a full disk, what is there stays readable."""
        for why in list(self._spans):
            self.span(why, False, self.count)
        self._waiting = [(min(sample, self.count - 1), *rest) for sample, *rest in self._waiting]  # type: ignore[misc]
        with suppress(OSError):
            self._flush() if self.count else None
            self._save_channels()
        self._close_files()
        ordered = sorted(self._written, key=lambda event: event[0])  # a bad span is known only once it is over
        if ordered != self._written:
            with suppress(OSError):
                write_text(self._path("events.tsv"), _EVENT_COLUMNS + "".join(self._row(*event) for event in ordered))

    def _close_files(self) -> None:
        for file in self._files:
            file.close()
