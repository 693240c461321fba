"""One run: all subjects with one configuration, written into one folder."""

import importlib
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from mibci.core.errors import MibciError
from mibci.core.settings.run import Settings
from mibci.core.stopping import resumable
from mibci.data.sources.base import Source, open_source
from mibci.data.trials import TrialRules
from mibci.jobs.subjects import Progress, all_failed, failure_messages, for_each_subject, no_progress
from mibci.runs.checks import check_settings
from mibci.runs.folder import RESULT_FILE, UNFINISHED_FILE, Run, claim, exclusive, is_finished, read_run, write_tables
from mibci.runs.prepare import open_cohorts
from mibci.runs.subject import train_subject
from mibci.training.device import uses_lightning


def run_job(settings: Settings, folder: Path, progress: Progress = no_progress, source: Source | None = None) -> Run:
    """Train every subject that `folder` does not hold yet, write the run's tables, and return the run.

    A subject's failure is recorded, and the others go on. Raises only if no subject could be trained.
    source: the recordings, if they are not those that `settings.data` names.
    """
    with exclusive(folder):
        return _run_in(folder, settings, progress, source)


def _run_in(folder: Path, settings: Settings, progress: Progress, source: Source | None) -> Run:
    """Do `run_job`'s work, in a folder that no other run is using."""
    try:
        with resumable(folder):
            source = source or open_source(settings.data, settings.simulator)
            TrialRules.of(settings.data)  # refuses bad trial settings once, rather than for each subject
            names = source.chosen_subjects()
            settings = claim(folder, settings)
            if settings.search:  # with this condition alone, the online files are not even opened
                settings = replace(settings, evaluation=replace(settings.evaluation, conditions=("calibCV",)))
            failures = _train_unfinished(settings, source, names, folder, progress)
        run = read_run(folder)
        not_exported = {name: result["failure"] for name, result in run.subjects.items() if "failure" in result}
        run.failures = not_exported | failures
        if not run.subjects:
            raise all_failed(failures)
    except MibciError:
        _remove_if_unused(folder)
        raise
    write_tables(run)
    return run


def _train_unfinished(
    settings: Settings, source: Source, names: list[str], folder: Path, progress: Progress
) -> dict[str, str]:
    """Train those of the subjects that have no result yet. Returns the message of each that failed."""
    unfinished = [name for name in names if not is_finished(folder / name)]
    for name in unfinished:  # a subject with a damaged file is trained again
        (folder / name / RESULT_FILE).unlink(missing_ok=True)
    if not unfinished:
        return {}
    check_settings(settings)
    if uses_lightning(settings.trainer):
        importlib.import_module("mibci.runs.lightning")  # once, for all forked workers
    cohorts = open_cohorts(settings, source, lambda begun, total, name: progress(begun, total, f"cohort: {name}"))
    train = partial(train_subject, settings, source, cohorts, folder)
    return failure_messages(for_each_subject(train, unfinished, settings, progress))


def _remove_if_unused(folder: Path) -> None:
    """Empty a folder that holds nothing but its configuration, so that the corrected command can use it."""
    with suppress(OSError):
        names = {path.name for path in folder.glob("[!.]*")}
        if names <= {"config.yaml", UNFINISHED_FILE}:
            for name in names:
                (folder / name).unlink()
