"""What the benchmarks share."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

REAL_SETS = {"graz_2b": "graz-2b", "ds003810": "ds003810", "cnbi": "cnbi", "three_class": "three-class"}
# A child inherits its parent's peak memory, so a small process in between does the measuring.
_METER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def data_folder() -> Path:
    if "MIBCI_TEST_DATA" not in os.environ:
        raise SystemExit("Set MIBCI_TEST_DATA to the folder that holds " + ", ".join(REAL_SETS.values()))
    return Path(os.environ["MIBCI_TEST_DATA"])


@cache
def physionet_folder() -> Path:
    """S001 and the people who come as archives, unpacked once into one folder that is laid out as MNE's cache."""
    folder = Path(tempfile.gettempdir(), "mibci-physionet")
    if not folder.exists():
        with tempfile.TemporaryDirectory(dir=folder.parent) as partial:
            shutil.copytree(data_folder() / "physionet", Path(partial, "all"), copy_function=shutil.copyfile)
            for path in Path(partial).rglob("*"):
                path.chmod(0o755)
            for archive in (data_folder() / "physionet-people").glob("*.tar.xz"):
                shutil.unpack_archive(archive, Path(partial, "all"), filter="data")
            Path(partial, "all").rename(folder)
    return folder


def real_overrides(name: str) -> list[str]:
    if name == "physionet":
        people = sorted(path.name for path in physionet_folder().rglob("S???") if path.is_dir())
        return ["data=physionet", f"data.root={physionet_folder()}", f"data.subjects=[{','.join(people)}]"]
    return [f"data={name}", f"data.root={data_folder() / REAL_SETS.get(name, name)}"]


def measure(*words: object) -> tuple[float, float]:
    """Seconds from start to exit, and peak memory in MB, of `python words...`."""
    command = [sys.executable, *map(str, words)]
    done = subprocess.run([sys.executable, "-c", _METER, *command], capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"This failed: {' '.join(command)}\n{done.stderr}")
    seconds, peak = map(float, done.stdout.split())
    return seconds, peak / (2**20 if sys.platform == "darwin" else 2**10)


def measure_training(*overrides: object) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        return measure("-m", "mibci", "train", *overrides, "cache=false", f"output_dir={folder}")


def best_time(work: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The shortest of several runs in seconds, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """As Markdown, ready for docs/benchmarks.md."""
    print()
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(str(cell).replace("\n", " ") for cell in row) + " |")
