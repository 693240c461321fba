"""Lab Streaming Layer: finding streams, reading them, and publishing."""

import os
import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mibci.core.channels import canonical, match_channels
from mibci.core.errors import MibciError, require
from mibci.decoding.exported import check_rate
from mibci.io.contents import Channel, Stream, numbered
from mibci.io.meaning.roles import named_roles
from mibci.io.meaning.streams import OWN_SOURCE, stream_standing
from mibci.io.recording import Standing
from mibci.io.units import unit_scale
from mibci.live.cues import CueTracker, MarkerReader

pylsl = require("pylsl", "live")
GONE = (pylsl.util.LostError, pylsl.util.TimeoutError)
PLAY_SOURCE = "mibci-play-"
_PULL = 1024
_IN_VOLTS = ("eeg", "eog", "emg", "ecg")
_CONFIG_FILES = ("lsl_api.cfg", "~/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg")


def _silence_library() -> None:
    """liblsl logs to the terminal unless its configuration says otherwise. The user's other settings are kept."""
    paths = (Path(name).expanduser() for name in (os.environ.get("LSLAPICFG"), *_CONFIG_FILES) if name)
    content = next((path.read_text("utf-8", errors="replace") for path in paths if path.is_file()), "")
    if not re.search(r"^\[log\]", content, re.MULTILINE):
        with suppress(NotImplementedError):  # an older liblsl
            pylsl.set_config_content(f"{content}\n[log]\nlevel = -3\n")


_silence_library()


def _fitting(found: Sequence[Any], kind: str, name: str | None) -> list[Any]:
    """The streams with this name, or else of this type, but not the commands that a mibci publishes."""
    if name is not None:
        return [info for info in found if info.name() == name]
    return [i for i in found if i.type().casefold() == kind.casefold() and not i.source_id().startswith(OWN_SOURCE)]


def look_around() -> list[Any]:
    """Every stream in reach. liblsl asks its known peers only after half a second, and they need time to answer."""
    return list(pylsl.resolve_streams(1.2))


def eeg_among(found: Sequence[Any], name: str | None) -> Any:
    """The EEG stream's description, or None."""
    fitting = _fitting(found, "EEG", name)
    # Some programs give their markers, or their other sensors, the amplifier's name.
    fitting = [info for info in fitting if info.type().casefold() == "eeg"] or fitting
    if len(fitting) > 1:
        raise MibciError(f"Several streams fit: {', '.join(i.name() for i in fitting)}. Choose one with --stream.")
    return fitting[0] if fitting else None


def open_inlet(found: Any) -> Any:
    """Without liblsl's own recovery, which blocks the reader until the stream is back."""
    inlet = pylsl.StreamInlet(found, recover=False, processing_flags=pylsl.proc_clocksync)
    inlet.time_correction(timeout=5)
    inlet.open_stream(timeout=5)
    return inlet


def _described(info: Any) -> list[Channel]:
    """Empty if the stream does not name each of its channels."""
    channels, node = [], info.desc().child("channels").child("channel")
    while not node.empty():
        name = node.child_value("label") or node.child_value("name")
        channels.append(Channel(name, node.child_value("type"), node.child_value("unit")))
        node = node.next_sibling("channel")
    return channels if len(channels) == info.channel_count() else []


def _volts_per(unit: str | None, where: str) -> float:
    if not (unit or "").strip():
        return 1e-6  # LSL's convention
    if unit in ("0", "-3", "-6", "-9"):  # MNE-LSL states the power of ten
        return 10.0 ** int(unit)
    if (scale := unit_scale(unit)) is None:
        raise MibciError(f"{where} is in {unit!r}, which is no known unit. State it with --unit: V, mV, uV or nV.")
    return scale


class StreamChannel(NamedTuple):
    """kind: MNE's type. volts: for each number; None for a channel in no unit of voltage."""

    name: str
    kind: str
    volts: float | None


def _named(info: Any, names: Sequence[str] | None) -> list[Channel]:
    channels = _described(info) or [Channel("")] * info.channel_count()
    names = names or [channel.name for channel in channels]
    if len(names) != len(channels) or not all(names):
        raise MibciError(f"Stream {info.name()} has {len(channels)} channels that need names. List them in --channels.")
    return [channel._replace(name=name) for channel, name in zip(channels, names, strict=True)]


def stream_channels(found: Any, names: Sequence[str] | None = None, unit: str | None = None) -> list[StreamChannel]:
    """All channels of an EEG stream, told apart as those of a file are. Unnamed ones are called `ch1` and so on."""
    info = pylsl.StreamInlet(found, recover=False).info(timeout=5)
    unnamed = not all(channel.name for channel in _described(info) or [Channel("")])
    channels = _named(info, names or (numbered(info.channel_count()) if unnamed else None))
    where, kinds = f"Stream {info.name()}", [role.kind for role in named_roles(channels)]
    return [
        StreamChannel(c.name, kind, _volts_per(unit or c.unit, where) if kind in _IN_VOLTS else None)
        for c, kind in zip(channels, kinds, strict=True)
    ]


