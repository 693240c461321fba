"""What the simulated participants share: they watch the screen, and give their signal at a chosen pace."""

import time

import numpy as np

from mibci.sources.base import POLL_SECONDS, Amplifier
from mibci.sources.view import Intent, View

_CHUNK_SECONDS = 1 / 16  # of signal from each `pull`
_LONGEST_SLEEP_SECONDS = 2 * POLL_SECONDS
_SIGNAL_CHECK_SECONDS = 3  # of signal that come at full speed even in a break, for the signal check
_WAITING_SPEED = 10  # times real time while the task waits; full speed would fill the disk


class Participant(Amplifier):
    """A simulated person, who imagines what the screen calls for. A subclass defines `imagine` and `generate`.

    speed: a multiple of real time, or None for as fast as possible.
    intent: returns the class that a view calls for.
    """

    simulated = True

    def __init__(self, sfreq: float, speed: float | None, intent: Intent) -> None:
        self.sfreq = sfreq
        self.speed = speed
        self.intent = intent
        self._due = time.perf_counter()  # when the last chunk was due

    def imagine(self, wanted: str | None) -> None:
        """Start to imagine this class, or with None to rest."""
        raise NotImplementedError

    def generate(self, n: int) -> np.ndarray:
        """Return the next `n` samples as (channels, n), in volts."""
        raise NotImplementedError

    def start_block(self, number: int, online: bool) -> None:
        """Start the run with this number, at rest. Number 0 is the time before the first run."""
        self.count = 0  # the samples given since then
        self.in_block = number > 0  # False during a break
        self._n_chunks = 0
        self._waiting = False
        self._wanted: str | None = None

    def see(self, view: View) -> None:
        """Follow the screen: change the imagery if the view calls for another class."""
        self.in_block = view["scene"] != "break"
        self._waiting = view.get("text") == "wait"
        wanted = self.intent(view)
        if wanted != self._wanted:
            self._wanted = wanted
            self.imagine(wanted)

    def pull(self) -> np.ndarray:
        """Return the next chunk (channels, n) once it is due, or no samples if that would take long."""
        n_samples = round((self._n_chunks + 1) * _CHUNK_SECONDS * self.sfreq) - self.count
        speed = self._current_speed()
        if speed is not None and not self._sleep_until_due(n_samples / self.sfreq / speed):
            return np.empty((len(self.channels), 0))
        samples = self.generate(n_samples)
        self._n_chunks += 1
        self.count += n_samples
        return samples

    def _current_speed(self) -> float | None:
        """Return the speed as a multiple of real time, or None for as fast as possible."""
        if self.speed:
            return self.speed
        if not self.in_block and self.count > _SIGNAL_CHECK_SECONDS * self.sfreq:
            return 1  # at full speed, a break would take the processor from the training
        return _WAITING_SPEED if self._waiting else None

    def _sleep_until_due(self, interval: float) -> bool:
        """Sleep until `interval` seconds after the last chunk, but not for long. Return whether that time has come."""
        now = time.perf_counter()
        due = max(self._due + interval, now - _CHUNK_SECONDS)  # after a hold-up, there is no rush to catch up
        time.sleep(min(max(0.0, due - now), _LONGEST_SLEEP_SECONDS))
        if due - now > _LONGEST_SLEEP_SECONDS:
            return False
        self._due = due
        self.lag = max(0.0, time.perf_counter() - due)
        return True
