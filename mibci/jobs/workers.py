"""Running subjects in processes. Each worker takes one at a time, so its death costs that subject alone."""

import gc
import math
import multiprocessing
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from multiprocessing.connection import wait
from pathlib import Path
from types import ModuleType
from typing import Any

from mibci.core.processes import tie_to_parent

_CGROUP = Path("/sys/fs/cgroup")
_WORKER_BYTES = 2**30  # a subject of an hour at 5 kHz stays below this


def _numbers(*paths: Path) -> list[float]:
    """Those in the first of these files that can be read. A cgroup writes `max` or -1 for no limit."""
    for path in paths:
        with suppress(OSError, ValueError):
            return [math.inf if word in ("max", "-1") else float(word) for word in path.read_text().split()]
    return [math.inf]


def _own_cgroups() -> list[Path]:
    """A limit may be set on the process's own group, or on any above it."""
    with suppress(OSError, StopIteration):
        lines = Path("/proc/self/cgroup").read_text(encoding="utf-8").splitlines()
        own = _CGROUP / next(line[3:] for line in lines if line.startswith("0::")).lstrip("/")
        return [own, *(parent for parent in own.parents if parent.is_relative_to(_CGROUP))]
    return [_CGROUP]


def usable_cores() -> int:
    """By affinity, cgroup quota and Slurm's allocation."""
    limits: list[float] = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    quotas = [_numbers(group / "cpu.max") for group in _own_cgroups()]
    quotas.append(_numbers(_CGROUP / "cpu/cpu.cfs_quota_us") + _numbers(_CGROUP / "cpu/cpu.cfs_period_us"))
    limits += [quota[0] / quota[1] for quota in quotas if math.isfinite(quota[0])]
    if (granted := os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")).isdigit():
        limits.append(int(granted))
    return max(1, int(min(limits)))


def usable_bytes() -> float:
    import psutil

    limits = [_numbers(group / "memory.max", group / "memory/memory.limit_in_bytes")[0] for group in _own_cgroups()]
    if (granted := os.environ.get("SLURM_MEM_PER_NODE", "")).isdigit() and int(granted):
        limits.append(int(granted) * 2**20)
    return float(min(psutil.virtual_memory().available, *limits))


def count_workers(wanted: int | str, n_jobs: int, threads: int) -> int:
    if n_jobs == 1 or multiprocessing.current_process().daemon:
        return 1
    if isinstance(wanted, int):
        return min(wanted, n_jobs)
    return max(1, min(n_jobs, usable_cores() // threads, int(usable_bytes() // _WORKER_BYTES)))


def start_method(threads: int) -> str:
    """A fork pays for no import again. It is safe on Linux alone, and there only if the child starts no OpenMP team."""
    return os.environ.get("MIBCI_START_METHOD") or ("fork" if sys.platform == "linux" and threads == 1 else "spawn")


def _serve(work: Callable[[str], Any], connection: Any) -> None:
    tie_to_parent()
    gc.freeze()  # to walk what a fork inherited would copy every page of it
    with suppress(EOFError):
        while True:
            connection.send(work(connection.recv()))


def _start(work: Callable[[str], Any], method: str) -> tuple[Any, Any]:
    context: Any = multiprocessing.get_context(method)
    ours, theirs = context.Pipe()
    process, main = context.Process(target=_serve, args=(work, theirs), daemon=True), sys.modules["__main__"]
    try:
        if method != "fork":  # or the child would run the user's script again, which seldom has a guard against that
            sys.modules["__main__"] = ModuleType("__main__")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # about the progress bar's thread
            process.start()
    finally:
        sys.modules["__main__"] = main
    theirs.close()
    return ours, process


def in_workers(
    work: Callable[[str], Any],
    names: Sequence[str],
    count: int,
    method: str,
    started: Callable[[str], None] = lambda name: None,
) -> Iterator[tuple[str, Any]]:
    """Each name with `work(name)` as it finishes, or with a sentence if its worker died. No worker outlives this."""
    waiting, processes = list(reversed(names)), {}
    busy: dict[Any, str] = {}
    idle: list[Any] = []
    try:
        while waiting or busy:
            while waiting and len(busy) < count:
                if not idle:
                    connection, processes[connection] = _start(work, method)
                    idle.append(connection)
                connection = idle.pop()
                busy[connection] = waiting.pop()
                started(busy[connection])
                with suppress(OSError):  # a worker that has died is noticed below
                    connection.send(busy[connection])
            ready: list[Any] = wait(list(busy))
            for connection in ready:
                try:
                    result = connection.recv()
                    idle.append(connection)
                except (EOFError, OSError):
                    processes[connection].join()
                    result = (
                        f"Its worker died with status {processes[connection].exitcode}. "
                        "If it ran out of memory, resume with fewer workers."
                    )
                yield busy.pop(connection), result
    finally:
        for connection, process in processes.items():
            process.kill()
            process.join()
            connection.close()
