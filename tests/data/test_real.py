"""The real recordings. These skip without MIBCI_TEST_DATA."""

import re
import shlex
import shutil

import numpy as np
import pytest

from mibci.cli.main import main
from mibci.config.compose import load_settings
from mibci.data.sources.public import Moabb
from tests.helpers import loaded, on_files, predictions, probabilities, read, train

ONLINE = "evaluation.conditions=[online]"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "reference"), [("csp", [77.1, 66.2, 86.2, 83.8, 65.0]), ("ccacsp", [77.1, 80.0, 88.8, 78.8, 67.5])]
)
def test_ds003810_scores_as_the_equations_in_numpy(model, reference, real_data, tmp_path):
    files = [*on_files(real_data / "ds003810/sub-*/eeg"), "data.classes={grasp:OVTK_GDF_Right,rest:OVTK_GDF_Tongue}"]
    files = [word.replace("run-", "*run-").replace(".fif", "_eeg.edf") for word in files if "769" not in word]
    run = train(tmp_path, f"model={model}", *files, "preprocess.band=[8,30]", "preprocess.sfreq=null", ONLINE)
    assert list(run.subjects) == [f"sub-0{number}" for number in range(2, 7)]
    assert 100 * np.mean(list(run.scores("online").values())) == pytest.approx(np.mean(reference), abs=2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "folder", "subject", "n", "least"),
    [
        ("graz_2b", "graz-2b", "B09", 360, 0.75),
        ("cnbi", "cnbi", "4", 120, 0.7),
        ("three_class", "three-class", "1", 36, 0.8),
        ("physionet", "physionet", "1", 15, 0),
    ],
)
def test_each_named_set_trains(name, folder, subject, n, least, real_data, tmp_path):
    run = train(tmp_path, f"data={name}", f"data.root={real_data / folder}", f"data.subjects={subject}", ONLINE)
    assert len(predictions(run)) == n and next(iter(run.scores("online").values())) > least


def test_bci2000_in_microvolts_with_fifteen_trials_a_run(real_data, capsys):
    folder = real_data / "bci2000/subject-1"
    assert main(["inspect", str(folder)]) == 0
    output = capsys.readouterr().out
    assert all(3 < float(size) < 15 for size in re.findall(r"uV, as stated; typically (\S+) uV", output)[:3] or [0])
    words = shlex.split(output[output.index("mibci train") :].replace("\\\n", ""))[2:]
    assert [block.n_trials for block in loaded(*words).online] == [15]


def test_emg_in_counts_needs_no_names(real_data):
    files = ["data=files", f"data.root={real_data / 'myo/subject-1'}", "data.calibration=*1.npz", "data.online=*2.npz"]
    subject = loaded(*files, "data.classes=[0,2,4]", "model=emg", "data.channels=emg")
    assert len(subject.ch_names) == 8 and subject.online[0].n_trials == 12 and "taken as EMG" in subject.notes[0]


def test_a_window_that_misses_a_sets_task_is_noted(real_data, refused, tmp_path):
    data = ["data=three_class", f"data.root={real_data / 'three-class'}", "model=csp", ONLINE]
    assert "misses this set's task" in train(tmp_path / "run", *data, "data.window=[0,1]").note_texts()[0]
    assert "no pauses to cut rest from" in refused("train", *data, "data.rest=true")


@pytest.mark.slow
def test_physionet_at_128_hz_works_beside_160(real_data, tmp_path):
    cache = tmp_path / "MNE-eegbci-data/files/eegmmidb/1.0.0"
    shutil.copytree(real_data / "physionet", tmp_path, dirs_exist_ok=True, copy_function=shutil.copyfile)
    cache.chmod(0o755)
    (cache / "S088").mkdir()
    for number in ("04", "08", "12"):
        raw = read(cache / f"S001/S001R{number}.edf").resample(128, verbose="error")
        raw.export(cache / f"S088/S088R{number}.edf", verbose="error")
    run = train(tmp_path / "run", "data=physionet", f"data.root={tmp_path}", "data.subjects=[1,88]", ONLINE)
    ends = predictions(run).groupby("subject").end_sample.max()
    assert ends["S088"] / ends["S001"] == pytest.approx(0.8, abs=1e-3)


@pytest.mark.slow
def test_physionet_without_the_files_or_a_network_says_so(refused, tmp_path):
    assert "could not be downloaded" in refused("train", "data=physionet", f"data.root={tmp_path}")


@pytest.fixture
def moabb_cache(real_data, monkeypatch):
    monkeypatch.setenv("MOABB_DOWNLOAD_PROVIDER", "upstream")  # or it tries a mirror first
    for key in ("MNE_DATA", "MNE_DATASETS_EEGBCI_PATH"):
        monkeypatch.setenv(key, str(real_data / "physionet"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_moabb_gives_the_same_as_the_files(real_data, moabb_cache, tmp_path):
    ours = train(
        tmp_path / "a", "data=physionet", f"data.root={real_data / 'physionet'}", "data.window=[0.5,3]", ONLINE
    )
    theirs = train(tmp_path / "b", "data=moabb", "data.name=PhysionetMI", "data.subjects=1", ONLINE)
    np.testing.assert_allclose(probabilities(theirs), probabilities(ours), atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_moabb_leaves_out_the_sessions_that_its_arguments_do(monkeypatch, tmp_path):
    from moabb.datasets.fake import FakeDataset

    monkeypatch.setenv("MNE_DATA", str(tmp_path))
    monkeypatch.setattr("moabb.datasets.FakeDataset", FakeDataset, raising=False)
    arguments = "{event_list:[left_hand,right_hand],n_sessions:3,n_runs:1,n_subjects:1,sessions:[1,2]}"
    settings = load_settings(["data=moabb", "data.name=FakeDataset", f"data.arguments={arguments}"])
    runs = Moabb(settings.data).runs("sub-1")
    assert [(run.session, run.open().name) for run in runs] == [
        ("calibration", "session-1_run-0"),
        ("2", "session-2_run-0"),
    ]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("graz.gdf", ["256 Hz", "uV, by the amplitude", "769 (20), 770 (20)", "{left:769,right:770}"]),
        ("labrecorder-1.xdf", ["125 Hz", "flat       ch12, ch13, ch14, ch15, ch16", "2 (5)"]),
        ("labrecorder-2.xdf", ["125 Hz", "3 (5)"]),
        ("labrecorder-dropped-samples.xdf", ["samples were dropped", "(25 %)"]),
        ("label-per-sample.csv", ["250 Hz", "eeg        8:", "Left (5), Right (5)", "samples were dropped"]),
        ("openbci-gui.txt", ["250 Hz", "eeg        8:", "flat       ch2, ch3, ch4, ch5, ch6, ch8", "markers    none"]),
        ("openbci-epo.fif", ["105 epochs", "stim       1: STI 014", "Left Fist (25)"]),
    ],
)
def test_inspect(name, expected, real_data, capsys):
    assert main(["inspect", str(real_data / "formats" / name)]) == 0
    output = capsys.readouterr().out
    assert all(text in output for text in expected), output
    assert ("were dropped" in output) == ("samples were dropped" in expected)
