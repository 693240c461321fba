"""control=self_paced: the rule by itself, then in the evaluation, the export and `mibci predict`."""

import mne
import numpy as np
import pandas as pd
import pytest
import torch

from mibci.cli.main import main
from mibci.decoding.rules import NONE, Policy
from mibci.decoding.self_paced import HOP, OnsetRule
from mibci.evaluation.commands import play_session
from mibci.live.control import Controller
from mibci.report.advice import verdict_sentences
from mibci.training.checkpoint import load_pipeline
from tests.helpers import decoder_path, exported, loaded, on_files, read, save, simulate, train, write_study

PACED = ("control=self_paced", "evaluation.conditions=[online]")
MODELS = ["multiview", "csp", *(pytest.param(name, marks=pytest.mark.slow) for name in ("ccacsp", "bandpower"))]


def fired_at(*stretches):
    """List the seconds at which the rule fires at a threshold of 1, over stretches of (seconds, detector's score)."""
    rule = OnsetRule()
    scores = [score for seconds, score in stretches for _ in range(round(seconds / HOP))]
    return [hop * HOP for hop, score in enumerate(scores) if rule(torch.tensor([score, 0.0]), torch.tensor(1.0))]


def commands_of(decoder, signal, sizes):
    """Feed a signal in chunks of these sizes, and list (the chunk's start, its end, the class) for each command."""
    decoder.reset()
    found = []
    start = 0
    for size in sizes:
        if start < signal.shape[1]:
            decoder(torch.from_numpy(signal[:, start : start + size]))
            found += [(start, start + size, command) for command in decoder.commands()]
            start += size
    return found


def test_strong_evidence_commands_sooner_than_weak():
    (strong,), (weak,) = (fired_at((20, 0), (4, score)) for score in (8, 1.6))
    assert strong + 0.75 < weak


def test_one_intention_gives_one_command_however_long_it_lasts():
    assert len(fired_at((20, 0), (120, 5))) == 1
    assert len(fired_at((20, 0), (4, 5), (2, -5), (20, 0))) == 1  # the rebound


@pytest.mark.slow
@pytest.mark.parametrize("before", [(600, 0), (600, 5), (600, -5)], ids=["rest", "one class", "a shift"])
def test_the_rule_still_answers_after_minutes_of_one_state(before):
    assert [round(seconds) for seconds in fired_at(before, (4, before[1] + 5))] == [600]


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_the_export_commands_as_evaluated_in_any_chunking(model, trained, study):
    run = trained(f"model={model}", *PACED)
    pipeline = load_pipeline(decoder_path(run).with_name("model.ckpt"))
    (played,) = play_session(pipeline, loaded(f"model={model}", *on_files(study)).online[:1])
    given = played.commanded != NONE
    expected = list(zip((played.seconds[given] * 125).round(), played.commanded[given], strict=True))
    assert len(expected) > 2 and len({command for _, command in expected}) == 2
    decoder, metadata = exported(run)
    signal = read(study / "run-3.fif").get_data(metadata["channels"])
    for sizes in (np.random.default_rng(0).integers(1, 90, 5000), [2000] * 50):
        found = commands_of(decoder, signal, map(int, sizes))
        assert [command for *_, command in found] == [command for _, command in expected]
        assert all(start < sample <= stop for (start, stop, _), (sample, _) in zip(found, expected, strict=True))


def predicted(run, path):
    """Run `mibci predict` on a file, and list the sample and the class of each command."""
    assert main(["predict", str(decoder_path(run)), str(path), "--hop", str(HOP), "-o", "p.csv", "--force"]) == 0
    return pd.read_csv("p.csv").dropna(subset="command")[["end_sample", "command"]].to_numpy().tolist()


@pytest.mark.slow
def test_neither_markers_nor_later_samples_change_a_command(trained, study, tmp_path):
    run = trained("model=multiview", *PACED)
    raw = read(study / "run-3.fif")
    commands = predicted(run, study / "run-3.fif")
    cut = raw.n_times // 2
    raw[:, cut:] = raw.get_data(start=cut)[::-1]
    save(raw.set_annotations(None), tmp_path / "other.fif")
    others = predicted(run, tmp_path / "other.fif")
    earlier = [row for row in commands if row[0] <= cut]
    assert len(earlier) > 1 and others[: len(earlier)] == earlier and others != commands


