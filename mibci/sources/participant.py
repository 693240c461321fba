"""What the simulated participants share: they watch the screen, and give their signal at a chosen pace."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mibci.sources.base import POLL_SECONDS, Amplifier

_CHUNK_SECONDS = 1 / 16
_CHECK_SECONDS = 3


class Participant(Amplifier):
    """speed: times real time, or None. intent: a view -> what it calls for. count: the block's samples so far."""

    simulated = True

    def __init__(self, sfreq: float, speed: float | None, intent: Callable[[Any], str | None]) -> None:
        self.sfreq = sfreq
        self.speed = speed
        self.intent = intent
        self._due = time.perf_counter()

    def turn_to(self, wanted: str | None) -> None:
        """The screen now calls for this class, or for rest."""
        raise NotImplementedError

    def generate(self, n: int) -> np.ndarray:
        """The next (channels, n) in volts."""
        raise NotImplementedError

    def start_block(self, number: int, online: bool) -> None:
        self.count = self._chunks = 0
        self.working = number > 0
        self._waiting = False
        self._wanted: str | None = None

    def see(self, view: Mapping[str, Any]) -> None:
        self.working = view["scene"] != "break"
        self._waiting = view.get("text") == "wait"
        if (wanted := self.intent(view)) != self._wanted:
            self._wanted = wanted
            self.turn_to(wanted)

    def pull(self) -> np.ndarray:
        n = round((self._chunks + 1) * _CHUNK_SECONDS * self.sfreq) - self.count
        # At full speed a break would take the processor from the training, and a pause would fill the disk.
        idle = not self.working and self.count > _CHECK_SECONDS * self.sfreq
        speed = self.speed or (1 if idle else 10 if self._waiting else None)
        if speed is not None:
            now = time.perf_counter()
            due = max(self._due + n / self.sfreq / speed, now - _CHUNK_SECONDS)  # when held up, it never has to rush
            time.sleep(min(max(0.0, due - now), 2 * POLL_SECONDS))
            if due - now > 2 * POLL_SECONDS:
                return np.empty((len(self.channels), 0))
            self._due = due
            self.lag = max(0.0, time.perf_counter() - due)
        samples = self.generate(n)
        self._chunks += 1
        self.count += n
        return samples
