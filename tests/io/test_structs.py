"""MAT files in the layouts of the field's public sets, found by their shapes and values."""

import shlex

import hdf5storage
import numpy as np
import pytest
import scipy.io

from mibci.cli.main import main
from mibci.core.errors import MibciError
from tests.data.quick import loaded
from tests.io.scenes import Scene, assert_read, cell, struct_array

A = Scene.make(1, trials=12)
B = Scene.make(2)
NAMES = cell(list(A.channels))


def bnci_run(scene):
    """As in set 001-2014: four class names for four channels, and a flag for each trial."""
    flags = {"artifacts": (scene.labels == 9) + np.eye(len(scene.cues))[1], "gender": "m", "age": 100}
    return {
        "X": scene.eeg.T,
        "trial": scene.cues + 1,
        "y": scene.labels,
        "fs": 250,
        "classes": cell(list("abcd")),
        **flags,
    }


def bnci():
    eyes = bnci_run(Scene.make(3)) | {"trial": np.empty(0), "y": np.empty(0), "artifacts": np.empty(0)}
    return {"data": cell([eyes, bnci_run(A), bnci_run(B)])}


def openbmi_phase(scene):
    signals = {
        "smt": scene.epochs(0).transpose(2, 0, 1),
        "x": scene.eeg.T,
        "EMG": scene.eeg[:2].T,
        "pre_rest": scene.eeg.T * 2,
    }
    labels = {"y_dec": scene.labels, "y_logic": np.eye(2)[scene.labels - 1].T, "y_class": cell(list(scene.words))}
    names = {"class": np.array([["1", "left"], ["2", "right"]], object), "chan": NAMES, "EMG_index": cell(["a", "b"])}
    return {**signals, "t": scene.cues + 1, "fs": 250, **labels, **names}


def fieldtrip(scene, **more):
    trials = [epoch[:, 7 * at : 875 - at] for at, epoch in enumerate(scene.epochs())]
    times = [(np.arange(875) / 250 - 1)[7 * at : 875 - at] for at in range(len(trials))]
    fields = {
        "trial": cell(trials),
        "time": cell(times),
        "label": NAMES,
        "sampleinfo": np.c_[scene.cues, scene.cues + 874],
    }
    return {"clean": fields | {"cfg": {"previous": {"fsample": 1000, "trl": np.c_[scene.cues, scene.cues]}}} | more}


def eeglab(scene, epoched):
    n = len(scene.cues)
    cues = 251 + 875 * np.arange(n) if epoched else scene.cues + 1
    events = struct_array(
        type=[*map(str, scene.labels), *["rt"] * n], latency=[*cues, *cues + 99], urevent=range(2 * n)
    )
    data = scene.epochs().transpose(1, 2, 0) if epoched else scene.eeg
    sizes = {"nbchan": 4, "pnts": data.shape[1], "trials": n if epoched else 1, "xmin": -1.0 * epoched}
    times = 1000 * (np.arange(data.shape[1]) / 250 - epoched)
    places = struct_array(labels=NAMES, type=[""] * 4, X=[0.1, 0.2, 0.3, 0.4], urchan=[1, 2, 3, 4])
    return {
        "EEG": {
            "data": data,
            "icaact": 2 * data,
            "srate": 250,
            "times": times,
            "chanlocs": places,
            "event": events,
            **sizes,
        }
    }


def berlin(scene, **mrk):
    return {
        "cnt": np.round(10 * scene.eeg.T).astype("i2"),
        "mrk": mrk,
        "nfo": {"fs": 250, "clab": NAMES, "xpos": np.arange(4) / 9},
    }


