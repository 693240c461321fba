"""A file for each trial, and what `mibci inspect` proposes."""

import io
import shlex
import sys
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest

from mibci.cli.main import main
from mibci.core.errors import MibciError
from mibci.core.settings.data import ReadOptions
from mibci.io.trial_files import class_in, read_trials
from tests.helpers import save
from tests.io.scenes import SITES, Scene

SCENES = {"train": Scene.make(0, 125, trials=12), "test": Scene.make(1, 125, trials=10)}


def write_trials(name, clock=lambda number: 0, seed=0, **options):
    """name: a path's template. Returns the paths in the order of recording."""
    paths = []
    for phase, scene in SCENES.items():
        for number, (word, epoch) in enumerate(zip(scene.words, scene.epochs(0, 2), strict=True), 1):
            keys = {"word": word, "Word": word.title(), "WORD": word.upper(), "code": scene.labels[number - 1]}
            paths.append(Path(name.format(phase=phase, day=1 + (phase == "test"), n=number, total=len(paths), **keys)))
            paths[-1].parent.mkdir(parents=True, exist_ok=True)
            signal = epoch + seed * np.random.default_rng([seed, len(paths)]).normal(0, 20, epoch.shape)
            columns = {"time": clock(len(paths)) + np.arange(250) / 125, **dict(zip(SITES, signal, strict=False))}
            pd.DataFrame(columns).to_csv(paths[-1], index=False, **options)
    return paths


def proposed(capsys, folder):
    assert main(["inspect", str(folder)]) == 0
    text = capsys.readouterr().out.replace("\\\n", " ")
    return shlex.split(text[text.rindex("mibci train") :])[1:] if "mibci train" in text else text


def run_proposal(capsys, folder):
    quick = ["trainer=none", "report=false", "evaluation.conditions=[online]", "output_dir=run"]
    assert main([*proposed(capsys, folder), *quick]) == 0
    return pd.read_csv("run/predictions.csv", dtype={"label": str})


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, options",
    [
        ("d/{phase}_{Word}_{n:02}.csv", {}),
        ("d/{phase}-{WORD}-{n}.CSV", {"sep": ";", "decimal": ","}),
        ("d/{phase}/{word}/{n}.tsv", {"sep": "\t"}),
        ("d/session{day}/trial{n}{Word}Hand.txt", {}),
    ],
)
def test_the_proposed_command_reads_the_same_trials(name, options, capsys):
    paths = write_trials(name, **options)
    assert list(run_proposal(capsys, "d").label) == list(SCENES["test"].words)
    recording = read_trials(sorted(paths[:12]), Path("d"), ["left", "right"], ReadOptions())
    np.testing.assert_allclose(recording.read(0, 250), SCENES["train"].epochs(0, 2))
    assert main(["predict", "run/d/decoder.pt", str(paths[-1]), "--trials"]) == 0
    assert list(pd.read_csv("replay.csv").label) == [SCENES["test"].words[-1]]


@pytest.mark.slow
def test_subjects_are_found_in_folders_and_in_names(capsys):
    for seed, person in enumerate(["anna", "ben"]):
        write_trials(f"d/{person}/{{phase}}/class{{code}}_{{n}}.csv", seed=seed)
        write_trials(f"flat/S0{seed}_{{phase}}_{{word}}_{{n}}.csv", seed=seed)
    assert run_proposal(capsys, "d").groupby("subject").size().to_dict() == {"anna": 10, "ben": 10}
    assert {"data.online=[*test*.csv]", "data.subject_files=S#"} <= set(proposed(capsys, "flat"))


def test_without_phases_in_the_names_the_later_half_is_online(capsys):
    write_trials("d/{word}/{total}.csv")
    assert list(run_proposal(capsys, "d").label) == [SCENES["train"].words[-1], *SCENES["test"].words]


@pytest.mark.parametrize(
    "path, texts, found",
    [
        ("left_vs_right/left/1.csv", ["left", "right"], "left"),
        ("left/left_vs_right_1.csv", ["left", "right"], "left"),
        ("LeftHand_2.csv", ["hand", "left_hand"], "left_hand"),
        ("bright_2.csv", ["left", "right"], None),
        ("2/trial-1.csv", ["1", "2"], "2"),
        ("class_12_1.csv", ["class1", "class12"], "class12"),
    ],
)
def test_a_class_is_whole_words_of_the_nearest_name(path, texts, found):
    assert class_in(Path(path), texts) == found


def test_a_name_with_two_classes_and_a_window_that_does_not_fit_are_refused(refused):
    with pytest.raises(MibciError, match="both left and right"):
        class_in(Path("left_right.csv"), ["left", "right"])
    write_trials("d/{phase}_{word}_{n}.csv")
    keys = ["data=files", "data.root=d", "data.calibration=train*", "data.online=test*", "data.markers=path"]
    assert "within [0,2]" in refused("train", "model=csp", *keys, "data.classes=[left,right]")


def test_one_class_recorded_before_the_other_is_warned_of():
    def notes(paths):
        return str(read_trials(paths[:12], Path("d"), ["left", "right"], ReadOptions()).notes)

    words = [*SCENES["train"].words, *SCENES["test"].words]
    assert "drift" not in notes(write_trials("d/a/{phase}_{word}_{n}.csv"))
    in_turn = write_trials("d/b/{phase}_{word}_{n}.csv", lambda at: 1.7e9 + 5 * at + 600 * (words[at - 1] == "left"))
    assert "All trials of right were recorded before those of left" in notes(in_turn)


def with_markers(scene, **others):
    raw = scene.raw()
    for text, seconds in others.items():
        raw.set_annotations(raw.annotations + mne.Annotations(seconds, 0, text))
    save(raw, Path("d/run.fif"))


CUED = Scene.make(0, 125, trials=24)
CUES = CUED.cues / 125
END = CUED.n / 125


@pytest.mark.parametrize(
    "others",
    [
        {"R": np.arange(0.4, END, 0.85)},
        {"V1": np.arange(0.4, END, 2.0), "R": np.arange(0.4, END, 0.85)},
        {"8": CUES[::2] + 0.6, "9": CUES[1::2] + 0.7},
    ],
    ids=["heartbeats", "volumes", "responses"],
)
def test_only_what_looks_like_cues_is_proposed(others, capsys):
    with_markers(CUED, **others)
    assert "data.classes={class1:1,class2:2}" in proposed(capsys, "d")


def test_without_cues_it_says_what_is_missing(capsys):
    with_markers(CUED.without(*range(24)), R=np.arange(0.4, END, 0.85), S=np.arange(0.7, END, 0.85))
    assert "No command can be proposed" in proposed(capsys, "d")


def test_the_cohort_is_proposed_where_classes_and_electrodes_fit(capsys):
    with_markers(CUED.without(*range(24)), left_hand=CUES[CUED.labels == 1], Feet=CUES[CUED.labels == 2])
    assert main(["inspect", "d"]) == 0 and "cohort=builtin" in capsys.readouterr().out
    with_markers(CUED.without(*range(24)), left_hand=CUES[CUED.labels == 1], tongue=CUES[CUED.labels == 2])
    assert main(["inspect", "d"]) == 0 and "cohort=builtin" not in capsys.readouterr().out


def test_a_console_that_cannot_encode_a_marker_gets_it_escaped(monkeypatch):
    with_markers(CUED, **{"repos é": CUES[:3] + 2})
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1251", "surrogateescape"))
    assert main(["inspect", "d"]) == 0
    assert rb"repos \xe9" in sys.stdout.buffer.getvalue()
