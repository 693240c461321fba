"""Doing the same work for each subject, so that one subject's failure does not stop the others."""

import ctypes
import gc
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from functools import partial
from itertools import count

import mne
import torch
from threadpoolctl import threadpool_limits

from mibci.core.errors import MibciError
from mibci.core.settings.run import Settings
from mibci.core.stopping import is_launchers_stop
from mibci.jobs.limits import count_workers
from mibci.jobs.workers import Failure, Result, in_workers, start_method
from mibci.layers.build import foreign_modules
from mibci.training.device import choose_device

Progress = Callable[[int, int, str], None]
"""Is told how many subjects have begun so far, how many there are, and the name of the one that begins now."""


def no_progress(begun: int, total: int, name: str) -> None:
    """Show nothing."""


def for_each_subject(
    work: Callable[[str], Result], names: Sequence[str], settings: Settings, progress: Progress = no_progress
) -> dict[str, Result | Failure]:
    """Return `work(name)`, or its failure, for each name in the order given. Workers share the work where they can."""
    attempt = partial(_attempt, work, settings.threads)
    method = start_method(settings.threads)
    n_workers = _workers_for(settings, len(names), method)
    begun = count()

    def on_start(name: str) -> None:
        progress(next(begun), len(names), name)

    results: dict[str, Result | Failure] = {}
    if n_workers > 1:
        with closing(in_workers(attempt, names, n_workers, method, on_start)) as finished:  # type: ignore[type-var]
            results.update(finished)
    else:
        for name in names:
            on_start(name)
            results[name] = attempt(name)
    return {name: results[name] for name in names}


def failure_messages(results: Mapping[str, object]) -> dict[str, str]:
    """Return the message of each subject whose work failed."""
    return {name: result.message for name, result in results.items() if isinstance(result, Failure)}


def all_failed(messages: Mapping[str, str]) -> MibciError:
    """Make the one error for work that failed for every subject. It quotes the first subject's message."""
    name, message = next(iter(messages.items()))
    if len(set(messages.values())) == 1:
        return MibciError(message)
    return MibciError(f"{name}: {message} (All {len(messages)} subjects failed.)")


def _workers_for(settings: Settings, n_subjects: int, method: str) -> int:
    """Return the number of workers. It is 1 on a GPU, and for a class that only this process can import."""
    class_is_local = method != "fork" and "__main__" in foreign_modules(settings.model)  # as a notebook's is
    if class_is_local or choose_device(settings.trainer).type != "cpu":
        return 1
    return count_workers(settings.workers, n_subjects, settings.threads)


def _attempt(work: Callable[[str], Result], threads: int, name: str) -> Result | Failure:
    """Run `work(name)` with `threads` threads, and turn an error into a `Failure`."""
    try:
        with isolated_torch(threads), mne.use_log_level("error"):
            return work(name)
    except Exception as error:
        if is_launchers_stop(error):
            raise RuntimeError(str(error)) from error  # no subject's fault, and no MibciError
        if isinstance(error, MibciError):
            return Failure(str(error))
        if os.environ.get("MIBCI_DEBUG"):
            raise
        return Failure(f"{type(error).__name__}: {error} (MIBCI_DEBUG=1 shows where)")
    finally:
        release_memory()


@contextmanager
def isolated_torch(threads: int) -> Iterator[None]:
    """Compute with `threads` threads, and leave the caller's thread count and random numbers as they were."""
    earlier = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        with threadpool_limits(threads), torch.random.fork_rng(devices=[]):
            yield
    finally:
        torch.set_num_threads(earlier)


def release_memory() -> None:
    """Give the last subject's signal back to the system before the next is read."""
    # A Trainer and its module refer to each other, and would keep the subject's signal alive. They are young objects,
    # and walking the old ones takes half a second.
    gc.collect(1)
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)  # glibc would keep the freed signal as holes in its heap
