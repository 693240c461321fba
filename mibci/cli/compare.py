"""`mibci compare` and `mibci report`: showing runs that have finished."""

from argparse import Namespace
from pathlib import Path

from mibci.cli.terminal import print_lines, show_table, warn
from mibci.core.errors import MibciError
from mibci.core.storage import write_csv, write_text
from mibci.report import sentences, tables
from mibci.report.latex import latex_table
from mibci.report.methods import methods_text
from mibci.runs.comparison import Comparison, failed_jobs, find_runs, split_name
from mibci.runs.folder import new_folder

_COMMAND_COLUMNS = ("commands_right", "commands_wrong", "false_per_minute")


def compare(arguments: Namespace) -> None:
    """Compare the runs in the given folders, and write the comparison's files if `--output` names a folder."""
    if arguments.output is not None and (arguments.output / "config.yaml").exists():
        raise MibciError(f"{arguments.output} is a run's folder, with a report of its own. Choose another for -o.")
    runs = find_runs(arguments.runs)
    comparison = Comparison.of(runs, arguments.condition, arguments.baseline)
    show_comparison(comparison, failed_jobs(arguments.runs), arguments.output, report=True)


def show_comparison(comparison: Comparison, failed: list[str], folder: Path | None, report: bool) -> None:
    """Print a comparison of runs, and write its files.

    failed: a sentence for each job of a sweep that failed.
    folder: for the files, or None to write none.
    report: whether the files include report.html.
    """
    _print_comparison(comparison)
    print_lines(*failed, style="red")
    if folder is None:
        return
    files = _write_tables(comparison, folder)
    write_text(folder / "table.tex", latex_table(comparison))
    write_text(folder / "methods.md", methods_text(comparison))
    files += ["table.tex", "methods.md"]
    if report:
        from mibci.report.run_page import write_comparison

        write_comparison(comparison, folder, failed)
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
    if comparison.tests or comparison.has_seeds:
        print_lines(sentences.ranking_sentence(comparison))
    warn(caveats)
    print_lines(*comparison.failures(), style="red")


def _write_tables(comparison: Comparison, folder: Path) -> list[str]:
    """Write comparison.csv, and tests.csv if there are tests. Return the names of the files written."""
    columns = ["accuracy", *(_COMMAND_COLUMNS if comparison.of_commands else ())]
    means = {column: comparison.means(column) for column in [*columns, "kappa"]}
    scores = []
    for label in comparison.seeds:
        for subject, by_seed in comparison.by_seed(label).items():
            row = {column: means[column][label].get(subject) for column in means}
            spread = {"seeds": len(by_seed), "seed_sd": comparison.spreads[label].get(subject)}
            scores.append({"subject": subject, "model": label, "condition": comparison.condition, **row, **spread})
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
        folder = split_name(arguments.runs[0])[1] if len(arguments.runs) == 1 else new_folder("comparison")
    path = write_report(runs, folder, failed=failed_jobs(arguments.runs))
    print_lines(f"Wrote {path}")
