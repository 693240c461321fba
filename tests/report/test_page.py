import csv
import shutil
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from mibci.cli.main import main
from mibci.config.compose import load_settings
from mibci.core.notes import Note
from mibci.report.run_page import write_report
from mibci.report.scalp import placement_warnings, standard_positions
from mibci.runs.run import run_job
from tests.helpers import copy_study, on_files, train

NASTY = "<img src=x onerror=alert(1)>$\\frac$"


@pytest.fixture(scope="module")
def browser():
    if (chromium := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("Chromium is not on PATH")
    # Playwright cannot see the browser's own traffic, so the browser is told that no host exists.
    flags = ["--host-resolver-rules=MAP * ~NOTFOUND", "--disable-quic", "--disable-background-networking"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=flags)


def check_page(browser, path, least_figures):
    for width in (1280, 375):
        page, problems = browser.new_page(viewport={"width": width, "height": 800}), []
        page.on("console", lambda message, found=problems: found.append(message.text))
        page.on("pageerror", lambda error, found=problems: found.append(error))
        page.on("request", lambda r, found=problems: r.url.startswith((path.as_uri(), "data:")) or found.append(r.url))
        page.goto(path.as_uri())
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert not problems and len(widths) >= least_figures and all(widths)
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        text = page.inner_text("body")
        page.close()
    return text


@pytest.mark.slow
def test_a_run_and_a_comparison_load_offline_without_errors(browser, trained, tmp_path):
    runs = [
        trained("model=deep_csp", "trainer.max_epochs=3", "data.steps.length=1", "evaluation.accumulate=evidence"),
        trained("model=csp"),
    ]
    assert "above chance" in check_page(browser, write_report(runs[:1], tmp_path / "one"), 9)
    assert "scores highest" in check_page(browser, write_report(runs, tmp_path / "two"), 8)
    assert {path.suffix for path in (tmp_path / "one/figures").glob("training.*")} == {".png", ".svg"}


@pytest.mark.slow
def test_names_stay_text(browser, study, tmp_path):
    root = copy_study(study, tmp_path / "=cmd()", lambda raw: None)
    (root / "run-4.fif").rename(root / "@run-4.fif")
    settings = load_settings(["model=csp", *on_files(root), "data.online=[run-3.fif,@run-4.fif]"])
    run = run_job(replace(settings, data=replace(settings.data, classes={NASTY: 769, "+1": 770})), tmp_path / "run")
    run.subjects["=cmd()"]["notes"].append(Note(NASTY))
    assert NASTY in check_page(browser, write_report([run], run.folder), 4)
    for table in run.folder.glob("*.csv"):
        for cell in (cell for row in csv.reader(table.read_text().splitlines()) for cell in row):
            assert not cell.startswith(("=", "+", "@")), table


@pytest.mark.slow
@pytest.mark.parametrize("model", ["csp", "ccacsp", "adaptive"])
def test_simulated_patterns_peak_over_the_hand_areas(model, tmp_path):
    run = train(
        tmp_path, f"model={model}", "data.subjects=[2]", "simulator.online_blocks=1", "evaluation.conditions=[online]"
    )
    result, sites = run.subjects["sim-02"], standard_positions()
    # A class's filters have most variance in that class, so they lie on the side that does not desynchronise.
    # CCACSP may rank the steadier posterior alpha first.
    for first, site in ((0, "c3"), (3, "c4")):
        maps = result["maps"][first : first + (1 if model == "csp" else 3)]
        peaks = [result["channels"][np.abs(entry["pattern"]).argmax()].lower() for entry in maps]
        assert max(sites[peak] @ sites[site] for peak in peaks) > np.cos(np.radians(25)), peaks
    assert not placement_warnings(run)


def test_weight_over_the_eyes_is_warned_of(study, tmp_path):
    def squint(raw):
        for onset in raw.annotations.onset[raw.annotations.description == "769"]:
            span = slice(int(onset * 125), int(onset * 125) + 500)
            raw[0, span] = raw.get_data()[0, span] + np.random.default_rng(int(onset)).normal(0, 3e-5, 500)

    run = train(
        tmp_path / "run", *on_files(copy_study(study, tmp_path / "s", squint, [1, 2, 3, 4])), "model.n_filters=1"
    )
    assert "over the eyes" in placement_warnings(run)[0]


@pytest.mark.slow
def test_analyze_draws_what_the_montage_allows(browser, study, tmp_path):
    assert (
        main(
            ["analyze", "simulator.subjects=1", "simulator.channels=16", "simulator.online_blocks=1", "output_dir=full"]
        )
        == 0
    )
    check_page(browser, tmp_path / "full/analysis.html", 5)
    assert main(["analyze", *on_files(study), "data.channels=[C3,Cz,C4]", "output_dir=few"]) == 0
    assert "a Laplacian needs" in check_page(browser, tmp_path / "few/analysis.html", 4)
    assert main(["analyze", *on_files(study), "data.channels=[Fz,Cz]", "output_dir=none"]) == 0
    assert "lacks C3 or C4" in check_page(browser, tmp_path / "none/analysis.html", 1)
