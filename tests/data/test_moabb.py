"""MOABB's own classes read simulated files here. Only the download is replaced, so the real files are untested."""

from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from mibci.config.compose import load_settings
from mibci.core.errors import MibciError
from mibci.data.sources.base import open_source
from tests.helpers import train
from tests.io.downloads import RATE, as_raw, session
from tests.io.scenes import cell, struct_array

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
QUICK = ["trainer=none", "report=false", "evaluation.conditions=[online]", "data.subjects=1"]
SITES = ["C3", "C4", "Cz", "Pz"]


@pytest.fixture(autouse=True)
def datasets(monkeypatch, tmp_path):
    monkeypatch.setenv("MOABB_DOWNLOAD_PROVIDER", "upstream")
    monkeypatch.setenv("MNE_DATA", str(tmp_path))
    return pytest.importorskip("moabb.datasets")


def split(*words):
    """The names of the runs, by their phase."""
    settings = load_settings(words)
    phases = {}
    for run in open_source(settings.data, settings.simulator).runs("sub-1"):
        phases.setdefault(run.session, []).append(run.open().name.removeprefix("session-").replace("_run-", "/"))
    return phases


def check_named_file(name, kind, phases):
    """The named file and the plain class agree on the split, and the cues lie where the tasks start."""
    assert split(f"data={name}") == split("data=moabb", f"data.name={kind}") == phases
    run = train("run", f"data={name}", *QUICK)
    assert run.scores("online") == {"sub-1": 1}
    assert f"the calibration is {', '.join(phases['calibration'])}," in run.note_texts()[0]


def write_bnci(monkeypatch, runs_of_file, n_channels, classes, delay):
    for first_seed, (name, n_runs) in zip((0, 10), runs_of_file.items(), strict=True):
        runs = []
        for seed in range(first_seed, first_seed + n_runs):
            signal, cues, labels = session(seed, 16, n_channels, len(classes), every=9, delay=delay)
            runs.append({"X": signal.T, "trial": cues + 1, "y": labels, "fs": RATE, "classes": cell(classes)})
            runs[-1] |= {"artifacts": np.zeros(16), "gender": "x", "age": 30}
        savemat(name, {"data": cell(runs)})
    monkeypatch.setattr("moabb.datasets.bnci.bnci_2014.data_path", lambda url, *_: [url.rpartition("/")[2]])


def test_2a(monkeypatch):
    write_bnci(monkeypatch, {"A01T.mat": 2, "A01E.mat": 2}, 25, ["left hand", "right hand", "feet", "tongue"], 2)
    check_named_file(
        "bci_iv_2a", "BNCI2014_001", {"calibration": ["0train/0", "0train/1"], "1test": ["1test/0", "1test/1"]}
    )


def test_2b_and_the_keys_that_choose_runs(monkeypatch):
    write_bnci(monkeypatch, {"B01T.mat": 3, "B01E.mat": 2}, 6, ["left hand", "right hand"], 3)
    online = {name: [f"{name}/0"] for name in ("2train", "3test", "4test")}
    check_named_file("bci_iv_2b", "BNCI2014_004", {"calibration": ["0train/0", "1train/0"], **online})
    assert list(split("data=bci_iv_2b", "data.calibration=*train", "data.online=*test")) == [
        "calibration",
        "3test",
        "4test",
    ]
    assert split("data=bci_iv_2b", "data.online={late:4test/0}")["late"] == ["4test/0"]
    for key, message in [
        ("data.calibration=nonsense", "matches no run with cues. As session/run, they are: 0train/0"),
        ("data.online=1train", "1train/0 is chosen twice"),
        ("data.root=nowhere", "is no folder"),
        ("data.labels=a.mat", "data.labels has no meaning"),
    ]:
        with pytest.raises(MibciError, match=message):
            split("data=bci_iv_2b", key)


def test_dreyer2023(datasets, monkeypatch):
    from mne_bids import BIDSPath, write_raw_bids

    tasks = ["R1acquisition", "R2acquisition", "R3online", "R4online", "R5online", "R6online"]
    for seed, task in enumerate(tasks):
        signal, cues, labels = session(seed, task=5)
        path = BIDSPath(subject="01", task=task, root="bids", datatype="eeg")
        write_raw_bids(as_raw(signal, cues, 768 + labels), path, format="EDF", allow_preload=True, verbose="error")
    monkeypatch.setattr(datasets.Dreyer2023, "download_by_subject", lambda *_, **__: Path("bids"))
    names = [f"0/{number}{task}" for number, task in enumerate(tasks)]
    check_named_file("dreyer2023", "Dreyer2023", {"calibration": names[:2], "online": names[2:]})


