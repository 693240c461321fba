"""What the benchmarks share."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from mibci.data.sources import Source, open_source
from mibci.runs.config import load_config

REAL_SETS = {"graz_2b": "graz-2b", "ds003810": "ds003810", "cnbi": "cnbi", "three_class": "three-class"}


def data_folder() -> Path:
    if "MIBCI_TEST_DATA" not in os.environ:
        raise SystemExit("Set MIBCI_TEST_DATA to the folder that holds " + ", ".join(REAL_SETS.values()))
    return Path(os.environ["MIBCI_TEST_DATA"])


def real_overrides(name: str) -> list[str]:
    return [f"data={name}", f"data.root={data_folder() / REAL_SETS[name]}"]


def real_subjects(overrides: Sequence[str]) -> Iterator[tuple[Source, str]]:
    for name in REAL_SETS:
        source = open_source(load_config([*real_overrides(name), *overrides]))
        yield from ((source, subject) for subject in source.subjects())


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
