"""Public data sets as they are downloaded: several people, files of labels, and a variable for each class."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from mibci.cli.main import main
from mibci.core.errors import MibciError
from mibci.core.people import people_pattern, person_in
from mibci.core.settings.data import ReadOptions
from mibci.io.read import read_recording
from mibci.io.trial_files import classes_in
from tests.helpers import QUICK, predictions, save, train
from tests.io.downloads import NAMES, RATE, as_raw, epochs, session, write_graz
from tests.io.scenes import cell

GDF_CLASSES = "data.classes={left:769,right:770}"


@pytest.fixture
def inspected(capsys):
    """Returns what `mibci inspect d` prints, and the keys of its command."""

    def run(*settings):
        capsys.readouterr()
        assert main(["inspect", "d", *(word for setting in settings for word in ("--set", setting))]) == 0
        text = capsys.readouterr().out
        (command,) = [line for line in text.splitlines() if line.startswith("mibci train")]
        assert "\\" not in command and " '" not in command  # which cmd and PowerShell would not take
        return text, shlex.split(command)[2:]

    Path("d").mkdir()
    return run


def counts_if_right(*keys, folder="run"):
    """Train, check that every online trial is right, and return how many each subject has."""
    rows = predictions(train(folder, *keys, *QUICK))
    assert (rows.label == rows.predicted).all()
    return rows.subject.value_counts().to_dict()


@pytest.mark.parametrize(
    ("names", "people"),
    [
        (["A01T.gdf", "A01E.gdf", "A02T.gdf"], ["A01", "A01", "A02"]),
        (["B0101T.gdf", "B0104E.gdf", "B0201T.gdf"], ["B01", "B01", "B02"]),
        (["sub-ann/eeg/a.edf", "sub-bo/eeg/a.edf"], ["sub-ann", "sub-bo"]),
        (["sess01_subj01_EEG_MI.mat", "sess01_subj10_EEG_MI.mat"], ["subj01", "subj10"]),
        (["CLA-SubjectA-160108.mat", "CLA-SubjectB-151019.mat"], ["SubjectA", "SubjectB"]),
        (["S001R04.edf", "S002R04.edf"], ["S001", "S002"]),
        (["data_set_IVa_aa.mat", "data_set_IVa_al.mat"], ["IVa_aa", "IVa_al"]),
        (["A01T.gdf", "A01E.gdf"], None),
        (["run-1.edf", "run-2.edf"], None),
        (["S1.edf", "S2.edf"], None),
        (["sub-01_ses01.edf", "sub-01_ses02.edf"], None),
    ],
)
def test_people_are_told_by_their_names(names, people):
    pattern = people_pattern(names)
    assert (pattern and [person_in(name, pattern) for name in names]) == people


@pytest.mark.parametrize("label_folder", ["d", "d/true_labels"])
def test_2a_is_proposed_with_its_labels_and_its_people(label_folder, inspected):
    for person in (1, 2):
        for seed, phase in enumerate("TE"):
            write_graz(f"d/A0{person}{phase}", 10 * person + seed, mirrored=person == 2, label_folder=label_folder)
    text, keys = inspected()
    assert "data.calibration=[A*T.gdf]" in keys and GDF_CLASSES in keys and "Error" not in text
    assert text.count("duration") == 1 and "alike      A01T.gdf, A02E.gdf, A02T.gdf" in text
    assert counts_if_right(*keys) == {"A01": 16, "A02": 16}


@pytest.mark.parametrize("classes", [GDF_CLASSES, "data.classes={left:[769,1],right:[770,2]}"])
def test_labels_from_1_stand_for_the_cues_from_769(classes):
    write_graz("d/A01T", 1)
    write_graz("d/A01E", 2)
    keys = ["data=files", "data.root=d", "data.calibration=A01T.gdf", "data.online=A01E.gdf", "data.labels={stem}.mat"]
    assert counts_if_right(*keys, classes) == {"d": 16}


def test_the_named_files_read_the_competitions_own_downloads():
    named = {0: "Fz", 7: "C3", 9: "Cz", 11: "C4", 19: "Pz"}
    names = [f"EEG-{named.get(index, index)}" for index in range(22)] + ["EOG-left", "EOG-central", "EOG-right"]
    for seed, phase in enumerate("TE"):
        write_graz(f"a/A03{phase}", seed, names, n_classes=4)
    run = train("2a", "data=bci_iv_2a_files", "data.root=a", *QUICK)
    assert run.scores("online") == {"A03": 1} and run.classes == ["left", "right", "feet", "tongue"]
    assert run.subjects["A03"]["channels"][6:9] == ["C5", "C3", "C1"] and len(run.subjects["A03"]["channels"]) == 22

    for seed, name in enumerate(["01T", "02T", "03T", "04E", "05E"]):
        write_graz(f"b/B07{name}", seed, ["EEG:C3", "EEG:C4", "EEG:Cz", "EOG:ch01"])
    assert counts_if_right("data=bci_iv_2b_files", "data.root=b", folder="2b") == {"B07": 48}


def test_people_in_one_folder_are_never_pooled_in_silence():
    for person in (1, 2):
        for number in (1, 2):
            write_graz(f"d/B0{person}0{number}T", 10 * person + number, mirrored=person == 2)
    keys = ["data=files", "data.root=d", GDF_CLASSES]
    by_session = [*keys, "data.calibration=*01T.gdf", "data.online=*02T.gdf"]
    assert counts_if_right(*by_session) == {"B01": 16, "B02": 16}
    assert list(train("pooled", *by_session, "data.subject_files=none", *QUICK).subjects) == ["d"]
    across = train("across", *keys, "data.calibration=B01*.gdf", "data.online=B02*.gdf", *QUICK)
    assert "different people (B01, B02)" in str(across.note_texts())
    with pytest.raises(MibciError, match=r"subject_files=X# is in no name"):
        train("wrong", *by_session, "data.subject_files=X#")


def two_people():
    (first, first_labels), (second, second_labels) = epochs(1, 20), epochs(2, 20, mirrored=True)
    return np.stack([first, second]), np.stack([first_labels, second_labels])


def as_table(x, y):
    trials = [
        pd.DataFrame({"patient": person + 1, "time": np.arange(4 * RATE) / RATE, "label": y[person, trial]}).join(
            pd.DataFrame(x[person, trial].T.round(2), columns=NAMES)
        )
        for person, trial in np.ndindex(y.shape)
    ]
    pd.concat(trials).to_csv("d/all.csv", index=False)


def with_a_vector(x, y):
    np.savez("d/all.npz", x=np.concatenate(x), y=y.ravel(), subject=np.repeat([1, 2], y.shape[1]), fs=RATE)


def on_an_axis(x, y):
    np.savez("d/all.npz", x=x, y=y, fs=RATE)


def in_structs(x, y):
    savemat("d/all.mat", {"fs": RATE, **{f"subject{index + 1}": {"x": x[index], "y": y[index]} for index in (0, 1)}})


@pytest.mark.parametrize("write", [as_table, with_a_vector, on_an_axis, in_structs])
def test_people_in_one_file_become_subjects(write, inspected):
    write(*two_people())
    (path,) = Path("d").iterdir()
    with pytest.raises(MibciError, match="holds several people"):
        read_recording(path)
    first, second = (read_recording(path, ReadOptions(person=number)) for number in (1, 2))
    assert first.fingerprint != second.fingerprint  # or neither could be in the other's cohort
    _, keys = inspected()
    counts = counts_if_right(*keys)
    assert list(counts.values()) == [10, 10]
    assert main(["predict", f"run/{list(counts)[1]}/decoder.pt", str(path), "--trials"]) == 0
    replayed = pd.read_csv("replay.csv")
    assert len(replayed) == 10 and (replayed.label == replayed.predicted).all()


@pytest.mark.parametrize(
    ("calibration", "online"),
    [
        ("S1_T.mat:x", "S1_E.mat:x"),
        ("b.mat:x_train", "a.mat:x_test"),
        ("pre.mat:x", "post.mat:x"),
        ("no_feedback.mat:x", "feedback.mat:x"),
        ("training/a.mat:x", "evaluation/a.mat:x"),
    ],
)
def test_named_phases_are_proposed_in_their_order(calibration, online, inspected):
    for seed, where in enumerate([calibration, online]):
        name, variable = where.split(":")
        x, y = epochs(seed)
        Path("d", name).parent.mkdir(exist_ok=True)
        savemat(Path("d", name), {variable: x, variable.replace("x", "y"): y, "fs": RATE})
    _, keys = inspected()
    assert f"data.calibration=[{calibration.split(':')[0]}]" in keys and f"data.online=[{online.split(':')[0]}]" in keys


@pytest.mark.parametrize(
    "names",
    [
        {"classes": np.array(["right hand", "left hand"], object)},
        {"class": np.array([["2", "left hand"], ["1", "right hand"]], object)},
    ],
)
def test_a_files_own_class_names_are_proposed_and_a_swap_is_noted(names, inspected):
    x, y = epochs(0, 24)
    savemat("d/a.mat", {"x": x, "y": y, "fs": RATE, **names})
    _, keys = inspected()
    assert "data.classes={right_hand:1,left_hand:2}" in keys
    run = train("run", *keys, "data.classes={left:1,right:2}", *QUICK)
    assert "marker 1 is right hand, not left" in str(run.note_texts())


@pytest.mark.parametrize(
    ("held", "every", "window"), [(1, 3, "[0,1]"), (2.5, 9, "[0.5,2.5]"), (1.25, 8, "[0.5,3.5]"), (0.1, 3, "[0.5,3]")]
)
def test_the_window_follows_a_marked_task_but_not_a_brief_cue(held, every, window, inspected):
    signal, cues, labels = session(0, every=every)
    raw = as_raw(signal, cues, np.array(["left", "right"])[labels - 1])
    raw.annotations.set_durations(held)
    save(raw, Path("d/a.fif"))
    assert f"data.window={window}" in inspected()[1]
    Path("d/a.fif").unlink()
    marker = np.zeros(signal.shape[1])
    for cue, label in zip(cues, labels, strict=True):
        marker[cue : cue + round(held * RATE)] = label
    savemat("d/a.mat", {"data": signal.T, "marker": marker, "fs": RATE})
    assert f"data.window={window}" in inspected()[1]


def test_a_variable_for_each_class_as_epochs_or_end_to_end(inspected):
    x, y = epochs(0, 24)
    left, right = x[y == 1], x[y == 2][:10]
    savemat("d/a.mat", {"left": left.transpose(1, 2, 0), "right": right.transpose(1, 2, 0), "fs": RATE})
    assert counts_if_right(*inspected()[1], folder="epochs") == {"d": 11}
    savemat("d/a.mat", {"left": cell(left), "right": cell(right), "fs": RATE})
    np.testing.assert_allclose(read_recording(Path("d/a.mat")).read(0, 4 * RATE)[:2], [left[0], right[0]])

    onsets = np.tile(np.arange(4 * RATE) == RATE // 2, 10)
    eeg = {"srate": RATE, "rest": np.hstack(left[:3]), "senloc": np.ones((3, 3)), "imagery_event": onsets}
    eeg |= {"imagery_left": np.hstack(left[:10]), "imagery_right": np.hstack(right)}
    eeg |= {
        "movement_left": np.hstack(right[:4]),
        "movement_right": np.hstack(left[:4]),
        "movement_event": onsets[:2048],
    }
    savemat("d/a.mat", {"eeg": eeg})
    recording = read_recording(Path("d/a.mat"))
    assert [marker[1:] for marker in recording.markers[:2]] == [(RATE // 2, "left"), (RATE // 2, "right")]
    np.testing.assert_allclose(recording.read(0, 4 * RATE)[1::2], right[:, :3])
    assert read_recording(Path("d/a.mat"), ReadOptions(signal="eeg.movement")).n_segments == 8


@pytest.mark.parametrize("ending", [".easy", ".asc", ".dat"])
def test_a_plain_table_is_read_whatever_its_ending(ending):
    signal, *_ = session(0, 4)
    np.savetxt(f"a{ending}", signal.T, "%.2f", "\t")
    recording = read_recording(Path(f"a{ending}"), ReadOptions(sfreq=RATE))
    np.testing.assert_allclose(recording.read(0, 100)[0], signal[:, :100], atol=0.01)


def test_unknown_columns_beside_numbered_eeg_are_not_eeg():
    rng = np.random.default_rng(0)
    names = [*(f"EEG {number}" for number in range(1, 9)), "BAT", "VI", "XQ7"]
    pd.DataFrame(rng.normal(0, 10, (2000, len(names))), columns=names).to_csv("a.csv", index=False)
    assert read_recording(Path("a.csv"), ReadOptions(sfreq=250)).ch_types == ["eeg"] * 8 + ["misc"] * 3


def test_a_header_alone_is_refused():
    Path("a.csv").write_text("time,C3,C4,marker\n")
    with pytest.raises(MibciError, match="has a header, but no rows"):
        read_recording(Path("a.csv"))


@pytest.mark.parametrize("name", ["class_{c}/trial_{n}.csv", "ST_{c}_{n:04}.csv", "x_{n}_{c}.csv", "{c}/{n}.csv"])
def test_a_trials_number_is_not_its_class(name):
    cases = [(label, number) for label in (1, 2, 3) for number in range(1, 7)]
    paths = [Path(name.format(c=label, n=number)) for label, number in cases]
    assert classes_in(paths, ["1", "2"]) == [str(label) if label < 3 else None for label, _ in cases]


def test_inspect_shows_only_what_differs(inspected):
    for number in range(12):
        signal, cues, labels = session(number, 8)
        signal[2] *= number != 7
        save(as_raw(signal, cues, 768 + labels), Path(f"d/run-{number}.fif"))
    text, _ = inspected()
    assert "and 5 more" in text and "run-7.fif differs\n  flat       Cz\n" in text and len(text.splitlines()) < 25


def test_unlabelled_test_trials_lie_as_the_training_trials_and_get_their_file_of_labels(inspected):
    (x_train, y_train), (x_test, y_test) = epochs(1), epochs(2)
    savemat("d/set.mat", {"x_train": x_train.T, "y_train": y_train, "x_test": x_test.T, "fs": RATE})
    savemat("d/labels.mat", {"y_test": y_test})
    assert counts_if_right(*inspected()[1]) == {"d": 16}


def test_a_stray_spelling_is_no_other_person():
    people = ["ann"] * 99 + ["Ann."] + ["bo"] * 100
    pd.DataFrame({"Subject": people, "C3": np.sin(np.arange(200)), "C4": np.cos(np.arange(200))}).to_csv("a.csv")
    assert read_recording(Path("a.csv"), ReadOptions(sfreq=100, person="ann")).n_samples == 100
