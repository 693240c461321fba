"""Real recordings, each damaged in one way."""

import shlex

import mne
import numpy as np
import pandas as pd
import pytest

from mibci.cli.main import main
from mibci.report.advice import verdict_sentences
from tests.helpers import on_files, save, train

CUES = ["OVTK_GDF_Right", "OVTK_GDF_Tongue"]


def shuffle_cues(raw, rng):
    cues = np.isin(raw.annotations.description, CUES)
    raw.annotations.description[cues] = rng.permutation(raw.annotations.description[cues])


def turn_the_cap(raw, rng):
    raw[:] = np.roll(raw.get_data(), 4, 0)


def loosen_c3(raw, rng):
    raw["C3"] = raw.get_data("C3") + rng.normal(0, 300e-6, raw.n_times)


def unplug_c3(raw, rng):
    raw["C3"] = 0


def leave_alone(raw, rng):
    pass


def damaged(real_data, folder, damage, runs):
    rng = np.random.default_rng(0)
    for number in range(1, 5):
        (path,) = (real_data / "ds003810/sub-05/eeg").glob(f"*run-{number}_eeg.edf")
        raw = mne.io.read_raw(path, preload=True, verbose="error").apply_function(lambda x: x * 1e-6)
        if number in runs:
            damage(raw, rng)
        save(raw, folder / f"run-{number}.fif")
    return [*on_files(folder), f"data.classes={{grasp:{CUES[0]},rest:{CUES[1]}}}"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("damage", "runs", "word"),
    [
        (leave_alone, (), "ok"),
        (shuffle_cues, (1, 2), "weak_calibration"),
        (shuffle_cues, (3, 4), "signal_lost"),
        (turn_the_cap, (3, 4), "shift"),
        (loosen_c3, (3, 4), "bad_channel"),
        (unplug_c3, (3, 4), "bad_channel"),
    ],
)
def test_each_planted_cause_gets_its_verdict(damage, runs, word, real_data, tmp_path):
    run = train("run", *damaged(real_data, tmp_path / "s", damage, runs))
    results = pd.read_csv("run/results.csv").set_index("condition")
    assert results.verdict["online"] == word and results.verdict.count() == 1
    (sentence,) = verdict_sentences(run)
    assert sentence.startswith(f"s: {word}. ") and ("C3 is" in sentence) == (word == "bad_channel")


@pytest.mark.slow
@pytest.mark.parametrize(("damage", "runs"), [(turn_the_cap, (3, 4)), (loosen_c3, (3, 4)), (shuffle_cues, (3, 4))])
def test_the_advised_command_runs(damage, runs, real_data, tmp_path):
    (sentence,) = verdict_sentences(train("run", *damaged(real_data, tmp_path / "s", damage, runs)))
    assert main([*shlex.split(sentence[sentence.index("mibci ") :])[1:], "output_dir=next"]) == 0
    if damage is loosen_c3:
        assert pd.read_csv("next/results.csv").verdict.dropna().tolist() == ["ok"]


def test_too_few_trials_get_no_verdict(trained):
    run = trained("model=csp", "data.online=run-3.fif")
    assert pd.read_csv(run.folder / "results.csv").verdict.isna().all() and not verdict_sentences(run)


def test_the_learning_curve_ends_in_the_calibrations_score(trained):
    run = trained("model=csp")
    curve = run.subjects["sub-01"]["learning_curve"]
    assert curve["trials"] == [3, 6, 13] and curve["accuracy"][0] < curve["accuracy"][-1]
    assert curve["accuracy"][-1] == pytest.approx(run.scores("calibCV", "balanced_accuracy")["sub-01"])


def test_the_verdict_quotes_the_table_or_names_its_measure(trained):
    run = trained("model=csp")
    assert f" {100 * run.scores('online')['sub-01']:.1f} % online" in verdict_sentences(run)[0]
    network = trained("model=deep_csp", "trainer.max_epochs=4", "evaluation.conditions=[online]")
    assert "% (by CSP in the model's place)" in verdict_sentences(network)[0]
