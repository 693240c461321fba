"""Checks that a file is there, and as long as its header says. Parsers tend to read damage without complaint."""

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


class GdfLayout(NamedTuple):
    """start: the first record's byte. record: a field for each channel. event_rate: in Hz; 0 if it is not stated."""

    start: int
    record: np.dtype
    event_rate: float


def damaged(path: Path, detail: str) -> MibciError:
    return MibciError(
        f"{path.name} is damaged: {detail}. It was cut short, or its line endings were converted by git or FTP. "
        "Copy it again from the original, in binary mode."
    )


def check_present(path: Path) -> None:
    """Refuse what only stands in for a file."""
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
    """For a binary file whose size is in doubt: converted to text, it has a return before every line feed."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 2**20))
        content = file.read()
    if content.count(b"\n") == content.count(b"\r\n") > 3:
        raise damaged(path, "it holds text's line endings")


def beside(path: Path, name: str) -> Path | None:
    """The file of this name in the same folder, whatever its capitals. It may be a link to nothing."""
    exact = path.with_name(name) if name else None
    if exact is None or exact.exists() or exact.is_symlink():
        return exact
    return next((other for other in path.parent.iterdir() if other.name.casefold() == name.casefold()), None)


def companion(path: Path, stated: str, endings: Sequence[str], notes: list[str]) -> Path | None:
    """The file that a header names, or the one that was renamed along with the header."""
    stated = re.split(r"[\\/]", stated.replace("$b", path.stem))[-1]
    named = beside(path, stated)
    twin = next(filter(None, (beside(path, path.stem + ending) for ending in endings)), None)
    # The header of a renamed copy names the files of the original, which has a header of its own.
    taken = named is None or (named.stem != path.stem and beside(path, named.stem + path.suffix))
    found = twin if taken and twin else named
    if found is not None and found != named:
        notes.append(f"{path.name} names {stated or 'no such file'}; the files seem renamed, so {found.name} is read.")
    if found is not None:
        check_present(found)
    return found


def check_gdf(path: Path) -> GdfLayout:
    """GDF 1 and 2: the records, then the event table, must end where the file does."""
    size = path.stat().st_size
    with path.open("rb") as file:
        header = file.read(256)
        if len(header) < 256 or header[:3] != b"GDF":
            raise damaged(path, "it has no GDF header")
        old = float(header[4:8]) < 1.9
        start = struct.unpack_from("<q", header, 184)[0] if old else 256 * struct.unpack_from("<H", header, 184)[0]
        n_records, n_signals = struct.unpack_from("<q", header, 236)[0], struct.unpack_from("<H", header, 252)[0]
        check_limits(path.name, n_signals, 1, 1)
        file.seek(256 + 216 * n_signals)
        counts, kinds = np.frombuffer(file.read(8 * n_signals), "<u4").reshape(2, -1).tolist()
        if not set(kinds) <= set(_GDF_TYPES):
            raise damaged(path, "its header names unknown sample types")
        if n_records < 0:
            raise MibciError(
                f"{path.name} was not closed by its recorder, and GDF writes its markers only then. "
                "Use another export of this run."
            )
        record = np.dtype([("", _GDF_TYPES[kind], (count,)) for count, kind in zip(counts, kinds, strict=True)])
        end, rate = start + n_records * record.itemsize, 0.0
        if 0 < end < size:
            file.seek(end)
            table = file.read(8)
            n_events = int.from_bytes(table[4:8] if old else table[1:4], "little")
            rate = int.from_bytes(table[1:4], "little") if old else struct.unpack("<f", table[4:8].ljust(4, b"\0"))[0]
            # Newer tables may add a timestamp for each event, which the mode's third bit announces.
            width = {1: 6, 3: 12, 5: 14, 7: 20}.get(table[0])
            end = end + 8 + n_events * width if width else end
    if end != size:
        raise damaged(path, f"its header describes {end} bytes, and it has {size}")
    return GdfLayout(start, record, rate)


def fingerprint(signal: Path) -> str:
    """Tells a recording's signal, or a renamed copy, from others without reading all of it. Decoders store it."""
    size = signal.stat().st_size
    with signal.open("rb") as file:
        file.seek(max(0, size // 2 - 2**19))
        return hashlib.sha256(str(size).encode() + file.read(2**20)).hexdigest()[:16]


def check_fif(path: Path) -> None:
    """Walk the chain of tags, each of which states its own size."""
    if path.suffix.lower() == ".gz":
        return  # gzip has its own checksum
    size, position, depth = path.stat().st_size, 0, 0
    with path.open("rb") as file:
        while position + 16 <= size:
            file.seek(position)
            kind, _, length, following = struct.unpack(">iIii", file.read(16))
            depth += {104: 1, 105: -1}.get(kind, 0)  # the start and the end of a block
            if length < 0 or 0 < following <= position:
                break
            position = following if following > 0 else position + 16 + length
            if following < 0 and depth == 0 and position <= size:
                return
    if position != size or depth != 0 or size == 0:
        raise damaged(path, "its tags do not add up to its size")
