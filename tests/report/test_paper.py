"""From runs to a paper: seeds, names and a baseline, the time course, table.tex and methods.md."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from mibci.cli.main import main
from mibci.config.compose import load_settings
from mibci.config.recipe import make_recipe
from mibci.decoding.pipeline import Pipeline
from mibci.evaluation.usage import network_usage
from mibci.runs.comparison import Comparison, find_runs
from tests.helpers import SMALL_COHORT, decoder_path, loaded, on_files, train

QUICK = ["trainer=none", "evaluation.conditions=[online]"]


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    """CSP beside a lab's random forest, with three seeds each."""
    folder = tmp_path_factory.mktemp("sweep") / "all"
    models = ["model=csp,sklearn", "model.estimator=tests.own.my_lab.forest", "seed=0,1,2", "--baseline", "csp"]
    assert (
        main(["train", "-m", *models, *SMALL_COHORT, *QUICK, "workers=1", "report=false", f"output_dir={folder}"]) == 0
    )
    return folder


def test_seeds_are_averaged_within_each_subject(sweep):
    by_seed = pd.concat([pd.read_csv(sweep / str(job) / "results.csv") for job in range(6)])
    expected = by_seed.groupby(["model", "subject"]).accuracy.agg(["mean", "std"])
    table = pd.read_csv(sweep / "comparison.csv").set_index(["model", "subject"])
    np.testing.assert_allclose(table[["accuracy", "seed_sd"]], expected, atol=1e-7)
    assert (table.seeds == 3).all() and table.seed_sd["sklearn"].min() > 0
    assert pd.read_csv(sweep / "tests.csv")[["first", "second"]].to_numpy().tolist() == [["sklearn", "csp"]]
    mean = f"{100 * expected['mean']['sklearn'].mean():.1f}"
    assert any(line.startswith("sklearn") and mean in line for line in (sweep / "table.tex").read_text().splitlines())


def test_runs_are_named_and_tested_against_one(sweep, capsys, refused):
    named = [f"CSP={sweep / '0'}", f"ours={sweep / '3'}", f"ours={sweep / '4'}", f"other={sweep / '5'}"]
    assert main(["compare", *named, "--baseline", "CSP"]) == 0
    output = capsys.readouterr().out
    assert "ours - CSP" in output and "other - CSP" in output and "ours - other" not in output
    assert "none of the runs: CSP, ours, other" in refused("compare", *named, "--baseline", "csp")


def test_methods_tell_the_settings_and_cite_what_they_name(sweep):
    text = (sweep / "methods.md").read_text(encoding="utf-8")
    facts = ["2 subjects", "40 calibration and 20 online", "0.5 to 3.5 s", "RandomForestClassifier(n_estimators=10"]
    facts += ["3 seeds", "compared with `csp`", f"torch {torch.__version__}", "- Ramoser", "simulated"]
    assert [fact for fact in facts if fact not in text] == [] and "Lawhern" not in text


def test_unlike_runs_are_said_to_be(trained):
    runs = [trained(*QUICK), trained(*QUICK, "model=multiview", "cohort=builtin", "data.calibration_trials=5")]
    caveats = " ".join(Comparison.of(find_runs([run.folder for run in runs])).caveats())
    assert "calibration trials: 32 for csp; 10 for multiview" in caveats and "band: 7-30 Hz for csp" in caveats
    assert "adaptation: none for csp" in caveats and "cohort: none for csp; builtin-1 for multiview" in caveats


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not on PATH")
def test_the_table_compiles_alone_and_in_a_paper(sweep):
    assert main(["compare", f"[50% a_b & c^2 #1 <é日>={sweep / '0'}", str(sweep / "3"), "-o", "."]) == 0
    Path("paper.tex").write_text(r"\documentclass{article}\begin{document}\input{table} More.\end{document}")
    for name in ("table", "paper"):
        subprocess.run(["pdflatex", "-halt-on-error", "-interaction=batchmode", name], check=True, capture_output=True)
        assert Path(f"{name}.pdf").stat().st_size
    assert ">time since the cue (s)</text>" in Path("figures/time-courses.svg").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("words", [["model=csp"], ["model=multiview"], ["model=csp", "adapt=supervised"]], ids=" ".join)
def test_the_time_course_is_that_of_the_streamed_decoder(words, study):
    run = train("run", *on_files(study), *words, *QUICK)
    course = pd.read_csv("run/time_course.csv").set_index("seconds")
    assert course.index.tolist() == np.arange(0, 4.1, 0.5).tolist()
    assert course.accuracy[3.5] == pytest.approx(run.scores("online")["sub-01"])
    assert course.kappa[3.5] == pytest.approx(run.scores("online", "kappa")["sub-01"])
    if words == ["model=csp"]:
        files = [str(study / f"run-{number}.fif") for number in (3, 4)]
        assert main(["predict", str(decoder_path(run)), *files, "--hop", "0.008"]) == 0
        rows = pd.read_csv("replay.csv")
        for seconds in (1.0, 2.0, 4.0):
            now = rows[np.isclose(rows.since_cue, seconds)]
            assert len(now) == 32 and (now.cue_label == now.predicted).mean() == pytest.approx(course.accuracy[seconds])


def test_usage_finds_the_channel_the_frequency_and_the_time_that_a_network_reads(study):
    class Reader(torch.nn.Module):
        def forward(self, x):
            wave = torch.exp(2j * torch.pi * 21 * torch.arange(100) / 100)
            size = (x[:, 3, 200:] * torch.hann_window(100) * wave).sum(1).abs()
            return torch.stack([size, -size], 1)

    words = [*on_files(study), "model=csp"]
    pipeline = Pipeline(make_recipe(load_settings(words), loaded(*words)))
    pipeline.model = Reader()
    usage = network_usage(pipeline, torch.randn(64, 8, 300, dtype=torch.float64))
    assert usage["by_channel"].tolist() == [0, 0, 0, 1, 0, 0, 0, 0]
    assert usage["frequencies"][usage["by_frequency"].argmax()] == 21
    assert (
        not usage["by_time"][usage["seconds"] < 2.5].any() and 2.8 < usage["seconds"][usage["by_time"].argmax()] < 3.2
    )