def _marker_stream(info: Any, channels: list[Channel], name: str | None = None) -> Stream:
    """With no samples yet."""
    values = np.empty((0, len(channels)), object if info.channel_format() == pylsl.cf_string else float)
    return Stream(name or info.name(), "Markers", "", info.nominal_srate(), channels, np.empty(0), values)


class EEGInlet:
    """An EEG stream that fits a decoder, read as (channels, samples) in volts.

    triggers: the description of its trigger channels, or of the one called `markers`. lines: their last samples.
    """

    def __init__(
        self,
        found: Any,
        metadata: Mapping[str, Any],
        names: list[str] | None,
        unit: str | None,
        markers: str | None = None,
    ) -> None:
        info = pylsl.StreamInlet(found, recover=False).info(timeout=5)
        self.name = info.name()
        where = f"Stream {self.name}"
        check_rate(dict(metadata), info.nominal_srate(), where)
        channels = _named(info, names)
        self.picks = match_channels(metadata["channels"], [channel.name for channel in channels], where)
        self.scale = np.array([_volts_per(unit or channels[pick].unit, where) for pick in self.picks])[:, None]
        if markers is not None:
            self.line_picks = [at for at, c in enumerate(channels) if canonical(c.name) == canonical(markers)]
        else:  # mibci play sends the markers as it understood them
            roles = [] if info.source_id().startswith(PLAY_SOURCE) else named_roles(channels)
            self.line_picks = [at for at, role in enumerate(roles) if role.kind == "stim"]
        lines = [channels[at] for at in self.line_picks]
        self.triggers = _marker_stream(info, lines, "+".join(line.name for line in lines)) if lines else None
        self.lines = np.empty((0, len(lines)))
        self.inlet = open_inlet(found)

    def pull(self, timeout: float) -> tuple[np.ndarray, np.ndarray]:
        """All that has arrived, with its timestamps. Waits for the first sample only."""
        sample, stamp = self.inlet.pull_sample(timeout)
        if sample is None:
            return np.empty((len(self.picks), 0)), np.empty(0)
        samples, stamps = [np.array([sample], dtype=np.float64)], [np.array([stamp])]
        with suppress(*GONE):  # the next call reports it
            for values, times in _drain(self.inlet):
                samples.append(values)
                stamps.append(times)
        rows = np.concatenate(samples)
        self.lines = rows[:, self.line_picks]
        return rows.T[self.picks] * self.scale, np.concatenate(stamps)


def _drain(inlet: Any) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Values (samples, channels) and their stamps. Texts come as bytes, since not every program sends UTF-8."""
    while True:
        values, stamps = inlet.pull_chunk(0.0, _PULL, as_numpy=True)
        yield values, stamps
        if len(stamps) < _PULL:
            return


class CueInlet:
    """The streams that may hold the cues. They may start late, end early and come back."""

    def __init__(self, name: str | None, tracker: CueTracker, tell: Callable[[str], None]) -> None:
        self.name, self.tracker, self.tell = name, tracker, tell
        self.resolver = pylsl.ContinuousResolver(forget_after=2.0)
        self.inlets: dict[str, tuple[Any, MarkerReader]] = {}
        self._next_look = 0.0

    def connect(self, found: Sequence[Any]) -> None:
        if self.name is not None:
            fitting = [info for info in found if info.name() == self.name and info.type().casefold() != "eeg"]
        else:
            ranked = [(stream_standing(i.name(), i.type(), i.source_id())[0], i) for i in found]
            fitting = [
                info for standing, info in ranked if standing == Standing.CUES and info.type().casefold() != "eeg"
            ]
            fitting = fitting or ([] if self.inlets else _fitting(found, "Markers", None))
        for found_info in (info for info in fitting if info.uid() not in self.inlets):
            with suppress(*GONE):
                inlet = open_inlet(found_info)
                info = inlet.info(timeout=5)
                channels = _described(info)
                if not channels or not all(channel.name for channel in channels):
                    channels = [Channel(name) for name in numbered(info.channel_count())]
                self.inlets[found_info.uid()] = (
                    inlet,
                    MarkerReader(_marker_stream(info, channels), self.tracker, self.tell),
                )
                self.tell(f"Taking cues from {info.name()}.")

    def pull(self) -> list[tuple[str, float, str]]:
        """(stream, timestamp, marker) of all that has arrived."""
        if time.monotonic() > self._next_look:
            self.connect(self.resolver.results())
            self._next_look = time.monotonic() + 3
        found = []
        for key, (inlet, reader) in list(self.inlets.items()):
            try:
                for values, stamps in _drain(inlet):
                    found += [(reader.stream.name, *marker) for marker in reader.add(stamps, values)]
            except GONE:
                del self.inlets[key]
                self._next_look = time.monotonic() + 3  # until the resolver has forgotten it
        return found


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
