"""What every output offers."""

import threading
import time

from mibci.core.settings.session import OutputKeys

STALE_SECONDS = 0.5  # a decision older than this is history, and must not become a command
ACTIVE, IDLE, STOPPED = "active", "idle", "stopped"
_BEAT_SECONDS = 0.5
_ALLOWED_SECONDS = 1.0


class Output:
    """As it is, `output=none`. problem: what the operator should know about the receiver just now."""

    problem: str | None = None

    def __init__(self, keys: OutputKeys) -> None:
        self.keys = keys

    def send(self, command: str) -> bool:
        """Returns False if the command was dropped."""
        return True

    def allow(self, allowed: bool) -> None:
        """Say at each decision whether commands could be given now."""

    def close(self) -> None:
        pass


class Beating(Output):
    """Tells its status twice a second and at each change. It falls to `idle` by itself if the decisions stop."""

    def __init__(self, keys: OutputKeys) -> None:
        super().__init__(keys)
        self._active_until, self._closing, self._changed = 0.0, False, threading.Event()
        self._thread = threading.Thread(target=self._keep_beating, daemon=True)
        self._thread.start()

    @property
    def status(self) -> str:
        return ACTIVE if time.perf_counter() < self._active_until else IDLE

    def beat(self, status: str) -> None:
        raise NotImplementedError

    def allow(self, allowed: bool) -> None:
        changed = allowed != (self.status == ACTIVE)
        self._active_until = time.perf_counter() + _ALLOWED_SECONDS if allowed else 0.0
        if changed:
            self._changed.set()

    def _keep_beating(self) -> None:
        while not self._closing:
            self.beat(self.status)
            self._changed.wait(_BEAT_SECONDS)
            self._changed.clear()

    def close(self) -> None:
        self._closing = True
        self._changed.set()
        self._thread.join()
        self.beat(STOPPED)
