"""Helpers around pylsl for finding, reading and publishing Lab Streaming Layer streams.

`info` is always a `pylsl.StreamInfo`, and `found` is one or a list of them from `find_streams`.
"""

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
CONNECTION_ERRORS = (pylsl.util.LostError, pylsl.util.TimeoutError)  # what pylsl raises when a sender has gone
PLAY_SOURCE = "mibci-play-"  # the start of the source ID of what `mibci play` sends
_PULL_SAMPLES = 1024  # the most that one call to pylsl fetches
_SEARCH_SECONDS = 1.2  # liblsl asks its known peers only after half a second, and they need time to answer
_CONFIG_FILES = ("lsl_api.cfg", "~/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg")


def _silence_library() -> None:
    """Stop liblsl from logging to the terminal, unless the user has configured its log. Other settings are kept."""
    paths = (Path(name).expanduser() for name in (os.environ.get("LSLAPICFG"), *_CONFIG_FILES) if name)
    content = next((path.read_text("utf-8", errors="replace") for path in paths if path.is_file()), "")
    if not re.search(r"^\[log\]", content, re.MULTILINE):
        with suppress(NotImplementedError):  # an older liblsl
            pylsl.set_config_content(f"{content}\n[log]\nlevel = -3\n")


_silence_library()


def matching_streams(found: Sequence[Any], kind: str, name: str | None) -> list[Any]:
    """Return the streams with this name, or without a name those of this type that no mibci decoder publishes."""
    if name is not None:
        return [info for info in found if info.name() == name]
    of_kind = [info for info in found if info.type().casefold() == kind.casefold()]
    return [info for info in of_kind if not info.source_id().startswith(OWN_SOURCE)]


def find_streams() -> list[Any]:
    """Return every stream in reach. This takes about a second."""
    return list(pylsl.resolve_streams(_SEARCH_SECONDS))


def eeg_streams(found: Sequence[Any], name: str | None) -> list[Any]:
    """Return the streams that may be the amplifier's: those with this name, or without a name those of type EEG."""
    named = matching_streams(found, "EEG", name)
    # Some programs give their markers, or their other sensors, the amplifier's name.
    return [info for info in named if info.type().casefold() == "eeg"] or named


def only_eeg_stream(found: Sequence[Any], name: str | None) -> Any:
    """Return the amplifier's stream, or None if there is none. Several that fit are an error."""
    streams = eeg_streams(found, name)
    if len(streams) > 1:
        names = ", ".join(info.name() for info in streams)
        raise MibciError(f"Several streams fit: {names}. Choose with source.stream.")
    return streams[0] if streams else None


def open_inlet(found: Any) -> Any:
    """Return a connected `StreamInlet` whose stamps are corrected to this computer's clock.

    liblsl's own recovery is off, because it blocks the reader until the stream is back.
    """
    inlet = pylsl.StreamInlet(found, recover=False, processing_flags=pylsl.proc_clocksync)
    inlet.time_correction(timeout=5)
    inlet.open_stream(timeout=5)
    return inlet


def _channel_nodes(info: Any) -> list[Any]:
    """Return the XML node that describes each channel, or an empty list unless every channel has one."""
    nodes = []
    node = info.desc().child("channels").child("channel")
    while not node.empty():
        nodes.append(node)
        node = node.next_sibling("channel")
    return nodes if len(nodes) == info.channel_count() else []


def described_channels(info: Any) -> list[Channel]:
    """Return the name, type and unit that a stream states for each channel.

    Unless all channels have names, they are called `ch1`, `ch2` and so on.
    """
    channels = []
    for node in _channel_nodes(info):
        name = node.child_value("label") or node.child_value("name")
        channels.append(Channel(name, node.child_value("type"), node.child_value("unit")))
    if not channels:
        channels = [Channel("")] * info.channel_count()
    if all(channel.name for channel in channels):
        return channels
    return [channel._replace(name=name) for channel, name in zip(channels, numbered(len(channels)), strict=True)]


def scaling_factors(info: Any) -> list[float]:
    """Return each channel's `scaling_factor`, or 1. A sender of raw counts states it, in the channel's unit."""
    texts = [node.child_value("scaling_factor") for node in _channel_nodes(info)] or [""] * info.channel_count()
    try:
        return [float(text.replace(",", ".") or 1) for text in texts]
    except ValueError as error:
        raise MibciError(f"Stream {info.name()} has a scaling_factor that is no number ({error}).") from error


def drain(inlet: Any) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield all that waits in an inlet, as chunks of values (samples, channels) with their stamps.

    Texts come as bytes, since not every program sends UTF-8.
    """
    while True:
        values, stamps = inlet.pull_chunk(0.0, _PULL_SAMPLES, as_numpy=True)
        yield values, stamps
        if len(stamps) < _PULL_SAMPLES:
            return


def signal_outlet(
    name: str, kind: str, sfreq: float, labels: Sequence[str], unit: str, source: str, dtype: str = "double64"
) -> Any:
    """Publish a regularly sampled stream, and return its `StreamOutlet`.

    kind: the stream's type, such as EEG.
    labels: the channels' names.
    source: the stream's source ID.
    """
    info = pylsl.StreamInfo(name, kind, len(labels), sfreq, dtype, source)
    channels = info.desc().append_child("channels")
    for label in labels:
        channels.append_child("channel").append_child_value("label", label).append_child_value("unit", unit)
    return pylsl.StreamOutlet(info)


def marker_outlet(name: str, source: str) -> Any:
    """Publish a stream of text markers with the source ID `source`, and return its `StreamOutlet`."""
    return pylsl.StreamOutlet(pylsl.StreamInfo(name, "Markers", 1, pylsl.IRREGULAR_RATE, "string", source))
