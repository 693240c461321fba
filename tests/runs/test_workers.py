import os
import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from mibci.io.read import read_recording
from mibci.jobs import workers
from tests.helpers import SMALL_COHORT, on_files, probabilities, python, train


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fork", "spawn"])
@pytest.mark.parametrize("model", [["model=multiview", "cohort=others"], ["model=cnn", "trainer.max_epochs=2"]])
def test_the_numbers_are_the_same_for_any_count(model, method, monkeypatch):
    words = [*model, *SMALL_COHORT, "simulator.calibration_blocks=1", "evaluation.conditions=[online]"]
    alone = train("one", *words, "workers=1")
    monkeypatch.setenv("MIBCI_START_METHOD", method)
    np.testing.assert_array_equal(probabilities(train("two", *words, "workers=2")), probabilities(alone))


@pytest.mark.slow
def test_a_script_without_a_main_guard_runs_once_under_spawn(tmp_path, monkeypatch):
    monkeypatch.setenv("MIBCI_START_METHOD", "spawn")
    call = f"mibci.train('model=csp', 'workers=2', 'report=false', *{SMALL_COHORT})"
    (tmp_path / "script.py").write_text(f"import mibci\nprint('start')\nprint(len({call}.results))")
    assert python("import runpy; runpy.run_path('script.py', run_name='__main__')") == "start\n6\n"


@pytest.mark.parametrize(
    ("files", "environment", "expected"),
    [
        ({}, {}, 8),
        ({"cpu.max": "max 100000"}, {"SLURM_CPUS_PER_TASK": "3"}, 3),
        ({"cpu.max": "250000 100000"}, {}, 2),
        ({"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, {}, 4),
        ({"memory.max": str(3 * 2**30)}, {}, 3),
        ({}, {"SLURM_MEM_PER_NODE": "512"}, 1),
    ],
)
def test_auto_follows_affinity_cgroups_slurm_and_memory(files, environment, expected, tmp_path, monkeypatch):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(workers, "_CGROUP", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(8), raising=False)
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"available": 2**40}))
    monkeypatch.setattr(os, "environ", environment)
    assert workers.count_workers("auto", 20, threads=1) == expected
    assert workers.count_workers("auto", 20, threads=8) == 1 == workers.count_workers(4, 1, threads=1)


READ_AHEAD = """
import multiprocessing, pickle, sys
from pathlib import Path
from mibci.config.compose import load_settings
from mibci.runs.read_ahead import reading_ahead

with reading_ahead(load_settings(sys.argv[1:]), Path("out")) as finish:
    for reader in multiprocessing.active_children():
        reader.join()
    source = finish()
    for path in Path("sub-01").iterdir():
        path.write_text(path.name)
    for run in source.runs("sub-01"):
        try:
            recording = run.open()
            Path(recording.name + ".pickle").write_bytes(pickle.dumps(recording))
        except Exception:
            print("not read ahead")
print("torch" in sys.modules)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only there are workers forked")
@pytest.mark.parametrize(("word", "count"), [("seed=0", 3), ("evaluation.conditions=[calibCV]", 2)])
@pytest.mark.parametrize("before", ["", "import os; vars(os).pop('memfd_create', None)"], ids=["memory", "file"])
def test_files_are_read_without_torch_up_to_a_damaged_one_and_no_online_file_needlessly(before, word, count, study):
    shutil.copytree(study, "sub-01")
    Path("sub-01/run-4.fif").write_text("damaged")
    printed = python(before + READ_AHEAD, "model=csp", "workers=2", *on_files("sub-01"), word)
    assert printed == "not read ahead\n" * (4 - count) + "False\n"
    for number in range(1, count + 1):
        ahead = pickle.loads(Path(f"run-{number}.fif.pickle").read_bytes())
        expected = read_recording(study / f"run-{number}.fif")
        assert ahead.markers == expected.markers and ahead.fingerprint == expected.fingerprint
        np.testing.assert_array_equal(ahead.read(5, ahead.n_samples), expected.read(5, expected.n_samples))
