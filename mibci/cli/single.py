"""Running one configuration, and showing its result."""

from pathlib import Path

from mibci.cli.terminal import print_lines, progress_bar, show_table, warn
from mibci.core.settings.run import Settings
from mibci.core.stopping import resumable
from mibci.runs.folder import Run


def train_and_show(settings: Settings, folder: Path) -> int:
    """Train every subject into the folder, print the results and write the report. Return 1 if a subject failed."""
    with resumable(folder), progress_bar() as progress:
        from mibci.runs.run import run_job

        run = run_job(settings, folder, progress)
    _show_run(run)
    files = ["results.csv", "predictions.csv", "time_course.csv"]
    for file in ("model.ckpt", "decoder.pt"):
        if any((folder / name / file).exists() for name in run.subjects):
            files.append(f"<subject>/{file}")
    if settings.report:
        from mibci.report.run_page import write_report

        write_report([run], folder)
        files.insert(0, "report.html")
    print_lines(f"Files in {folder}: {', '.join(files)}")
    return 1 if run.failures else 0


def _show_run(run: Run) -> None:
    """Print a run's tables, verdicts, notes and failures."""
    from mibci.report import sentences, tables  # late, because they import SciPy
    from mibci.report.advice import verdict_sentences

    print_lines("", sentences.run_title(run), style="bold")
    show_table(*tables.accuracy_table(run))
    if tables.has_paper_details(run):
        show_table(*tables.detail_table(run))
    print_lines(*sentences.reading_sentences(run))
    if run.self_paced:
        from mibci.report import self_paced  # only if needed, because it imports Matplotlib

        print_lines("", self_paced.control_title(run), style="bold")
        show_table(*self_paced.control_table(run))
    print_lines(*verdict_sentences(run))
    warn(sentences.notes(run))
    print_lines(*sentences.failure_sentences(run), style="red")