def test_lee2019(datasets, monkeypatch):
    for day in (1, 2):
        phases = {}
        for number, phase in enumerate(("train", "test")):
            signal, cues, labels = session(10 * day + number)
            phases[f"EEG_MI_{phase}"] = {
                **{"x": signal.T, "t": cues, "y_dec": labels, "fs": RATE, "chan": cell(SITES)},
                **{"EMG": signal[3:].T, "EMG_index": cell(["EMG1"])},
                "class": np.array([["1", "right"], ["2", "left"]], object),
            }
        savemat(f"{day}.mat", phases)
    monkeypatch.setattr(datasets.Lee2019_MI, "data_path", lambda *_: ["1.mat", "2.mat"])
    check_named_file("lee2019", "Lee2019_MI", {"calibration": ["1/1train"], "1": ["1/4test"], "2": ["2/4test"]})


def test_stieger2021(datasets, monkeypatch):
    files = [f"S1_Session_{number}.mat" for number in (1, 2, 10)]
    for seed, name in enumerate(files):
        signal, cues, labels = session(seed)
        trials = cell([signal[:, cue - 2 * RATE : cue + 5 * RATE] for cue in cues])
        times = cell([np.arange(-2 * RATE, 5 * RATE)] * 16)
        details = struct_array(targetnumber=labels, artifact=[0] * 16, triallength=[4.0] * 16)
        channels = {"label": cell(["C3", "C4", "CZ", "PZ"]), "noisechan": np.empty(0)}
        savemat(
            name, {"BCI": {"data": trials, "time": times, "TrialData": details, "SRATE": RATE, "chaninfo": channels}}
        )
    monkeypatch.setattr(datasets.Stieger2021, "data_path", lambda *_: files)
    check_named_file("stieger2021", "Stieger2021", {"calibration": ["1/0"], "2": ["2/0"], "10": ["10/0"]})


def test_cho2017_has_half_of_each_class_in_each_phase(datasets, monkeypatch, refused):
    signal, cues, labels = session(0, 40, 68, task=3)
    trials = np.stack([signal[:, cue - 2 * RATE : cue + 5 * RATE] for cue in cues])
    eeg = {"imagery_left": np.hstack(trials[labels == 1]), "imagery_right": np.hstack(trials[labels == 2])}
    savemat("s01.mat", {"eeg": {**eeg, "srate": RATE, "imagery_event": np.tile(np.arange(7 * RATE) == 2 * RATE, 20)}})
    monkeypatch.setattr(datasets.Cho2017, "data_path", lambda *_: "s01.mat")
    words = ["data=moabb", "data.name=Cho2017", *QUICK, "data.channels=[Fp1,AF7,C3,C4]"]
    run = train("run", *words)
    assert run.config["data"]["window"] == [0.5, 3] and run.scores("online") == {"sub-1": 1}
    assert [row["trials"] for row in run.subjects["sub-1"]["runs"]] == [10] * 4
    assert "would part the classes" in refused("train", *words, "data.split.trials=20")


def test_physionet_with_classes_from_different_runs(datasets, monkeypatch):
    def one_run(_, subject, run):
        signal, cues, labels = session(run)
        return as_raw(signal[[3, 2, 1, 0]] if run in (6, 10, 14) else signal, cues, [f"T{label}" for label in labels])

    monkeypatch.setattr(datasets.PhysionetMI, "_load_one_run", one_run)
    words = ["data=moabb", "data.name=PhysionetMI", "data.classes={right:right_hand,feet:feet}"]
    assert split(*words) == {"calibration": ["0/0", "0/1", "0/3", "0/4"], "online": ["0/2", "0/5"]}
    run = train("run", *words, *QUICK, "data.window=[0.5,3.5]")
    assert all(text in str(run.note_texts()) for text in ("lie in different runs", "task, which lasts 3 s"))


def test_root_is_where_moabb_looks(monkeypatch):
    from moabb.datasets.download import get_dataset_path

    write_bnci(monkeypatch, {"B01T.mat": 3, "B01E.mat": 2}, 6, ["left hand", "right hand"], 3)
    asked = []
    monkeypatch.setenv("MNE_DATASETS_BNCI_PATH", str(Path.cwd()))
    monkeypatch.setattr(
        "moabb.datasets.bnci.bnci_2014.data_path",
        lambda url, *_: asked.append(get_dataset_path("BNCI", None)) or [url.rpartition("/")[2]],
    )
    Path("mine").mkdir()
    split("data=bci_iv_2b", "data.root=mine")
    assert set(map(Path, asked)) == {Path("mine").absolute()}
