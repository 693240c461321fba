"""`source=lsl`: reading an amplifier's Lab Streaming Layer stream."""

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
from mibci.sources.base import POLL_SECONDS, Channel, Hardware, channel_names, in_seconds

_ELECTRODE_KINDS = ("eeg", "eog", "emg", "ecg")
_DEAD_LINK_SECONDS = 10.0  # of silence from a sender that still answers, after which it is connected to anew


def _volts_per(unit: str | None) -> float | None:
    """Return the volts in one of a stream's units, or None if the unit is not known."""
    if not (unit or "").strip():
        return 1e-6  # LSL's convention
    if unit in ("0", "-3", "-6", "-9"):  # MNE-LSL states the power of ten
        return 10.0 ** int(unit)
    return unit_scale(unit)


def _find_stream(keys: LslSource) -> Any:
    """Wait up to `source.wait` seconds for the EEG stream, and return its `StreamInfo`."""
    deadline = time.perf_counter() + keys.wait
    while True:
        found = lsl.only_eeg_stream(lsl.find_streams(), keys.stream)
        if found is not None:
            return found
        if time.perf_counter() > deadline:
            which = f"named {keys.stream}" if keys.stream else "of type EEG"
            raise MibciError(
                f"No stream {which} appeared within {keys.wait:g} s. "
                "Start the amplifier's Lab Streaming Layer program, or try `mibci play FILE`."
            )


class LslAmplifier(Hardware):
    """An EEG stream. It is found when this is constructed, and is read from the first `pull` on.

    wanted: the channels that will be decoded from, if they are known. They count as voltages whatever their names say.
    """

    description = "Lab Streaming Layer"

    def __init__(self, keys: LslSource, wanted: Sequence[str] = ()) -> None:
        self.keys = keys
        self.wanted = wanted
        found = _find_stream(keys)
        self.name = found.name()
        self.from_mibci_play = found.source_id().startswith(lsl.PLAY_SOURCE)  # whether `mibci play` sends it
        try:
            channels, self._scales = self._describe(found)
        except lsl.CONNECTION_ERRORS as error:
            raise MibciError(f"Stream {self.name} was found, but cannot be read. A firewall may be why.") from error
        super().__init__(found.nominal_srate(), channels, keys.wait)
        self._stream = found
        self._started = False
        self._inlet: Any = None
        self._order = list(range(len(channels)))  # each channel's place in the stream, which a restart may change

    def now(self) -> float:
        """Return the time on Lab Streaming Layer's clock, in seconds."""
        return float(lsl.pylsl.local_clock())

    def _describe(self, found: Any) -> tuple[list[Channel], np.ndarray]:
        """Return a stream's channels, and the factors (channels, 1) that turn its values into volts.

        The channels get their kinds by the same rules as a file's.

        found: the stream's `StreamInfo`.
        """
        if found.nominal_srate() <= 0 or found.channel_format() == lsl.pylsl.cf_string:
            raise MibciError(f"Stream {self.name} is no regularly sampled signal. Choose another with source.stream.")
        info = lsl.pylsl.StreamInlet(found, recover=False).info(timeout=5)
        stated = lsl.described_channels(info)
        names = channel_names([channel.name for channel in stated], self.keys.ch_names, "channels in the stream")
        if names == numbered(len(names)) and not all(has_channel(name, names) for name in self.wanted):
            raise MibciError(f"Stream {self.name} has {len(names)} channels without names. Give source.ch_names.")
        stated = [channel._replace(name=name) for channel, name in zip(stated, names, strict=True)]
        channels = []
        scales = []
        for channel, role, factor in zip(stated, named_roles(stated), lsl.scaling_factors(info), strict=True):
            wanted = has_channel(channel.name, self.wanted)
            is_electrode = role.kind in _ELECTRODE_KINDS
            is_voltage = wanted or is_electrode or (channel.kind or "").casefold() == "exg"
            volts = _volts_per(self.keys.unit or channel.unit) if is_voltage else None
            may_be_decoded = wanted if self.wanted else is_electrode
            if volts is None and may_be_decoded:
                raise MibciError(
                    f"Stream {self.name} is in {channel.unit!r}, which is no known unit. "
                    "State it with source.unit: V, mV, uV or nV."
                )
            channels.append(Channel(channel.name, role.kind, volts is not None))
            scales.append(1.0 if volts is None else volts * factor)
        return channels, np.array(scales)[:, None]

    def read(self) -> Batch | None:
        """Return all that has arrived, or None if nothing comes within POLL_SECONDS. The first call connects."""
        pieces = []
        try:
            if not self._started:
                self._started = True
                self._inlet = lsl.open_inlet(self._stream)
                self._last_arrival = self.now()
            inlet = self._inlet  # `reopen` may replace it meanwhile, from its own thread
            if inlet is None:
                time.sleep(POLL_SECONDS)
                return None
            sample, stamp = inlet.pull_sample(POLL_SECONDS)
            if sample is not None:
                pieces.append((np.array([sample]), np.array([stamp])))
                pieces.extend(lsl.drain(inlet))
        except lsl.CONNECTION_ERRORS:
            self._inlet = None
        if not pieces:
            return None
        rows = np.concatenate([values for values, _ in pieces])
        stamps = np.concatenate([times for _, times in pieces])
        samples = rows.T[self._order] * self._scales
        return Batch(samples, in_seconds(stamps), None, fingerprints(samples))

    def reopen(self) -> None:
        """Connect to the newest other stream with the same name, or else to the same stream if its link is dead.

        A sender that hangs keeps its socket and may even answer, so its restarted successor is preferred.
        """
        same_name = lsl.eeg_streams(lsl.find_streams(), self.name)
        successors = [info for info in same_name if info.uid() != self._stream.uid()]
        if not successors and (self._inlet is None or self.silence > _DEAD_LINK_SECONDS):
            successors = same_name
        if not successors or self.closed or not self.lost:
            return
        found = max(successors, key=lambda info: info.created_at())
        with suppress(*lsl.CONNECTION_ERRORS):
            channels, scales = self._describe(found)
            if sorted(channels) != sorted(self.channels) or found.nominal_srate() != self.sfreq:
                raise MibciError(f"Stream {self.name} came back with other channels or another rate.")
            inlet = lsl.open_inlet(found)
            if channels == self.channels:
                self._order = list(range(len(channels)))
            else:
                self._order = [channels.index(channel) for channel in self.channels]
            self._scales = scales[self._order]
            self._stream = found
            self.note_reopened()
            self._inlet = inlet
            time.sleep(self.reopen_after)  # for its first samples

    def close(self) -> None:
        """Disconnect from the stream."""
        self.closed = True
        self._inlet = None
