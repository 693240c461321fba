"""`mibci.train`: the command `mibci train` as a Python function."""

from typing import Any

import pandas as pd

from mibci.config.arguments import read_words, split_words
from mibci.core.errors import MibciError
from mibci.evaluation.tables import read_table
from mibci.report import sentences, tables
from mibci.report.advice import verdict_sentences
from mibci.report.page import summary_html
from mibci.report.run_page import write_report
from mibci.runs.folder import Run, choose_folder
from mibci.runs.run import run_job
from mibci.sweeps.sweep import rank_search, run_sweep


class TrainedRun:
    """A finished run, which shows itself as its table of accuracies.

    folder: where its files are.
    results, predictions: results.csv and predictions.csv, as pandas DataFrames.
    failures: the error message of each subject that failed.
    """

    def __init__(self, run: Run) -> None:
        self._run = run
        self.folder = run.folder.absolute()
        self.failures = run.failures
        self.results = read_table(self.folder / "results.csv")
        self.predictions = read_table(self.folder / "predictions.csv")

    def __repr__(self) -> str:
        table = tables.accuracy_table(self._run)
        frame = pd.DataFrame(table.rows, columns=[title.replace("\n", " ") for title in table.header])
        return "\n".join([sentences.run_title(self._run), frame.to_string(index=False), *self._sentences()])

    def _repr_html_(self) -> str:
        """Return the table and its sentences as HTML, for Jupyter."""
        return summary_html(sentences.run_title(self._run), tables.accuracy_table(self._run), self._sentences())

    def _sentences(self) -> list[str]:
        """Return what `mibci train` prints below its table."""
        run = self._run
        return [
            *sentences.reading_sentences(run),
            *(sentences.transfer_sentences(run) if run.self_paced else []),
            *verdict_sentences(run),
            *sentences.notes(run),
            *sentences.failure_sentences(run),
        ]


def train(*overrides: str, calibration: Any = None, online: Any = None) -> TrainedRun:
    """Train and score a decoder as `mibci train` does, and return the run. A `sweep=` returns its winner's run.

    overrides: the words of the command line, which may include `--config-dir` and `--repeat`.
    calibration, online: one subject's `mne.io.Raw` objects in time order, in place of files.

    Raises `MibciError` on bad input, or if no subject could be trained.
    """
    words = split_words(overrides)
    try:
        if words.search:
            if calibration is not None or online is not None or words.repeat:
                raise MibciError("sweep= reads files, and takes neither recordings in memory nor --repeat.")
            sweep_folder, runs, report = run_sweep(words.overrides, words.config_dir)
            _, settings, folder = rank_search(runs, sweep_folder, report)
            source = None
        else:
            settings, source = read_words(words, calibration, online)
            folder = choose_folder(settings.output_dir, settings.resume, settings.model["name"])
        run = run_job(settings, folder, source=source)
        if settings.report:
            write_report([run], folder)
    except OSError as error:
        raise MibciError(str(error)) from error
    return TrainedRun(run)
