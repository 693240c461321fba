"""Reading EDF, EDF+ and BDF, each channel at its own rate.

After the header come records of equal duration. A record holds a fixed number of integers for each signal in turn.
In EDF+, special signals hold annotations as text. MNE's reader is not used: it gives all channels one rate, and
misplaces the slower channels when it reads in pieces.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mibci.core.errors import MibciError
from mibci.io.contents import Channel, Contents, Events, Picks, made_distinct
from mibci.io.encoding import decode, guess_encoding
from mibci.io.formats.integrity import check_line_endings, damaged
from mibci.io.recording import check_limits

_HEADER_BYTES = 256  # of the file's own header, and again for each signal
_FIELD_BYTES = (16, 80, 8, 8, 8, 8, 8, 80, 8)  # label, sensor, unit, physical and digital range, filters, samples
_ANNOTATION_LABELS = ("EDF Annotations", "BDF Annotations")
_ANNOTATION = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14(.*?)\x14?\x00", re.DOTALL)  # onset, duration, texts
_RECORD_TIME = re.compile(rb"([+-]\d+\.?\d*)\x14\x14")  # an empty annotation, with which each record starts


class _Header(NamedTuple):
    """What mibci needs of the header. The lists and arrays have an entry for each signal.

    n_records: as promised, and -1 while the recorder is still writing.
    counts: the samples in each record.
    gains, offsets: a value is `stored integer * gain + offset`.
    """

    n_records: float
    record_seconds: float
    sample_bytes: int
    discontinuous: bool
    names: list[str]
    units: list[str]
    counts: list[int]
    gains: np.ndarray
    offsets: np.ndarray


class _Records:
    """The whole records that follow the header, which are read on demand."""

    def __init__(self, path: Path, header: _Header) -> None:
        self.path = path
        self.counts = header.counts
        self.sample_bytes = header.sample_bytes
        self.first_byte = _HEADER_BYTES * (len(self.counts) + 1)
        self.edges = self.sample_bytes * np.cumsum([0, *self.counts])  # each signal's first byte within a record
        self.record_bytes = int(self.edges[-1])
        self.n_records, self.spare_bytes = divmod(path.stat().st_size - self.first_byte, self.record_bytes)

    def integers(self, signals: list[int], start: int, stop: int) -> np.ndarray:
        """Return the stored integers (signals, samples) of signals that share a rate."""
        count = self.counts[signals[0]]
        first_record = start // count
        n_records = -(-stop // count) - first_record
        # The file is mapped anew each time, so that memory is freed.
        offset = self.first_byte + first_record * self.record_bytes
        records = np.memmap(self.path, np.uint8, "r", offset, (n_records, self.record_bytes))
        if signals == list(range(signals[0], signals[-1] + 1)):
            stored = np.asarray(records[:, self.edges[signals[0]] : self.edges[signals[-1] + 1]])
        else:
            stored = np.hstack([records[:, self.edges[signal] : self.edges[signal + 1]] for signal in signals])
        stored = stored.reshape(n_records, len(signals), count, self.sample_bytes).swapaxes(0, 1)
        skip = start - first_record * count
        stored = stored.reshape(len(signals), -1, self.sample_bytes)[:, skip : skip + stop - start]
        # NumPy has no 24-bit integer, so the bytes are joined here. The last byte is the highest, and has the sign.
        integers = stored[..., -1].view(np.int8).astype(np.int32)
        for byte in range(self.sample_bytes - 2, -1, -1):
            integers <<= 8
            integers |= stored[..., byte]
        return integers

    def texts(self, signal: int) -> list[bytes]:
        """Return an annotation signal's bytes in each record, ending in one zero byte."""
        texts = []
        with self.path.open("rb", buffering=0) as file:
            for record in range(self.n_records):
                file.seek(self.first_byte + record * self.record_bytes + self.edges[signal])
                texts.append(file.read(self.counts[signal] * self.sample_bytes).rstrip(b"\0") + b"\0")
        return texts


def read_edf(path: Path) -> Contents:
    """Read an EDF, EDF+ or BDF file. The rate of the result is that of its fastest signal."""
    header = _read_header(path)
    annotation_signals = [index for index, name in enumerate(header.names) if name in _ANNOTATION_LABELS]
    signals = [index for index, count in enumerate(header.counts) if count and index not in annotation_signals]
    if annotation_signals and not signals:
        raise MibciError(
            f"{path.name} holds annotations alone, and no signal. Name the recording that it belongs to. To join the "
            "two, use mne.read_annotations and Raw.set_annotations, and save the result as FIF."
        )
    largest_count = max((header.counts[signal] for signal in signals), default=0)
    sfreq = largest_count / header.record_seconds
    check_limits(path.name, len(signals), sfreq, max(1, header.n_records * largest_count))
    records = _Records(path, header)
    notes = _check_length(records, int(header.n_records))

    channels = []
    for signal, name in zip(signals, made_distinct([header.names[signal] for signal in signals]), strict=True):
        rate = header.counts[signal] / header.record_seconds
        step = (header.gains[signal], header.offsets[signal])
        channels.append(Channel(name, unit=header.units[signal], rate=rate, step=step))

    def read(picks: Picks, start: int, stop: int) -> np.ndarray:
        chosen = np.array(signals)[picks]
        stored = records.integers(chosen.tolist(), start, stop)
        return (stored * header.gains[chosen, None] + header.offsets[chosen, None])[None]

    contents = Contents(sfreq, channels, records.n_records * largest_count, read, notes=notes)
    if annotation_signals:
        texts = [records.texts(signal) for signal in annotation_signals]
        record_times = [float(match[1]) if match else None for match in map(_RECORD_TIME.match, texts[0])]
        origin = record_times[0] or 0.0
        contents.events = _parse_annotations(texts, origin)
        if header.discontinuous:
            contents.resumes = _find_resumes(record_times, origin, header.record_seconds, sfreq)
    return contents


