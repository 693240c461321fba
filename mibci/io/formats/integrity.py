"""Checking that a recording's files are there, and as long as their headers say.

Parsers tend to read a damaged file without complaint.
"""

import hashlib
import re
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mibci.core.errors import MibciError
from mibci.io.recording import check_limits

_GDF_TYPES = {1: "i1", 2: "u1", 3: "<i2", 4: "<u2", 5: "<i4", 6: "<u4", 7: "<i8", 8: "<u8", 16: "<f4", 17: "<f8"}
_GDF_EVENT_BYTES = {1: 6, 3: 12, 5: 14, 7: 20}  # by the table's mode, whose third bit adds a timestamp to each event
_FIF_TAG_BYTES = 16  # of the header of each tag
_FIF_NESTING = {104: 1, 105: -1}  # the tags that start and end a block
_EXCERPT_BYTES = 2**20  # that are read to judge or to recognise a file


class GdfLayout(NamedTuple):
    """Where a GDF file keeps its samples.

    start: the first record's byte.
    record: the type of one record, with a field for each channel.
    event_rate: the rate in Hz at which the events' positions count, or 0 if it is not stated.
    """

    start: int
    record: np.dtype
    event_rate: float


def damaged(path: Path, detail: str) -> MibciError:
    """Return the error to raise for a damaged file. `detail` says what is wrong with it."""
    return MibciError(
        f"{path.name} is damaged: {detail}. It was cut short, or its line endings were converted by git or FTP. "
        "Copy it again from the original, in binary mode."
    )


def check_present(path: Path) -> None:
    """Refuse a missing file, or a stand-in for one: a broken link, a pointer of Git LFS or git-annex, or a web page."""
    if path.is_symlink() and not path.exists():
        cure = f"Fetch it with: datalad get {path}" if "annex" in str(path.readlink()) else "Restore what it points to."
        raise MibciError(f"{path.name} is a link whose content is not there. {cure}")
    if not path.is_file():
        raise MibciError(f"{path} is not a file." if path.exists() else f"{path} does not exist.")
    with path.open("rb") as file:
        start = file.read(200).lstrip().lower()
    if start.startswith(b"version https://git-lfs"):
        raise MibciError(f"{path.name} is a Git LFS pointer, not the content. Fetch that with: git lfs pull")
    if re.match(rb"[./]*(git/)?annex/objects/", start):
        raise MibciError(f"{path.name} is a git-annex link, not the content. Fetch that with: datalad get {path}")
    if start.startswith((b"<!doctype html", b"<html")):
        raise MibciError(f"{path.name} is a web page, not a recording. Download the raw file instead.")