@pytest.mark.slow
def test_ten_minutes_of_noise_stay_within_the_budget(trained, study):
    decoder, metadata = exported(trained("model=multiview", *PACED))
    noise = np.random.default_rng(0).normal(0, 1e-5, (len(metadata["channels"]), 600 * 125))
    assert len(commands_of(decoder, noise, [125] * 600)) <= 2 * 10


@pytest.mark.slow
def test_a_person_without_skill_stays_within_the_budget_and_is_told(tmp_path, monkeypatch):
    monkeypatch.setattr("mibci.data.simulator.modulate", lambda rhythms, *_: rhythms)
    unskilled = ["simulator.trials=40"]
    study = write_study(tmp_path / "sub-01", *unskilled)
    run = train(tmp_path / "run", "model=multiview", *PACED, *on_files(study))
    assert "no useful control within 2 false commands a minute" in str(run.subjects)
    decoder, metadata = exported(run)
    signals = [simulate(1, block, *unskilled).get_data(metadata["channels"]) for block in range(3)]
    commands = sum(len(commands_of(decoder, signal, [125] * 1000)) for signal in signals)
    assert commands <= 2 * sum(signal.shape[1] for signal in signals) / 125 / 60


def test_a_larger_budget_gives_more_commands_and_the_report_shows_it(trained):
    run = trained("model=csp", *PACED)
    (row,) = run.rows
    right = [each["commands_right"] for each in row["budgets"]]
    assert right[0] < right[-1] and row["commands_right"] == right[2] > row["commands_wrong"]
    assert main(["report", str(run.folder)]) == 0
    assert "Commands without cues" in (run.folder / "report.html").read_text()


def test_epochs_are_refused(study, tmp_path, refused):
    for number in range(1, 5):
        raw = read(study / f"run-{number}.fif")
        events, codes = mne.events_from_annotations(raw, {"769": 769, "770": 770}, verbose="error")
        mne.Epochs(raw, events, codes, -1, 4, None, verbose="error").save(f"run-{number}-epo.fif", verbose="error")
    assert "no pauses" in refused("train", "model=csp", *PACED, *on_files(tmp_path, "-epo.fif"))


def test_the_flags_of_the_vote_rule_are_refused_and_not_ignored(trained):
    with pytest.raises(ValueError, match="brings its own rule"):
        Controller(*exported(trained("model=csp", *PACED)), Policy(step=0.5))


@pytest.mark.slow
@pytest.mark.parametrize("keys", [PACED, PACED[1:]], ids=["self_paced", "votes"])
def test_a_class_that_stands_for_rest_is_never_a_command(keys, study, tmp_path):
    run = train(tmp_path / "run", "model=csp", *on_files(study), *keys, "data.classes={Idle:769,right:770}")
    assert {command for _, command in predicted(run, study / "run-3.fif")} == {"right"}


@pytest.mark.slow
def test_the_verdict_and_the_comparison_judge_the_commands(trained, capsys):
    usual = trained("model=multiview", *PACED)
    strict = trained("model=csp", "adapt=recenter", *PACED, "control.false_per_minute=0.1")
    assert strict.scores("online")["sub-01"] > 0.7 and strict.scores("online", "commands_right")["sub-01"] < 0.3
    (sentence,) = verdict_sentences(strict)
    assert f"few_commands. Of 32 trials, {32 * strict.rows[0]['commands_right']:.0f} get the right" in sentence
    assert main(["compare", str(usual.folder), str(strict.folder), "-o", "both"]) == 0
    net = usual.rows[0]["commands_right"] - usual.rows[0]["commands_wrong"]
    assert f"multiview scores highest, at {100 * net:.1f} % right minus wrong commands" in capsys.readouterr().out
