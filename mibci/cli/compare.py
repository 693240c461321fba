"""`mibci compare` and `mibci report`: showing runs that have finished."""

from argparse import Namespace
from pathlib import Path

from mibci.cli.terminal import print_lines, show_table, warn
from mibci.core.errors import MibciError
from mibci.core.storage import write_csv
from mibci.report import sentences, tables
from mibci.runs.comparison import Comparison, failed_jobs, find_runs
from mibci.runs.folder import Run, new_folder

_COMMAND_COLUMNS = ("commands_right", "commands_wrong", "false_per_minute")


def compare(arguments: Namespace) -> None:
    """Compare the runs in the given folders, and write the comparison's files if `--output` names a folder."""
    if arguments.output is not None and (arguments.output / "config.yaml").exists():
        raise MibciError(f"{arguments.output} is a run's folder, with a report of its own. Choose another for -o.")
    runs = find_runs(arguments.runs)
    show_comparison(runs, failed_jobs(arguments.runs), arguments.condition, arguments.output, report=True)


def show_comparison(
    runs: list[Run], failed: list[str], condition: str | None, folder: Path | None, report: bool
) -> None:
    """Print a comparison of runs, and write its files.

    failed: a sentence for each job of a sweep that failed.
    condition: the one to compare in; by default `online`.
    folder: for the files, or None to write none.
    report: whether the files include report.html.
    """
    comparison = Comparison.of(runs, condition)
    _print_comparison(comparison)
    print_lines(*failed, style="red")
    if folder is None:
        return
    files = _write_tables(comparison, folder)
    if report:
        from mibci.report.run_page import write_report

        write_report(runs, folder, comparison.condition, failed)
        files.insert(0, "report.html")
    print_lines(f"Files in {folder}: {', '.join(files)}")


def _print_comparison(comparison: Comparison) -> None:
    """Print the accuracies, the tests between the runs, the caveats, and the subjects that failed."""
    title = comparison.measure
    caveats = comparison.caveats()
    if comparison.simulated:
        title += ", simulated data"
        caveats.append(tables.SIMULATED)
    print_lines("", title, style="bold")
    for table in tables.comparison_tables(comparison):
        show_table(*table)
    if comparison.tests:
        print_lines(sentences.ranking_sentence(comparison))
    warn(caveats)
    for label, run in comparison.runs.items():
        for name, message in run.failures.items():
            print_lines(f"Failed: {label}, {name}: {message}", style="red")


def _write_tables(comparison: Comparison, folder: Path) -> list[str]:
    """Write comparison.csv, and tests.csv if there are tests. Return the names of the files written."""
    columns = ["accuracy", *(_COMMAND_COLUMNS if comparison.of_commands else ())]
    scores = []
    for label, run in comparison.runs.items():
        values = {column: run.scores(comparison.condition, column) for column in columns}
        for subject in values["accuracy"]:
            row = {column: values[column].get(subject) for column in columns}
            scores.append({"subject": subject, "model": label, "condition": comparison.condition, **row})
    write_csv(folder / "comparison.csv", list(scores[0]), scores)
    if not comparison.tests:
        (folder / "tests.csv").unlink(missing_ok=True)
        return ["comparison.csv"]
    write_csv(folder / "tests.csv", comparison.tests[0]._fields, (test._asdict() for test in comparison.tests))
    return ["comparison.csv", "tests.csv"]


def report(arguments: Namespace) -> None:
    """Write report.html for the given folders: into `--output`, into the only one given, or into a new folder."""
    from mibci.report.run_page import write_report

    runs = find_runs(arguments.runs)
    folder = arguments.output
    if folder is None:
        folder = arguments.runs[0] if len(arguments.runs) == 1 else new_folder("comparison")
    path = write_report(runs, folder, failed=failed_jobs(arguments.runs))
    print_lines(f"Wrote {path}")
