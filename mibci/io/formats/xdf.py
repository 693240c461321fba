"""Reading LabRecorder's XDF files.

pyxdf parses the file, which is a series of chunks that each start with their length. This module walks the chunks
itself for two things that pyxdf does not do: reading a file that was cut off, and decoding texts that are not UTF-8.
"""

import io
import logging
from pathlib import Path
from typing import Any, BinaryIO, TypedDict

import numpy as np

from mibci.core.errors import MibciError, require
from mibci.io.contents import Channel, Stream, Streams, numbered
from mibci.io.encoding import guess_encoding
from mibci.io.formats.integrity import check_line_endings

_FIRST_CHUNK = 4  # the byte after "XDF:"
_STREAM_HEADER_TAG = b"\2\0"
_SAMPLES_TAG = b"\3\0"


class _LoadedStream(TypedDict):
    """A stream as pyxdf returns it. `info` is its XML header, to be read with `_field`."""

    info: object
    time_series: np.ndarray | list[list[str]]
    time_stamps: np.ndarray


class _ErrorCollector(logging.Handler):
    """A logging handler that keeps the messages of errors."""

    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        """Keep the record's message."""
        self.messages.append(record.getMessage())


def read_xdf(path: Path) -> Streams:
    """Read the streams that have samples. An uncompressed file that was cut off is read up to its last whole chunk."""
    uncompressed = path.suffix.lower() == ".xdf"
    end = _end_if_cut_off(path) if uncompressed else None
    notes = []
    if end is not None:
        check_line_endings(path)
        notes.append(
            f"{path.name} ends within a chunk: the recorder was not stopped, or the copy is cut. "
            "It is read up to there."
        )
    streams = [_as_stream(loaded) for loaded in _load(path, end)]
    if uncompressed:
        _restore_texts(path, streams)
    return Streams(streams, notes)


def _read_length(file: BinaryIO) -> int | None:
    """Read a number that is preceded by its own width in bytes. Return None if no valid width follows."""
    width = file.read(1)
    return int.from_bytes(file.read(width[0]), "little") if width in (b"\1", b"\4", b"\x08") else None


def _end_if_cut_off(path: Path) -> int | None:
    """Return where the last whole chunk ends, if only part of a chunk or only zeros follow. Otherwise return None."""
    size = path.stat().st_size
    end = _FIRST_CHUNK
    with path.open("rb") as file:
        while end < size:
            file.seek(end)
            length = _read_length(file)
            if length is None:
                file.seek(end)
                return None if file.read(2**16).strip(b"\0") else end
            if file.tell() + length > size or length < 2:
                return end
            end = file.tell() + length
    return None


def _load(path: Path, end: int | None) -> list[_LoadedStream]:
    """Parse the file up to the byte `end`, and refuse it if it is damaged.

    pyxdf skips damaged parts and says so only in its log.
    """
    pyxdf = require("pyxdf", "formats")
    logger = logging.getLogger("pyxdf")
    errors = _ErrorCollector()
    logger.addHandler(errors)
    try:
        source = path if end is None else io.BytesIO(path.read_bytes()[:end])
        streams, _ = pyxdf.load_xdf(source, dejitter_timestamps=False)
    finally:
        logger.removeHandler(errors)
    filled = [stream for stream in streams if len(stream["time_stamps"])]
    if end is not None and all(_field(stream["info"], "channel_format") == "string" for stream in filled):
        errors.messages.append("it ends before any of its signal")
    if errors.messages:
        raise MibciError(f"{path.name} is damaged or cut short ({errors.messages[0]}). Copy it again.")
    return filled


def _field(node: Any, *keys: str) -> Any:
    """Return the XML element that the keys lead to, or None. pyxdf wraps each element in a list."""
    for key in keys:
        node = (node.get(key) or [None])[0] if isinstance(node, dict) else None
    return node


def _as_stream(loaded: _LoadedStream) -> Stream:
    """Convert a stream of pyxdf. Its channels are numbered unless the header names every one."""
    info = loaded["info"]
    series = loaded["time_series"]
    values = np.array(series, dtype=object) if isinstance(series, list) else series
    nodes = (_field(info, "desc", "channels") or {}).get("channel", [])
    channels = [
        Channel(_field(node, "label") or _field(node, "name"), _field(node, "type"), _field(node, "unit"))
        for node in nodes
    ]
    if len(channels) != values.shape[1] or not all(channel.name for channel in channels):
        channels = [Channel(name) for name in numbered(values.shape[1])]
    factors = [float(_field(node, "scaling_factor") or 1) for node in nodes]  # for senders of raw counts
    if len(factors) == values.shape[1] and set(factors) != {1} and values.dtype != object:
        values = values * np.array(factors)
    name, kind, source = (_field(info, key) or "" for key in ("name", "type", "source_id"))
    return Stream(name, kind, source, float(_field(info, "nominal_srate")), channels, loaded["time_stamps"], values)


def _restore_texts(path: Path, streams: list[Stream]) -> None:
    """Decode again, in place, the texts of streams that are not UTF-8.

    pyxdf replaces each such byte with the same character, which makes two words of one length equal.
    """
    text_streams = [stream for stream in streams if stream.values.dtype == object]
    garbled = [stream for stream in text_streams if any("\ufffd" in text for text in stream.values.flat)]
    if not garbled:
        return
    content = path.read_bytes()
    for stream in garbled:
        texts = _stored_texts(content, stream)
        if len(texts) == stream.values.size:
            encoding = guess_encoding(b" ".join(set(texts)))
            stream.values.flat[:] = [text.decode(encoding, "replace") for text in texts]


def _stored_texts(content: bytes, stream: Stream) -> list[bytes]:
    """Return the undecoded texts of one stream, sample after sample, from the whole file's bytes."""
    file = io.BytesIO(content)
    file.seek(_FIRST_CHUNK)
    texts = []
    wanted_id = None
    while length := _read_length(file):
        body = file.read(length)
        if len(body) < length:
            break
        chunk = io.BytesIO(body)
        tag = chunk.read(2)
        stream_id = chunk.read(4)
        if tag == _STREAM_HEADER_TAG and f"<name>{stream.name}</name>".encode() in body:
            wanted_id = stream_id
        elif tag == _SAMPLES_TAG and stream_id == wanted_id:
            for _ in range(_read_length(chunk) or 0):
                chunk.read(chunk.read(1)[0])  # the timestamp, if there is one
                texts += [chunk.read(_read_length(chunk)) for _ in stream.channels]
    return texts
