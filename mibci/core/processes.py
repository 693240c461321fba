"""Making sure that a child process never outlives its parent."""

import multiprocessing
import os
import signal
import threading


def tie_to_parent() -> None:
    """Make this child process ignore Ctrl-C, and end whenever its parent ends. Call it first in the child.

    Ctrl-C reaches the whole process group, and the parent alone should handle it.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """Wait until the parent process has ended, and then end this process at once."""
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os._exit(1)
