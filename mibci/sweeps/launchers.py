"""Keeping a sweep going when a launcher loses a job. Hydra's own would raise, and leave the other jobs behind."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus

from mibci.core.errors import MibciError
from mibci.core.stopping import is_launchers_stop
from mibci.core.storage import write_text
from mibci.runs.folder import ERROR_FILE, UNFINISHED_FILE
from mibci.sweeps.hydra_private import job_error


def _ended(status: JobStatus, value: BaseException | None) -> JobReturn:
    result = JobReturn(status=status)
    result.return_value = value
    return result


def _lost(folder: Path, error: BaseException) -> JobReturn:
    """It has no score, so that a search learns nothing from it."""
    reason = (str(error).strip().splitlines() or [type(error).__name__])[0]
    write_text(folder / UNFINISHED_FILE, "This job was lost. Go on with resume=true.\n")
    write_text(
        folder / ERROR_FILE, f"It did not end, perhaps for lack of time or memory; resume=true goes on. {reason}"
    )
    return _ended(JobStatus.COMPLETED, None)


class _Submitted:
    """One of submitit's jobs, whose failure is a result like any other."""

    def __init__(self, job: Any, all_jobs: Sequence[Any]) -> None:
        self.job, self.all_jobs = job, all_jobs

    def results(self) -> list[Any]:
        try:
            return list(self.job.results())
        except KeyboardInterrupt:
            for job in self.all_jobs:
                with suppress(Exception):
                    job.cancel(check=False)
            raise
        except Exception as error:
            if not is_launchers_stop(error):
                raise
            return [_ended(JobStatus.FAILED, error)]


def _launch_submitit(launch: Any, jobs: Sequence[Any], first: int) -> list[JobReturn]:
    import submitit

    original = submitit.AutoExecutor.map_array

    def map_array(*arguments: Any) -> list[_Submitted]:
        submitted = original(*arguments)
        return [_Submitted(job, submitted) for job in submitted]

    try:
        with patch.object(submitit.AutoExecutor, "map_array", map_array):
            return list(launch(jobs, initial_job_idx=first))
    except RuntimeError as error:  # such as no srun, or a partition that sbatch refuses
        raise MibciError(f"The jobs could not be submitted: {' '.join(str(error).split())}") from error


def _launch_pool(launch: Any, jobs: Sequence[Any], first: int) -> list[JobReturn]:
    """A dead worker ends joblib's whole pool without saying which job it had, so the batch is halved to find it."""
    from concurrent.futures.process import BrokenProcessPool

    try:
        return list(launch(jobs, initial_job_idx=first))
    except BrokenProcessPool as error:
        if len(jobs) == 1:
            return [_ended(JobStatus.FAILED, error)]
    half = len(jobs) // 2
    return _launch_pool(launch, jobs[:half], first) + _launch_pool(launch, jobs[half:], first + half)


class _Guarded:
    def __init__(self, launcher: Any, folder: Path) -> None:
        self.folder, submits = folder, "submitit" in type(launcher).__module__
        self.run = partial(_launch_submitit if submits else _launch_pool, launcher.launch)

    def launch(self, job_overrides: Sequence[Any], initial_job_idx: int) -> list[JobReturn]:
        return [
            _lost(self.folder / str(number), job_error(result)) if result.status == JobStatus.FAILED else result
            for number, result in enumerate(self.run(list(job_overrides), initial_job_idx), initial_job_idx)
        ]


@contextmanager
def guarded_launchers(folder: Path) -> Iterator[None]:
    """For the sweep that writes into `folder`."""
    original = Plugins.instantiate_launcher

    def instantiate(*arguments: Any, **keywords: Any) -> _Guarded:
        return _Guarded(original(*arguments, **keywords), folder)

    with patch.object(Plugins, "instantiate_launcher", instantiate):
        yield
