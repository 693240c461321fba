"""How many workers this computer allows, given its cores, its memory, a container's limits and Slurm's."""

import math
import multiprocessing
import os
from contextlib import suppress
from pathlib import Path

_CGROUP = Path("/sys/fs/cgroup")
_WORKER_BYTES = 2**30  # a subject of an hour at 5 kHz stays below this


def count_workers(wanted: int | str, n_jobs: int, threads: int) -> int:
    """Return the number of processes for `n_jobs` jobs of `threads` threads each. wanted: a number, or `auto`."""
    if n_jobs == 1 or multiprocessing.current_process().daemon:  # a daemon may start no children
        return 1
    if isinstance(wanted, int):
        return min(wanted, n_jobs)
    return max(1, min(n_jobs, usable_cores() // threads, int(usable_bytes() // _WORKER_BYTES)))


def usable_cores() -> int:
    """Return the number of cores that the process's affinity, its cgroup's quota and Slurm all allow."""
    limits: list[float] = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    # Each is (microseconds allowed, per period in microseconds), in version 2 of cgroups and then in version 1.
    quotas = [_read_limits(group / "cpu.max") for group in _own_cgroups()]
    quotas.append(_read_limits(_CGROUP / "cpu/cpu.cfs_quota_us") + _read_limits(_CGROUP / "cpu/cpu.cfs_period_us"))
    limits += [quota[0] / quota[1] for quota in quotas if math.isfinite(quota[0])]
    granted = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")
    if granted.isdigit():
        limits.append(int(granted))
    return max(1, int(min(limits)))


def usable_bytes() -> float:
    """Return the memory that is free and that the process's cgroup and Slurm allow."""
    import psutil

    limits = [_read_limits(group / "memory.max", group / "memory/memory.limit_in_bytes")[0] for group in _own_cgroups()]
    megabytes = os.environ.get("SLURM_MEM_PER_NODE", "")
    if megabytes.isdigit() and int(megabytes):
        limits.append(int(megabytes) * 2**20)
    return float(min(psutil.virtual_memory().available, *limits))


def _read_limits(*paths: Path) -> list[float]:
    """Read the numbers in the first of these cgroup files that exists. No limit is infinity."""
    for path in paths:
        with suppress(OSError, ValueError):
            return [math.inf if word in ("max", "-1") else float(word) for word in path.read_text().split()]
    return [math.inf]


def _own_cgroups() -> list[Path]:
    """List the folder of the process's cgroup and of each one above it, since any of them may set a limit."""
    with suppress(OSError, StopIteration):
        lines = Path("/proc/self/cgroup").read_text(encoding="utf-8").splitlines()
        entry = next(line.removeprefix("0::") for line in lines if line.startswith("0::"))
        own = _CGROUP / entry.lstrip("/")
        return [own, *(parent for parent in own.parents if parent.is_relative_to(_CGROUP))]
    return [_CGROUP]
