"""A pool of processes in which each takes one subject at a time, so that a worker's death costs that subject alone.

The standard library's pools give up on all their jobs when one worker is killed, as happens when memory runs out.
"""

import gc
import multiprocessing
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from types import ModuleType
from typing import Any, TypeVar

from mibci.core.processes import tie_to_parent

Result = TypeVar("Result")


@dataclass(frozen=True)
class Failure:
    """What stands in place of a subject's result when its work has failed."""

    message: str


def start_method(threads: int) -> str:
    """Choose how workers start. A fork imports nothing again, but is safe only on Linux and with a single thread."""
    return os.environ.get("MIBCI_START_METHOD") or ("fork" if sys.platform == "linux" and threads == 1 else "spawn")


def in_workers(
    work: Callable[[str], Result],
    names: Sequence[str],
    count: int,
    method: str,
    on_start: Callable[[str], None] = lambda name: None,
) -> Iterator[tuple[str, Result | Failure]]:
    """Run `work(name)` for each name in up to `count` processes, and yield each name with its result as it finishes.

    method: one of multiprocessing's start methods. on_start: is told each name as its work begins.
    No worker outlives the generator.
    """
    waiting = list(reversed(names))
    processes: dict[Connection, BaseProcess] = {}
    busy: dict[Connection, str] = {}
    idle: list[Connection] = []
    try:
        while waiting or busy:
            while waiting and len(busy) < count:
                if not idle:
                    connection, process = _start_worker(work, method)
                    processes[connection] = process
                    idle.append(connection)
                connection = idle.pop()
                busy[connection] = waiting.pop()
                on_start(busy[connection])
                with suppress(OSError):  # a worker that has died is noticed below
                    connection.send(busy[connection])
            ready: list[Any] = wait(list(busy))
            for connection in ready:
                try:
                    result = connection.recv()
                    idle.append(connection)
                except (EOFError, OSError):
                    result = _death_of(processes[connection])
                yield busy.pop(connection), result
    finally:
        for connection, process in processes.items():
            process.kill()
            process.join()
            connection.close()


def _death_of(process: BaseProcess) -> Failure:
    """Describe a worker that ended without an answer."""
    process.join()
    return Failure(
        f"Its worker died with status {process.exitcode}. If it ran out of memory, resume with fewer workers."
    )


def _start_worker(work: Callable[[str], Any], method: str) -> tuple[Connection, BaseProcess]:
    """Start a process that serves `work`. Returns the parent's end of its pipe, and the process."""
    context: Any = multiprocessing.get_context(method)
    parent_end, child_end = context.Pipe()
    process = context.Process(target=_serve, args=(work, child_end), daemon=True)
    main_module = sys.modules["__main__"]
    try:
        if method != "fork":  # or the child would run the user's script again, which seldom has a guard against that
            sys.modules["__main__"] = ModuleType("__main__")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # about forking beside the progress bar's thread
            process.start()
    finally:
        sys.modules["__main__"] = main_module
    child_end.close()
    return parent_end, process


def _serve(work: Callable[[str], Any], connection: Connection) -> None:
    """Answer each name that the parent sends with `work(name)`, until the parent closes the pipe."""
    tie_to_parent()
    gc.freeze()  # to walk what a fork inherited would copy every page of it
    with suppress(EOFError):
        while True:
            connection.send(work(connection.recv()))
