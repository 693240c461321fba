"""BrainVision: a header, a file of markers and a file of samples. MNE opens them only by their original names."""

import re
from pathlib import Path

import numpy as np

from mibci.core.errors import MibciError
from mibci.io.contents import Channel, Contents, Events, Picks, made_distinct
from mibci.io.encoding import decode
from mibci.io.formats.integrity import check_line_endings, companion, damaged
from mibci.io.recording import check_limits

_TYPES = {"INT_16": "i2", "UINT_16": "u2", "INT_32": "i4", "IEEE_FLOAT_32": "f4"}
_UNWRITTEN_SECONDS = 5  # of signal that a recorder may not have written yet when it dies


def _sections(path: Path) -> dict[str, dict[str, str]]:
    """Each section's entries, all names in lower case."""
    parts = re.split(r"^\[(.+)\]\s*$", decode(path.read_bytes()), flags=re.MULTILINE)
    return {
        title.casefold(): {key.casefold(): value for key, value in re.findall(r"^(\w+) *= *(.*?)\s*$", body, re.M)}
        for title, body in zip(parts[1::2], parts[2::2], strict=True)
    }


def read_brainvision(path: Path) -> Contents:
    header = _sections(path)
    common, notes = header["common infos"], list[str]()
    n_channels, sfreq = int(common["numberofchannels"]), 1e6 / float(common["samplinginterval"])
    check_limits(path.name, n_channels, sfreq, 1)
    stated = common.get("datafile", "")
    if (signal := companion(path, stated, [Path(stated).suffix or ".eeg", ".eeg"], notes)) is None:
        raise MibciError(
            f"{path.name} keeps its samples in {stated}, which is not beside it. If that was renamed, "
            f"call it {path.stem}.eeg."
        )
    channels, gains = _channels(header, n_channels)
    events = _markers(path, common.get("markerfile", ""), sfreq, notes)
    vectorized = common.get("dataorientation", "").upper() == "VECTORIZED"
    if common.get("dataformat", "BINARY").upper() == "ASCII":
        table = _read_ascii(signal, header.get("ascii infos", {}), vectorized)
        n_samples, stored = table.shape[1], lambda: table
    else:
        binary = header["binary infos"]
        order = ">" if binary.get("usebigendianorder", "").upper() == "YES" else "<"
        kind = np.dtype(order + _TYPES[binary["binaryformat"].upper()])
        n_samples, rest = divmod(signal.stat().st_size, n_channels * kind.itemsize)
        missing = max((max(each.seconds) for each in events), default=0) - n_samples / sfreq
        unexpected = int(common.get("datapoints") or 0) not in (0, n_samples)
        if unexpected or (rest and (vectorized or missing > _UNWRITTEN_SECONDS)):
            raise damaged(signal, f"its size does not fit {n_channels} channels as {path.name} describes them")
        if rest:
            check_line_endings(signal)
            notes.append(
                f"{signal.name} ends within a sample, as if the recorder was not stopped. It is read to there."
            )
        elif missing > 0:
            notes.append(
                f"{path.name} has markers past the end of its signal, which was cut short. It is read up to there."
            )

        def stored() -> np.ndarray:  # mapped anew each time, so that memory is freed
            return np.memmap(signal, kind, "r", shape=(n_channels, n_samples), order="C" if vectorized else "F")

    def read(picks: Picks, start: int, stop: int) -> np.ndarray:
        return (np.asarray(stored()[:, start:stop])[picks] * gains[picks, None])[None]

    return Contents(sfreq, channels, n_samples, read, events=events, files=[path, signal], notes=notes)


def _channels(header: dict[str, dict[str, str]], count: int) -> tuple[list[Channel], np.ndarray]:
    """An entry is `name,reference,resolution,unit`, and only electrodes have a place on the head."""
    rows = [[*header["channel infos"][f"ch{at + 1}"].split(","), "", "", ""] for at in range(count)]
    places = [header.get("coordinates", {}).get(f"ch{at + 1}", "1") for at in range(count)]
    placed = [any(float(number) for number in place.split(",")) for place in places]
    names = made_distinct([row[0].replace("\\1", ",") or f"ch{at + 1}" for at, row in enumerate(rows)])
    gains = [float(row[2] or 1) for row in rows]
    channels = [
        Channel(name, "misc" if any(placed) and not has_place else None, row[3].strip() or "uV", step=(gain, 0.0))
        for name, row, has_place, gain in zip(names, rows, placed, gains, strict=True)
    ]
    return channels, np.array(gains)


def _markers(path: Path, stated: str, sfreq: float, notes: list[str]) -> list[Events]:
    """An entry is `type,description,position,size`, with positions from 1. Some programs write 0 for the start."""
    if (source := companion(path, stated, [".vmrk"], notes)) is None:
        notes += [f"{path.name} keeps its markers in {stated}, which is missing or was renamed."] * bool(stated)
        return []
    entries = re.findall(r"^Mk\d+=([^,\n]*),([^,\n]*),\s*(\d+),\s*(\d*)", decode(source.read_bytes()), re.MULTILINE)
    texts = [f"{kind}/{text}".replace("\\1", ",") for kind, text, _, _ in entries]
    onsets, sizes = [max(0, int(e[2]) - 1) / sfreq for e in entries], [int(e[3] or 0) / sfreq for e in entries]
    return [Events("annotations", texts, onsets, sizes)] if entries else []


def _read_ascii(signal: Path, layout: dict[str, str], vectorized: bool) -> np.ndarray:
    lines = decode(signal.read_bytes()).splitlines()[int(layout.get("skiplines", 0)) :]
    point, skip = layout.get("decimalsymbol", "."), int(layout.get("skipcolumns", 0))
    rows = [line.replace(point, ".").replace(",", " ").split()[skip:] for line in lines if line.strip()]
    return np.array(rows, float) if vectorized else np.array(rows, float).T
