"""`mibci.train`: the command as a function."""

from typing import Any

import pandas as pd

from mibci.config.arguments import read_words, split_words
from mibci.core.errors import MibciError
from mibci.evaluation.tables import read_table
from mibci.report import tables
from mibci.report.advice import verdict_sentences
from mibci.report.page import summary_html, write_report
from mibci.runs.folder import Run, choose_folder
from mibci.runs.run import run_job
from mibci.sweeps.sweep import rank_search, run_sweep


class TrainedRun:
    """results, predictions: results.csv and predictions.csv. failures: the message of each subject that failed."""

    def __init__(self, run: Run) -> None:
        self._run, self.folder, self.failures = run, run.folder.absolute(), run.failures
        self.results = read_table(self.folder / "results.csv")
        self.predictions = read_table(self.folder / "predictions.csv")

    def __repr__(self) -> str:
        header, rows, _ = tables.accuracy_table(self._run)
        table = pd.DataFrame(rows, columns=[title.replace("\n", " ") for title in header]).to_string(index=False)
        return "\n".join([tables.run_title(self._run), table, *self._sentences()])

    def _repr_html_(self) -> str:
        return summary_html(tables.run_title(self._run), tables.accuracy_table(self._run), self._sentences())

    def _sentences(self) -> list[str]:
        run = self._run
        return [
            *tables.reading_sentences(run),
            *verdict_sentences(run),
            *tables.notes(run),
            *tables.failure_sentences(run),
        ]


def train(*overrides: str, calibration: Any = None, online: Any = None) -> TrainedRun:
    """Run `mibci train` with these words, `--config-dir` and `--repeat` among them. Of a search, returns the winner.

    calibration, online: one subject's `mne.io.Raw` objects in time order, in place of files.
    Raises `MibciError` on bad input, or if no subject could be trained.
    """
    words = split_words(overrides)
    try:
        if words.search:
            if calibration is not None or online is not None or words.repeat:
                raise MibciError("sweep= reads files, and takes neither recordings in memory nor --repeat.")
            swept, runs, report = run_sweep(words.overrides, words.config_dir)
            _, settings, folder = rank_search(runs, swept, report)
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
