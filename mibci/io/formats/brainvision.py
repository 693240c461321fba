"""Reading BrainVision's three files: a header (.vhdr), markers (.vmrk) and samples (.eeg).

MNE's reader is not used, because it opens the files only by their original names.
"""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from mibci.core.errors import MibciError
from mibci.io.contents import Channel, Contents, Events, Picks, made_distinct, numbered
from mibci.io.encoding import decode
from mibci.io.formats.integrity import check_line_endings, companion, damaged
from mibci.io.recording import check_limits

_TYPES = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4"}
_UNWRITTEN_SECONDS = 5  # of signal that a recorder may not have written yet when it dies
_ESCAPED_COMMA = "\\1"

_Header = dict[str, dict[str, str]]  # section -> key -> value


def read_brainvision(path: Path) -> Contents:
    """Read a recording by its header, also if its three files were renamed together."""
    header = _read_header(path)
    common = header["common infos"]
    n_channels = int(common["numberofchannels"])
    sfreq = 1e6 / float(common["samplinginterval"])
    check_limits(path.name, n_channels, sfreq, 1)
    notes: list[str] = []
    stated_name = common.get("datafile", "")
    signal_file = companion(path, stated_name, [Path(stated_name).suffix or ".eeg", ".eeg"], notes)
    if signal_file is None:
        raise MibciError(
            f"{path.name} keeps its samples in {stated_name}, which is not beside it. If that was renamed, "
            f"call it {path.stem}.eeg."
        )
    channels, gains = _channels(header, n_channels)
    events = _read_markers(path, common.get("markerfile", ""), sfreq, notes)
    if common.get("dataformat", "BINARY").upper() == "ASCII":
        n_samples, stored = _open_ascii(signal_file, header)
    else:
        last_marker = max((max(markers.seconds) for markers in events), default=0)
        n_samples, stored = _open_binary(signal_file, path, header, sfreq, last_marker, notes)

    def read(picks: Picks, start: int, stop: int) -> np.ndarray:
        return (np.asarray(stored()[:, start:stop])[picks] * gains[picks, None])[None]

    return Contents(sfreq, channels, n_samples, read, events=events, files=[path, signal_file], notes=notes)


def _read_header(path: Path) -> _Header:
    """Return the entries of each section, with the names of sections and keys in lower case."""
    parts = re.split(r"^\[(.+)\]\s*$", decode(path.read_bytes()), flags=re.MULTILINE)
    header = {}
    for title, body in zip(parts[1::2], parts[2::2], strict=True):
        entries = re.findall(r"^(\w+) *= *(.*?)\s*$", body, re.MULTILINE)
        header[title.casefold()] = {key.casefold(): value for key, value in entries}
    return header


def _is_vectorized(header: _Header) -> bool:
    """Return whether the samples are stored channel after channel, rather than moment after moment."""
    return header["common infos"].get("dataorientation", "").upper() == "VECTORIZED"


def _channels(header: _Header, count: int) -> tuple[list[Channel], np.ndarray]:
    """Return the channels and their gains, from entries of the form `name,reference,resolution,unit`.

    If the header has coordinates, a channel without a place on the head is no electrode.
    """
    keys = numbered(count)
    entries = [[*header["channel infos"][key].split(","), "", "", ""] for key in keys]
    coordinates = [header.get("coordinates", {}).get(key, "1") for key in keys]
    on_head = [any(float(number) for number in place.split(",")) for place in coordinates]
    names = [entry[0].replace(_ESCAPED_COMMA, ",") or key for key, entry in zip(keys, entries, strict=True)]
    gains = [float(entry[2] or 1) for entry in entries]
    channels = []
    for name, entry, has_place, gain in zip(made_distinct(names), entries, on_head, gains, strict=True):
        kind = "misc" if any(on_head) and not has_place else None
        channels.append(Channel(name, kind, unit=entry[3].strip() or "uV", step=(gain, 0.0)))
    return channels, np.array(gains)


def _read_markers(path: Path, stated_name: str, sfreq: float, notes: list[str]) -> list[Events]:
    """Read the marker file that the header names, whose entries are `type,description,position,size`."""
    marker_file = companion(path, stated_name, [".vmrk"], notes)
    if marker_file is None:
        if stated_name:
            notes.append(f"{path.name} keeps its markers in {stated_name}, which is missing or was renamed.")
        return []
    content = decode(marker_file.read_bytes())
    entries = re.findall(r"^Mk\d+=([^,\n]*),([^,\n]*),\s*(\d+),\s*(\d*)", content, re.MULTILINE)
    texts = [f"{kind}/{description}".replace(_ESCAPED_COMMA, ",") for kind, description, _, _ in entries]
    # Positions count from 1, but some programs write 0 for the start.
    onsets = [max(0, int(position) - 1) / sfreq for _, _, position, _ in entries]
    durations = [int(size or 0) / sfreq for _, _, _, size in entries]
    return [Events("annotations", texts, onsets, durations)] if entries else []


def _open_binary(
    signal_file: Path, path: Path, header: _Header, sfreq: float, last_marker: float, notes: list[str]
) -> tuple[int, Callable[[], np.ndarray]]:
    """Check a binary file's size. Return its number of samples, and a function that gives (channels, samples).

    path: the header's file, for messages.
    last_marker: the time of the last marker, in seconds.
    """
    common = header["common infos"]
    binary = header["binary infos"]
    n_channels = int(common["numberofchannels"])
    vectorized = _is_vectorized(header)
    byte_order = ">" if binary.get("usebigendianorder", "").upper() == "YES" else "<"
    dtype = np.dtype(byte_order + _TYPES[binary["binaryformat"].upper()])
    n_samples, spare_bytes = divmod(signal_file.stat().st_size, n_channels * dtype.itemsize)
    missing_seconds = last_marker - n_samples / sfreq
    contradicts_header = int(common.get("datapoints") or 0) not in (0, n_samples)
    if contradicts_header or (spare_bytes and (vectorized or missing_seconds > _UNWRITTEN_SECONDS)):
        raise damaged(signal_file, f"its size does not fit {n_channels} channels as {path.name} describes them")
    if spare_bytes:
        check_line_endings(signal_file)
        notes.append(
            f"{signal_file.name} ends within a sample, as if the recorder was not stopped. It is read to there."
        )
    elif missing_seconds > 0:
        notes.append(
            f"{path.name} has markers past the end of its signal, which was cut short. It is read up to there."
        )

    def stored() -> np.ndarray:  # mapped anew each time, so that memory is freed
        return np.memmap(signal_file, dtype, "r", shape=(n_channels, n_samples), order="C" if vectorized else "F")

    return n_samples, stored


def _open_ascii(signal_file: Path, header: _Header) -> tuple[int, Callable[[], np.ndarray]]:
    """Read samples that are stored as text. Return their number, and a function that gives (channels, samples)."""
    layout = header.get("ascii infos", {})
    lines = decode(signal_file.read_bytes()).splitlines()[int(layout.get("skiplines", 0)) :]
    decimal_mark = layout.get("decimalsymbol", ".")
    first_column = int(layout.get("skipcolumns", 0))
    rows = [line.replace(decimal_mark, ".").replace(",", " ").split()[first_column:] for line in lines if line.strip()]
    samples = np.array(rows, float) if _is_vectorized(header) else np.array(rows, float).T
    return samples.shape[1], lambda: samples
