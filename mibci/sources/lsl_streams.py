"""Lab Streaming Layer: finding streams, reading them, and publishing."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from mibci.core.errors import MibciError, require
from mibci.io.contents import Channel, numbered
from mibci.io.meaning.streams import OWN_SOURCE

pylsl = require("pylsl", "live")
GONE = (pylsl.util.LostError, pylsl.util.TimeoutError)
PLAY_SOURCE = "mibci-play-"
_PULL = 1024
_CONFIG_FILES = ("lsl_api.cfg", "~/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg")


def _silence_library() -> None:
    """liblsl logs to the terminal unless its configuration says otherwise. The user's other settings are kept."""
    paths = (Path(name).expanduser() for name in (os.environ.get("LSLAPICFG"), *_CONFIG_FILES) if name)
    content = next((path.read_text("utf-8", errors="replace") for path in paths if path.is_file()), "")
    if not re.search(r"^\[log\]", content, re.MULTILINE):
        with suppress(NotImplementedError):  # an older liblsl
            pylsl.set_config_content(f"{content}\n[log]\nlevel = -3\n")


_silence_library()


def fitting(found: Sequence[Any], kind: str, name: str | None) -> list[Any]:
    """The streams with this name, or else of this type, but not the commands that a mibci publishes."""
    if name is not None:
        return [info for info in found if info.name() == name]
    return [i for i in found if i.type().casefold() == kind.casefold() and not i.source_id().startswith(OWN_SOURCE)]


def look_around() -> list[Any]:
    """Every stream in reach. liblsl asks its known peers only after half a second, and they need time to answer."""
    return list(pylsl.resolve_streams(1.2))


def eeg_streams(found: Sequence[Any], name: str | None) -> list[Any]:
    named = fitting(found, "EEG", name)
    # Some programs give their markers, or their other sensors, the amplifier's name.
    return [info for info in named if info.type().casefold() == "eeg"] or named


def eeg_among(found: Sequence[Any], name: str | None) -> Any:
    """The EEG stream's description, or None."""
    if len(streams := eeg_streams(found, name)) > 1:
        raise MibciError(f"Several streams fit: {', '.join(i.name() for i in streams)}. Choose with source.stream.")
    return streams[0] if streams else None


def open_inlet(found: Any) -> Any:
    """Without liblsl's own recovery, which blocks the reader until the stream is back."""
    inlet = pylsl.StreamInlet(found, recover=False, processing_flags=pylsl.proc_clocksync)
    inlet.time_correction(timeout=5)
    inlet.open_stream(timeout=5)
    return inlet


def _channel_nodes(info: Any) -> list[Any]:
    """Empty unless the stream describes each of its channels."""
    nodes, node = [], info.desc().child("channels").child("channel")
    while not node.empty():
        nodes.append(node)
        node = node.next_sibling("channel")
    return nodes if len(nodes) == info.channel_count() else []


def described_channels(info: Any) -> list[Channel]:
    """Unless all have names, they are called `ch1` and so on."""
    channels = [
        Channel(node.child_value("label") or node.child_value("name"), *map(node.child_value, ("type", "unit")))
        for node in _channel_nodes(info)
    ] or [Channel("")] * info.channel_count()
    if all(channel.name for channel in channels):
        return channels
    return [channel._replace(name=name) for channel, name in zip(channels, numbered(len(channels)), strict=True)]


def scaling_factors(info: Any) -> list[float]:
    """Each channel's unit for a count, which senders of raw counts state."""
    texts = [node.child_value("scaling_factor") for node in _channel_nodes(info)] or [""] * info.channel_count()
    try:
        return [float(text.replace(",", ".") or 1) for text in texts]
    except ValueError as error:
        raise MibciError(f"Stream {info.name()} has a scaling_factor that is no number ({error}).") from error


def drain(inlet: Any) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Values (samples, channels) and their stamps. Texts come as bytes, since not every program sends UTF-8."""
    while True:
        values, stamps = inlet.pull_chunk(0.0, _PULL, as_numpy=True)
        yield values, stamps
        if len(stamps) < _PULL:
            return


def signal_outlet(
    name: str, kind: str, sfreq: float, labels: Sequence[str], unit: str, source: str, dtype: str = "double64"
) -> Any:
    info = pylsl.StreamInfo(name, kind, len(labels), sfreq, dtype, source)
    channels = info.desc().append_child("channels")
    for label in labels:
        channels.append_child("channel").append_child_value("label", label).append_child_value("unit", unit)
    return pylsl.StreamOutlet(info)


def marker_outlet(name: str, source: str) -> Any:
    return pylsl.StreamOutlet(pylsl.StreamInfo(name, "Markers", 1, pylsl.IRREGULAR_RATE, "string", source))
