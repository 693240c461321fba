"""Running a sweep through Hydra, and ranking the settings of a search.

`run_sweep` starts Hydra's multirun, whose launcher calls `job` once for each setting. Job n writes an ordinary run into
the folder `n` of the sweep's folder.
"""

import logging
import os
import re
import shutil
import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from mibci.config.compose import compose_config, conf_folder, load_settings, own_hydra, search_path, to_settings
from mibci.config.overrides import as_hydra_override, explain
from mibci.config.stored import differing_keys, essentials, flatten, from_config
from mibci.core.errors import MibciError
from mibci.core.renamed import current_name
from mibci.core.settings.run import Settings
from mibci.core.stopping import resumable
from mibci.core.storage import natural_key, write_csv, write_text
from mibci.runs.comparison import WINNER
from mibci.runs.folder import ERROR_FILE, Run, choose_folder, exclusive, read_run
from mibci.sweeps.hydra_private import search_space
from mibci.sweeps.launchers import guarded_launchers

_EACH_SUBJECT = "data.subjects=each"
# The overrides that decide which subjects there are.
_CHOOSES_SUBJECTS = r"(data|experiment|data\.(root|name|arguments|subject_f\w+|person)|simulator\.subjects)="
_OWN_CODE_KEYS = ("estimator", "module", "arguments")
_SET_ASIDE = "for_models_that_have_them"
_SWEEP_KEYS = ("output_dir=", "resume=", "report=")  # these apply to the whole sweep, and not to its jobs
_LAUNCH_FILES = {"multirun.yaml", ".submitit", ".lock"}  # what Hydra writes before any job has run


def search_score(run: Run) -> float:
    """Return the run's mean cross-validated accuracy on the calibration, which a search maximises.

    A failed subject counts as 0. Otherwise a setting could win by failing on the hard subjects.
    """
    scores = run.scores("calibCV")
    return sum(scores.values()) / max(1, len(scores) + len(run.failures))


def job(composed: DictConfig) -> float:
    """Run one setting, and return its `search_score`. A launcher calls this, perhaps on another computer.

    A setting that fails writes its error into its folder and scores 0, so that the sweep goes on.
    """
    from mibci.runs.run import run_job

    hydra_config = HydraConfig.get()
    folder = Path(hydra_config.runtime.output_dir)
    (folder / ERROR_FILE).unlink(missing_ok=True)
    try:
        settings = replace(to_settings(_take_own_code_keys(composed)), report=False)  # the sweep has one report for all
        if not hydra_config.launcher._target_.endswith("BasicLauncher"):  # the launcher has filled the cores
            settings = replace(settings, workers=1)
        prefix = f"job {hydra_config.job.num}, {settings.model['name']}"
        run = run_job(settings, folder, partial(_print_progress, prefix))
    except MibciError as error:
        write_text(folder / ERROR_FILE, str(error))
        return 0.0
    return search_score(run)


def _print_progress(prefix: str, done: int, total: int, subject: str) -> None:
    """Print which subject a job has come to."""
    print(f"{prefix}: [{done + 1}/{total}] {subject}", file=sys.stderr)


def _with_each_subject(overrides: list[str], config_dir: Path | None) -> list[str]:
    """Replace `data.subjects=each` by a sweep over all subjects' names, so that a launcher can spread the subjects."""
    if _EACH_SUBJECT not in overrides:
        return overrides
    from mibci.data.sources.base import open_source

    if any(re.match(r"sweep=|search=true", override) for override in overrides):
        raise MibciError("A search scores each setting on all subjects, so it cannot take data.subjects=each.")
    others = [override for override in overrides if override != _EACH_SUBJECT]
    about_data = [override for override in others if re.match(_CHOOSES_SUBJECTS, override)]
    globs = [override for override in others if override.startswith(("data.calibration=", "data.online="))]
    about_data += [override for override in globs if not _is_sweep(as_hydra_override(override))]  # may name people
    settings = load_settings([*about_data, "data.subjects=null"], config_dir)
    names = open_source(settings.data, settings.simulator).subjects()
    escaped = [name.replace("'", "\\'") for name in names]
    return [*others, "data.subjects=" + ",".join(f"'{name}'" for name in escaped)]


def _with_own_code_keys(overrides: list[str], config_dir: Path | None) -> list[str]:
    """In a sweep over models, set aside the keys that name the user's own code, for the jobs whose model takes them.

    Hydra would refuse `model.estimator` for every model but `sklearn`. `_take_own_code_keys` is the other half.
    """
    listed = next((word.removeprefix("model=") for word in overrides if word.startswith("model=")), "")
    models = listed.split(",")
    if len(models) < 2 or "(" in listed or not any(key in word for key in _OWN_CODE_KEYS for word in overrides):
        return overrides
    sections = [load_settings([f"model={model}"], config_dir).model for model in models]
    keys = [key for key in _OWN_CODE_KEYS if any(key in section for section in sections)]
    if not keys:
        return overrides
    return [re.sub(rf"^\+*model\.(?=({'|'.join(keys)})[=.])", f"++{_SET_ASIDE}.", word) for word in overrides]


def _take_own_code_keys(composed: DictConfig) -> DictConfig:
    """Return a job's configuration with those of the keys that were set aside which its model has."""
    config = composed.copy()
    with open_dict(config):
        for key, value in config.pop(_SET_ASIDE, {}).items():
            if key in config.model:
                config.model[key] = value
    return config


