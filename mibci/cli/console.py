"""Printing from a thread of its own. A console that is paused, as by a click on Windows, holds up whoever prints."""

import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import TextIO


class Printer:
    """Call it with a line. Closing it waits until all are printed. stream: is asked anew, as Rich replaces it."""

    def __init__(self, stream: Callable[[], TextIO]) -> None:
        self._stream = stream
        self._lines: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._keep_printing, daemon=True)
        self._thread.start()

    def __call__(self, line: str) -> None:
        self._lines.put(line)

    def _keep_printing(self) -> None:
        while (line := self._lines.get()) is not None:
            with suppress(OSError, ValueError):  # a terminal that has gone must not end the recording
                print(line, file=self._stream(), flush=True)

    def close(self) -> None:
        self._lines.put(None)
        self._thread.join()
