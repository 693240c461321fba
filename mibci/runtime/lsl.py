"""Lab Streaming Layer: finding streams, reading them, and publishing."""

import os
import re
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from mibci.channels import match_channels
from mibci.errors import MibciError, require
from mibci.exported import check_rate
from mibci.io.units import unit_scale

pylsl = require("pylsl", "live")
_CONFIG_FILES = ("lsl_api.cfg", "~/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg")


def _silence_library() -> None:
    """liblsl logs to the terminal unless its configuration says otherwise. The user's other settings are kept."""
    paths = (Path(name).expanduser() for name in (os.environ.get("LSLAPICFG"), *_CONFIG_FILES) if name)
    content = next((path.read_text() for path in paths if path.is_file()), "")
    if not re.search(r"^\[log\]", content, re.MULTILINE):
        with suppress(NotImplementedError):  # an older liblsl
            pylsl.set_config_content(f"{content}\n[log]\nlevel = -3\n")


_silence_library()


def find_streams(kind: str, name: str | None, seconds: float) -> list[Any]:
    """The streams with this name, or else of this type, but not the commands that a mibci publishes."""
    found = pylsl.resolve_streams(seconds)
    if name is not None:
        return [info for info in found if info.name() == name]
    return [i for i in found if i.type().casefold() == kind.casefold() and not i.source_id().startswith("mibci-run-")]


def only_one(found: Sequence[Any], flag: str) -> Any:
    if len(found) > 1:
        raise MibciError(f"Several streams fit: {', '.join(info.name() for info in found)}. Choose one with {flag}.")
    return found[0] if found else None


def wait_for_eeg(name: str | None, seconds: float) -> Any:
    """The stream's description, or None if none appears in time."""
    deadline = time.monotonic() + seconds
    while (info := only_one(find_streams("EEG", name, 0.5), "--stream")) is None and time.monotonic() < deadline:
        pass
    return info


def _channel_fields(info: Any, field: str) -> list[str]:
    values, channel = [], info.desc().child("channels").child("channel")
    while not channel.empty():
        values.append(channel.child_value(field))
        channel = channel.next_sibling("channel")
    return values


class EEGInlet:
    """An EEG stream that fits a decoder, read as (channels, samples) in volts."""

    def __init__(self, found: Any, metadata: Mapping[str, Any], names: list[str] | None, unit: str | None) -> None:
        self.inlet = pylsl.StreamInlet(found, recover=False, processing_flags=pylsl.proc_clocksync)
        info = self.inlet.info(timeout=5)
        self.name = info.name()
        where = f"Stream {self.name}"
        check_rate(dict(metadata), info.nominal_srate(), where)
        names = names or _channel_fields(info, "label")
        if len(names) != info.channel_count() or not all(names):
            raise MibciError(f"{where} has {info.channel_count()} channels that need names. List them in --channels.")
        self.picks = match_channels(metadata["channels"], names, where)
        stated = _channel_fields(info, "unit")
        units = [unit or (stated[pick] if pick < len(stated) else None) for pick in self.picks]
        self.scale = np.array([unit_scale(each) or 1e-6 for each in units])[:, None]  # LSL's convention is microvolts
        self.inlet.time_correction(timeout=5)
        self.inlet.open_stream(timeout=5)

    def pull(self, timeout: float) -> tuple[np.ndarray, np.ndarray]:
        """All that has arrived, with its timestamps on this computer's clock. Waits for the first sample only."""
        sample, stamp = self.inlet.pull_sample(timeout)
        if sample is None:
            return np.empty((len(self.picks), 0)), np.empty(0)
        try:
            samples, stamps = self.inlet.pull_chunk(0.0, 1024)
        except pylsl.util.LostError:  # the next call reports it
            samples, stamps = [], []
        return np.array([sample, *samples], dtype=np.float64).T[self.picks] * self.scale, np.array([stamp, *stamps])


def marker_inlet(found: Any) -> Any:
    inlet = pylsl.StreamInlet(found, processing_flags=pylsl.proc_clocksync)
    inlet.time_correction(timeout=5)
    inlet.open_stream(timeout=5)
    return inlet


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
