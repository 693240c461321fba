"""Helpers for the figures in a session's report, which the tasks compute from their trials and markers."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd


def share(part: float, whole: float) -> str:
    """Format a part of a whole as a percentage, such as `75 %`, or as a dash if the whole is 0."""
    return f"{100 * part / whole:.0f} %" if whole else "-"


def mean_seconds(values: Sequence[float] | pd.Series) -> str:
    """Format the mean of some durations, such as `3.5 s`, or a dash if there is none."""
    return f"{np.mean(values):.1f} s" if len(values) else "-"


def outcome_shares(trials: pd.DataFrame, outcomes: Mapping[str, str]) -> dict[str, str]:
    """Return the share of the trials with each outcome. `outcomes` maps a label in the report to its outcome."""
    return {label: share((trials.outcome == outcome).sum(), len(trials)) for label, outcome in outcomes.items()}


def class_called_for(markers: pd.Series, classes: Sequence[str]) -> pd.Series:
    """Return, for each marker's text, the latest class that the task had called for by then."""
    return markers.where(markers.isin(classes)).ffill()
