"""Printing that never blocks. A paused console, as after a click on Windows, would hold up a thread that prints."""

import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import TextIO


class Printer:
    """A callable that queues each line, for a thread of its own to print.

    stream: returns the stream to print to. It is called for each line, because Rich replaces `sys.stderr` at times.
    """

    def __init__(self, stream: Callable[[], TextIO]) -> None:
        self._stream = stream
        self._lines: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._keep_printing, daemon=True)
        self._thread.start()

    def __call__(self, line: str) -> None:
        self._lines.put(line)

    def _keep_printing(self) -> None:
        """Print the queued lines until `close` queues None."""
        while (line := self._lines.get()) is not None:
            with suppress(OSError, ValueError):  # a terminal that has gone must not end the recording
                print(line, file=self._stream(), flush=True)

    def close(self) -> None:
        """Wait until all queued lines are printed, and end the thread."""
        self._lines.put(None)
        self._thread.join()
