"""Users' own networks, layers and configuration files, and `mibci.train`."""

import logging
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import mibci
from mibci.cli.main import main
from mibci.runs.folder import read_run
from tests.helpers import ROOT, command, on_files, read

QUICK = ["model=module", "trainer.max_epochs=3", "output_dir=run", "report=false"]


@pytest.fixture(autouse=True)
def _own_files(tmp_path):
    shutil.copytree(ROOT / "tests" / "own", tmp_path, dirs_exist_ok=True)
    yield
    sys.modules.pop("my_nets", None)


def test_a_checkpoint_imports_the_users_module_only_on_trust(study, refused):
    run = mibci.train(*QUICK, "model.module=my_nets.Net", "model.arguments.width=3", *on_files(study))
    del sys.modules["my_nets"]
    checkpoint = "run/sub-01/model.ckpt"
    assert "--trust my_nets" in refused("export", checkpoint) and "--trust my_nets" in refused(
        "export", checkpoint, "--trust", "my"
    )
    with pytest.raises(mibci.MibciError, match="trust="):
        mibci.load(checkpoint)
    assert "my_nets" not in sys.modules
    assert main(["export", checkpoint, "--trust", "my_nets"]) == 0
    decoder, first = mibci.load(checkpoint, trust=["my_nets"]), run.predictions.iloc[0]
    assert decoder.classifier.features.body.front.out_channels == 3
    p = decoder(torch.from_numpy(read(study / first.run).get_data(stop=int(first.end_sample))))
    assert float(p[0]) == pytest.approx(first.p_left, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "cause"),
    [("Branching", "x.abs().max() > 1e9"), ("Noisy", "random numbers"), ("Custom", "_Halve is a torch.autograd")],
)
def test_what_cannot_be_traced_is_named_and_the_rest_is_kept(name, cause, study, capsys):
    assert main(["train", *QUICK, f"model.module=my_nets.{name}", *on_files(study)]) == 1
    assert cause in capsys.readouterr().out
    assert read_run(Path("run")).scores("online") and Path("run/sub-01/model.ckpt").exists()
    assert not Path("run/sub-01/decoder.pt").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "model.module=my_nets.Net"),
        (["model.module=theirs.Net"], "neither installed nor in"),
        (["model.module=my_nets.Nett"], "my_nets has: .*Net"),
        (["model.module=my_nets.Headless"], r"must return logits \(trials, classes\)"),
        (["model.module=my_nets.Net", "model.arguments.depth=2"], "unexpected keyword argument 'depth'"),
        (["--config-dir", "nowhere"], "not a folder"),
        (["-m"], "makes one run"),
    ],
)
def test_bad_input_raises(words, message, study):
    with pytest.raises(mibci.MibciError, match=message):
        mibci.train(*QUICK, *words, *on_files(study))


def test_an_experiment_and_a_layer_from_the_users_folder(study):
    assert main(["train", "--config-dir", "my_conf", "experiment=ours", *on_files(study), *QUICK[2:]]) == 0
    config = read_run(Path("run")).config
    assert config["preprocess"]["band"] == [9, 26] and config["model"]["name"] == "line_length"
    assert Path("run/sub-01/decoder.pt").exists()


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("experiment/ours.yaml", "seed: 3", "@package _global_"),
        ("experiment/ours.yaml", "# @package _global_\npreprocess: {bnad: [8, 9]}", "Did you mean preprocess.band"),
        ("experiment/ours.yaml", "seed: [", "not valid YAML"),
        ("model/csp.yaml", "seed: 3", "name of one of mibci's own"),
    ],
)
def test_a_file_that_would_not_apply_is_refused(name, text, message, refused):
    Path("my_conf", name).write_text(text)
    assert message in refused("train", "--config-dir", "my_conf", "experiment=ours")


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["basic", "joblib", "submitit_local"])
def test_the_users_layer_in_a_sweep(launcher, study):
    words = ["-m", "--config-dir", "my_conf", "experiment=ours", "model.lag=1,2", f"hydra/launcher={launcher}"]
    # -P: as the installed command does, without the working directory on the path.
    subprocess.run([sys.executable, "-P", *command("train", *words, *on_files(study), *QUICK[2:])[1:]], check=True)
    assert [read_run(Path("run", job)).config["model"]["lag"] for job in "01"] == [1, 2]
    assert Path("run/1/sub-01/decoder.pt").exists()


def test_train_returns_tables_and_leaves_the_process_as_it_was(study):
    def state():
        handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
        logs = (logging.root.level, list(logging.root.handlers), logging.root.manager.disable)
        return torch.get_num_threads(), Path.cwd(), handlers, logs, list(sys.path), torch.get_rng_state().tolist()

    raws, before = [read(study / f"run-{number}.fif") for number in range(1, 5)], state()
    from_files = mibci.train("model=csp", *on_files(study), "report=false", "threads=2")
    in_memory = mibci.train(
        "model=csp", "data.classes={left:769,right:770}", "report=false", calibration=raws[:2], online=raws[2:]
    )
    assert state() == before and from_files.folder != in_memory.folder
    assert list(in_memory.results.condition) == ["calibCV", "onlineCV", "online"]
    np.testing.assert_allclose(in_memory.predictions.p_left, from_files.predictions.p_left, atol=1e-6)
    assert "<th>calibCV</th>" in in_memory._repr_html_() and "calibCV" in repr(in_memory)


@pytest.mark.slow
def test_the_notebook_runs(tmp_path):
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(ROOT / "docs" / "from-mne.ipynb", 4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": str(tmp_path)}}).execute()
    shown = {kind for cell in notebook.cells for output in cell.get("outputs", []) for kind in output.get("data", {})}
    assert {"text/html", "image/png"} <= shown and list(tmp_path.rglob("decoder.pt"))
