"""Keeping a sweep going when a launcher loses a job, for example to a time limit or to a lack of memory.

Hydra's launchers raise an error then, and abandon the other jobs. `guarded_launchers` wraps whichever launcher Hydra
builds, so that a lost job is recorded in its folder and the sweep goes on.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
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

# A Hydra launcher's `launch`: it takes each job's overrides, and the first job's number as `initial_job_idx`.
Launch = Callable[..., Sequence[JobReturn]]
JobOverrides = Sequence[Sequence[str]]


@contextmanager
def guarded_launchers(folder: Path) -> Iterator[None]:
    """Wrap every launcher that Hydra builds within the block, for the sweep that writes into `folder`."""
    original = Plugins.instantiate_launcher

    def instantiate(*arguments: Any, **keywords: Any) -> _GuardedLauncher:
        """Build the launcher as Hydra would, and wrap it."""
        return _GuardedLauncher(original(*arguments, **keywords), folder)

    with patch.object(Plugins, "instantiate_launcher", instantiate):
        yield


class _GuardedLauncher:
    """A Hydra launcher whose lost jobs end without a score, rather than with an error."""

    def __init__(self, launcher: Any, folder: Path) -> None:
        self._launcher = launcher
        self._folder = folder

    def launch(self, job_overrides: JobOverrides, initial_job_idx: int) -> list[JobReturn]:
        """Run a batch of jobs, numbered from `initial_job_idx`, and return a result for each."""
        uses_submitit = "submitit" in type(self._launcher).__module__
        launch_batch = _launch_submitit if uses_submitit else _launch_pool
        results = launch_batch(self._launcher.launch, list(job_overrides), initial_job_idx)
        for index, result in enumerate(results):
            if result.status == JobStatus.FAILED:
                _record_lost_job(self._folder / str(initial_job_idx + index), job_error(result))
                results[index] = _job_result(JobStatus.COMPLETED, None)  # no score, so a search learns nothing from it
        return results


def _job_result(status: JobStatus, value: BaseException | None) -> JobReturn:
    """Build the result of a job that returned none itself."""
    result = JobReturn(status=status)
    result.return_value = value
    return result


def _record_lost_job(folder: Path, error: BaseException) -> None:
    """Mark a job's folder as unfinished, with the first line of the error."""
    lines = str(error).strip().splitlines()
    reason = lines[0] if lines else type(error).__name__
    write_text(folder / UNFINISHED_FILE, "This job was lost. Go on with resume=true.\n")
    write_text(
        folder / ERROR_FILE, f"It did not end, perhaps for lack of time or memory; resume=true goes on. {reason}"
    )


class _SubmititJob:
    """One of submitit's jobs, wrapped so that its failure is a result like any other.

    batch: all jobs that were submitted with this job, which an interrupt cancels.
    """

    def __init__(self, job: Any, batch: Sequence[Any]) -> None:
        self._job = job
        self._batch = batch

    def results(self) -> list[Any]:
        """Wait for the job and return its results, or a failed result if submitit reports it lost."""
        try:
            return list(self._job.results())
        except KeyboardInterrupt:
            for job in self._batch:
                with suppress(Exception):
                    job.cancel(check=False)
            raise
        except Exception as error:
            if not is_launchers_stop(error):
                raise
            return [_job_result(JobStatus.FAILED, error)]


def _launch_submitit(launch: Launch, jobs: JobOverrides, first_number: int) -> list[JobReturn]:
    """Run jobs with a submitit launcher, with each submitted job wrapped in a `_SubmititJob`."""
    import submitit

    original = submitit.AutoExecutor.map_array

    def map_array(*arguments: Any) -> list[_SubmititJob]:
        """Submit the jobs as submitit would, and wrap them."""
        submitted = original(*arguments)
        return [_SubmititJob(job, submitted) for job in submitted]

    try:
        with patch.object(submitit.AutoExecutor, "map_array", map_array):
            return list(launch(jobs, initial_job_idx=first_number))
    except RuntimeError as error:  # such as no srun, or a partition that sbatch refuses
        raise MibciError(f"The jobs could not be submitted: {' '.join(str(error).split())}") from error


def _launch_pool(launch: Launch, jobs: JobOverrides, first_number: int) -> list[JobReturn]:
    """Run jobs with any other launcher, such as joblib's.

    A worker that dies ends joblib's whole pool without saying which job it had. Each half of the batch is then run
    again, and so on, until that job is alone.
    """
    from concurrent.futures.process import BrokenProcessPool

    try:
        return list(launch(jobs, initial_job_idx=first_number))
    except BrokenProcessPool as error:
        if len(jobs) == 1:
            return [_job_result(JobStatus.FAILED, error)]
    half = len(jobs) // 2
    return _launch_pool(launch, jobs[:half], first_number) + _launch_pool(launch, jobs[half:], first_number + half)
