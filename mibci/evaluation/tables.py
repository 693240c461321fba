"""The layout of results.csv and predictions.csv. The module does not import torch."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING

from mibci.evaluation.results import ResultRow

if TYPE_CHECKING:
    import pandas as pd

_FIRST_COLUMNS = "subject model condition session accuracy sd balanced_accuracy kappa f1_macro n".split()  # noqa: SIM905
_NOT_IN_CSV = ("confusion", "traces", "trials_id", "budgets", "strip")
_TEXT_COLUMNS = ("subject", "model", "session", "run", "label", "predicted", "verdict")


class SubjectRow(ResultRow):
    """A row of results.csv: a result's row, with the subject and the model that it belongs to."""

    subject: str
    model: str
    simulated: bool


def subject_rows(subject: str, model: str, simulated: bool, rows: Sequence[ResultRow]) -> list[SubjectRow]:
    """Return one subject's rows of results.csv."""
    return [{"subject": subject, "model": model, **row, "simulated": simulated} for row in rows]


def result_columns(rows: Sequence[Iterable[str]]) -> list[str]:
    """Return the header of results.csv: the usual columns, then the rows' other keys as they first appear."""
    keys = dict.fromkeys([*_FIRST_COLUMNS, *(key for row in rows for key in row)])
    return [key for key in keys if key not in _NOT_IN_CSV]


def prediction_columns(classes: Sequence[str]) -> list[str]:
    """Return the header of predictions.csv."""
    probabilities = [f"p_{name}" for name in classes]
    return ["subject", "session", "run", "trial", "end_sample", "label", "predicted", *probabilities]


def read_table(file: Path | str | IO[str]) -> "pd.DataFrame":
    """Read one of a run's CSV files, and keep names as text: a subject may be called 007, or a class NA."""
    import pandas as pd

    dtypes = dict.fromkeys(_TEXT_COLUMNS, str)
    return pd.read_csv(file, dtype=dtypes, keep_default_na=False, na_values=[""])
