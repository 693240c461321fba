import os
import runpy
import shutil
from pathlib import Path

import pytest

TESTS = Path(__file__).parent
runpy.run_path(str(TESTS / "offline" / "sitecustomize.py"))
os.environ["PYTHONPATH"] = str(TESTS / "offline")
os.environ["LSLAPICFG"] = str(TESTS / "lsl_api.cfg")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.pop("MIBCI_DEBUG", None)
if "MIBCI_TEST_DATA" in os.environ:
    os.environ["MIBCI_TEST_DATA"] = str(Path(os.environ["MIBCI_TEST_DATA"]).resolve())


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    os.environ["MIBCI_CACHE"] = str(tmp_path_factory.mktemp("cache"))
    os.environ["_MNE_FAKE_HOME_DIR"] = str(tmp_path_factory.mktemp("home"))


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def real_data():
    if "MIBCI_TEST_DATA" not in os.environ:
        pytest.skip("MIBCI_TEST_DATA does not name the folder of real recordings")
    return Path(os.environ["MIBCI_TEST_DATA"])


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    """A folder with two calibration and two online runs of one simulated subject, as FIF."""
    from tests.helpers import write_study

    return write_study(tmp_path_factory.mktemp("study") / "sub-01")


@pytest.fixture(scope="session")
def trained(study, tmp_path_factory):
    """trained("model=csp") is that run on `study`, made once."""
    from tests.helpers import on_files, train

    runs = {}

    def run(*overrides):
        if overrides not in runs:
            runs[overrides] = train(tmp_path_factory.mktemp("run"), *on_files(study), *overrides)
        return runs[overrides]

    return run


@pytest.fixture
def refused(capsys):
    """Runs a command that must fail with one plain message, and returns it."""
    from mibci.cli.main import main

    def run(*words):
        capsys.readouterr()
        assert main([str(word) for word in words]) == 1
        error = capsys.readouterr().err
        assert error.count("Error: ") == 1 and "Traceback" not in error and "MIBCI_DEBUG" not in error, error
        return error

    return run


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import expect, sync_playwright

    if (chromium := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("Chromium is not on PATH")
    flags = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--disable-quic"]
    expect.set_options(timeout=200_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=[*flags, "--disable-background-networking"])


@pytest.fixture
def visit(browser):
    """Opens a page, whose errors and foreign requests fail the test."""
    problems, context = [], browser.new_context(viewport={"width": 1024, "height": 640})
    context.set_default_timeout(200_000)
    context.on("console", lambda message: problems.append(message.text))
    context.on("weberror", lambda error: problems.append(error.error))
    context.on("request", lambda r: r.url.startswith(("http://127.0.0.1:", "data:", "blob:")) or problems.append(r.url))

    def open_page(address):
        (page := context.new_page()).goto(address)
        return page

    open_page.problems = problems
    yield open_page
    context.close()
    assert not problems
