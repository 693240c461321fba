"""Running one configuration, and showing its result."""

from pathlib import Path

from mibci.cli.terminal import print_lines, progress_bar, show_table, warn
from mibci.core.settings.run import Settings
from mibci.core.stopping import resumable
from mibci.runs.folder import Run


def train_and_show(settings: Settings, folder: Path) -> int:
    with resumable(folder), progress_bar() as progress:
        from mibci.runs.run import run_job

        run = run_job(settings, folder, progress)
    show_run(run)
    files = ["results.csv", "predictions.csv", "<subject>/model.ckpt"]
    if any((folder / name / "decoder.pt").exists() for name in run.subjects):
        files.append("<subject>/decoder.pt")
    if settings.report:
        from mibci.report.page import write_report

        write_report([run], folder)
        files.insert(0, "report.html")
    print_lines(f"Files in {folder}: {', '.join(files)}")
    return 1 if run.failures else 0


def show_run(run: Run) -> None:
    from mibci.report import tables  # with SciPy, which must not hold up the reading
    from mibci.report.advice import verdict_sentences

    print_lines("", tables.run_title(run), style="bold")
    show_table(*tables.accuracy_table(run))
    if tables.has_paper_details(run):
        show_table(*tables.detail_table(run))
    print_lines(*tables.reading_sentences(run))
    print_lines(*verdict_sentences(run))
    if run.config["control"]["name"] != "none":
        from mibci.report import self_paced  # with Matplotlib

        if self_paced.is_self_paced(run):
            print_lines("", self_paced.control_title(run), style="bold")
            show_table(*self_paced.control_table(run))
    warn(tables.notes(run))
    print_lines(*tables.failure_sentences(run), style="red")
