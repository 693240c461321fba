"""`mibci train` with several configurations: `-m` compares them, and `sweep=` searches for the best."""

from collections.abc import Sequence
from pathlib import Path

from mibci.cli.compare import show_comparison
from mibci.cli.single import train_and_show
from mibci.cli.terminal import print_lines, show_table, warn
from mibci.core.errors import MibciError
from mibci.core.shell import quoted
from mibci.report.tables import percent
from mibci.runs.comparison import Comparison, failed_jobs, merge_subjects
from mibci.runs.folder import UNFINISHED_FILE, Run
from mibci.sweeps.sweep import rank_search, run_sweep

_MAX_ROWS_SHOWN = 10  # of a search's ranking; search.csv has all


def sweep(overrides: Sequence[str], config_dir: Path | None, baseline: str | None = None) -> int:
    """Run a job for each configuration, show the comparison or the search's winner, and return the exit status."""
    folder, runs, report = run_sweep(overrides, config_dir)
    failed = failed_jobs([folder])
    if runs[0].config["search"]:
        warn(failed)
        return _finish_search(runs, folder, report)
    merged = merge_subjects(runs)
    try:
        comparison = Comparison.of(merged, baseline=baseline)
    except MibciError as error:
        raise MibciError(f"{error} The runs are kept: see mibci compare {quoted(str(folder))}.") from error
    show_comparison(comparison, failed, folder, report)
    return 1 if failed or any(run.failures for run in runs) else 0


def _finish_search(runs: list[Run], folder: Path, report: bool) -> int:
    """Print the best settings, and train the winner in full. Return 1 if it fails or any job is unfinished."""
    ranking, winner_settings, winner_folder = rank_search(runs, folder, report)
    rows = []
    for job in ranking[:_MAX_ROWS_SHOWN]:
        rows.append([percent(value) if key == "calibCV" else _setting_cell(value) for key, value in job.items()])
    print_lines("", f"The best of {len(runs)} settings, by cross-validation on the calibration alone", style="bold")
    show_table(list(ranking[0]), rows, "The best settings, by cross-validation within the calibration.")
    print_lines("The winner follows. Its calibCV was selected, and so is optimistic; its online score is not.")
    status = train_and_show(winner_settings, winner_folder)
    return 1 if status or any(folder.glob(f"*/{UNFINISHED_FILE}")) else 0


def _setting_cell(value: object) -> str:
    """Write a setting's value for a table, a float with three significant digits."""
    return f"{value:.3g}" if isinstance(value, float) else str(value)
