"""EDF, EDF+ and BDF, each channel at its own rate. MNE has one rate for all, and misplaces the others in pieces."""

import re
from pathlib import Path

import numpy as np

from mibci.core.errors import MibciError
from mibci.io.contents import Channel, Contents, Events, Picks, made_distinct
from mibci.io.encoding import decode, guess_encoding
from mibci.io.formats.integrity import check_line_endings, damaged
from mibci.io.recording import check_limits

_WIDTHS = (16, 80, 8, 8, 8, 8, 8, 80, 8)  # label, sensor, unit, physical and digital range, filters, samples
_ANNOTATION = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14(.*?)\x14?\x00", re.DOTALL)


def _number(text: bytes) -> float:
    return float(text.split(b"\0")[0].replace(b",", b"."))


class _Records:
    """counts: the samples of each signal in a record. size: the bytes of a sample."""

    def __init__(self, path: Path, counts: list[int], size: int) -> None:
        self.path, self.counts, self.size = path, counts, size
        self.start, self.edges = 256 * (len(counts) + 1), size * np.cumsum([0, *counts])
        self.length = int(self.edges[-1])
        self.number, self.rest = divmod(path.stat().st_size - self.start, self.length)

    def integers(self, signals: list[int], start: int, stop: int) -> np.ndarray:
        """(signals, samples) of signals with one rate. The file is mapped anew each time, so that memory is freed."""
        count = self.counts[signals[0]]
        first, last = start // count, -(-stop // count)
        records = np.memmap(self.path, np.uint8, "r", self.start + first * self.length, (last - first, self.length))
        if signals == list(range(signals[0], signals[-1] + 1)):
            stored = np.asarray(records[:, self.edges[signals[0]] : self.edges[signals[-1] + 1]])
        else:
            stored = np.hstack([records[:, self.edges[signal] : self.edges[signal + 1]] for signal in signals])
        stored = stored.reshape(last - first, len(signals), count, self.size).swapaxes(0, 1)
        skip = start - first * count
        stored = stored.reshape(len(signals), -1, self.size)[:, skip : skip + stop - start]
        rows = stored[..., -1].view(np.int8).astype(np.int32)
        for byte in range(self.size - 2, -1, -1):
            rows <<= 8
            rows |= stored[..., byte]
        return rows

    def texts(self, signal: int) -> list[bytes]:
        """An annotation signal's bytes in each record."""
        with self.path.open("rb", buffering=0) as file:
            found = []
            for record in range(self.number):
                file.seek(self.start + record * self.length + self.edges[signal])
                found.append(file.read(self.counts[signal] * self.size).rstrip(b"\0") + b"\0")
        return found


def read_edf(path: Path) -> Contents:
    with path.open("rb") as file:
        header = file.read(256)
        try:
            promised, seconds, n_signals = (_number(header[a:b]) for a, b in ((236, 244), (244, 252), (252, 256)))
            check_limits(path.name, int(n_signals), 1, 1)
            labels, _, units, *limits, _, lengths = ([file.read(w) for _ in range(int(n_signals))] for w in _WIDTHS)
            low, high, digital_low, digital_high = (np.array(list(map(_number, row))) for row in limits)
            counts = [int(_number(length)) for length in lengths]
        except MibciError:
            raise
        except ValueError as error:
            raise damaged(path, "its header cannot be read") from error
    names, seconds = [decode(label.split(b"\0")[0]).strip() for label in labels], seconds or 1.0
    notes_at = [at for at, name in enumerate(names) if name in ("EDF Annotations", "BDF Annotations")]
    signals = [at for at in range(len(names)) if at not in notes_at and counts[at]]
    if notes_at and not signals:
        raise MibciError(
            f"{path.name} holds annotations alone, and no signal. Name the recording that it belongs to. To join the "
            "two, use mne.read_annotations and Raw.set_annotations, and save the result as FIF."
        )
    fastest = max((counts[at] for at in signals), default=0)
    check_limits(path.name, len(signals), fastest / seconds, max(1, promised * fastest))
    records = _Records(path, counts, 3 if header[0] == 255 else 2)
    notes = _check_length(records, int(promised))

    gains = np.where(high != low, high - low, 1) / np.where(digital_high != digital_low, digital_high - digital_low, 1)
    offsets = low - digital_low * gains
    channels = [
        Channel(name, unit=_unit(units[at]), rate=counts[at] / seconds, step=(gains[at], offsets[at]))
        for at, name in zip(signals, made_distinct([names[at] for at in signals]), strict=True)
    ]

    def read(picks: Picks, start: int, stop: int) -> np.ndarray:
        chosen = np.array(signals)[picks]
        return (records.integers(chosen.tolist(), start, stop) * gains[chosen, None] + offsets[chosen, None])[None]

    contents = Contents(fastest / seconds, channels, records.number * fastest, read, notes=notes)
    if notes_at:
        _add_annotations(contents, [records.texts(at) for at in notes_at], seconds, header[196:197] == b"D")
    return contents


def _unit(field: bytes) -> str:
    """The micro sign comes in Latin-1, UTF-8 and Shift JIS."""
    return re.sub(rb"\xc2\xb5|\xce\xbc|\x83\xca|\xb5", b"u", field).decode("latin-1").strip(" \0")


def _check_length(records: _Records, promised: int) -> list[str]:
    """A recorder writes the length when it is stopped, or now and then."""
    if (records.number, records.rest) == (promised, 0):
        return []
    if records.number < max(promised, 1):
        found = records.number * records.length + records.rest
        raise damaged(
            records.path, f"its header promises {promised} records of {records.length} bytes, and {found} bytes follow"
        )
    check_line_endings(records.path)
    return [f"{records.path.name}: the recorder was not stopped, so all {records.number} whole records are read."]


def _add_annotations(contents: Contents, signals: list[list[bytes]], seconds: float, discontinuous: bool) -> None:
    """Each record's first annotation is empty, and gives the record's time."""
    clocks = [re.match(rb"([+-]\d+\.?\d*)\x14\x14", record) for record in signals[0]]
    origin = float(clocks[0][1]) if clocks[0] else 0.0
    found = [
        (text.partition(b"@@")[0], float(onset) - origin, float(duration or 0))  # MNE puts a channel after @@
        for records in signals
        for onset, duration, texts in _ANNOTATION.findall(b"".join(records))
        for text in texts.split(b"\x14")
        if text
    ]
    if found:
        texts, onsets, durations = zip(*dict.fromkeys(found), strict=True)
        encoding = guess_encoding(b" ".join(set(texts)))
        contents.events = [Events("annotations", [t.decode(encoding, "replace") for t in texts], onsets, durations)]
    behind = 0.0
    for number, clock in enumerate(clocks if discontinuous else ()):
        if clock and abs(float(clock[1]) - origin - number * seconds - behind) > max(1e-3, 0.5 / contents.sfreq):
            behind = float(clock[1]) - origin - number * seconds
            contents.resumes.append((number * seconds, number * seconds + behind))
