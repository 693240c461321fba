"""The loop of `mibci run`, which feeds an amplifier's samples, and any cues beside them, to a controller."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from mibci.core.channels import canonical, guess_type
from mibci.decoding.chain import Step
from mibci.io.contents import Channel, Stream
from mibci.live.control import Controller, Decision
from mibci.live.cues import CueReferee
from mibci.live.marker_reader import MarkerReader
from mibci.live.outputs.base import STALE_SECONDS
from mibci.sources.arrivals import FOREIGN_CLOCK_SECONDS
from mibci.sources.base import Amplifier, Hardware, SignalLost

_WARM_UP_SECONDS = 3 * FOREIGN_CLOCK_SECONDS  # of signal, within which the length of a stream's chunks shows


class _StreamMarker(NamedTuple):
    """A marker from an LSL stream, which has yet to be placed on a sample."""

    source: str  # the name of its stream
    text: str
    stamp: float
    arrival: float  # on the amplifier's clock


class LiveRunner:
    """Runs a controller on an amplifier's signal. Iterate over `decisions()`.

    warn: is given a message for the user at each change of state.
    markers: the name of the stream or channel with the cues, if the user gave one.
    cue_inlet: a `streams.CueInlet`, or None without LSL.
    age: the seconds since the last sample of the latest decision was taken.
    """

    def __init__(
        self,
        amplifier: Amplifier,
        controller: Controller,
        warn: Callable[[str], None],
        markers: str | None = None,
        cue_inlet: Any = None,
    ) -> None:
        self.amplifier = amplifier
        self.controller = controller
        self.warn = warn
        self.age = 0.0
        self._cue_inlet = cue_inlet
        self._referee = CueReferee(controller.cues, controller.sfreq, warn)
        self._new_markers: list[_StreamMarker] = []  # with their own stream's stamps
        self._waiting_markers: list[_StreamMarker] = []  # with stamps on the signal's clock, in time order
        self._was_lost = False
        self._was_stale = False
        self._warned_of_delay = False
        self._trigger_picks = _find_trigger_channels(amplifier, markers)
        self._triggers = MarkerReader(_describe_triggers(amplifier, self._trigger_picks), controller.cues, warn)

        has_cues = self._trigger_picks or (cue_inlet and cue_inlet.inlets)
        needs_cues = markers or controller.metadata["learns_from_labels"]
        if needs_cues and not has_cues:
            warn(f"There is no stream {markers or 'of markers'} yet, so no trial is scored or learnt from.")

    def decisions(self) -> Iterator[Decision]:
        """Yield the decision of each hop, until a lost signal stays away for longer than the amplifier waits."""
        while True:
            try:
                chunk = self.amplifier.pull()
            except SignalLost:
                return
            yield from self.take(chunk)

    def take(self, chunk: np.ndarray) -> Iterator[Decision]:
        """Read the cues up to the end of the amplifier's newest chunk (channels, samples), and yield its decisions."""
        amplifier = self.amplifier
        arrived = time.perf_counter() - amplifier.lag
        for text in amplifier.take_warnings():
            self.warn(text)
        if amplifier.lost and not self._was_lost:
            self.warn("The signal was lost. No commands are given until it is back.")
        elif self._was_lost and not amplifier.lost:
            self.warn("It is back.")
        self._was_lost = amplifier.lost
        self._read_triggers(chunk)
        if isinstance(amplifier, Hardware):
            self._read_cue_streams(amplifier, chunk.shape[1])
        self._referee.check(self.controller.chain.received + chunk.shape[1])
        yield from self.controller.feed(chunk, lambda step: self._is_stale(step, arrived))

    def _is_stale(self, step: Step, arrived: float) -> bool:
        """Update `age`, and return whether the step is too much older than this source's samples usually are.

        This is asked at each hop and not once for a chunk, because the consumer of the decisions can stall too.

        arrived: when the chunk's newest sample was due, on `time.perf_counter`.
        """
        amplifier = self.amplifier
        self.age = step.backlog / amplifier.sfreq + amplifier.age(arrived)
        if not isinstance(amplifier, Hardware):
            return False
        arrivals = amplifier.arrivals
        stale = self.age > STALE_SECONDS + arrivals.chunk_seconds
        usual_delay = 0.0 if arrivals.foreign else max(0.0, arrivals.delay)  # unknown for stamps on another clock
        self.age += usual_delay

        # Until the length of the chunks is known, a long chunk would be mistaken for a delay.
        warmed_up = step.sample + step.backlog > _WARM_UP_SECONDS * amplifier.sfreq or arrivals.chunk_seconds
        if warmed_up and stale and not self._was_stale and not step.fault:
            self.warn(f"{self.age:.1f} s behind the stream. Catching up, without commands.")
        self._was_stale = stale
        if warmed_up and usual_delay > STALE_SECONDS and not self._warned_of_delay:
            self._warned_of_delay = True
            self.warn(f"The stream's samples arrive {usual_delay:.1f} s after their stamps, and commands that late.")
        return stale

    def _read_triggers(self, chunk: np.ndarray) -> None:
        """Pass on the markers in the chunk's trigger channels."""
        if not self._trigger_picks:
            return
        levels = chunk[self._trigger_picks].T
        valid = np.flatnonzero(np.isfinite(levels).all(1))
        if not valid.size:
            return
        sfreq = self.amplifier.sfreq
        times = (self.controller.chain.received + valid) / sfreq
        for seconds, text in self._triggers.add(times, levels[valid]):
            self._referee.add(self._triggers.stream.name, round(seconds * sfreq), text)

    def _read_cue_streams(self, amplifier: Hardware, n_samples: int) -> None:
        """Pass on the markers of the LSL streams, after a chunk of `n_samples`.

        A marker waits until the signal has reached its time, because only then does the timeline know its sample.
        """
        if self._cue_inlet is not None:
            for source, stamp, text in self._cue_inlet.pull():
                self._new_markers.append(_StreamMarker(source, text, stamp, amplifier.now()))
        if not n_samples:
            return
        timeline = amplifier.timeline
        chunk_span = (timeline.stamp_of(timeline.count - n_samples), timeline.stamp_of(timeline.count))
        for marker in self._new_markers:
            stamp = amplifier.arrivals.to_stream_clock(marker.stamp, marker.arrival, chunk_span)
            self._waiting_markers.append(marker._replace(stamp=stamp))
        self._new_markers.clear()
        self._waiting_markers.sort(key=lambda marker: marker.stamp)
        while self._waiting_markers:
            sample = timeline.sample_at(self._waiting_markers[0].stamp)
            if sample >= timeline.count:
                break
            marker = self._waiting_markers.pop(0)
            self._referee.add(marker.source, sample, marker.text)


def _find_trigger_channels(amplifier: Amplifier, markers: str | None) -> list[int]:
    """Return the indices of the channels that are called `markers`, or without that name, of all trigger channels."""
    channels = list(enumerate(amplifier.channels))
    if markers is not None:
        return [index for index, channel in channels if canonical(channel.name) == canonical(markers)]
    if getattr(
        amplifier, "from_mibci_play", False
    ):  # mibci play has read the triggers, and sends them as a marker stream
        return []
    return [
        index
        for index, channel in channels
        if channel.kind == "stim" or (not channel.in_volts and guess_type(channel.name) == "stim")
    ]


def _describe_triggers(amplifier: Amplifier, picks: list[int]) -> Stream:
    """Describe the amplifier's trigger channels as a marker stream with no samples, for a `MarkerReader`."""
    channels = [Channel(amplifier.channels[index].name) for index in picks]
    name = "+".join(channel.name for channel in channels)
    return Stream(name, "Markers", "", amplifier.sfreq, channels, np.empty(0), np.empty((0, len(channels))))
