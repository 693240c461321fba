"""The Lab Streaming Layer streams beside the signal: cues that come in, and decisions and markers that go out."""

import time
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from mibci.io.contents import Stream
from mibci.io.meaning.streams import OWN_SOURCE, stream_standing
from mibci.io.recording import Standing
from mibci.live.control import Decision
from mibci.live.cues import CueTracker, MarkerReader
from mibci.sources import lsl_streams as lsl


class CueInlet:
    """The streams that may hold the cues. They may start late, end early and come back."""

    def __init__(self, name: str | None, tracker: CueTracker, tell: Callable[[str], None]) -> None:
        self.name, self.tracker, self.tell = name, tracker, tell
        self.resolver = lsl.pylsl.ContinuousResolver(forget_after=2.0)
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
            fitting = fitting or ([] if self.inlets else lsl.fitting(found, "Markers", None))
        for found_info in (info for info in fitting if info.uid() not in self.inlets):
            with suppress(*lsl.GONE):
                inlet = lsl.open_inlet(found_info)
                info = inlet.info(timeout=5)
                channels = lsl.described_channels(info)
                values = np.empty((0, len(channels)), object if info.channel_format() == lsl.pylsl.cf_string else float)
                stream = Stream(info.name(), "Markers", "", info.nominal_srate(), channels, np.empty(0), values)
                self.inlets[found_info.uid()] = inlet, MarkerReader(stream, self.tracker, self.tell)
                self.tell(f"Taking cues from {info.name()}.")

    def pull(self) -> list[tuple[str, float, str]]:
        """(stream, timestamp, marker) of all that has arrived."""
        if time.perf_counter() > self._next_look:
            self.connect(self.resolver.results())
            self._next_look = time.perf_counter() + 3
        found = []
        for key, (inlet, reader) in list(self.inlets.items()):
            try:
                for values, stamps in lsl.drain(inlet):
                    found += [(reader.stream.name, *marker) for marker in reader.add(stamps, values)]
            except lsl.GONE:
                del self.inlets[key]
                self._next_look = time.perf_counter() + 3  # until the resolver has forgotten it
        return found


class DecisionOutlets:
    """NAME-probabilities and NAME-commands. rate: decisions a second."""

    def __init__(self, name: str, classes: Sequence[str], rate: float) -> None:
        source = f"{OWN_SOURCE}{uuid.uuid4().hex}"
        self._probabilities = lsl.signal_outlet(f"{name}-probabilities", "Probabilities", rate, classes, "", source)
        self._commands = lsl.marker_outlet(f"{name}-commands", f"{source}-commands")

    def publish(self, decision: Decision, age: float) -> None:
        """age: of the decision's last sample, in seconds."""
        stamp = lsl.pylsl.local_clock() - age
        uniform = np.full_like(decision.probabilities, 1 / len(decision.probabilities))
        self._probabilities.push_sample(uniform if decision.withheld else decision.probabilities, stamp)
        if decision.command:
            self._commands.push_sample([decision.command], stamp)


class TaskMarkers:
    """`session.markers`. Unlike mibci's other streams, this one holds cues, and a recording of it can be trained on."""

    def __init__(self) -> None:
        self._outlet = lsl.marker_outlet("mibci-task", f"mibci-task-{uuid.uuid4().hex}")

    def publish(self, markers: Sequence[str]) -> None:
        """Stamped now. Any thread may call it."""
        stamp = lsl.pylsl.local_clock()
        for text in markers:
            self._outlet.push_sample([text], stamp)
