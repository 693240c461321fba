"""One run: its subjects, in this process or in workers, each with one in memory at a time."""

import ctypes
import gc
import importlib
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import mne
import torch
from threadpoolctl import threadpool_limits

from mibci.cohorts.members import Member, read_cohort
from mibci.cohorts.others import OTHERS, learn_member
from mibci.core.errors import MibciError
from mibci.core.settings.run import Settings
from mibci.core.stopping import is_launchers_stop, resumable
from mibci.data.sources.base import Source, open_source
from mibci.data.trials import TrialRules
from mibci.jobs.workers import count_workers, in_workers, start_method
from mibci.layers.build import foreign_modules
from mibci.runs.folder import RESULT_FILE, UNFINISHED_FILE, Run, claim, read_run, write_tables
from mibci.runs.subject import check_settings, train_subject
from mibci.training.device import choose_device, uses_lightning

Progress = Callable[[int, int, str], None]


def _silently(done: int, total: int, name: str) -> None:
    pass


def run_job(settings: Settings, folder: Path, progress: Progress = _silently, source: Source | None = None) -> Run:
    """Finished subjects are not repeated. A subject's failure is recorded, and the others go on."""
    try:
        with resumable(folder):
            source = source or open_source(settings.data, settings.simulator)
            TrialRules.of(settings.data)  # refuses bad trial settings once, rather than for each subject
            names = source.chosen_subjects()
            settings = claim(folder, settings)
            if settings.search:  # with this condition alone, the online files are not even opened
                settings = replace(settings, evaluation=replace(settings.evaluation, conditions=("calibCV",)))
            failures = _run_subjects(settings, source, names, folder, progress)
        run = read_run(folder)
        run.failures = {name: done["failure"] for name, done in run.subjects.items() if "failure" in done} | failures
        if not run.subjects:
            raise _all_failed(failures)
    except MibciError:
        _remove_if_unused(folder)
        raise
    write_tables(run)
    return run


def _all_failed(failures: Mapping[str, str]) -> MibciError:
    (name, message), *others = failures.items()
    differ = any(other != message for _, other in others)
    return MibciError(f"{name}: {message} (All {len(failures)} subjects failed.)" if differ else message)


def _run_subjects(
    settings: Settings, source: Source, names: list[str], folder: Path, progress: Progress
) -> dict[str, str]:
    if not (names := [name for name in names if not (folder / name / RESULT_FILE).exists()]):
        return {}
    check_settings(settings)
    if uses_lightning(settings.trainer):
        importlib.import_module("mibci.runs.lightning")  # once, for all forked workers
    cohort = open_cohort(settings, source, lambda done, total, name: progress(done, total, f"cohort: {name}"))
    results = _each(partial(train_subject, settings, source, cohort, folder), names, settings, progress)
    return {name: message for name, message in results.items() if message is not None}


def open_cohort(settings: Settings, source: Source, progress: Progress = _silently) -> Mapping[str, Member | str]:
    """The members that `cohort=` names, if any. The built-in cohort has none of this kind."""
    if settings.cohort == OTHERS:
        return learn_cohort(settings, source, source.cohort(), progress)
    members = [] if settings.cohort is None or settings.builtin else read_cohort(Path(settings.cohort).expanduser())
    return {str(at): member for at, member in enumerate(members)}


def learn_cohort(settings: Settings, source: Source, names: list[str], progress: Progress) -> dict[str, Member | str]:
    """Each subject as a member of a cohort, or why it cannot be one."""
    members = _each(partial(learn_member, settings, source), names, settings, progress)
    if all(isinstance(member, str) for member in members.values()):
        raise _all_failed(members)
    return members


def _each(work: Callable[[str], Any], names: list[str], settings: Settings, progress: Progress) -> dict[str, Any]:
    """`work(name)` for each, in the order of `names`, or the message of its failure."""
    attempt, method = partial(_attempt, work, settings.threads), start_method(settings.threads)
    count, begun = count_workers(settings.workers, len(names), settings.threads), iter(range(len(names)))
    only_here = method != "fork" and "__main__" in foreign_modules(settings.model)  # as a notebook's class is
    if only_here or choose_device(settings.trainer).type != "cpu":
        count = 1

    def started(name: str) -> None:
        progress(next(begun), len(names), name)

    if count > 1:
        with closing(in_workers(attempt, names, count, method, started)) as finished:  # type: ignore[type-var]
            results = dict(finished)
    else:
        results = {}
        for name in names:
            started(name)
            results[name] = attempt(name)
    return {name: results[name] for name in names}


def _attempt(work: Callable[[str], Any], threads: int, name: str) -> Any:
    try:
        with _own_torch(threads), mne.use_log_level("error"):
            return work(name)
    except Exception as error:
        if is_launchers_stop(error):
            raise RuntimeError(str(error)) from error  # no subject's fault, and no MibciError
        if isinstance(error, MibciError):
            return str(error)
        if os.environ.get("MIBCI_DEBUG"):
            raise
        return f"{type(error).__name__}: {error} (MIBCI_DEBUG=1 shows where)"
    finally:
        _release_memory()


@contextmanager
def _own_torch(threads: int) -> Iterator[None]:
    """The caller's threads and random numbers are as before afterwards."""
    earlier = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        with threadpool_limits(threads), torch.random.fork_rng(devices=[]):
            yield
    finally:
        torch.set_num_threads(earlier)


def _release_memory() -> None:
    # A Trainer and its module refer to each other, and would keep the subject's signal alive. They are young objects,
    # and walking the old ones takes half a second.
    gc.collect(1)
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)  # glibc would keep the freed signal as holes in its heap


def _remove_if_unused(folder: Path) -> None:
    """So that the corrected command can use the same folder."""
    with suppress(OSError):
        if (names := {path.name for path in folder.iterdir()}) <= {"config.yaml", UNFINISHED_FILE}:
            for name in names:
                (folder / name).unlink()
            folder.rmdir()
