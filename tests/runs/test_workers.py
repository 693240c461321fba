import os

import numpy as np
import pytest

from mibci.jobs import limits
from tests.helpers import SMALL_COHORT, probabilities, python, train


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
    monkeypatch.setattr(limits, "_CGROUP", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(8), raising=False)
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"available": 2**40}))
    monkeypatch.setattr(os, "environ", environment)
    assert limits.count_workers("auto", 20, threads=1) == expected
    assert limits.count_workers("auto", 20, threads=8) == 1 == limits.count_workers(4, 1, threads=1)
