import os
import runpy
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
