"""Reading BCI2000's .dat files. MNE's reader is not used, because it leaves out the gains.

A text header defines the states and the parameters. A frame for each sample follows: the value of each channel, then
a vector of bytes into which the states, such as StimulusCode, are packed.
"""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from mibci.core.errors import MibciError
from mibci.io.contents import Channel, Contents, Picks, made_distinct, numbered
from mibci.io.formats.integrity import check_line_endings, damaged
from mibci.io.recording import check_limits

_TYPES = {"int16": "<i2", "int32": "<i4", "float32": "<f4"}
_MICROVOLTS = {"": 1.0, "muv": 1.0, "uv": 1.0, "mv": 1e3, "v": 1e6, "nv": 1e-3}
_PIECE_FRAMES = 2**16  # frames that are read at a time to collect the states
_PARAMETER = re.compile(r"^\S+\s+\w+\s+(\w+)=(.*?)(?://.*)?$", re.MULTILINE)  # section type name= value // comment
_STATE = re.compile(r"^(\w+) +(\d+) +\d+ +(\d+) +(\d+)\s*$", re.MULTILINE)  # name bits value byte bit


def is_bci2000(path: Path) -> bool:
    """Return whether the file starts as BCI2000's do. Other programs use the ending .dat too."""
    with path.open("rb") as file:
        return file.read(10).startswith((b"BCI2000V", b"HeaderLen"))


def read_bci2000(path: Path) -> Contents:
    """Read a BCI2000 file. Each of its states becomes one of the `lines`."""
    if not is_bci2000(path):
        raise MibciError(
            f"{path.name} is not from BCI2000. If it is BrainVision's, name its .vhdr; if it is text, call it .txt."
        )
    with path.open("rb") as file:
        first_line = dict(re.findall(r"(\w+)=\s*(\S+)", file.readline(1000).decode("latin-1")))
        header_bytes = int(first_line["HeaderLen"])
        n_channels = int(first_line["SourceCh"])
        file.seek(0)
        header = file.read(header_bytes).decode("latin-1")
    state_section, _, parameter_section = header.partition("[ Parameter Definition ]")
    parameters = dict(_PARAMETER.findall(parameter_section))
    rate, rate_unit = _quantity(parameters["SamplingRate"].split()[0])
    sfreq = rate * (1000 if rate_unit == "khz" else 1)
    check_limits(path.name, n_channels, sfreq, 1)

    state_bytes = int(first_line.get("StatevectorLen") or first_line["StateVectorLength"])
    sample_type = _TYPES[first_line.get("DataFormat", "int16")]
    frame = np.dtype([("signal", sample_type, (n_channels,)), ("states", "u1", (state_bytes,))])
    n_samples, spare_bytes = divmod(path.stat().st_size - header_bytes, frame.itemsize)
    if n_samples < 1:
        raise damaged(path, "no sample follows its header")
    notes = []
    if spare_bytes:
        check_line_endings(path)
        notes.append(f"{path.name} ends within a sample, as if the recorder was not stopped.")

    stated_gains = _gains(parameters, n_channels)
    gains = np.ones(n_channels) if stated_gains is None else stated_gains
    offsets = _offsets(parameters, n_channels)
    unit = None if stated_gains is None else "uV"
    channels = [Channel(name, unit=unit) for name in _channel_names(parameters, n_channels)]

    def read_frames(start: int, stop: int) -> np.ndarray:
        return np.fromfile(path, frame, min(stop, n_samples) - start, offset=header_bytes + start * frame.itemsize)

    def read(picks: Picks, start: int, stop: int) -> np.ndarray:
        stored = read_frames(start, stop)["signal"][:, picks]
        return ((stored - offsets[picks]) * gains[picks]).T[None]

    piece_starts = range(0, n_samples, _PIECE_FRAMES)
    vectors = np.concatenate([read_frames(start, start + _PIECE_FRAMES)["states"].copy() for start in piece_starts])
    states = {
        name: _unpack_state(vectors, int(n_bits), 8 * int(byte) + int(bit))
        for name, n_bits, byte, bit in _STATE.findall(state_section)
    }
    return Contents(sfreq, channels, n_samples, read, lines=states, notes=notes)


def _quantity(text: str) -> tuple[float, str]:
    """Split a number from its unit: `256Hz` gives (256, "hz")."""
    number, unit = re.findall(r"^(.*?)([A-Za-z]*)$", text)[0]
    return float(number), unit.lower()


def _list_parameter(parameters: dict[str, str], name: str) -> list[str]:
    """Return the entries of a list parameter. It starts with its length, or with its entries' labels in brackets."""
    labels, count, rest = re.findall(r"^\s*(?:[{\[](.*?)[}\]]|(\d+))(.*)", parameters.get(name, "0"))[0]
    length = int(count or len(labels.split()))
    return [unquote(word) for word in rest.split()[:length]]


def _gains(parameters: dict[str, str], n_channels: int) -> np.ndarray | None:
    """Return each channel's microvolts per stored step, or None unless the header states them all."""
    stated = [_quantity(word) for word in _list_parameter(parameters, "SourceChGain") if word != "auto"]
    if len(stated) < n_channels:
        return None
    return np.array([gain * _MICROVOLTS[unit] for gain, unit in stated[:n_channels]])


def _offsets(parameters: dict[str, str], n_channels: int) -> np.ndarray:
    """Return the stored number that means 0 V in each channel. It is 0 where the header states none."""
    stated = [_quantity(word)[0] for word in _list_parameter(parameters, "SourceChOffset") if word != "auto"]
    return np.array((stated + [0.0] * n_channels)[:n_channels])


def _channel_names(parameters: dict[str, str], n_channels: int) -> list[str]:
    """Return the header's channel names, and number the channels that it leaves unnamed."""
    names = [name for name in _list_parameter(parameters, "ChannelNames") if name not in ("auto", "%")][:n_channels]
    return made_distinct(names + numbered(n_channels)[len(names) :])


def _unpack_state(vectors: np.ndarray, n_bits: int, first_bit: int) -> np.ndarray:
    """Return one state's value at each sample, from state vectors (samples, bytes) with the lowest bits first."""
    values = np.zeros(len(vectors), np.uint64)
    for shift, byte in enumerate(range(first_bit // 8, (first_bit + n_bits + 7) // 8)):
        values |= vectors[:, byte].astype(np.uint64) << np.uint64(8 * shift)
    mask = 2 ** min(n_bits, 64) - 1
    return (values >> np.uint64(first_bit % 8) & np.uint64(mask)).astype(np.min_scalar_type(mask))
