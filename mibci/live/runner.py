"""The loop of `mibci run`: an amplifier's samples, and any cues beside them, through a controller."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mibci.core.channels import canonical, guess_type
from mibci.io.contents import Channel, Stream
from mibci.live.chain import Step
from mibci.live.control import Controller, Decision
from mibci.live.cues import CueReferee, MarkerReader
from mibci.live.outputs.base import STALE_SECONDS
from mibci.sources.arrivals import OTHER_ORIGIN_SECONDS
from mibci.sources.base import Amplifier, Hardware, SignalLost


class LiveRunner:
    """Iterate over `decisions()`. warn: hears of each change of state. age: of the last decision, in seconds.

    markers: the stream or channel with the cues, if the user named one. cue_inlet: a `CueInlet`, or None.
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
        self._heard: list[tuple[str, float, str, float]] = []  # source, stamp, marker, arrival
        self._stamped: list[tuple[float, str, str]] = []  # on the signal's clock
        self._lost = self._behind = self._told_of_delay = False
        self._lines = _trigger_lines(amplifier, markers)
        channels = [Channel(amplifier.channels[at].name) for at in self._lines]
        name, values = "+".join(channel.name for channel in channels), np.empty((0, len(channels)))
        stream = Stream(name, "Markers", "", amplifier.sfreq, channels, np.empty(0), values)
        self._triggers = MarkerReader(stream, controller.cues, warn)
        if not (self._lines or (cue_inlet and cue_inlet.inlets)) and (
            markers or controller.metadata["learns_from_labels"]
        ):
            warn(f"There is no stream {markers or 'of markers'} yet, so no trial is scored or learnt from.")

    def decisions(self) -> Iterator[Decision]:
        """Ends when a lost signal stays away for longer than the amplifier waits."""
        while True:
            try:
                chunk = self.amplifier.pull()
            except SignalLost:
                return
            yield from self.take(chunk)

    def take(self, chunk: np.ndarray) -> Iterator[Decision]:
        """chunk: what the amplifier has just given."""
        amplifier = self.amplifier
        arrived = time.perf_counter() - amplifier.lag
        for text in amplifier.take_news():
            self.warn(text)
        if amplifier.lost != self._lost:
            self._lost = amplifier.lost
            self.warn("The signal was lost. No commands are given until it is back." if self._lost else "It is back.")
        self._read_triggers(chunk)
        if isinstance(amplifier, Hardware):
            self._read_cue_streams(amplifier, chunk.shape[1])
        self._referee.check(self.controller.chain.received + chunk.shape[1])
        yield from self.controller.feed(chunk, lambda step: self._is_stale(step, arrived))

    def _is_stale(self, step: Step, arrived: float) -> bool:
        """Older than this source's samples usually are. A consumer, too, can stall between two decisions."""
        amplifier = self.amplifier
        self.age = step.backlog / amplifier.sfreq + amplifier.age(arrived)
        if not isinstance(amplifier, Hardware):
            return False
        arrivals = amplifier.arrivals
        stale = self.age > STALE_SECONDS + arrivals.chunk_seconds
        self.age += max(0.0, arrivals.delay) * (not arrivals.foreign)
        # The length of the chunks is known only after a few of them.
        settled = step.sample + step.backlog > 3 * OTHER_ORIGIN_SECONDS * amplifier.sfreq or arrivals.chunk_seconds
        if stale and settled and not (self._behind or step.fault):
            self.warn(f"{self.age:.1f} s behind the stream. Catching up, without commands.")
        self._behind = stale
        if settled and not arrivals.foreign and arrivals.delay > STALE_SECONDS and not self._told_of_delay:
            self._told_of_delay = True
            self.warn(f"The stream's samples arrive {arrivals.delay:.1f} s after their stamps, and commands that late.")
        return stale

    def _read_triggers(self, chunk: np.ndarray) -> None:
        levels, sfreq = chunk[self._lines].T, self.amplifier.sfreq
        if self._lines and (there := np.flatnonzero(np.isfinite(levels).all(1))).size:
            for seconds, text in self._triggers.add((self.controller.chain.received + there) / sfreq, levels[there]):
                self._referee.add(self._triggers.stream.name, round(seconds * sfreq), text)

    def _read_cue_streams(self, amplifier: Hardware, n_samples: int) -> None:
        """A cue is placed once the signal has reached its time, when the timeline knows the samples around it."""
        if self._cue_inlet is not None:
            self._heard += [(source, at, text, amplifier.now()) for source, at, text in self._cue_inlet.pull()]
        if not n_samples:
            return
        timeline = amplifier.timeline
        span = timeline.stamp_of(timeline.count - n_samples), timeline.stamp_of(timeline.count)
        self._stamped += [
            (amplifier.arrivals.own(at, came, span), source, text) for source, at, text, came in self._heard
        ]
        self._heard.clear()
        self._stamped.sort(key=lambda cue: cue[0])
        while self._stamped and (sample := timeline.sample_at(self._stamped[0][0])) < timeline.count:
            _, source, text = self._stamped.pop(0)
            self._referee.add(source, sample, text)


def _trigger_lines(amplifier: Amplifier, markers: str | None) -> list[int]:
    channels = list(enumerate(amplifier.channels))
    if markers is not None:
        return [at for at, channel in channels if canonical(channel.name) == canonical(markers)]
    if getattr(amplifier, "played", False):  # mibci play sends the markers as it understood them
        return []
    return [
        at for at, channel in channels if "stim" in (channel.kind, not channel.in_volts and guess_type(channel.name))
    ]
