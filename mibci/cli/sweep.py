"""`mibci train -m`, and `sweep=`."""

from collections.abc import Sequence
from pathlib import Path

from mibci.cli.compare import show_comparison
from mibci.cli.single import train_and_show
from mibci.cli.terminal import print_lines, show_table, warn
from mibci.report.tables import percent
from mibci.runs.comparison import failed_jobs, merge_subjects
from mibci.runs.folder import UNFINISHED_FILE
from mibci.sweeps.sweep import rank_search, run_sweep

_SHOWN = 10


def sweep(overrides: Sequence[str], config_dir: Path | None) -> int:
    folder, runs, report = run_sweep(overrides, config_dir)
    failed = failed_jobs([folder])
    if not runs[0].config["search"]:
        show_comparison(merge_subjects(runs), failed, None, folder, report)
        return int(bool(failed) or any(run.failures for run in runs))
    warn(failed)
    rows, winner, winner_folder = rank_search(runs, folder, report)
    print_lines("", f"The best of {len(runs)} settings, by cross-validation on the calibration alone", style="bold")
    cells = [[f"{value:.3g}" if isinstance(value, float) else str(value) for value in row.values()] for row in rows]
    show_table(
        list(rows[0]), [[*line[:-1], percent(row["calibCV"])] for line, row in zip(cells[:_SHOWN], rows, strict=False)]
    )
    print_lines("The winner follows. Its calibCV was selected, and so is optimistic; its online score is not.")
    return train_and_show(winner, winner_folder) or int(any(folder.glob(f"*/{UNFINISHED_FILE}")))
