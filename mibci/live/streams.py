"""The Lab Streaming Layer streams beside the signal: cues that come in, and decisions and markers that go out."""

import time
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from mibci.io.contents import Stream
from mibci.io.meaning.streams import OWN_SOURCE, stream_priority
from mibci.io.recording import Priority
from mibci.live.control import Decision
from mibci.live.cues import CueTracker
from mibci.live.marker_reader import MarkerReader
from mibci.sources import lsl_streams as lsl

_FORGET_SECONDS = 2.0  # after which the resolver no longer lists a stream that has ended
_LOOK_SECONDS = 3  # between two looks for new streams
_DESCRIPTION_SECONDS = 5  # the longest wait for a stream's full description


class CueInlet:
    """Reads the LSL streams that may hold the cues. They may start late, end early and come back.

    name: the stream that the user chose, or None to take every stream that looks like cues.
    tell: is given messages for the user.
    inlets: the open streams by their unique ids, each as pylsl's inlet with its reader.
    """

    def __init__(self, name: str | None, tracker: CueTracker, tell: Callable[[str], None]) -> None:
        self.name = name
        self.inlets: dict[str, tuple[Any, MarkerReader]] = {}
        self._tracker = tracker
        self._tell = tell
        self._resolver = lsl.pylsl.ContinuousResolver(forget_after=_FORGET_SECONDS)
        self._next_look = 0.0

    def connect(self, found: Sequence[Any]) -> None:
        """Open those of the `found` streams (pylsl's StreamInfo) that hold cues and are not open yet."""
        for info in self._cue_streams(found):
            if info.uid() not in self.inlets:
                with suppress(*lsl.CONNECTION_ERRORS):
                    self._open(info)

    def pull(self) -> list[tuple[str, float, str]]:
        """Return (stream's name, stamp, text) of each marker that has arrived. Now and then, look for new streams."""
        if time.perf_counter() > self._next_look:
            self.connect(self._resolver.results())
            self._next_look = time.perf_counter() + _LOOK_SECONDS
        markers = []
        for uid, (inlet, reader) in list(self.inlets.items()):
            try:
                for values, stamps in lsl.drain(inlet):
                    markers += [(reader.stream.name, stamp, text) for stamp, text in reader.add(stamps, values)]
            except lsl.CONNECTION_ERRORS:
                del self.inlets[uid]
                self._next_look = time.perf_counter() + _LOOK_SECONDS  # by then the resolver has forgotten the stream
        return markers

    def _cue_streams(self, found: Sequence[Any]) -> list[Any]:
        """Return the named stream, or else the streams that look like cues, or failing those any marker stream."""
        candidates = [info for info in found if info.type().casefold() != "eeg"]
        if self.name is not None:
            return [info for info in candidates if info.name() == self.name]
        cue_streams = []
        for info in candidates:
            rank, _ = stream_priority(info.name(), info.type(), info.source_id())
            if rank == Priority.CUES:
                cue_streams.append(info)
        if cue_streams or self.inlets:
            return cue_streams
        return list(lsl.matching_streams(found, "Markers", None))

    def _open(self, found: Any) -> None:
        """Open one stream, and give it a reader."""
        inlet = lsl.open_inlet(found)
        info = inlet.info(timeout=_DESCRIPTION_SECONDS)  # unlike `found`, this describes the channels
        channels = lsl.described_channels(info)
        holds_text = info.channel_format() == lsl.pylsl.cf_string
        no_values = np.empty((0, len(channels)), object if holds_text else float)
        stream = Stream(info.name(), "Markers", "", info.nominal_srate(), channels, np.empty(0), no_values)
        self.inlets[found.uid()] = (inlet, MarkerReader(stream, self._tracker, self._tell))
        self._tell(f"Taking cues from {info.name()}.")


class DecisionOutlets:
    """Publishes the decisions of `mibci run` as the streams NAME-probabilities and NAME-commands.

    rate: the decisions in a second.
    """

    def __init__(self, name: str, classes: Sequence[str], rate: float) -> None:
        source = f"{OWN_SOURCE}{uuid.uuid4().hex}"
        self._probabilities = lsl.signal_outlet(f"{name}-probabilities", "Probabilities", rate, classes, "", source)
        self._commands = lsl.marker_outlet(f"{name}-commands", f"{source}-commands")

    def publish(self, decision: Decision, age: float) -> None:
        """Send a decision, stamped with the time of its last sample. A withheld decision has equal probabilities.

        age: the seconds since that sample.
        """
        stamp = lsl.pylsl.local_clock() - age
        uniform = np.full_like(decision.probabilities, 1 / len(decision.probabilities))
        self._probabilities.push_sample(uniform if decision.withheld else decision.probabilities, stamp)
        if decision.command:
            self._commands.push_sample([decision.command], stamp)


class TaskMarkers:
    """Publishes a session's markers as the stream mibci-task, for `session.markers`.

    Unlike mibci's other streams, this stream holds cues, so a recording of it can be trained on.
    """

    def __init__(self) -> None:
        self._outlet = lsl.marker_outlet("mibci-task", f"mibci-task-{uuid.uuid4().hex}")

    def publish(self, markers: Sequence[str]) -> None:
        """Send the markers, stamped with the present time. Any thread may call this."""
        stamp = lsl.pylsl.local_clock()
        for text in markers:
            self._outlet.push_sample([text], stamp)
