import os
import shlex
import shutil
import subprocess

import numpy as np
import pytest

from mibci.cli.arguments.training import _TRAIN_KEYS
from mibci.cli.main import main
from mibci.runs.folder import read_run
from tests.helpers import MODELS, command, copy_study, on_files, probabilities, python

COMMANDS = ["train", "inspect", "export", "compare", "report", "analyze", "predict", "play", "run", "cache", "cohort"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["data.root=nowhere"], "No folder matches data.root=nowhere"),
        (["data.online=*.edf"], "matches data.online=*.edf. It holds: run-1.fif"),
        (["data.online=null"], "no online blocks"),
        (["data.online=run-2.fif"], "run-2.fif is in both calibration and online"),
        (["data.classes={left:769,feet:771}"], "no calibration file has the marker 771"),
        (["data.classes={left:769,feet:771}"], "769 (16)"),
        (["data.classes={left:770}"], "at least two classes"),
        (["data.classes={left:770,right:770}"], "more than one class"),
        (["data.window=[200,203]"], "data.window lies within the recording"),
        (["data.window=[3,1]"], "start first"),
        (["data.channels=[C3,C5]"], "has no channel C5"),
        (["data.unit=furlongs"], "V, mV, uV, nV"),
        (["data.subjects=7"], "7 is not one of sub-01"),
        (["data.end_markers=stop"], "No file has any of data.end_markers"),
        (["data.split.trials=5"], "divides one file"),
        (["preprocess.band=[8,70]"], "Nyquist"),
        (["preprocess.band=[8,70]", "preprocess.sfreq=250"], "at a rate of 125 Hz"),
        (["preprocess.band=8"], "preprocess.band must be a pair"),
        (["preprocess.order=5"], "preprocess.order"),
        (["preprocess.reference=A1"], "has no channel A1"),
        (["preprocess.bnad=[8,30]"], "Did you mean preprocess.band"),
        (["model=cps"], "Choose from: adaptive"),
        (["model=csp,cssp"], "Add -m"),
        (["model.n_filters=0"], "n_filters must be a whole number"),
        (["model/head=forest", "adapt=supervised"], "cannot be refreshed"),
        (["evaluation.conditions=[offline]"], "one of calibCV"),
        (["trainer.max_epoch=3"], "trainer.max_epoch is not an argument"),
        (["evaluation.accumulate=bars"], "Set data.steps.length"),
        (["evaluation.accumulate=bars", "data.steps.length=1", "evaluation.balance=true"], "drops windows"),
        (["data.steps.length=1", "data.steps.markers=9", "data.trim=[0,1]"], "markers bound the windows"),
        (["data.steps.length=1", "data.steps.markers=9", "data.rest=true"], "Set data.steps.every"),
        (["data.calibration=run-1.fif", "data.online=null", "data.split.trials=8", "data.hold.seconds=3"], "own"),
        (["pretrain=true"], "solved in one step"),
        (["resume=true"], "needs output_dir"),
        (["nonsense"], "key=value"),
    ],
)
def test_bad_input_gets_one_plain_message(overrides, message, study, refused, tmp_path):
    model = [] if overrides[0].startswith("model=") else ["model=csp"]
    assert message in refused("train", *model, *on_files(study), *overrides)
    assert not list(tmp_path.glob("checkpoints/*"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda raw: raw.drop_channels("C4"), "run-4.fif has no channel C4"),
        (lambda raw: raw.apply_function(lambda x: x * 1e5), "disagree on their unit"),
        (lambda raw: raw.rename_channels({"Fz": "c3."}).rename_channels({"C3": "EEG C3"}), "Fz"),
    ],
)
def test_files_that_disagree_are_refused(change, message, study, refused, tmp_path):
    assert message in refused("train", "model=csp", *on_files(copy_study(study, tmp_path / "s", change, [4])))


def test_a_renamed_copy_is_not_a_new_block(study, refused, tmp_path):
    shutil.copytree(study, tmp_path / "s")
    shutil.copy(study / "run-1.fif", tmp_path / "s" / "run-4.fif")
    assert "a copy of run-1.fif" in refused("train", *on_files(tmp_path / "s"))


