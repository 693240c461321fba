"""Caps whose electrodes have BioSemi's or EGI's names."""

from pathlib import Path

import mne
import numpy as np
import pytest

from mibci.cli.main import main
from mibci.core.montages import are_makers_names, site_names
from tests.helpers import QUICK, probabilities, save, train
from tests.io.downloads import as_raw, session


def save_cap(path, montage="biosemi128", left="D19", right="B22", seed=0):
    """Save a run on a maker's cap. left, right: its electrodes over the two hand areas."""
    names = mne.channels.make_standard_montage(montage).ch_names
    others = [name for name in names if name not in (left, right)]
    order = [right, left, *others]  # the left hand weakens the right side
    signal, cues, labels = session(seed, n_channels=len(names), every=5)
    save(as_raw(signal, cues, 768 + labels, order), Path(path))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("montage", "left", "right"),
    [
        ("biosemi128", "D19", "B22"),
        ("GSN-HydroCel-128", "E36", "E104"),
        ("biosemi256", "G16", "C23"),
        ("GSN-HydroCel-257", "E59", "E183"),
    ],
)
def test_the_built_in_cohort_finds_the_hand_areas_on_a_makers_cap(montage, left, right):
    names = mne.channels.make_standard_montage(montage).ch_names
    sites = site_names(names)
    assert (sites[left], sites[right]) == ("C3", "C4") and list(sites.values()).count("C3") == 1
    save_cap("d/run.fif", montage, left, right)
    keys = ["data=files", "data.root=d", "data.online=run.fif", "data.classes={left:769,right:770}"]
    run = train("run", *keys, *QUICK, "model=multiview", "cohort=builtin", "data.calibration_trials=0")
    assert run.scores("online")["d"] > 0.85


def test_a_dense_cap_with_unknown_names_is_refused_by_the_cohort(refused):
    signal, cues, labels = session(0, n_channels=70, every=5)
    save(as_raw(signal, cues, 768 + labels, np.char.add("N", np.arange(100, 170).astype(str))), Path("d/run.fif"))
    keys = ["data=files", "data.root=d", "data.online=run.fif", "data.classes={left:769,right:770}"]
    assert "names" in refused("train", *keys, *QUICK, "model=multiview", "cohort=builtin", "data.calibration_trials=0")


def test_model_channels_are_sites_or_the_makers_own_names():
    save_cap("d/run.fif")
    keys = ["data=files", "data.root=d", "data.calibration=run.fif", "data.split.trials=8", *QUICK, "model=bandpower"]
    keys += ["data.classes={left:769,right:770}", "data.channels=[C3,C4,D19,B22]"]
    by_site = probabilities(train("a", *keys, "model.channels=[C3,C4]"))
    np.testing.assert_array_equal(by_site, probabilities(train("b", *keys, "model.channels=[D19,B22]")))


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["B22", "D19", "C3"], True),
        (["1-B22", "1-D19"], True),
        (["E36", "E104"], True),
        (["C3", "C4", "F3", "A1"], False),
        (["C3", "Cz", "electrode D20"], False),
    ],
)
def test_a_few_electrodes_are_known_by_their_makers_names(names, expected):
    assert are_makers_names(names) == expected


def biosemi_person(folder, seed):
    """Save a calibration and an online run of a cap of 128, and return the keys that read them."""
    save_cap(f"{folder}/cal.fif", seed=2 * seed)
    save_cap(f"{folder}/on.fif", seed=2 * seed + 1)
    files = ["data=files", f"data.root={folder}", "data.calibration=cal.fif", "data.online=on.fif"]
    return [*files, "data.classes={left:769,right:770}"]


@pytest.mark.slow
@pytest.mark.parametrize("model", ["multiview", "powernet"])
def test_a_cohort_that_was_made_without_the_sites_gives_what_it_gave(model, monkeypatch):
    keys = [f"model={model}", "data.channels=[B22,D19,A1,C3,C4,D12]"]
    user = [*biosemi_person("user", 0), *keys, "cohort=lab.cohort", "report=false", "evaluation.conditions=[online]"]
    with monkeypatch.context() as patch:
        patch.setattr("mibci.data.loading.montage.site_names", lambda names: {})
        assert main(["cohort", *biosemi_person("member", 1), *keys, "-o", "lab.cohort"]) == 0
        expected = probabilities(train("without", *user))
    np.testing.assert_array_equal(probabilities(train("with", *user)), expected)


@pytest.mark.slow
def test_a_checkpoint_that_was_made_without_the_sites_gives_what_it_gave(monkeypatch):
    keys = [*biosemi_person("user", 0), "model=powernet", "report=false", "evaluation.conditions=[online]"]
    with monkeypatch.context() as patch:
        patch.setattr("mibci.data.loading.montage.site_names", lambda names: {})
        train("first", *keys)
        expected = probabilities(train("without", *keys, "checkpoint=first"))
    np.testing.assert_array_equal(probabilities(train("with", *keys, "checkpoint=first")), expected)
