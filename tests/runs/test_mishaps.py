"""A folder in use, damaged files and ignored keys."""

import errno
import os
from pathlib import Path

import pytest

from mibci.cli.main import main
from mibci.core.storage import atomic
from mibci.decoding.exported import open_decoder
from mibci.runs.folder import exclusive
from tests.helpers import QUICK, on_files


@pytest.mark.parametrize("more", [[], ["-m", "seed=0,1"]])
def test_a_folder_that_another_run_is_writing_into_is_refused(more, study, refused, monkeypatch):
    monkeypatch.setattr("mibci.runs.folder._LOCK_SECONDS", 0)
    with exclusive(Path("out")):
        assert "Another run is writing into out" in refused("train", *on_files(study), *QUICK, *more, "output_dir=out")
        assert [path.name for path in Path("out").iterdir()] == [".lock"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["decoder.pt", "model.ckpt"])
def test_resuming_replaces_a_truncated_file(name, study):
    words = ["train", *on_files(study), *QUICK, "output_dir=out"]
    assert main(words) == 0
    path = Path("out/sub-01", name)
    size = path.stat().st_size
    os.truncate(path, size // 2)
    assert main([*words, "resume=true"]) == 0
    assert path.stat().st_size > 0.9 * size and open_decoder(Path("out/sub-01/decoder.pt"))


def test_a_failed_write_names_its_file():
    with pytest.raises(OSError, match=r"Could not write results\.csv: No space"), atomic(Path("results.csv")):
        raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["simulator.trial_seconds=1e6"], "Lower simulator.trials, trial_seconds"),
        (["simulator.sessions=1000", "simulator.online_blocks=1000"], "Lower simulator.sessions"),
        (["data.root=study"], "add data=files"),
        (["data=files", "data.root=.", "data.name=BNCI2014_001"], "data.name has no meaning"),
        (["data=physionet", "data.axes=[channels,samples]"], "data.axes has no meaning"),
        (["data=physionet", "simulator.subjects=2"], "applies only to data=simulated"),
    ],
)
def test_keys_that_cannot_be_honoured_are_refused(words, message, refused):
    assert message in refused("train", *words)


def test_single_quotes_that_cmd_leaves_on_are_taken_off(capsys):
    assert main(["train", "'data.classes={left:769,right:770}'", "--cfg"]) == 0
    assert "classes: {left: 769, right: 770}" in capsys.readouterr().out
