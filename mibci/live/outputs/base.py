"""The interface of every output, and the heartbeat that tells a receiver whether commands can come."""

import threading
import time
from collections.abc import Sequence

import numpy as np

from mibci.core.settings.session import OutputKeys

STALE_SECONDS = 0.5  # a decision older than this must not become a command

# The statuses that a receiver is sent.
ACTIVE = "active"
IDLE = "idle"
STOPPED = "stopped"

_BEAT_SECONDS = 0.5
_ALLOWED_SECONDS = 1.0  # how long the status stays active after `allow(True)`


class Output:
    """The base class of the outputs. By itself it is `output=none`, which sends nothing.

    problem: what is wrong with the receiver just now, as a sentence for the operator, or None.
    """

    problem: str | None = None

    def __init__(self, keys: OutputKeys) -> None:
        self.keys = keys

    def send(self, command: str) -> bool:
        """Send a command's name, and return False if it had to be dropped."""
        return True

    def announce(self, commands: Sequence[str]) -> None:
        """Tell the output the names of all commands that can come. Call this once, before the first."""

    def stream(self, probabilities: np.ndarray, allowed: bool) -> None:
        """Pass on one hop's probabilities (classes,), and whether they may be acted on."""

    def allow(self, allowed: bool) -> None:
        """Tell the output whether commands could be given just now. Call this at every decision."""

    def close(self) -> None:
        """Tell the receiver that mibci has ended, and release the connection."""


class HeartbeatOutput(Output):
    """An output with a thread that sends the status twice a second, and at once when it changes.

    The status falls to `idle` by itself if the calls to `allow` stop, so a receiver also learns of a stalled decoder.
    """

    def __init__(self, keys: OutputKeys) -> None:
        super().__init__(keys)
        self._active_until = 0.0
        self._closing = False
        self._changed = threading.Event()  # wakes the thread early
        self._thread = threading.Thread(target=self._keep_beating, daemon=True)
        self._thread.start()

    @property
    def status(self) -> str:
        """Return ACTIVE if commands were allowed a moment ago, and otherwise IDLE."""
        return ACTIVE if time.perf_counter() < self._active_until else IDLE

    def beat(self, status: str) -> None:
        """Send the status to the receiver."""
        raise NotImplementedError

    def allow(self, allowed: bool) -> None:
        """Set the status, and have it sent at once if it changed."""
        changed = allowed != (self.status == ACTIVE)
        self._active_until = time.perf_counter() + _ALLOWED_SECONDS if allowed else 0.0
        if changed:
            self._changed.set()

    def _keep_beating(self) -> None:
        """Send the status again and again, until the output is closed."""
        while not self._closing:
            self.beat(self.status)
            self._changed.wait(_BEAT_SECONDS)
            self._changed.clear()

    def close(self) -> None:
        """Stop the thread, and send STOPPED as the last status."""
        self._closing = True
        self._changed.set()
        self._thread.join()
        self.beat(STOPPED)
