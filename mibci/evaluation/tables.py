"""The layout of results.csv and predictions.csv. It needs no torch."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

_FIRST_COLUMNS = "subject model condition session accuracy sd balanced_accuracy kappa f1_macro n".split()  # noqa: SIM905
_NOT_IN_CSV = ("confusion", "traces", "trials_id", "budgets", "strip")
_TEXT_COLUMNS = ("subject", "model", "session", "run", "label", "predicted", "verdict")


def subject_rows(subject: str, model: str, simulated: bool, rows: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    return [{"subject": subject, "model": model, **row, "simulated": simulated} for row in rows]


def result_columns(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    keys = dict.fromkeys([*_FIRST_COLUMNS, *(key for row in rows for key in row)])
    return [key for key in keys if key not in _NOT_IN_CSV]


def prediction_columns(classes: Sequence[str]) -> list[str]:
    return ["subject", "session", "run", "trial", "end_sample", "label", "predicted", *(f"p_{c}" for c in classes)]


def read_table(file: Any) -> "pd.DataFrame":
    import pandas as pd

    kinds = dict.fromkeys(_TEXT_COLUMNS, str)  # a subject may be called 007, or a class NA
    return pd.read_csv(file, dtype=kinds, keep_default_na=False, na_values=[""])
