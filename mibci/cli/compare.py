"""`mibci compare` and `mibci report`."""

from argparse import Namespace
from pathlib import Path

from mibci.cli.terminal import say, show_table, warn
from mibci.report import tables
from mibci.runs.comparison import Comparison, find_runs
from mibci.runs.folder import Run, new_folder
from mibci.storage import write_csv


def compare(arguments: Namespace) -> None:
    show_comparison(find_runs(arguments.runs), arguments.condition, arguments.output, report=True)


def show_comparison(runs: list[Run], condition: str | None, folder: Path | None, report: bool) -> None:
    comparison = Comparison.of(runs, condition)
    say("", f"Accuracy in %, {comparison.condition}{', simulated data' if comparison.simulated else ''}", style="bold")
    show_table(*tables.by_subject(comparison.scores))
    if comparison.tests:
        show_table(*tables.wilcoxon_table(comparison.tests))
        say(tables.ranking_sentence(comparison))
    warn([*comparison.caveats(), *([tables.SIMULATED] if comparison.simulated else [])])
    for label, run in comparison.runs.items():
        say(*(f"Failed: {label}, {name}: {message}" for name, message in run.failures.items()), style="red")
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
    if report:
        from mibci.report.page import write_report

        write_report(runs, folder, comparison.condition)
        files.insert(0, "report.html")
    say(f"Files in {folder}: {', '.join(files)}")


def report(arguments: Namespace) -> None:
    from mibci.report.page import write_report

    runs = find_runs(arguments.runs)
    folder = arguments.output or (arguments.runs[0] if len(arguments.runs) == 1 else new_folder("comparison"))
    say(f"Wrote {write_report(runs, folder)}")
