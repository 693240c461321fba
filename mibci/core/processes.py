"""What each child process does first."""

import multiprocessing
import os
import signal
import threading


def tie_to_parent() -> None:
    """Ctrl-C reaches the whole group, and is the parent's to handle. However the parent ends, the child ends too."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os._exit(1)
