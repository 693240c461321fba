"""Handling requests to stop. SIGTERM becomes a KeyboardInterrupt, so that it is cleaned up after as Ctrl-C is."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


class Stopped(KeyboardInterrupt):
    """The interrupt that SIGTERM raises. Slurm, Docker and systemd stop a process with that signal."""


def exit_status(interrupt: KeyboardInterrupt) -> int:
    """Return the status that a shell reports for a process that the signal ended: 130 for Ctrl-C, 143 for SIGTERM."""
    return 128 + (signal.SIGTERM if isinstance(interrupt, Stopped) else signal.SIGINT)


def _stop(number: int, frame: Any) -> None:
    """Handle SIGTERM by raising `Stopped`."""
    raise Stopped


@contextmanager
def terminate_as_interrupt() -> Iterator[None]:
    """Make SIGTERM raise `Stopped` within the block, unless the signal has a handler already.

    submitit's handler must stay: it ignores SIGTERM, and requeues the job on a later signal.
    """
    in_main_thread = threading.current_thread() is threading.main_thread()  # no other thread may set a handler
    can_handle = in_main_thread and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    if can_handle:
        signal.signal(signal.SIGTERM, _stop)
    try:
        yield
    finally:
        if can_handle:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextmanager
def resumable(folder: Path) -> Iterator[None]:
    """Add to any interrupt within the block a note that says how to resume the work in `folder`.

    If such blocks are nested, the note names the outermost block's folder.
    """
    try:
        with terminate_as_interrupt():
            yield
    except KeyboardInterrupt as interrupt:
        interrupt.__notes__ = [f"To go on where it stopped, repeat the command with: output_dir={folder} resume=true"]
        raise


def is_launchers_stop(error: BaseException | None) -> bool:
    """Return whether an error comes from submitit, or was caused by one that does.

    submitit raises a job's time limit from a signal handler, so it can surface anywhere, wrapped in any other error.
    """
    while error is not None:
        if type(error).__module__.startswith("submitit"):
            return True
        error = error.__cause__ or error.__context__
    return False
