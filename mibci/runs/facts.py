"""Short phrases for what a run was given, which comparisons and the methods paragraph share."""

from collections.abc import Collection, Iterable
from pathlib import Path

from mibci.data.sources.base import CALIBRATION
from mibci.runs.folder import Run


def span(counts: Iterable[int]) -> str:
    """Write whole numbers as "lowest to highest", or as one if they are equal."""
    distinct = sorted(set(counts)) or [0]
    return str(distinct[0]) if len(distinct) == 1 else f"{distinct[0]} to {distinct[-1]}"


def trial_counts(run: Run, subjects: Collection[str], calibration: bool) -> str:
    """Write how many trials these subjects kept in the calibration, or else online."""
    return span(
        sum(row["trials"] for row in run.subjects[name]["runs"] if (row["session"] == CALIBRATION) == calibration)
        for name in subjects
    )


def describe_bands(run: Run) -> str:
    """Write the run's bands, as in `7-30 Hz`."""
    preprocess = run.config["preprocess"]
    bands = [preprocess["band"], *(preprocess.get("extra_bands") or ())]
    return " and ".join(filter(None, [", ".join(map(_band, bands[:-1])), _band(bands[-1])])) + " Hz"


def _band(edges: list[float | None]) -> str:
    """Write one band, which may be open at either end."""
    low, high = edges
    return f"above {low or 0:g}" if high is None else f"{low or 0:g}-{high:g}"


def describe_start(run: Run) -> str:
    """Write what the run's decoders start from: `none`, the cohort, or a checkpoint."""
    if run.config["cohort"]:
        return Path(run.config["cohort"]).name
    if run.config["pretrain"]:
        return "others (their calibration)"
    return "a checkpoint" if run.config["checkpoint"] else "none"