LAYOUTS = {
    "BNCI, a cell of runs": (bnci, [A, B]),
    "BNCI, a struct array": (
        lambda: {"data": struct_array(**{k: [bnci_run(s)[k] for s in (A, B)] for k in bnci_run(A)})},
        [A, B],
    ),
    "BNCI, one run": (lambda: {"data": bnci_run(A)}, A),
    "OpenBMI": (lambda: {"EEG_MI_test": openbmi_phase(B), "EEG_MI_train": openbmi_phase(A)}, [A, B]),
    "Berlin, with test labels kept back": (
        lambda: berlin(A, pos=A.cues + 1, y=np.r_[A.labels[:9], [np.nan] * 3]),
        A.without(9, 10, 11),
    ),
    "Berlin's toolbox": (
        lambda: berlin(A, time=4.0 * A.cues, y=np.eye(2)[A.labels - 1].T, className=cell(["l", "r"])),
        A,
    ),
    "FieldTrip, trials of any length": (
        lambda: fieldtrip(A, trialinfo=np.c_[np.arange(12), A.labels, A.cues / 999]),
        A,
    ),
    "FieldTrip, continuous": (
        lambda: {
            "raw": {"trial": cell([A.eeg]), "time": cell([A.times]), "label": NAMES, "fsample": 250},
            "event": struct_array(type=["STATUS"] * 12, value=A.labels, sample=A.cues + 1, duration=[np.empty(0)] * 12),
        },
        A,
    ),
    "EEGLAB": (lambda: eeglab(A, False), A),
    "EEGLAB, epochs": (lambda: eeglab(A, True), A),
    "a struct for each trial": (lambda: {"trials": struct_array(eeg=A.epochs(0), side=A.labels), "Fs": 250}, A),
    "train and test": (
        lambda: {"x_train": A.epochs(0).T, "y_train": A.labels, "x_test": B.epochs(0).T, "y_test": B.labels, "fs": 250},
        [A, B],
    ),
    "g.tec's rows": (lambda: {"y": np.vstack([A.times, A.eeg, A.line(hold=500)])}, A),
    "a matrix of events": (lambda: {"sig": A.eeg, "rate": 250, "events": np.c_[A.cues + 1, 0 * A.cues, A.labels]}, A),
    "names that say nothing": (
        lambda: {"m": {"werte": A.eeg.T, "takt": 250, "orte": NAMES, "wann": A.cues + 1, "was": A.labels}},
        A,
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_its_trials_and_a_command_that_loads(name, tmp_path, capsys):
    content, scenes = LAYOUTS[name]
    scipy.io.savemat(tmp_path / "a.mat", content())
    assert_read(tmp_path / "a.mat", scenes)
    assert main(["inspect", str(tmp_path / "a.mat")]) == 0
    output = capsys.readouterr().out
    subject = loaded(*shlex.split(output[output.index("mibci train") :].replace("\\\n", ""))[2:], "cache=false")
    assert len(subject.classes) == 2
    if name in ("OpenBMI", "train and test"):
        assert [block.n_trials for block in subject.calibration + subject.online] == [12, 8]


@pytest.mark.parametrize("name", ["BNCI, a cell of runs", "OpenBMI", "FieldTrip, trials of any length"])
def test_the_same_in_matlabs_newer_format(name, tmp_path):
    content, scenes = LAYOUTS[name]
    hdf5storage.savemat(str(tmp_path / "a.mat"), content(), store_python_metadata=False)
    assert_read(tmp_path / "a.mat", scenes)


def test_two_columns_of_trialinfo_are_both_named(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", fieldtrip(A, trialinfo=np.c_[3 - A.labels, A.labels]))
    with pytest.raises(MibciError, match=r"trialinfo\.1, with .*trialinfo\.2, with"):
        assert_read(tmp_path / "a.mat", A)
    assert_read(tmp_path / "a.mat", A, markers="clean.trialinfo.2")


def test_one_phase_can_be_named(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", LAYOUTS["OpenBMI"][0]())
    assert_read(tmp_path / "a.mat", B, signal="EEG_MI_test.x")
    assert_read(tmp_path / "a.mat", B, ("left", "right"), signal="EEG_MI_test.smt")


def test_labels_that_were_published_later_fill_those_kept_back(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", LAYOUTS["Berlin, with test labels kept back"][0]())
    scipy.io.savemat(tmp_path / "true.mat", {"true_y": A.labels})
    assert_read(tmp_path / "a.mat", A, labels="true.mat")


def test_the_competitions_training_file_calibrates(tmp_path, capsys):
    for name, scene in (("A01E", B), ("A01T", A), ("A02E", A), ("A02T", B)):
        scipy.io.savemat(tmp_path / f"{name}.mat", {"data": bnci_run(scene)})
    assert main(["inspect", str(tmp_path)]) == 0
    output = capsys.readouterr().out
    assert "calibration=[A*T.mat]" in output and "online=[A*E.mat]" in output and output.endswith("model=multiview\n")