@pytest.mark.slow
def test_a_run_prints_one_table_and_no_chatter(study, tmp_path):
    root = shutil.copytree(study, tmp_path / "données d'été, 2" / "sujet é")
    (root / "run-4.fif").rename(root / "run-10 é.fif")
    words = [*on_files(root), "data.online=[run-3.fif,run-10 é.fif]", "model=ccacsp"]
    result = subprocess.run(command("train", *words), capture_output=True, text=True, timeout=200)
    assert result.returncode == 0 and result.stderr == "[1/1] sujet é\n"
    lines = [line for line in result.stdout.splitlines() if line.strip()]
    assert len(lines) == 8 and "Chance is 50.0 %" in lines[5] and lines[6].startswith("sujet é: shift.")
    assert lines[4].startswith("calibCV: ") and lines[7].startswith("Files in checkpoints")
    (folder,) = (tmp_path / "checkpoints").iterdir()
    names = {"config.yaml", "results.csv", "predictions.csv", "report.html", "model.ckpt", "decoder.pt"}
    assert names <= {path.name for path in folder.rglob("*")}


def test_a_run_is_never_overwritten_and_can_be_repeated(study, refused, tmp_path):
    words = ["train", "model=csp", *on_files(study), "output_dir=first", "report=false"]
    assert main(words) == 0
    assert "exists already" in refused(*words)
    assert "other settings (seed)" in refused(*words, "resume=true", "seed=1")
    assert main(["train", "--repeat", "first", "output_dir=second", "report=false"]) == 0
    assert (tmp_path / "first/results.csv").read_text() == (tmp_path / "second/results.csv").read_text()


@pytest.mark.slow
def test_one_subjects_failure_does_not_lose_the_others(study, tmp_path, capsys):
    for name in "abc":
        shutil.copytree(study, tmp_path / "study" / name)
    (tmp_path / "study/b/run-3.fif").write_bytes(b"oops")
    words = ["train", "model=csp", *on_files("study/*"), "output_dir=run", "report=false"]
    assert main(words) == 1 and "Failed: b: run-3.fif is damaged" in capsys.readouterr().out
    assert list(read_run(tmp_path / "run").subjects) == ["a", "c"]
    shutil.copy(study / "run-3.fif", tmp_path / "study/b")
    assert main([*words, "resume=true"]) == 0
    first, second, third = np.split(probabilities(read_run(tmp_path / "run")), 3)
    assert (first == second).all() and (first == third).all() and not read_run(tmp_path / "run").failures


def test_inspect_ends_with_a_command_that_runs(study, tmp_path, capsys):
    assert main(["inspect", str(shutil.copytree(study, tmp_path / "my étude"))]) == 0
    output = capsys.readouterr().out
    words = shlex.split(output[output.index("mibci train") :].replace("\\\n", ""))
    assert main([*words[1:], "model=csp", "report=false"]) == 0


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_an_example_and_loads_no_heavy_library(name):
    code = "import sys, atexit\natexit.register(lambda: print({'torch', 'numpy', 'hydra'} & set(sys.modules)))\n"
    output = python(code + "from mibci.cli.main import main\nmain(sys.argv[1:])", name, "--help")
    assert f"example:\n  mibci {name} " in output and output.endswith("set()\n")


def test_help_lists_every_model():
    assert all(name in _TRAIN_KEYS for name in MODELS)


def test_each_part_imports_only_what_it_may():
    check = "; import sys; print(sorted({'lightning', 'hydra', 'mne'} & set(sys.modules)), end=' ')"
    assert (
        python(
            "import mibci.decoding.pipeline, mibci.live.runner, mibci.cli.live, mibci.cli.predict, mibci.cli.export"
            + check
        )
        == "[] "
    )


@pytest.mark.slow
def test_a_run_imports_only_what_it_needs(study):
    code = "import sys\nfrom mibci.cli.main import main\nmain(sys.argv[1:])\n"
    code += "print(sorted({'hydra', 'torch', 'lightning', 'sklearn', 'matplotlib'} & set(sys.modules)))"
    assert python(code, "inspect", study).endswith("[]\n")
    assert python(code, "train", "preprocess.bnad=1").endswith("[]\n")
    assert python(code, "train", "model=csp", "model.n_filter=1").endswith("['hydra']\n")
    assert python(code, "train", "model=csp", "trainer=none", "report=false", *on_files(study)).endswith(
        "['hydra', 'torch']\n"
    )


def test_a_narrow_console_encoding_does_not_end_the_command(tmp_path):
    environment = {**os.environ, "PYTHONIOENCODING": "cp1252", "MIBCI_CACHE": str(tmp_path / "脑电")}
    result = subprocess.run(command("cache"), capture_output=True, env=environment, timeout=100)
    assert result.returncode == 0 and rb"\u8111\u7535" in result.stdout
