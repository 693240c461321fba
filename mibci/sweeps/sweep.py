"""Many runs through Hydra's sweepers and launchers."""

import logging
import os
import re
import shutil
import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from mibci.config.compose import (
    as_hydra_override,
    compose_config,
    conf_folder,
    differing_keys,
    essentials,
    explain,
    flatten,
    from_config,
    load_settings,
    own_hydra,
    search_path,
    to_settings,
)
from mibci.core.errors import MibciError
from mibci.core.settings.run import Settings
from mibci.core.stopping import resumable
from mibci.core.storage import natural_key, write_csv, write_text
from mibci.runs.comparison import WINNER
from mibci.runs.folder import ERROR_FILE, Run, choose_folder, read_run
from mibci.sweeps.hydra_private import search_space
from mibci.sweeps.launchers import guarded_launchers


def search_score(run: Run) -> float:
    """Mean calibration accuracy. A failed subject counts as 0, or a setting could win by losing the hard ones."""
    scores = run.scores("calibCV")
    return sum(scores.values()) / max(1, len(scores) + len(run.failures))


def job(composed: DictConfig) -> float:
    """What a launcher runs, perhaps on another computer. A failure is written down, and the sweep goes on."""
    from mibci.runs.run import run_job

    hydra_config = HydraConfig.get()
    folder = Path(hydra_config.runtime.output_dir)
    (folder / ERROR_FILE).unlink(missing_ok=True)
    try:
        settings = replace(to_settings(composed), report=False)  # the sweep has one report for all
        if not hydra_config.launcher._target_.endswith("BasicLauncher"):  # the launcher has filled the cores
            settings = replace(settings, workers=1)
        prefix = f"job {hydra_config.job.num}, {settings.model['name']}"
        run = run_job(
            settings, folder, lambda done, total, name: print(f"{prefix}: [{done + 1}/{total}] {name}", file=sys.stderr)
        )
    except MibciError as error:
        write_text(folder / ERROR_FILE, str(error))
        return 0.0
    return search_score(run)


def _with_each_subject(overrides: list[str], config_dir: Path | None) -> list[str]:
    """`data.subjects=each` makes a job of each subject, so that a launcher can spread them."""
    if "data.subjects=each" not in overrides:
        return overrides
    from mibci.data.sources.base import open_source

    if any(re.match(r"sweep=|search=true", override) for override in overrides):
        raise MibciError("A search scores each setting on all subjects, so it cannot take data.subjects=each.")
    others = [override for override in overrides if override != "data.subjects=each"]
    data = [
        override
        for override in others
        if re.match(r"(data|experiment|data\.(root|name|arguments)|simulator\.subjects)=", override)
    ]
    settings = load_settings([*data, "data.subjects=null"], config_dir)
    names = open_source(settings.data, settings.simulator).subjects()
    return [*others, "data.subjects=" + ",".join("'" + name.replace("'", "\\'") + "'" for name in names)]


def _fit_search(overrides: Sequence[str], folder: Path, config_dir: Path | None) -> list[str]:
    """The override that keeps a search from running more settings than its space holds."""
    if not any(word.startswith("sweep=") for word in overrides):
        return []
    words = [as_hydra_override(word) for word in overrides]
    fixed = [word for word in overrides if not _is_sweep(as_hydra_override(word))]
    sweeper = compose_config(fixed, config_dir, with_hydra=True).hydra.sweeper
    if "n_trials" not in sweeper:
        return []
    from mibci.sweeps.sampler import FreshTPE, space_size

    FreshTPE.folder = folder
    size = space_size(search_space([*(f"{k}={v}" for k, v in (sweeper.params or {}).items()), *words]))
    return [f"hydra.sweeper.n_trials={min(size, sweeper.n_trials)}"]


def _is_sweep(override: str) -> bool:
    return bool(OverridesParser.create().parse_override(override).is_sweep_override())


def _launch(overrides: Sequence[str], folder: Path, config_dir: Path | None) -> None:
    """Job n writes a run into `folder/n`. Running the same command again repeats no finished subject."""
    words = [as_hydra_override(word) for word in _with_each_subject(list(overrides), config_dir)]
    words += [as_hydra_override(f"hydra.sweep.dir={folder}"), *search_path(config_dir)]
    disabled = logging.root.manager.disable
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
            sys.argv += [*words, *_fit_search(overrides, folder, config_dir)]
            hydra.main(str(conf_folder()), "config", version_base="1.3")(job)()
    except (HydraException, OmegaConfBaseException) as error:
        raise explain(error) from error
    except ValueError as error:
        if "No trials are completed" not in str(error):  # how Optuna says that every job was lost
            raise
    finally:
        logging.disable(disabled)


def run_sweep(overrides: Sequence[str], config_dir: Path | None) -> tuple[Path, list[Run], bool]:
    """The sweep's folder, its jobs that have a result, and whether a report is wanted."""
    own = [word for word in overrides if word.startswith(("output_dir=", "resume=", "report="))]
    settings = load_settings(["model=csp", *own])
    folder = choose_folder(settings.output_dir, settings.resume, "sweep")
    try:
        with resumable(folder):
            _launch([word for word in overrides if word not in own], folder, config_dir)
    except MibciError:
        if folder.is_dir() and {path.name for path in folder.iterdir()} <= {"multirun.yaml", ".submitit"}:
            shutil.rmtree(folder)
        raise
    jobs = sorted((path for path in folder.iterdir() if path.name.isdigit()), key=natural_key)
    if not (runs := [read_run(job) for job in jobs if not (job / ERROR_FILE).exists()]):
        raise MibciError((jobs[0] / ERROR_FILE).read_text(encoding="utf-8"))
    return folder, runs, settings.report


def rank_search(runs: list[Run], folder: Path, report: bool) -> tuple[list[dict[str, Any]], Settings, Path]:
    """The rows of search.csv, best first by the calibration alone, and the settings and folder of the winner's run."""
    ranked, keys = sorted(runs, key=search_score, reverse=True), differing_keys([run.config for run in runs])
    rows = [
        {"job": r.folder.name, **{key: flatten(r.config).get(key) for key in keys}, "calibCV": search_score(r)}
        for r in ranked
    ]
    write_csv(folder / "search.csv", list(rows[0]), rows)
    return rows, from_config({**essentials(ranked[0].config), "search": False, "report": report}), folder / WINNER
