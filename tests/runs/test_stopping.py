"""Every way in which a long job can end."""

import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import torch

import mibci
from mibci.cli.main import main
from mibci.runs.folder import read_run
from mibci.training.module import DecoderModule
from tests.helpers import ROOT, SMALL_COHORT, command, copy_study, on_files, probabilities, train

LONG = ["model=cnn", "trainer.max_epochs=60", *SMALL_COHORT, "simulator.sfreq=100", "report=false"]
SHORT = ["model=cnn", "trainer.max_epochs=10"]
FATAL = [
    "--config-dir",
    "my_conf",
    "model=line_length",
    "model._target_=my_nets.Fatal",
    "report=false",
    "output_dir=out",
]


@pytest.fixture
def own_files(tmp_path):
    shutil.copytree(ROOT / "tests" / "own", tmp_path, dirs_exist_ok=True)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return probabilities(train(tmp_path_factory.mktemp("unbroken"), *LONG))


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def stop_when(pattern, number, *words):
    """Signals the command once a file appears. Returns its status and its errors, once all its children are gone."""
    hears_ctrl_c = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with subprocess.Popen(command("train", *words), stderr=subprocess.PIPE, text=True, **hears_ctrl_c) as process:
        while not any(Path().glob(pattern)):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.01)
        children = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(number)
        errors = process.communicate(timeout=120)[1]
    deadline = time.monotonic() + 60
    while any(map(is_running, children)):
        assert time.monotonic() < deadline, children
        time.sleep(0.1)
    return process.returncode, errors


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("name", [name for name in ("SIGTERM", "SIGINT", "SIGKILL") if hasattr(signal, name)])
def test_a_stopped_run_resumes_to_the_results_of_an_unbroken_one(name, workers, unbroken):
    number = getattr(signal, name)
    status, errors = stop_when("out/*/last.ckpt", number, *LONG, f"workers={workers}", "output_dir=out")
    if name != "SIGKILL":
        assert status == 128 + number and "output_dir=out resume=true" in errors and "Traceback" not in errors
    assert not Path("out/results.csv").exists() and Path("out/unfinished.txt").exists()
    assert main(["train", *LONG, "output_dir=out", "resume=true"]) == 0
    np.testing.assert_allclose(probabilities(read_run(Path("out"))), unbroken, atol=1e-6)
    assert not Path("out/unfinished.txt").exists() and not list(Path("out").glob("*/last.ckpt"))


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["basic", "joblib", "submitit_local"])
def test_a_stopped_sweep_leaves_no_job_running(launcher):
    words = ["-m", *LONG, "trainer.max_epochs=400", "seed=1,2", f"hydra/launcher={launcher}", "output_dir=out"]
    status, errors = stop_when("out/*/*/logs", signal.SIGTERM, *(word for word in words if word != LONG[1]))
    assert status == 143 and "output_dir=out resume=true" in errors
    assert "Traceback" not in errors or launcher == "submitit_local"  # whose controller prints its own


def at_epoch(monkeypatch, epoch, action):
    original = DecoderModule.on_train_epoch_start

    def start(self):
        if self.current_epoch == epoch:
            action()
        original(self)

    monkeypatch.setattr(DecoderModule, "on_train_epoch_start", start)


def interrupt():
    raise KeyboardInterrupt


def test_a_notebook_gets_its_interrupt_and_keeps_its_handlers(study, monkeypatch):
    at_epoch(monkeypatch, 2, interrupt)
    before = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    with pytest.raises(KeyboardInterrupt, match="output_dir=out resume=true"):
        mibci.train(*SHORT, *on_files(study), "output_dir=out")
    assert [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)] == before


@pytest.mark.slow
def test_a_launcher_that_ignores_sigterm_to_requeue_later_still_does(study, trained, monkeypatch):
    expected, heard = probabilities(trained(*SHORT)), []
    at_epoch(monkeypatch, 2, lambda: os.kill(os.getpid(), signal.SIGTERM))
    earlier = signal.signal(signal.SIGTERM, lambda *_: heard.append(True))
    try:
        np.testing.assert_allclose(probabilities(train("out", *SHORT, *on_files(study))), expected, atol=1e-6)
    finally:
        signal.signal(signal.SIGTERM, earlier)
    assert heard


