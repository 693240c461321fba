"""cohort=builtin: any montage and naming, learning as it is used, and exchanged sides."""

import shutil

import numpy as np
import pytest
import torch

import mibci
from mibci.cli.main import main
from mibci.cohorts.builtin import read_builtin
from mibci.core.movements import movement_of
from mibci.data.scalp import uncovered_hand_areas
from mibci.runs.folder import read_run
from mibci.training.checkpoint import load_pipeline
from tests.helpers import (
    ROOT,
    copy_study,
    decoder_path,
    exported,
    on_files,
    predictions,
    probabilities,
    read,
    train,
)

BUILTIN = ("model=multiview", "cohort=builtin", "trainer=none", "evaluation.conditions=[online]")
NONE = (*BUILTIN, "data.calibration_trials=0")
EXCHANGED = "data.classes={left:770,right:769}"


def accuracy(run):
    return run.rows[0]["accuracy"]


def verdict(run):
    return next(iter(run.subjects.values()))["verdict"]["word"]


def changed(study, folder, change):
    return on_files(copy_study(study, folder / "sub-01", change, runs=(1, 2, 3, 4)))


def test_the_file_is_small_and_holds_class_means_with_their_credit():
    cohort = read_builtin("builtin-1")
    assert (ROOT / "mibci/cohorts/builtin-1.pt").stat().st_size < 5e6 and cohort["means"].shape[:2] == (12, 5)
    assert "Schalk" in cohort["credit"] and "ODC Attribution" in cohort["credit"]
    assert all(name.casefold().startswith(("fc", "c")) for name in cohort["channels"])


@pytest.mark.parametrize(
    "name, movement", [("Left", "left"), ("right_hand", "right"), ("both_feet", "feet"), ("tongue", None)]
)
def test_the_usual_names_are_known(name, movement):
    assert movement_of(name) == movement


@pytest.mark.parametrize(
    "names, missing",
    [
        ("C3 C4", []),
        ("FCC3h CCP4h", []),
        ("FC1 CP5 FC6 CP2", []),
        ("TP9 AF7 AF8 TP10", ["C3", "C4"]),
        ("AF3 F7 F3 FC5 T7 P7 O1 O2 P8 T8 FC6 F4 F8 AF4", ["C3", "C4"]),
        ("C3 Cz", ["C4"]),
    ],
)
def test_which_montages_reach_the_hand_areas(names, missing):
    assert uncovered_hand_areas(names.split()) == missing


@pytest.mark.slow
def test_it_decodes_without_calibration_and_the_run_names_its_version(trained, tmp_path):
    run = trained(*NONE)
    assert accuracy(run) > 0.75 and run.config["cohort"] == "builtin-1"
    assert main(["train", "--repeat", str(run.folder), "report=false", "output_dir=again"]) == 0
    assert (tmp_path / "again/predictions.csv").read_text() == (run.folder / "predictions.csv").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        lambda raw: raw.rename_channels({"C3": "CCP3h", "C4": "CCP4h", "Cz": "CPz"}),
        lambda raw: raw.set_eeg_reference("average", verbose="error"),
        lambda raw: raw.resample(256, verbose="error").pick(["C4", "C3"]),
    ],
    ids=["other sites", "average reference", "two channels at another rate"],
)
def test_another_montage_decodes_too(change, study, tmp_path):
    assert accuracy(train(tmp_path / "run", *NONE, *changed(study, tmp_path, change))) > 0.7


def test_it_does_not_read_the_eyes_or_the_back_of_the_head(trained):
    pipeline = load_pipeline(decoder_path(trained(*NONE)).with_name("model.ckpt"))
    entries = torch.cat(pipeline.model.features.entries(8), 1)[1:] % 8
    used = entries[:, pipeline.model.head.weight.abs().sum(0) > 0].unique()
    assert [pipeline.spec.ch_names[at] for at in used] == ["C3", "Cz", "C4"]


@pytest.mark.slow
def test_what_it_cannot_decode_is_refused(study, refused):
    words = ("train", *BUILTIN, *on_files(study))
    assert "lies near C3 or C4" in refused(*words, "data.channels=[Fp1,Fz,O2]")
    assert "data.movements={grasp:right}" in refused(*words, "data.classes={grasp:769,left:770}")
    assert "data.movements={other:rest}" in refused(*words, "data.classes={other:769,right:770}")
    assert "has no cohort builtin-9" in refused(*words, "cohort=builtin-9")


@pytest.mark.slow
def test_exchanged_markers_and_mirrored_electrodes_are_told_and_still_decoded(trained, study, tmp_path):
    sound, exchanged = trained(*BUILTIN), trained(*BUILTIN, EXCHANGED)
    mirror = changed(study, tmp_path, lambda raw: raw.rename_channels({"C3": "C4", "C4": "C3"}))
    assert verdict(sound) != "swapped" == verdict(exchanged) == verdict(train(tmp_path / "run", *BUILTIN, *mirror))
    np.testing.assert_allclose(probabilities(exchanged), probabilities(sound)[:, ::-1], atol=1e-6)
    assert verdict(trained(*NONE, EXCHANGED)) == "swapped" != verdict(trained(*NONE))


@pytest.mark.slow
def test_without_calibration_the_export_learns_its_way_out_of_exchanged_sides(trained, study):
    fixed, learning = trained(*NONE, EXCHANGED), trained(*NONE, EXCHANGED, "adapt=supervised")
    table = predictions(learning)
    assert accuracy(fixed) < 0.3 and (table.predicted == table.label)[16:].mean() > 0.7
    rows = table[table.run == "run-3.fif"]
    for decoder in (exported(learning)[0], mibci.load(decoder_path(learning).with_name("model.ckpt"))):
        signal, found = read(study / "run-3.fif").get_data(exported(learning)[1]["channels"]), []
        for chunk, label in zip(np.split(signal, rows.end_sample, 1), rows.label, strict=False):
            found.append(decoder(torch.from_numpy(chunk)).numpy())
            decoder.update(["left", "right"].index(label))
        np.testing.assert_allclose(found, probabilities(learning)[: len(rows)], atol=1e-5)


@pytest.mark.slow
def test_on_another_labs_person_it_needs_no_calibration(real_data, tmp_path):
    run = train(tmp_path, *NONE, "data=graz_2b", f"data.root={real_data / 'graz-2b'}", "data.subjects=B09")
    assert min(row["accuracy"] for row in run.rows) > 0.75


@pytest.mark.slow
@pytest.mark.parametrize("change", ["notch", "average reference"])
def test_a_member_is_left_out_also_when_preprocessed(change, real_data, tmp_path):
    (archive,) = (real_data / "physionet-people").glob("*S006*.tar.xz")
    shutil.unpack_archive(archive, tmp_path, filter="data")
    raws = [read(next(tmp_path.rglob(f"S006R{run:02d}.edf"))) for run in (4, 8, 12)]
    for raw in raws:
        if change == "notch":
            raw.notch_filter(60, verbose="error")
        else:
            raw.set_eeg_reference(verbose="error")
    words = ["model=multiview", "cohort=builtin", "data.classes={left:T1,right:T2}", "report=false"]
    run = mibci.train(*words, calibration=raws[:2], online=raws[2:])
    assert "The decoder starts from the cohort of 11." in read_run(run.folder).note_texts()
