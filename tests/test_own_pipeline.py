"""`model=sklearn`: a lab's own pipeline under mibci's protocol."""

import numpy as np
import pytest

from mibci.cli.main import main
from mibci.config.compose import load_settings
from mibci.config.recipe import make_recipe
from mibci.data.blocks import WindowIndex
from mibci.data.windows import cut_windows
from mibci.decoding.pipeline import Pipeline
from tests.helpers import copy_study, loaded, on_files, predictions, probabilities, train
from tests.own import my_lab


def own(name):
    return ["model=sklearn", f"model.estimator=tests.own.my_lab.{name}"]


def test_the_scores_are_the_pipelines_own_and_the_lack_of_an_export_is_no_failure(study, capsys):
    words = [*on_files(study), *own("riemann"), "model.arguments.C=0.1"]
    assert main(["train", *words, "report=false", "output_dir=out"]) == 0
    output = capsys.readouterr().out
    assert "only scored" in output and "decoder.pt" not in output and "calibCV" in output

    subject = loaded(*words)
    pipeline = Pipeline(make_recipe(load_settings(words), subject))
    calibration, online = (cut_windows(pipeline, blocks).numpy() for blocks in (subject.calibration, subject.online))
    expected = my_lab.riemann(0.1).fit(calibration, WindowIndex.of(subject.calibration).labels).predict_proba(online)
    np.testing.assert_allclose(probabilities(train("again", *words, "trainer=none")), expected, atol=1e-6)


def test_online_labels_change_nothing_and_a_seed_is_repeated(study, tmp_path):
    def swap(raw):
        raw.annotations.rename({"769": "770", "770": "769"})

    words = [*own("forest"), "trainer=none", "evaluation.conditions=[online]"]
    plain = probabilities(train("a", *on_files(study), *words))
    swapped = probabilities(train("b", *on_files(copy_study(study, tmp_path / "swapped", swap)), *words))
    np.testing.assert_array_equal(plain, swapped)
    assert not np.array_equal(plain, probabilities(train("c", *on_files(study), *words, "seed=1")))


@pytest.mark.slow
def test_a_classifier_without_probabilities_and_self_paced_control(study):
    run = train("a", *on_files(study), *own("ridge"), "trainer=none", "control=self_paced")
    assert (predictions(run).label == predictions(run).predicted).mean() > 0.6 and run.self_paced


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["model=sklearn"], "needs your pipeline"),
        (own("missing"), "has no function or class missing"),
        (own("flat"), "flat could not be fitted to windows (32, 8, 300): ValueError("),
        (own("log_variance"), "could not be built"),
        ([*own("ridge"), "adapt=supervised"], "adapt=supervised"),
    ],
)
def test_mistakes_are_named(words, message, study, refused):
    assert message in refused("train", *on_files(study), *words, "trainer=none")