def test_half_a_checkpoint_does_not_block_resuming(study, trained, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        at_epoch(patch, 5, interrupt)
        train("out", *SHORT, *on_files(study))
    last = Path("out/sub-01/last.ckpt")
    last.write_bytes(last.read_bytes()[: last.stat().st_size // 2])
    run = train("out", *SHORT, *on_files(study))
    np.testing.assert_allclose(probabilities(run), probabilities(trained(*SHORT)), atol=1e-6)
    assert "last.ckpt was damaged, so training started again." in run.note_texts()


def test_a_checkpoint_that_fails_half_way_leaves_the_one_before(study, monkeypatch):
    save, saves = torch.save, []

    def failing(content, path):
        saves.append(path)
        if len(saves) == 3:
            path.write_bytes(b"half")
            raise KeyboardInterrupt
        save(content, path)

    monkeypatch.setattr(torch, "save", failing)
    with pytest.raises(KeyboardInterrupt):
        train("out", *SHORT, *on_files(study))
    assert torch.load("out/sub-01/last.ckpt")["epoch"] == 1 and saves[0].parent.samefile("out/sub-01")


@pytest.mark.slow
def test_resuming_remembers_an_early_stop(study, trained, monkeypatch):
    words = ["model=cnn", "trainer.max_epochs=19", "model.training.lr=0.1", "model.training.validation=0.25"]
    words.append("model.training.patience=1")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("mibci.evaluation.callback.evaluate", lambda *_, **__: interrupt())
        train("out", *words, *on_files(study))
    resumed, whole = (
        run.subjects["sub-01"]["fitted"] for run in (train("out", *words, *on_files(study)), trained(*words))
    )
    assert resumed["history"] == whole["history"] and len(whole["history"]["val_loss"]) < 19


@pytest.mark.slow
def test_an_unfinished_run_says_so(trained, capsys):
    shutil.copytree(trained("model=csp").folder, "part")
    Path("part/unfinished.txt").touch()
    assert main(["compare", "part", str(trained("model=csp").folder), "-o", "both"]) == 0
    assert "Unfinished: part" in capsys.readouterr().out and "Unfinished" in Path("both/report.html").read_text()


def test_a_dead_worker_fails_its_subject_alone(study, own_files, capsys):
    for name in "abc":
        copy_study(study, Path("lab", name), lambda raw, name=name: raw.drop_channels(["O2"] * (name == "a")), (1, 2))
    assert main(["train", *FATAL, "+model.channels=7", *on_files("lab/*"), "workers=2"]) == 1
    assert "Failed: a: Its worker died with status -9" in capsys.readouterr().out
    assert list(read_run(Path("out")).subjects) == ["b", "c"]


@pytest.mark.slow
def test_a_time_limit_is_no_subjects_failure_and_no_score(study, own_files, capsys):
    words = [*FATAL, "+model.how=timeout", *on_files(study), "sweep=base", "model.lag=1,2,3"]
    assert main(["train", *words]) == 1
    assert "did not end" in capsys.readouterr().out and not list(Path("out").glob("*/failures.json"))
    assert sorted(pd.read_csv("out/search.csv")["model.lag"]) == [1, 3]


@pytest.mark.slow
@pytest.mark.parametrize(
    "launcher", [["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"], ["hydra/launcher=submitit_local"]]
)
def test_a_killed_job_does_not_lose_the_others(launcher, study, own_files):
    words = command("train", "-m", *FATAL, *on_files(study), "model.lag=1,2,3", *launcher)
    result = subprocess.run(words, capture_output=True, text=True, timeout=400)
    assert result.returncode == 1 and "Failed: job 1: It did not end" in result.stdout, result.stderr
    assert "Traceback" not in result.stderr and len(pd.read_csv("out/comparison.csv")) == 2


def test_slurm_without_srun_is_named(refused, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert "srun" in refused("train", "-m", "model=csp,ccacsp", "hydra/launcher=submitit_slurm", "output_dir=out")
    assert not Path("out").exists()
