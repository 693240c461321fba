"""Online accuracy with `cohort=others`, by the same runs that `train.py` makes.

python benchmarks/cohorts.py             multiview, powernet and ensemble on three sets
python benchmarks/cohorts.py SET [MODEL ...]  every network on one set, from scratch and with the cohort

Each group of people is pre-trained for once, and then comes from the cache.
"""

import sys
import tempfile
from pathlib import Path

import pandas as pd
from common import print_table, real_overrides

from mibci.config.compose import load_settings
from mibci.runs.run import run_job

SETS = ("graz_2b", "ds003810", "physionet")
NETWORKS = ("powernet", "cnn", "cnn6", "shallow", "atcnet", "tsmnet")
CALIBRATIONS = {"none": "data.calibration_trials=0", "10 a class": "data.calibration_trials=10", "full": ""}


def online_accuracy(data_set: str, words: str) -> pd.Series:
    """Return each person's online accuracy in %."""
    overrides = [*real_overrides(data_set), *words.split(), "evaluation.conditions=[online]"]
    with tempfile.TemporaryDirectory() as folder:
        run = run_job(load_settings(overrides), Path(folder))
    if run.failures:
        raise SystemExit(f"{words} failed: {run.failures}")
    accuracy = 100 * pd.Series(run.scores("online"))
    print(f"{data_set} {words}: {accuracy.mean():.1f}", file=sys.stderr, flush=True)
    return accuracy


def compare_decoders() -> None:
    """Print each decoder's accuracy, and its lead on `multiview` alone after a full calibration."""

    def on_all_sets(words: str) -> pd.Series:
        return pd.concat({data_set: online_accuracy(data_set, words) for data_set in SETS})

    scores = {
        ("multiview", name): on_all_sets(f"model=multiview {CALIBRATIONS[name]}") for name in list(CALIBRATIONS)[1:]
    }
    for model in ("powernet", "ensemble", "multiview"):
        for name, cut in CALIBRATIONS.items():
            scores[f"{model} cohort=others", name] = on_all_sets(f"model={model} cohort=others {cut}")
    rows = []
    for (decoder, calibration), accuracy in scores.items():
        by_set = accuracy.groupby(level=0).mean()[list(SETS)]
        lead = (accuracy - scores["multiview", "full"]).groupby(level=0)
        error = (lead.sem() ** 2).sum() ** 0.5 / len(SETS)
        figures = [f"{value:.1f}" for value in (*by_set, by_set.mean())]
        rows.append([f"`{decoder}`", calibration, *figures, f"{lead.mean().mean():+.1f} ± {1.96 * error:.1f}"])
    print_table(["decoder", "calibration", *SETS, "mean", "lead"], rows)


def compare_networks(data_set: str, models: list[str]) -> None:
    """Print each network's accuracy from scratch, and with the cohort after each length of calibration."""
    rows = []
    for model in models:
        runs = ["", *(f"cohort=others {cut}" for cut in CALIBRATIONS.values())]
        means = [online_accuracy(data_set, f"model={model} {words}").mean() for words in runs]
        rows.append([f"`{model}`", *(f"{mean:.1f}" for mean in means)])
    print_table(["network", "from scratch", *(f"cohort, {name}" for name in CALIBRATIONS)], rows)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        compare_networks(sys.argv[1], sys.argv[2:] or list(NETWORKS))
    else:
        compare_decoders()
