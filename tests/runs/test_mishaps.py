"""A folder in use, damaged files, ignored keys, and caps with their makers' names."""

import errno
import os
from pathlib import Path

import mne
import numpy as np
import pytest

from mibci.cli.main import main
from mibci.core.montages import site_names
from mibci.core.storage import atomic
from mibci.decoding.exported import open_decoder
from mibci.runs.folder import exclusive
from tests.helpers import on_files, probabilities, save, train
from tests.io.downloads import as_raw, session

QUICK = ["model=csp", "trainer=none", "report=false", "evaluation.conditions=[online]"]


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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("montage", "left", "right"),
    [
        ("biosemi128", "D19", "B22"),
        ("GSN-HydroCel-128", "E36", "E104"),
        pytest.param("biosemi256", "G16", "C23", marks=pytest.mark.slow),
        pytest.param("GSN-HydroCel-257", "E59", "E183", marks=pytest.mark.slow),
    ],
)
def test_the_built_in_cohort_finds_the_hand_areas_on_a_makers_cap(montage, left, right):
    names = mne.channels.make_standard_montage(montage).ch_names
    sites = site_names(names)
    assert (sites[left], sites[right]) == ("C3", "C4") and list(sites.values()).count("C3") == 1
    order = [
        right,
        left,
        *(name for name in names if name not in (left, right)),
    ]  # the left hand weakens the right side
    signal, cues, labels = session(0, n_channels=len(names), every=5)
    save(as_raw(signal, cues, 768 + labels, order), Path("d/run.fif"))
    keys = ["data=files", "data.root=d", "data.online=run.fif", "data.classes={left:769,right:770}"]
    run = train("run", *keys, *QUICK, "model=multiview", "cohort=builtin", "data.calibration_trials=0")
    assert run.scores("online")["d"] > 0.85


def test_a_dense_cap_with_unknown_names_is_refused_by_the_cohort(refused):
    signal, cues, labels = session(0, n_channels=70, every=5)
    save(as_raw(signal, cues, 768 + labels, np.char.add("N", np.arange(100, 170).astype(str))), Path("d/run.fif"))
    keys = ["data=files", "data.root=d", "data.online=run.fif", "data.classes={left:769,right:770}"]
    assert "names" in refused("train", *keys, *QUICK, "model=multiview", "cohort=builtin", "data.calibration_trials=0")


def test_model_channels_are_sites_or_the_makers_own_names():
    names = mne.channels.make_standard_montage("biosemi128").ch_names
    signal, cues, labels = session(0, n_channels=128, every=5)
    order = ["B22", "D19", *(name for name in names if name not in ("B22", "D19"))]
    save(as_raw(signal, cues, 768 + labels, order), Path("d/run.fif"))
    keys = ["data=files", "data.root=d", "data.calibration=run.fif", "data.split.trials=8", *QUICK, "model=bandpower"]
    keys += ["data.classes={left:769,right:770}", "data.channels=[C3,C4,D19,B22]"]
    by_site = probabilities(train("a", *keys, "model.channels=[C3,C4]"))
    np.testing.assert_array_equal(by_site, probabilities(train("b", *keys, "model.channels=[D19,B22]")))
