"""The chance level of each subject in a run, which sentences and figures both show."""

from typing import NamedTuple

from mibci.evaluation.metrics import chance_limit
from mibci.runs.folder import Run


class Chance(NamedTuple):
    """What guessing would score on one subject's trials."""

    n_trials: int
    accuracy: float  # of always guessing the largest class
    limit: float  # the accuracy that guessing exceeds in at most 5 % of tests


def main_condition(run: Run) -> str:
    """Return the condition that a run is judged by: `online`, or without it the first."""
    return "online" if "online" in run.conditions else run.conditions[0]


def chance_by_subject(run: Run) -> dict[str, Chance]:
    """Return each subject's chance level in the main condition, over all of its sessions together."""
    condition = main_condition(run)
    chances = {}
    for name, accuracy in run.scores(condition, "chance").items():
        n_trials = sum(row["n_trials"] for row in run.subjects[name]["rows"] if row["condition"] == condition)
        chances[name] = Chance(n_trials, accuracy, chance_limit(n_trials, accuracy))
    return chances
