import os
import signal
import subprocess
import time

import pandas as pd
import pytest

from mibci.cli.main import main
from mibci.runs.comparison import label_runs
from mibci.runs.folder import read_run
from tests.evaluation.test_protocols import flipped
from tests.helpers import ROOT, SMALL_COHORT, command, copy_study, on_files

SWEEP = ["train", "-m", "model=csp,ccacsp", *SMALL_COHORT, "report=false"]


def table(folder):
    return pd.read_csv(folder / "comparison.csv").to_csv()


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    assert main([*SWEEP, f"output_dir={folder}"]) == 0
    return folder


def test_a_sweep_ends_in_the_comparison_that_compare_gives(reference, capsys, tmp_path):
    assert main(["compare", str(reference / "0"), str(reference / "1"), "-o", "again"]) == 0
    output = capsys.readouterr().out
    assert "csp - ccacsp" in output and "p (Holm)" in output and "differ" not in output.replace("difference", "")
    assert table(tmp_path / "again") == table(reference)


def test_compare_says_when_trials_differ(trained, capsys):
    runs = [trained("model=csp"), trained("model=csp", "data.window=[1,3]")]
    assert main(["compare", *(str(run.folder) for run in runs)]) == 0
    assert "trials differ for sub-01" in capsys.readouterr().out
    assert label_runs(runs) == ["csp window=[0.5, 3.5]", "csp window=[1, 3]"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "launcher", [["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"], ["hydra/launcher=submitit_local"]]
)
def test_results_do_not_depend_on_the_launcher(launcher, reference, tmp_path):
    subprocess.run(command(*SWEEP, *launcher, "data.subjects=each", "output_dir=out"), check=True, timeout=400)
    assert table(tmp_path / "out") == table(reference)
    assert read_run(tmp_path / "out/3").subjects["sim-02"] == read_run(reference / "1").subjects["sim-02"]


@pytest.mark.slow
def test_a_killed_sweep_resumes_to_the_same_table(reference, tmp_path):
    with subprocess.Popen(command(*SWEEP, "output_dir=out"), start_new_session=True) as process:
        deadline = time.monotonic() + 200
        while not (finished := list(tmp_path.glob("out/*/*/result.json"))) and time.monotonic() < deadline:
            time.sleep(0.02)
        os.killpg(process.pid, signal.SIGKILL)
    assert not (tmp_path / "out/comparison.csv").exists()
    written = finished[0].stat().st_mtime_ns
    assert main([*SWEEP, "output_dir=out", "resume=true"]) == 0
    assert table(tmp_path / "out") == table(reference) and finished[0].stat().st_mtime_ns == written


@pytest.mark.slow
def test_online_labels_cannot_change_a_searchs_winner(study, tmp_path):
    copy_study(study, tmp_path / "flipped" / "sub-01", flipped)
    for name, root in (("a", study), ("b", tmp_path / "flipped/sub-01")):
        words = ["model=csp", "sweep=band", "hydra.sweeper.n_trials=4", "report=false", f"output_dir={name}"]
        assert main(["train", *on_files(root), *words]) == 0
    first, second = (read_run(tmp_path / name / "winner") for name in "ab")
    assert (tmp_path / "a/search.csv").read_text() == (tmp_path / "b/search.csv").read_text()
    assert first.config["preprocess"] == second.config["preprocess"]
    assert first.scores("online")["sub-01"] == 1 - second.scores("online")["sub-01"]
    assert first.scores("calibCV")["sub-01"] == pytest.approx(pd.read_csv(tmp_path / "a/search.csv").calibCV.max())
    assert all(read_run(tmp_path / "a" / job).conditions == ["calibCV"] for job in "0123")


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted({path.stem for path in (ROOT / "conf/sweep").iterdir()} - {"base", "band"}))
def test_each_ready_search_runs(name, study, tmp_path):
    if name == "finetuning":
        assert main(["cohort", "model=powernet", *SMALL_COHORT, "model.pretraining.epochs=2", "-o", "lab.cohort"]) == 0
    trained = {
        "network": ["model=cnn", "trainer.max_epochs=1"],
        "finetuning": ["model=powernet", "cohort=lab.cohort", "evaluation.folds=2"],
    }
    model = trained.get(name, ["model=csp"])
    assert (
        main(
            [
                "train",
                *on_files(study),
                *model,
                f"sweep={name}",
                "hydra.sweeper.n_trials=2",
                "report=false",
                "output_dir=out",
            ]
        )
        == 0
    )
    assert pd.read_csv(tmp_path / "out/search.csv").shape[1] > 2


@pytest.mark.slow
def test_a_failed_job_does_not_lose_the_others(study, capsys, tmp_path):
    assert (
        main(
            [
                "train",
                "-m",
                "model=csp",
                *on_files(study),
                "preprocess.band=[8,90],[8,30]",
                "output_dir=out",
                "report=false",
            ]
        )
        == 1
    )
    assert "Failed: job 0" in capsys.readouterr().out and (tmp_path / "out/1/results.csv").exists()
    assert main(["compare", "out", "-o", "again"]) == 0 and "Failed: job 0" in capsys.readouterr().out
    assert "Failed: job 0" in (tmp_path / "again/report.html").read_text()
    assert main(["compare", "out", "-o", "out/1"]) == 1 and "report of its own" in capsys.readouterr().err


def test_a_mistyped_key_in_a_sweep_is_named(refused, tmp_path):
    assert "sed is not a configuration key" in refused(*SWEEP, "sed=1,2")
    assert not list(tmp_path.glob("checkpoints/*"))


@pytest.mark.slow
def test_a_small_space_is_searched_whole_and_no_setting_twice(study, tmp_path):
    assert main(["train", *on_files(study), "model=csp", "sweep=filters", "report=false", "output_dir=out"]) == 0
    assert sorted(pd.read_csv(tmp_path / "out/search.csv")["model.n_filters"]) == [1, 2, 3, 4, 5, 6]


@pytest.mark.slow
def test_an_own_sweep_file_may_name_the_sampler_by_its_released_path(study, tmp_path):
    own = tmp_path / "my_conf" / "sweep" / "mine.yaml"
    own.parent.mkdir(parents=True)
    own.write_text(
        "# @package _global_\n"
        "defaults: [{override /hydra/sweeper: optuna}]\n"
        "search: true\n"
        "hydra:\n"
        "  sweeper:\n"
        "    direction: maximize\n"
        "    sampler: {_target_: mibci.runs.sampler.FreshTPE, seed: 0}\n"
        "    params: {model.n_filters: 'range(1, 3)'}\n"
    )
    words = ["--config-dir", "my_conf", "model=csp", "sweep=mine", "report=false", "output_dir=out"]
    assert main(["train", *words, *on_files(study)]) == 0
    assert sorted(pd.read_csv(tmp_path / "out/search.csv")["model.n_filters"]) == [1, 2, 3]


@pytest.mark.filterwarnings("ignore")
def test_the_sampler_exhausts_a_space_of_several_keys():
    import optuna

    from mibci.sweeps.sampler import FreshTPE

    study = optuna.create_study(sampler=FreshTPE(seed=0))
    for _ in range(12):
        for trial in (study.ask(), study.ask()):
            trial.suggest_categorical("a", ["x", None])
            study.tell(trial, trial.suggest_int("b", 2, 8, 2) + trial.suggest_discrete_uniform("c", 0, 1, 0.5))
    assert len({str(trial.params) for trial in study.trials}) == 24