def _prepare_search(overrides: Sequence[str], folder: Path, config_dir: Path | None) -> list[str]:
    """Tell the sampler of a `sweep=` search its folder, and return the further overrides that the search needs.

    They limit the trials to the size of the space, and give the sampler's class its current path, because a user's own
    sweep file may name the path that an earlier release had.
    """
    if not any(override.startswith("sweep=") for override in overrides):
        return []
    fixed = [override for override in overrides if not _is_sweep(as_hydra_override(override))]
    sweeper = compose_config(fixed, config_dir, with_hydra=True).hydra.sweeper
    if "n_trials" not in sweeper:  # not Optuna's sweeper
        return []
    from mibci.sweeps.sampler import FreshTPE, space_size

    FreshTPE.folder = folder
    from_file = [f"{key}={values}" for key, values in (sweeper.params or {}).items()]
    size = space_size(search_space([*from_file, *map(as_hydra_override, overrides)]))
    further = [f"hydra.sweeper.n_trials={min(size, sweeper.n_trials)}"]
    sampler = OmegaConf.select(sweeper, "sampler._target_")
    if sampler is not None and current_name(sampler) != sampler:
        further.append(f"hydra.sweeper.sampler._target_={current_name(sampler)}")
    return further


def _is_sweep(override: str) -> bool:
    """Return whether an override in Hydra's syntax gives its key several values."""
    return bool(OverridesParser.create().parse_override(override).is_sweep_override())


def _launch(overrides: Sequence[str], folder: Path, config_dir: Path | None) -> None:
    """Run all jobs through Hydra's multirun. If the sweep is resumed, no finished subject is run again."""
    arguments = [as_hydra_override(override) for override in _with_each_subject(list(overrides), config_dir)]
    arguments += [as_hydra_override(f"hydra.sweep.dir={folder}"), *search_path(config_dir)]
    previous_level = logging.root.manager.disable
    logging.disable(logging.INFO)  # Optuna and the launchers narrate every job
    try:
        # Hydra reads its arguments from sys.argv, and without this variable prints its errors and exits.
        with (
            patch.object(sys, "argv", ["mibci", "--multirun"]),
            patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
            warnings.catch_warnings(),
            own_hydra(),
            guarded_launchers(folder),
        ):
            warnings.filterwarnings("ignore", module="hydra|optuna|sqlalchemy|cliff|alembic")
            sys.argv += [*arguments, *_prepare_search(overrides, folder, config_dir)]
            hydra.main(str(conf_folder()), "config", version_base="1.3")(job)()
    except (HydraException, OmegaConfBaseException) as error:
        raise explain(error) from error
    except ValueError as error:
        if "No trials are completed" not in str(error):  # Optuna has no type of error for "every job was lost"
            raise
    finally:
        logging.disable(previous_level)


def run_sweep(overrides: Sequence[str], config_dir: Path | None) -> tuple[Path, list[Run], bool]:
    """Run a job for each setting that the overrides give.

    Returns the sweep's folder, the runs of the jobs that did not fail, and whether a report is wanted. If every job
    fails, the first job's error is raised.

    config_dir: a folder with the user's own configuration files.
    """
    for_sweep = [override for override in overrides if override.startswith(_SWEEP_KEYS)]
    for_jobs = [override for override in overrides if override not in for_sweep]
    settings = load_settings(["model=csp", *for_sweep])  # any model will do: only the sweep's own keys are read
    folder = choose_folder(settings.output_dir, settings.resume, "sweep")
    with exclusive(folder), resumable(folder):
        choose_folder(str(folder), settings.resume, "sweep")  # another sweep may have filled it meanwhile
        try:
            _launch(_with_own_code_keys(for_jobs, config_dir), folder, config_dir)
        except MibciError:
            if {path.name for path in folder.iterdir()} <= _LAUNCH_FILES:
                shutil.rmtree(folder, ignore_errors=True)
            raise
    job_folders = sorted((path for path in folder.iterdir() if path.name.isdigit()), key=natural_key)
    runs = [read_run(path) for path in job_folders if not (path / ERROR_FILE).exists()]
    if not runs:
        raise MibciError((job_folders[0] / ERROR_FILE).read_text(encoding="utf-8"))
    return folder, runs, settings.report


def rank_search(runs: list[Run], folder: Path, report: bool) -> tuple[list[dict[str, Any]], Settings, Path]:
    """Rank a search's runs by `search_score`, and write search.csv into the sweep's folder.

    Returns that table's rows, the best first, and the settings and the folder for the full run of the best setting.
    A row has `job`, each key in which the runs differ, and `calibCV`.

    report: whether that full run is to write a report.
    """
    ranked = sorted(runs, key=search_score, reverse=True)
    keys = differing_keys([run.config for run in runs])
    rows = []
    for run in ranked:
        config = flatten(run.config)
        values = {key: config.get(key) for key in keys}
        rows.append({"job": run.folder.name, **values, "calibCV": search_score(run)})
    write_csv(folder / "search.csv", list(rows[0]), rows)
    winner = from_config({**essentials(ranked[0].config), "search": False, "report": report})
    return rows, winner, folder / WINNER
