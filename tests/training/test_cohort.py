"""Short calibrations, and cohorts."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch

import mibci
from mibci.cli.main import main
from mibci.cohorts.file import CohortFile, read_cohort_file, save_cohort_file
from mibci.cohorts.identity import person_of
from tests.helpers import (
    CHANNELS,
    ROOT,
    copy_study,
    exported,
    on_files,
    predictions,
    probabilities,
    read,
    train,
)
from tests.training.test_checkpoint import Payload

ONLINE = "evaluation.conditions=[online]"
PEOPLE = [
    f"simulator.{word}"
    for word in ["channels=16", "sfreq=100", "calibration_blocks=1", "online_blocks=1", "subjects=3"]
]


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    path = tmp_path_factory.mktemp("cohort") / "lab.cohort"
    assert main(["cohort", *PEOPLE, "simulator.seed=5", "simulator.trials=40", "-o", str(path)]) == 0
    return path


@pytest.mark.slow
def test_a_short_calibration_sees_nothing_after_its_last_trial(trained, study, tmp_path):
    words = ("model=multiview", "data.calibration_trials=4", ONLINE)

    def spoil_late(raw):
        start = 100 * 125 * (raw.filenames[0].name == "run-1.fif")
        raw[:, start:] = raw.get_data(start=start) * np.linspace(0.5, 2, 8)[:, None]

    run = trained(*words)
    assert [block["trials"] for block in run.subjects["sub-01"]["runs"] if block["session"] == "calibration"] == [8]
    other = train("run", *on_files(copy_study(study, tmp_path / "sub-01", spoil_late, (1, 2))), *words)
    np.testing.assert_array_equal(probabilities(other), probabilities(run))


@pytest.mark.slow
def test_others_are_the_cohort_that_the_command_saves_less_the_subject():
    assert main(["cohort", *PEOPLE, "-o", "all.cohort"]) == 0
    words = ["model=multiview", *PEOPLE, "data.subjects=2", "data.calibration_trials=3", ONLINE]
    others, saved = train("a", *words, "cohort=others"), train("b", *words, "cohort=all.cohort")
    np.testing.assert_allclose(probabilities(others), probabilities(saved), atol=1e-7)
    assert any("own recordings" in note for note in saved.note_texts())


@pytest.mark.slow
def test_a_cohort_decodes_alone_and_its_export_repeats_that(cohort, trained, study):
    run = trained("model=multiview", f"cohort={cohort}", "data.calibration_trials=0")
    assert run.conditions == ["onlineCV", "online"] and run.scores("online")["sub-01"] > 0.7
    (decoder, metadata), first = exported(run), predictions(run).iloc[3]
    p = decoder(torch.from_numpy(read(study / first.run).get_data(metadata["channels"], stop=int(first.end_sample))))
    assert float(p[0]) == pytest.approx(first.p_left, abs=1e-5) and metadata["trained_on"] == []
    assert main(["report", str(run.folder), "-o", "report"]) == 0


@pytest.mark.slow
def test_a_cohort_that_contradicts_the_calibration_is_not_used(cohort, trained, tmp_path):
    swapped = [replace(member, classes=member.classes[::-1]) for member in read_cohort_file(cohort).members]
    save_cohort_file(CohortFile(swapped), tmp_path / "swapped.cohort")
    alone, helped, misled = (
        trained("model=multiview", ONLINE, *words)
        for words in ([], [f"cohort={cohort}"], [f"cohort={tmp_path / 'swapped.cohort'}"])
    )
    assert not np.allclose(probabilities(helped), probabilities(alone))
    np.testing.assert_allclose(probabilities(misled), probabilities(alone), atol=1e-6)
    assert any("contradicts" in note for note in misled.note_texts())


@pytest.mark.slow
def test_channels_and_classes_are_matched_by_name(cohort, trained):
    words = ("model=multiview", f"cohort={cohort}", "data.calibration_trials=0")
    shuffled = trained(
        *words, f"data.channels=[{','.join(CHANNELS[::-1])}]", "data.classes={right:770,left:769}", ONLINE
    )
    np.testing.assert_allclose(predictions(shuffled).p_left, predictions(trained(*words)).p_left, atol=1e-5)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["data.classes={hand:769,feet:770}"], "has the classes left, right, and this run has hand, feet"),
        (["model=csp"], "needs model=multiview"),
        (["model.parts=2"], "made with parts 3"),
        (["cohort=nowhere"], "`others` or a file"),
        (["cohort=others"], "no usable person other than sub-01"),
        (["cohort=null", "data.calibration_trials=0"], "needs a cohort"),
    ],
)
def test_a_cohort_that_cannot_apply_is_refused(words, message, cohort, study, refused):
    assert message in refused("train", "model=multiview", *on_files(study), f"cohort={cohort}", ONLINE, *words)


def test_too_few_shared_channels_are_named(cohort, study, refused, tmp_path):
    def rename(raw):
        raw.rename_channels({name: f"E{at}" for at, name in enumerate(CHANNELS) if name not in ("C3", "C4")})

    root = copy_study(study, tmp_path / "sub-01", rename, (1, 2, 3, 4))
    assert "share C3, C4, and need 3" in refused("train", "model=multiview", *on_files(root), f"cohort={cohort}")


def test_a_cohorts_file_runs_no_code_and_holds_no_signal(cohort, study, refused, tmp_path):
    content = torch.load(cohort, weights_only=True)
    assert content["format_version"] == 1 and cohort.stat().st_size < 3 * 100_000
    for change, message in (({"extra": Payload()}, "not a cohort"), ({"format_version": 9}, "Upgrade mibci")):
        torch.save({**content, **change}, "odd.cohort")
        assert message in refused("train", "model=multiview", *on_files(study), "cohort=odd.cohort")
    assert not (tmp_path / "ran").exists()


@pytest.mark.slow
def test_the_others_online_files_and_the_subjects_other_sessions_stay_closed(study, tmp_path):
    shutil.copytree(study, tmp_path / "lab/sub-01/ses-1")
    copy_study(study, tmp_path / "lab/sub-01/ses-2", lambda raw: raw.apply_function(lambda x: -x), (1, 2))
    copy_study(study, tmp_path / "lab/sub-02/ses-1", lambda raw: raw.apply_function(lambda x: 2 * x), (1, 2))
    (tmp_path / "lab/sub-02/ses-1/run-3.fif").write_bytes(b"never opened")
    run = train("run", "model=multiview", *on_files("lab/*/*"), "data.subjects=sub-01_ses-1", "cohort=others", ONLINE)
    assert "The decoder starts from the cohort of 1." in run.note_texts()


@pytest.mark.parametrize(
    ("first", "second", "root", "same"),
    [
        ("sub-01_ses-1", "sub-01_ses-2", "a/sub-*/ses-*", True),
        ("P03_day1", "P03_day2", "a/*", True),
        ("anna_monday", "anna_friday", "a/*/*", True),
        ("sub-01_ses-1", "sub-010_ses-1", "a/*/*", False),
        ("patient_1", "patient_2", "a/*", False),
        ("B01", "B03", "a", False),
    ],
)
def test_sessions_of_one_person_are_recognised(first, second, root, same):
    assert (person_of(first, root) == person_of(second, root)) == same


@pytest.mark.parametrize("folder", sorted((ROOT / "tests/released/cohorts").iterdir()), ids=lambda folder: folder.name)
def test_a_cohort_of_each_released_format_still_decodes(folder):
    expected = json.loads((folder / "expected.json").read_text())
    run = mibci.train(*expected["overrides"], f"cohort={folder / 'simulated.cohort'}", "report=false")
    np.testing.assert_allclose(run.predictions.p_left, expected["p_left"], atol=1e-4)


@pytest.mark.slow
def test_a_cohorts_share_fades_as_the_persons_trials_come_in(cohort, trained):
    def distance_from_alone(*words):
        helped = trained("model=multiview", f"cohort={cohort}", ONLINE, *words)
        return np.abs(probabilities(helped) - probabilities(trained("model=multiview", ONLINE))).mean()

    assert distance_from_alone() < 0.8 * distance_from_alone("model.head.fade=null")
