"""Files that a reader could misread without any error."""

import shutil

import mne
import numpy as np
import pytest
from edfio import Edf, EdfSignal

from mibci.config.compose import load_settings
from mibci.core.errors import MibciError
from mibci.core.settings.data import ReadOptions
from mibci.io.read import read_recording
from mibci.io.units import settle_unit
from tests.data.quick import loaded
from tests.helpers import CHANNELS, copy_study, on_files, read
from tests.io import formats


@pytest.fixture
def raw(study):
    return read(study / "run-1.fif")


def load(root, *overrides):
    return loaded(*on_files(root), *overrides)


@pytest.mark.parametrize("spelling", ["uV", "uv", "microV", ""])
@pytest.mark.parametrize("unit", [None, "uV"])
def test_each_spelling_of_microvolts_gives_volts_and_a_slow_channel_is_not_eeg(spelling, unit, tmp_path):
    signal = np.random.default_rng(0).normal(0, 20, (2, 2500))
    signals = [
        EdfSignal(row, 250, label=name, physical_dimension=spelling)
        for row, name in zip(signal, ["C3", "C4"], strict=True)
    ]
    Edf([*signals, EdfSignal(np.arange(500.0) // 100, 50, label="Task")]).write(tmp_path / "a.edf")
    recording = read_recording(tmp_path / "a.edf")
    settle_unit(recording, [0, 1], unit)
    assert recording.ch_types == ["eeg", "eeg", "misc"]
    np.testing.assert_allclose(recording.read(0, 2500)[0, :2], 1e-6 * signal, atol=1e-8)


def test_openvibe_markers_stay_in_place_after_a_gap(raw, tmp_path):
    path, _ = formats.openvibe(raw, tmp_path / "a")
    lines = path.read_text().splitlines()
    path.write_text("\n".join(lines[:100] + lines[200:]))
    assert [m.sample for m in read_recording(path).markers if m.text != "768"] == formats.events(raw)[:, 0].tolist()


def test_class_zero_of_per_sample_labels_is_kept(tmp_path):
    np.savez(tmp_path / "a.npz", data=np.ones((2, 400)), fs=100, y=np.repeat([0, 1, 0, 1], 100))
    assert [marker[1:] for marker in read_recording(tmp_path / "a.npz").markers] == [
        (0, "0"),
        (100, "1"),
        (200, "0"),
        (300, "1"),
    ]


def test_an_eeglab_epoch_is_marked_by_its_event_at_time_zero(raw, tmp_path):
    cues = formats.events(raw)
    epochs = mne.Epochs(
        raw, np.c_[cues[:, 0], 0 * cues[:, 0], cues[:, 1]], None, -1, 4, baseline=None, preload=True, verbose="error"
    )
    epochs.export(tmp_path / "a.set", verbose="error")
    assert [marker[1:] for marker in read_recording(tmp_path / "a.set").markers] == [
        (125, str(code)) for code in cues[:, 1]
    ]


def test_bids_events_with_text_and_missing_values(raw, tmp_path):
    path, _ = formats.bids(raw, tmp_path / "run-1")
    rows = ["onset\tduration\ttrial_type\tnote\tstim_file", "0.8\tn/a\tstart\thello\tn/a", "2\t4\tleft\tfine\ta.png"]
    (tmp_path / "sub-01_run-1_events.tsv").write_text("\n".join(rows))
    assert [marker[1:] for marker in read_recording(path).markers] == [(100, "start"), (250, "left")]


def test_named_channels_are_not_renamed_by_position(study):
    with pytest.raises(MibciError, match="for unnamed channels"):
        read_recording(study / "run-1.fif", ReadOptions(ch_names=CHANNELS[::-1]))


def test_two_headers_of_one_signal_are_one_recording(raw, tmp_path):
    shutil.copy(formats.WRITERS["brainvision"](raw, tmp_path / "a")[0], tmp_path / "b.vhdr")
    with pytest.raises(MibciError, match="contain the same samples"):
        load(tmp_path, "data.calibration=a.vhdr", "data.online=b.vhdr")


def test_one_label_file_cannot_serve_two_recordings(study, tmp_path):
    for number in (1, 2):
        formats.labels_apart(read(study / f"run-{number}.fif"), tmp_path / f"run-{number}")
    with pytest.raises(MibciError, match="would label two recordings"):
        load(tmp_path, "data.calibration=run-1.fif", "data.online=run-2.fif", "data.labels=run-1.mat")


def test_a_trigger_or_an_empty_channel_in_a_later_calibration_file_is_dropped(study, tmp_path):
    def spoil(raw):
        raw[0, :] = formats.levels(raw, 400) * 1e-6
        raw[1, :] = np.nan

    subject = load(copy_study(study, tmp_path / "s", spoil, [2]))
    assert subject.ch_names == CHANNELS[2:] and [block.n_trials for block in subject.calibration] == [16, 16]
    assert all(block.signal.shape[1] == 6 for block in subject.calibration + subject.online)


def test_windows_that_reach_into_the_next_trial_are_noted(study):
    assert "past the next cue" in load(study, "data.window=[0,8]").notes[0] and not load(study).notes


def test_values_that_hydra_would_misread_arrive_as_typed():
    words = [
        "data.classes={a:1_1,b:[1_2,Left Fist]}",
        "data.subjects=2024_01",
        "data.calibration=[12]*.edf",
        "data.online=[é[34].edf,b]",
    ]
    data = load_settings(["data=files", *words]).data
    assert data.classes == {"a": "1_1", "b": ["1_2", "Left Fist"]} and data.subjects == "2024_01"
    assert (data.calibration, data.online) == ("[12]*.edf", ("é[34].edf", "b"))
