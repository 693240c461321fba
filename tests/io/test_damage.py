"""Columns without names, torn rows, odd markers, and our readers beside MNE's."""

from pathlib import Path

import edfio
import mne
import numpy as np
import pytest

from mibci.core.channels import name_meaning
from mibci.core.errors import MibciError
from mibci.io.read import read_recording
from mibci.io.recording import marker_text
from tests.io import formats
from tests.io.scenes import Scene, assert_read

SCENE = Scene.make()


def rows(scene=SCENE):
    return [f"{1.6e9 + at / 250:.3f}," + ",".join(map(str, scene.eeg[:, at])) for at in range(scene.n)]


def table(lines, header="time,F3,F4,C3,C4"):
    Path("run.csv").write_text("\n".join([header, *lines, ""]))
    return Path("run.csv")


@pytest.mark.parametrize(
    "has_cell",
    [lambda at, code: at >= 12, lambda at, code: at >= 400, lambda at, code: code],
    ids=["soon", "late", "sparse"],
)
def test_a_marker_column_without_a_name_gives_the_cues(has_cell):
    codes = SCENE.line(hold=1).astype(int)
    assert_read(table([row + f",{codes[at]}" * bool(has_cell(at, codes[at])) for at, row in enumerate(rows())]), SCENE)


def test_every_column_is_accounted_for():
    lines = [
        f"{at},{row},{noise},note {at}" for at, (row, noise) in enumerate(zip(rows(), SCENE.noise(9), strict=True))
    ]
    recording = read_recording(table(lines, ",time,F3,F4,C3,C4,,remark"))
    assert "not used: Unnamed 0, remark" in str(recording.decisions) and "Unnamed 6" in str(recording.notes)
    assert recording.ch_types == ["eeg"] * 4 + ["misc"]


@pytest.mark.parametrize(
    "tear",
    [
        lambda row: row[:6],
        lambda row: row[:22],
        lambda row: row[16:],
        lambda row: row[:25] + row,
        lambda row: "0" + row[14:],
        lambda row: "9" + row,
    ],
    ids=["within the stamp", "cut", "its start lost", "joined", "a stamp of 0", "a huge stamp"],
)
def test_one_torn_row_or_wild_stamp_is_one_lost_sample(tear):
    lines = [f"{row},{code:g}" for row, code in zip(rows(), SCENE.line(), strict=True)]
    lines[3000] = tear(lines[3000])
    recording = read_recording(table(lines, "time,F3,F4,C3,C4,marker"))
    expected = SCENE.eeg.copy()
    expected[:, 3000] = np.nan
    np.testing.assert_array_equal(recording.read(0, recording.n_samples), [expected])
    assert [marker.sample for marker in recording.markers if marker.text != "0"] == list(SCENE.cues)


@pytest.mark.parametrize("at", [0, 100, -1])
@pytest.mark.parametrize("stamp", ["", "n/a"])
def test_a_missing_stamp_leaves_the_rate_of_a_short_file(at, stamp):
    lines = rows()[:250]
    lines[at] = stamp + lines[at][14:]
    assert read_recording(table(lines)).sfreq == 250


@pytest.mark.parametrize("name", ["GYR X", "Mag1", "MAG_Z", "Acc 2", "mx", "X-axis", "Q0", "EEG ACC_Y", "head gyr 1"])
def test_motion_sensors_are_told_by_their_short_names(name):
    assert name_meaning(name) == "motion"


def test_padding_with_nuls_makes_no_other_marker():
    assert {marker_text(b"769\0\0"), marker_text("769\0"), marker_text("\0S769 ")} == {"769"}


def test_an_edf_of_annotations_alone_is_called_that():
    edfio.Edf([], annotations=[edfio.EdfAnnotation(1, None, "left")]).write("notes.edf")
    with pytest.raises(MibciError, match="annotations alone"):
        read_recording(Path("notes.edf"))


def test_a_brainvision_marker_at_position_0_is_at_the_start():
    SCENE.raw().export("run.vhdr", verbose="error")
    with Path("run.vmrk").open("a") as file:
        file.write("Mk99=Stimulus,S  7,0,1,0\n")
    assert read_recording(Path("run.vhdr")).markers[0][1:] == (0, "7")


@pytest.mark.parametrize("ending", ["edf", "bdf", "vhdr"])
def test_our_readers_agree_with_mnes(ending):
    formats.bdf(SCENE.raw(), Path("run")) if ending == "bdf" else SCENE.raw().export(f"run.{ending}", verbose="error")
    ours = read_recording(Path(f"run.{ending}"))
    theirs = mne.io.read_raw(f"run.{ending}", verbose="error")
    assert (ours.ch_names, ours.sfreq) == (theirs.ch_names, theirs.info["sfreq"])
    np.testing.assert_allclose(ours.read(0, ours.n_samples)[0, :4], theirs.get_data()[:4], atol=1e-12)
    events = mne.find_events(theirs, verbose="error") if ending == "bdf" else mne.events_from_annotations(theirs)[0]
    assert [marker.sample for marker in ours.markers] == list(events[:, 0]) != []


def test_our_bci2000_reader_gives_mnes_counts_with_the_headers_gain(real_data):
    path = next((real_data / "bci2000").rglob("*.dat"))
    ours = read_recording(path)
    theirs = mne.io.read_raw_bci2k(path, preload=True, verbose="error").get_data()[:64]
    signal = ours.read(0, ours.n_samples)[0, :64]
    assert min(np.corrcoef(a, b)[0, 1] for a, b in zip(signal, theirs, strict=True)) > 1 - 1e-9