def check_line_endings(path: Path) -> None:
    """Refuse a binary file that was copied as text, which puts a carriage return before every line feed."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - _EXCERPT_BYTES))
        content = file.read()
    if content.count(b"\n") == content.count(b"\r\n") > 3:
        raise damaged(path, "it holds text's line endings")


def _find_beside(path: Path, name: str) -> Path | None:
    """Return the file of this name in the folder of `path`, whatever its capitals. It may be a broken link."""
    if not name:
        return None
    exact = path.with_name(name)
    if exact.exists() or exact.is_symlink():
        return exact
    return next((other for other in path.parent.iterdir() if other.name.casefold() == name.casefold()), None)


def companion(path: Path, stated: str, endings: Sequence[str], notes: list[str]) -> Path | None:
    """Find the file that a header names, or else the file that was renamed along with the header.

    path: the header's file.
    stated: the name in the header.
    endings: those that the renamed file may have.
    notes: gets a note if a renamed file is taken.
    """
    stated = re.split(r"[\\/]", stated.replace("$b", path.stem))[-1]  # BrainVision's $b is the header's own name
    named = _find_beside(path, stated)
    namesake = next(filter(None, (_find_beside(path, path.stem + ending) for ending in endings)), None)
    # The header of a renamed copy names the files of the original, which has a header of its own.
    has_other_header = named is not None and named.stem != path.stem and _find_beside(path, named.stem + path.suffix)
    found = namesake if namesake and (named is None or has_other_header) else named
    if found is None:
        return None
    if found != named:
        notes.append(f"{path.name} names {stated or 'no such file'}; the files seem renamed, so {found.name} is read.")
    check_present(found)
    return found


def check_gdf(path: Path) -> GdfLayout:
    """Return the layout of a GDF 1 or 2 file. Refuse it unless its records and events end where the file does."""
    size = path.stat().st_size
    with path.open("rb") as file:
        header = file.read(256)
        if len(header) < 256 or header[:3] != b"GDF":
            raise damaged(path, "it has no GDF header")
        is_version_1 = float(header[4:8]) < 1.9
        if is_version_1:
            start = struct.unpack_from("<q", header, 184)[0]
        else:
            start = 256 * struct.unpack_from("<H", header, 184)[0]
        n_records = struct.unpack_from("<q", header, 236)[0]
        n_signals = struct.unpack_from("<H", header, 252)[0]
        check_limits(path.name, n_signals, 1, 1)
        file.seek(256 + 216 * n_signals)  # to each signal's samples per record, and then each signal's type
        counts, kinds = np.frombuffer(file.read(8 * n_signals), "<u4").reshape(2, -1).tolist()
        if not set(kinds) <= set(_GDF_TYPES):
            raise damaged(path, "its header names unknown sample types")
        if n_records < 0:
            raise MibciError(
                f"{path.name} was not closed by its recorder, and GDF writes its markers only then. "
                "Use another export of this run."
            )
        record = np.dtype([("", _GDF_TYPES[kind], (count,)) for count, kind in zip(counts, kinds, strict=True)])
        end = start + n_records * record.itemsize
        event_rate = 0.0
        if 0 < end < size:
            file.seek(end)
            table_bytes, event_rate = _gdf_event_table(file.read(8), is_version_1)
            end += table_bytes
    if end != size:
        raise damaged(path, f"its header describes {end} bytes, and it has {size}")
    return GdfLayout(start, record, event_rate)


def _gdf_event_table(head: bytes, is_version_1: bool) -> tuple[int, float]:
    """Return an event table's size in bytes and its rate in Hz, from its first 8 bytes. An unknown mode has size 0."""
    if is_version_1:
        rate = int.from_bytes(head[1:4], "little")
        n_events = int.from_bytes(head[4:8], "little")
    else:
        n_events = int.from_bytes(head[1:4], "little")
        rate = struct.unpack("<f", head[4:8].ljust(4, b"\0"))[0]
    event_bytes = _GDF_EVENT_BYTES.get(head[0])
    return (8 + n_events * event_bytes if event_bytes else 0), rate


def fingerprint(signal: Path) -> str:
    """Return a short hash of a file's size and its middle megabyte.

    Decoders store it, to recognise a calibration file or a renamed copy without reading all of the file.
    """
    size = signal.stat().st_size
    with signal.open("rb") as file:
        file.seek(max(0, size // 2 - _EXCERPT_BYTES // 2))
        return hashlib.sha256(str(size).encode() + file.read(_EXCERPT_BYTES)).hexdigest()[:16]


def check_fif(path: Path) -> None:
    """Refuse a FIF file unless its chain of tags, each of which states its own size, ends where the file does."""
    if path.suffix.lower() == ".gz":
        return  # gzip has its own checksum
    size = path.stat().st_size
    position = 0
    open_blocks = 0
    with path.open("rb") as file:
        while position + _FIF_TAG_BYTES <= size:
            file.seek(position)
            # next_tag is a position, 0 if the next tag follows directly, or negative at the last tag.
            kind, _, length, next_tag = struct.unpack(">iIii", file.read(_FIF_TAG_BYTES))
            open_blocks += _FIF_NESTING.get(kind, 0)
            if length < 0 or 0 < next_tag <= position:
                break
            position = next_tag if next_tag > 0 else position + _FIF_TAG_BYTES + length
            if next_tag < 0 and open_blocks == 0 and position <= size:
                return
    if position != size or open_blocks != 0 or size == 0:
        raise damaged(path, "its tags do not add up to its size")
