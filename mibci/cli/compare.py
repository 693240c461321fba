"""`mibci compare` and `mibci report`."""

from argparse import Namespace
from pathlib import Path

from mibci.cli.terminal import print_lines, show_table, warn
from mibci.core.errors import MibciError
from mibci.core.storage import write_csv
from mibci.report import tables
from mibci.runs.comparison import Comparison, failed_jobs, find_runs
from mibci.runs.folder import Run, new_folder


def compare(arguments: Namespace) -> None:
    if arguments.output is not None and (arguments.output / "config.yaml").exists():
        raise MibciError(f"{arguments.output} is a run's folder, with a report of its own. Choose another for -o.")
    runs = find_runs(arguments.runs)
    show_comparison(runs, failed_jobs(arguments.runs), arguments.condition, arguments.output, report=True)


def show_comparison(
    runs: list[Run], failed: list[str], condition: str | None, folder: Path | None, report: bool
) -> None:
    comparison = Comparison.of(runs, condition)
    print_lines(
        "", f"Accuracy in %, {comparison.condition}{', simulated data' if comparison.simulated else ''}", style="bold"
    )
    show_table(*tables.by_subject(comparison.scores))
    if comparison.tests:
        show_table(*tables.wilcoxon_table(comparison.tests))
        print_lines(tables.ranking_sentence(comparison))
    warn([*comparison.caveats(), *([tables.SIMULATED] if comparison.simulated else [])])
    for label, run in comparison.runs.items():
        print_lines(*(f"Failed: {label}, {name}: {message}" for name, message in run.failures.items()), style="red")
    print_lines(*failed, style="red")
    if folder is None:
        return
    scores = [
        {"subject": subject, "model": label, "condition": comparison.condition, "accuracy": accuracy}
        for label, column in comparison.scores.items()
        for subject, accuracy in column.items()
    ]
    write_csv(folder / "comparison.csv", list(scores[0]), scores)
    files = ["comparison.csv"]
    if comparison.tests:
        write_csv(folder / "tests.csv", comparison.tests[0]._fields, (test._asdict() for test in comparison.tests))
        files.append("tests.csv")
    else:
        (folder / "tests.csv").unlink(missing_ok=True)
    if report:
        from mibci.report.page import write_report

        write_report(runs, folder, comparison.condition, failed)
        files.insert(0, "report.html")
    print_lines(f"Files in {folder}: {', '.join(files)}")


def report(arguments: Namespace) -> None:
    from mibci.report.page import write_report

    runs = find_runs(arguments.runs)
    folder = arguments.output or (arguments.runs[0] if len(arguments.runs) == 1 else new_folder("comparison"))
    print_lines(f"Wrote {write_report(runs, folder, failed=failed_jobs(arguments.runs))}")
