"""`source=lsl`."""

import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from mibci.core.channels import has_channel
from mibci.core.errors import MibciError
from mibci.core.settings.session import LslSource
from mibci.io.contents import numbered
from mibci.io.meaning.roles import named_roles
from mibci.io.timeline import Batch, fingerprints
from mibci.io.units import unit_scale
from mibci.sources import lsl_streams as lsl
from mibci.sources.base import POLL_SECONDS, Channel, Hardware, in_seconds, renamed

_IN_VOLTS = ("eeg", "eog", "emg", "ecg")
_DEAD_LINK_SECONDS = 10.0  # of silence from a sender that still answers, after which it is connected to anew


def _volts_per(unit: str | None) -> float | None:
    if not (unit or "").strip():
        return 1e-6  # LSL's convention
    return 10.0 ** int(unit) if unit in ("0", "-3", "-6", "-9") else unit_scale(unit)  # MNE-LSL states the power of ten


class LslAmplifier(Hardware):
    """wanted: the channels that will be decoded from, if they are known. They are in volts whatever their names say.

    The stream is found here, and is read from the first `pull` on.
    """

    description = "Lab Streaming Layer"

    def __init__(self, keys: LslSource, wanted: Sequence[str] = ()) -> None:
        self.keys = keys
        self.wanted = wanted
        deadline = time.perf_counter() + keys.wait
        while (found := lsl.eeg_among(lsl.look_around(), keys.stream)) is None:
            if time.perf_counter() > deadline:
                raise MibciError(
                    f"No stream {f'named {keys.stream}' if keys.stream else 'of type EEG'} appeared within "
                    f"{keys.wait:g} s. Start the amplifier's Lab Streaming Layer program, or try `mibci play FILE`."
                )
        self.name = found.name()
        self.played = found.source_id().startswith(lsl.PLAY_SOURCE)
        try:
            channels, self._scales = self._describe(found)
        except lsl.GONE as error:
            raise MibciError(f"Stream {self.name} was found, but cannot be read. A firewall may be why.") from error
        super().__init__(found.nominal_srate(), channels, keys.wait)
        self._found = found
        self._started = False
        self._inlet: Any = None
        self._order = list(range(len(channels)))

    def now(self) -> float:
        return float(lsl.pylsl.local_clock())

    def _describe(self, found: Any) -> tuple[list[Channel], np.ndarray]:
        """The channels, told apart as those of a file are, and the factor (channels, 1) that gives volts."""
        if found.nominal_srate() <= 0 or found.channel_format() == lsl.pylsl.cf_string:
            raise MibciError(f"Stream {self.name} is no regularly sampled signal. Choose another with source.stream.")
        info = lsl.pylsl.StreamInlet(found, recover=False).info(timeout=5)
        stated = lsl.described_channels(info)
        names = renamed([channel.name for channel in stated], self.keys.ch_names, "channels in the stream")
        if names == numbered(len(names)) and not all(has_channel(name, names) for name in self.wanted):
            raise MibciError(f"Stream {self.name} has {len(names)} channels without names. Give source.ch_names.")
        stated = [channel._replace(name=name) for channel, name in zip(stated, names, strict=True)]
        channels, scales = [], []
        for channel, role, factor in zip(stated, named_roles(stated), lsl.scaling_factors(info), strict=True):
            needed = has_channel(channel.name, self.wanted)
            electric = needed or role.kind in _IN_VOLTS or (channel.kind or "").casefold() == "exg"
            volts = _volts_per(self.keys.unit or channel.unit) if electric else None
            if volts is None and (needed or (role.kind in _IN_VOLTS and not self.wanted)):
                raise MibciError(
                    f"Stream {self.name} is in {channel.unit!r}, which is no known unit. "
                    "State it with source.unit: V, mV, uV or nV."
                )
            channels.append(Channel(channel.name, role.kind, volts is not None))
            scales.append(1.0 if volts is None else volts * factor)
        return channels, np.array(scales)[:, None]

    def read(self) -> Batch | None:
        pieces = []
        try:
            if not self._started:
                self._started = True
                self._inlet = lsl.open_inlet(self._found)
                self._heard = self.now()
            if (inlet := self._inlet) is None:
                time.sleep(POLL_SECONDS)
                return None
            sample, stamp = inlet.pull_sample(POLL_SECONDS)
            if sample is not None:
                pieces.append((np.array([sample]), np.array([stamp])))
                pieces.extend(lsl.drain(inlet))
        except lsl.GONE:
            self._inlet = None
        if not pieces:
            return None
        rows, stamps = (np.concatenate(parts) for parts in zip(*pieces, strict=True))
        samples = rows.T[self._order] * self._scales
        return Batch(samples, in_seconds(stamps), None, fingerprints(samples))

    def reopen(self) -> None:
        """A sender that hangs keeps its socket, and may even answer. Its successor has its name, and is newer."""
        alike = lsl.eeg_streams(lsl.look_around(), self.name)
        successors = [info for info in alike if info.uid() != self._found.uid()]
        if not successors and (self._inlet is None or self.silence > _DEAD_LINK_SECONDS):
            successors = alike
        if not successors or self.closed or not self.lost:
            return
        found = max(successors, key=lambda info: info.created_at())
        with suppress(*lsl.GONE):
            channels, scales = self._describe(found)
            if sorted(channels) != sorted(self.channels) or found.nominal_srate() != self.sfreq:
                raise MibciError(f"Stream {self.name} came back with other channels or another rate.")
            inlet = lsl.open_inlet(found)
            self._order = (
                list(range(len(channels))) if channels == self.channels else [channels.index(c) for c in self.channels]
            )
            self._scales = scales[self._order]
            self._found = found
            self.note_reopened()
            self._inlet = inlet
            time.sleep(self.reopen_after)  # for its first samples

    def close(self) -> None:
        self.closed = True
        self._inlet = None