def _read_header(path: Path) -> _Header:
    """Parse the header, whose fields are text of fixed widths."""
    with path.open("rb") as file:
        general = file.read(_HEADER_BYTES)
        try:
            n_records = _number(general[236:244])
            record_seconds = _number(general[244:252])
            n_signals = int(_number(general[252:256]))
            check_limits(path.name, n_signals, 1, 1)
            fields = [[file.read(width) for _ in range(n_signals)] for width in _FIELD_BYTES]
            labels, _, units, *ranges, _, count_fields = fields
            low, high, digital_low, digital_high = (np.array(list(map(_number, field))) for field in ranges)
            counts = [int(_number(field)) for field in count_fields]
        except MibciError:
            raise
        except ValueError as error:
            raise damaged(path, "its header cannot be read") from error
    gains = np.where(high != low, high - low, 1) / np.where(digital_high != digital_low, digital_high - digital_low, 1)
    return _Header(
        n_records=n_records,
        record_seconds=record_seconds or 1.0,
        sample_bytes=3 if general[0] == 255 else 2,  # BDF starts with the byte 255
        discontinuous=general[196:197] == b"D",  # as in EDF+D
        names=[decode(label.split(b"\0")[0]).strip() for label in labels],
        units=list(map(_unit, units)),
        counts=counts,
        gains=gains,
        offsets=low - digital_low * gains,
    )


def _number(field: bytes) -> float:
    """Parse a numeric field, which may be padded with zero bytes or have a decimal comma."""
    return float(field.split(b"\0")[0].replace(b",", b"."))


def _unit(field: bytes) -> str:
    """Decode a unit, with `u` for the micro sign in Latin-1, UTF-8 or Shift JIS."""
    return re.sub(rb"\xc2\xb5|\xce\xbc|\x83\xca|\xb5", b"u", field).decode("latin-1").strip(" \0")


def _check_length(records: _Records, promised: int) -> list[str]:
    """Refuse a file with fewer records than its header promises, and return a note if it has more.

    A recorder writes the number only when it is stopped, or now and then.
    """
    if records.n_records == promised and not records.spare_bytes:
        return []
    if records.n_records < max(promised, 1):
        found = records.n_records * records.record_bytes + records.spare_bytes
        detail = f"its header promises {promised} records of {records.record_bytes} bytes, and {found} bytes follow"
        raise damaged(records.path, detail)
    check_line_endings(records.path)
    return [f"{records.path.name}: the recorder was not stopped, so all {records.n_records} whole records are read."]


def _parse_annotations(signals: list[list[bytes]], origin: float) -> list[Events]:
    """Return the annotations, each once.

    signals: the bytes of each annotation signal in each record.
    origin: the time of the first record, in seconds.
    """
    found = []
    for records in signals:
        for onset, duration, joined in _ANNOTATION.findall(b"".join(records)):
            for text in filter(None, joined.split(b"\x14")):
                description = text.partition(b"@@")[0]  # MNE puts a channel after @@
                found.append((description, float(onset) - origin, float(duration or 0)))
    if not found:
        return []
    texts, onsets, durations = zip(*dict.fromkeys(found), strict=True)
    encoding = guess_encoding(b" ".join(set(texts)))
    return [Events("annotations", [text.decode(encoding, "replace") for text in texts], onsets, durations)]


def _find_resumes(
    record_times: list[float | None], origin: float, record_seconds: float, sfreq: float
) -> list[tuple[float, float]]:
    """Return `Contents.resumes` for a discontinuous file: an entry wherever a record does not follow on in time."""
    tolerance = max(1e-3, 0.5 / sfreq)
    resumes = []
    paused_seconds = 0.0
    for number, time in enumerate(record_times):
        recorded_seconds = number * record_seconds
        if time is not None and abs(time - origin - recorded_seconds - paused_seconds) > tolerance:
            paused_seconds = time - origin - recorded_seconds
            resumes.append((recorded_seconds, recorded_seconds + paused_seconds))
    return resumes
