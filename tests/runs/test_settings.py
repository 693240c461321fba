import dataclasses
import shutil

import pytest

from mibci.cli.main import main
from mibci.cli.reference import reference_page
from mibci.config.compose import load_settings
from mibci.config.stored import as_config, from_config
from mibci.core.errors import MibciError
from tests.helpers import ROOT


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("evaluation.folds=1", "evaluation.folds must be a whole number from 2 to 1000, not 1"),
        ("evaluation.folds=2.5", "whole number"),
        ("evaluation.balance=maybe", "true or false"),
        ("preprocess.reject=100", "from 1e-07 to 0.1"),
        ("preprocess.band=[30,8]", "must start below its end"),
        ("preprocess.extra_bands=[8,12]", "preprocess.extra_bands must be a list"),
        ("data.window=[1]", "data.window must be a pair"),
        ("data.split=3", "group of keys, such as data.split.trials"),
        ("band=[8,12]", "Did you mean preprocess.band?"),
        ("model.n_filter=2", "Did you mean model.n_filters"),
        ("+preprocess.bnad=[8,12]", "Did you mean preprocess.band"),
        ("+sead=1", "Did you mean seed?"),
    ],
)
def test_a_bad_value_or_key_is_named(override, message):
    with pytest.raises(MibciError, match=message):
        load_settings(["model=csp", override])


def test_settings_are_frozen_and_survive_being_written_down():
    settings = load_settings(["experiment=de_jong", "data=cnbi", "+tag=mine"])
    assert from_config(as_config(settings)) == settings and as_config(settings)["tag"] == "mine"
    with pytest.raises(dataclasses.FrozenInstanceError):
        settings.preprocess.band = (1, 2)


def test_the_reference_page_is_current():
    assert (ROOT / "docs" / "configuration.md").read_text(encoding="utf-8") == reference_page()


def test_a_released_run_resumes_under_its_old_names(tmp_path):
    shutil.copytree(ROOT / "tests/released/1/welch", tmp_path / "run")
    before = (tmp_path / "run/sim-01/model.ckpt").read_bytes()
    cohort = "subjects=1 channels=16 sfreq=100 calibration_blocks=1 online_blocks=1 trials=12"
    words = ["data.window=[0.5,2]", "data.channels=[C3,Cz,C4,Pz]", *(f"simulator.{word}" for word in cohort.split())]
    assert main(["train", "model=welch", *words, "logger=none", "output_dir=run", "resume=true", "report=false"]) == 0
    assert (tmp_path / "run/sim-01/model.ckpt").read_bytes() == before
