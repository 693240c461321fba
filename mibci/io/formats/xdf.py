"""XDF from LabRecorder, parsed by pyxdf."""

import io
import logging
from pathlib import Path
from typing import Any

import numpy as np

from mibci.core.errors import MibciError, require
from mibci.io.contents import Channel, Stream, Streams, numbered
from mibci.io.encoding import guess_encoding
from mibci.io.formats.integrity import check_line_endings


class _Complaints(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


def _length(file: Any) -> int | None:
    """A number that is preceded by its own width."""
    width = file.read(1)
    return int.from_bytes(file.read(width[0]), "little") if width in (b"\1", b"\4", b"\x08") else None


def _whole_chunks(path: Path) -> int | None:
    """Where the last whole chunk ends, if the file stops within the next one."""
    size, end = path.stat().st_size, 4
    with path.open("rb") as file:
        while end < size and file.seek(end) and (length := _length(file)) is not None:
            if file.tell() + length > size or length < 2:
                return end
            end = file.tell() + length
        file.seek(end)
        return end if end < size and not file.read(2**16).strip(b"\0") else None


def _load(path: Path, end: int | None) -> list[dict[str, Any]]:
    """pyxdf skips damaged parts and says so only in its log."""
    pyxdf, logger, complaints = require("pyxdf", "formats"), logging.getLogger("pyxdf"), _Complaints()
    logger.addHandler(complaints)
    try:
        source = path if end is None else io.BytesIO(path.read_bytes()[:end])
        streams, _ = pyxdf.load_xdf(source, dejitter_timestamps=False)
    finally:
        logger.removeHandler(complaints)
    found = [stream for stream in streams if len(stream["time_stamps"])]
    if end is not None and all(_field(stream["info"], "channel_format") == "string" for stream in found):
        complaints.messages.append("it ends before any of its signal")
    if complaints.messages:
        raise MibciError(f"{path.name} is damaged or cut short ({complaints.messages[0]}). Copy it again.")
    return found


def _field(node: Any, *keys: str) -> Any:
    """pyxdf wraps each XML element in a list."""
    for key in keys:
        node = (node.get(key) or [None])[0] if isinstance(node, dict) else None
    return node


def _stream(loaded: dict[str, Any]) -> Stream:
    info, series = loaded["info"], loaded["time_series"]
    values = np.array(series, dtype=object) if isinstance(series, list) else series
    described = (_field(info, "desc", "channels") or {}).get("channel", [])
    channels = [
        Channel(_field(c, "label") or _field(c, "name"), _field(c, "type"), _field(c, "unit")) for c in described
    ]
    if len(channels) != values.shape[1] or not all(channel.name for channel in channels):
        channels = [Channel(name) for name in numbered(values.shape[1])]
    factors = [float(_field(channel, "scaling_factor") or 1) for channel in described]  # for senders of raw counts
    if len(factors) == values.shape[1] and set(factors) != {1} and values.dtype != object:
        values = values * np.array(factors)
    name, kind, source = (_field(info, key) or "" for key in ("name", "type", "source_id"))
    return Stream(name, kind, source, float(_field(info, "nominal_srate")), channels, loaded["time_stamps"], values)


def _restore_texts(path: Path, streams: list[Stream]) -> None:
    """pyxdf replaces each byte that is not UTF-8, which makes two words of one length the same. Read those again."""
    spoilt = [s for s in streams if s.values.dtype == object and any("\ufffd" in text for text in s.values.flat)]
    content = path.read_bytes() if spoilt and path.suffix.lower() == ".xdf" else b""
    for stream in spoilt if content else ():
        texts = _stored_texts(content, stream)
        if len(texts) == stream.values.size:
            encoding = guess_encoding(b" ".join(set(texts)))
            stream.values.flat[:] = [text.decode(encoding, "replace") for text in texts]


def _stored_texts(content: bytes, stream: Stream) -> list[bytes]:
    file, texts, wanted = io.BytesIO(content), [], None
    file.seek(4)
    while (length := _length(file)) and len(body := file.read(length)) == length:
        chunk = io.BytesIO(body)
        tag, number = chunk.read(2), chunk.read(4)
        if tag == b"\2\0" and f"<name>{stream.name}</name>".encode() in body:
            wanted = number
        for _ in range(_length(chunk) or 0) if (tag, number) == (b"\3\0", wanted) else ():
            chunk.read(chunk.read(1)[0])  # the timestamp, if there is one
            texts += [chunk.read(_length(chunk)) for _ in stream.channels]
    return texts


def read_xdf(path: Path) -> Streams:
    if (end := _whole_chunks(path) if path.suffix.lower() == ".xdf" else None) is not None:
        check_line_endings(path)
    streams = [_stream(loaded) for loaded in _load(path, end)]
    _restore_texts(path, streams)
    note = f"{path.name} ends within a chunk: the recorder was not stopped, or the copy is cut. It is read up to there."
    return Streams(streams, [note] * (end is not None))
