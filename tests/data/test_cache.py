import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from mibci.cli.main import main
from mibci.core.cache import cache_folder, entries
from tests.helpers import loaded, on_files, python

# Waits for the other run, and then prints how many of its signals were wrong.
SHARING = """
import os, sys, time
from pathlib import Path
from mibci.data.loading.reduce import reduce_cached, reduce_recording
from mibci.io.read import read_recording

jobs = [(read_recording(path), [0, 1], 50, None) for path in Path(sys.argv[1]).glob("*.fif")]
right = [reduce_recording(*job)[0] for job in jobs]
os.environ["MIBCI_CACHE_GB"] = str(2.5 * right[0].nbytes / 2**30)
Path(f"ready-{os.getpid()}").touch()
while len(list(Path().glob("ready-*"))) < 2:
    time.sleep(0.001)
print(sum(not reduce_cached(*job, None)[0].equal(signal) for job, signal in 20 * list(zip(jobs, right))))
"""


def test_the_cache_drops_the_least_recently_used(study, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("MIBCI_CACHE", str(tmp_path / "cache"))
    loaded("model=csp", *on_files(study))
    first, size = {entry.path for entry in entries()}, sum(entry.size for entry in entries())
    for path in first:
        os.utime(path, (time.time() - 100,) * 2)
    (cache_folder() / ".another-runs.npz").write_bytes(b"half")
    monkeypatch.setenv("MIBCI_CACHE_GB", str(1.2 * size / 2**30))
    loaded("model=csp", *on_files(study), "data.calibration=run-1.fif", "data.online=run-2.fif")
    used = {entry.path for entry in entries()[:2]}
    loaded("model=csp", *on_files(study), "data.calibration=run-3.fif", "data.online=run-4.fif", "preprocess.notch=50")
    assert len(entries()) == 4 and first & {entry.path for entry in entries()} == used
    assert main(["cache", "--clear"]) == 0 and "Removed 4 recordings" in capsys.readouterr().out
    assert [path.name for path in cache_folder().iterdir()] == [".another-runs.npz"]


@pytest.mark.slow
def test_two_runs_write_read_and_drop_the_same_entries_at_once(study, tmp_path, monkeypatch):
    monkeypatch.setenv("MIBCI_CACHE", str(tmp_path / "cache"))
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(python, [SHARING] * 2, [study] * 2)) == ["0\n"] * 2
    assert 1 <= len(entries()) == len(list(cache_folder().iterdir())) <= 2
