import numpy as np
import pandas as pd
import pytest

from tests.helpers import SMALL_COHORT, copy_study, on_files, predictions, probabilities, train

HANDS = "data.channels=[C3,C4]"


def test_the_tables_have_the_promised_columns_and_agree(trained):
    run = trained("model=ccacsp")
    results, rows = pd.read_csv(run.folder / "results.csv").set_index("condition", drop=False), predictions(run)
    assert (
        ",".join(results.columns[:10])
        == "subject,model,condition,session,accuracy,sd,balanced_accuracy,kappa,f1_macro,n"
    )
    assert ",".join(rows.columns) == "subject,session,run,trial,end_sample,label,predicted,p_left,p_right"
    assert results.index.tolist() == ["calibCV", "onlineCV", "online"] and results.n.tolist() == [32] * 3
    assert results.accuracy["online"] == (rows.label == rows.predicted).mean()
    assert results.gap["online"] == pytest.approx(results.accuracy["calibCV"] - results.accuracy["online"])
    assert results.uses_online_labels.tolist() == [False, True, False]
    assert trained("model=csp", "adapt=supervised").rows[-1]["uses_online_labels"]


def test_balanced_subsamples_give_a_mean_and_sd(tmp_path):
    run = train(tmp_path, "experiment=mousavi", *SMALL_COHORT, "simulator.tasks=[left,right,right]")
    for row in run.rows:
        assert row["chance"] == 0.5 and row["sd"] > 0
        assert np.sum(row["confusion"], 1) == pytest.approx([row["n"] / 2] * 2)


def test_the_shift_singles_out_a_changed_run(study, tmp_path):
    changed = copy_study(study, tmp_path / "s", lambda raw: raw.apply_function(lambda x: 3 * x), [4])
    shifts = [block["shift"] for block in train(tmp_path / "run", *on_files(changed)).subjects["s"]["runs"]]
    assert max(shifts[:2]) < shifts[2] < 1 and shifts[3] == pytest.approx(np.log(9), abs=0.4)


def flipped(raw):
    raw.annotations.rename({"769": "770", "770": "769"})


@pytest.mark.slow
def test_refit_learns_from_the_earlier_session_only(study, tmp_path):
    def refit(name, runs):
        sessions = ["data.calibration=run-1.fif", "data.online={am:[run-2.fif,run-3.fif],pm:run-4.fif}"]
        folder = copy_study(study, tmp_path / name, flipped, runs)
        (row,) = train(folder / "out", *on_files(folder), *sessions, "evaluation.conditions=[refit]", HANDS).rows
        assert row["session"] == "pm" and row["uses_online_labels"]
        return row["accuracy"]

    assert refit("same", []) == 1 - refit("last", [4]) > 0.7
    assert refit("earlier", [2, 3]) < 0.5


def test_cross_subject_sees_no_label_of_its_own_subject(study, tmp_path):
    copy_study(study, tmp_path / "a", flipped, [1, 2])
    copy_study(study, tmp_path / "b", flipped, [])
    run = train(
        tmp_path / "out", *on_files(tmp_path / "?"), "evaluation.conditions=[online,crossSubject,pooledCV]", HANDS
    )
    own, cross = run.scores("online"), run.scores("crossSubject")
    assert cross == pytest.approx({"a": own["b"], "b": own["a"]}) and own["b"] > 0.7
    assert run.scores("pooledCV", "n") == {"a": 64, "b": 64}


def test_the_rest_threshold_is_scored_on_the_other_nine_tenths(tmp_path):
    tasks = ["simulator.tasks=[left,right,rest]", "simulator.trials=30", "simulator.subjects=1"]
    online, tuned = train(tmp_path, *SMALL_COHORT, *tasks, "evaluation.conditions=[online,restThreshold]").rows
    assert (online["n"], tuned["n"], tuned["uses_online_labels"]) == (30, 27, True)


def test_zero_phase_is_offline_only(trained, refused):
    run = trained("model=csp", "preprocess.zero_phase=true")
    assert not list(run.folder.rglob("decoder.pt")) and "offline-only" in run.note_texts()[0]
    assert not np.allclose(probabilities(run), probabilities(trained("model=csp")), atol=1e-3)
    assert "offline-only" in refused("export", run.folder / "sub-01/model.ckpt")
