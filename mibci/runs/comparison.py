"""Finished runs side by side."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from mibci.config.compose import differing_keys, flatten
from mibci.core.errors import MibciError
from mibci.core.storage import natural_key
from mibci.evaluation.statistics import PairedTest, mean_and_error, paired_tests
from mibci.runs.folder import ERROR_FILE, UNFINISHED_FILE, Run, read_run

WINNER = "winner"


def find_runs(paths: Sequence[Path]) -> list[Run]:
    """Each path is a run's folder or a sweep's. Of a search, only the winner counts."""
    runs = []
    for path in paths:
        nested = sorted(path.glob(f"{WINNER}/config.yaml")) or sorted(path.glob("*/config.yaml"), key=natural_key)
        folders = [path] if (path / "config.yaml").is_file() else [config.parent for config in nested]
        if not (finished := [run for run in map(read_run, folders) if run.subjects]):
            raise MibciError(f"{path} holds no finished run. Name a folder that mibci train wrote.")
        runs += finished
    return merge_subjects(runs)


def failed_jobs(paths: Sequence[Path]) -> list[str]:
    """A sentence for each job of these sweeps that failed or has not ended, and for each such run."""
    sentences = []
    for job in (job for path in paths for job in sorted(path.glob("[0-9]*"), key=natural_key)):
        if (job / ERROR_FILE).is_file():
            sentences.append(f"Failed: job {job.name}: {(job / ERROR_FILE).read_text(encoding='utf-8')}")
        elif (job / "config.yaml").is_file() and not _finished(job):
            sentences.append(f"Unfinished: job {job.name}.")
    sentences += [f"Unfinished: {path}." for path in paths if (path / UNFINISHED_FILE).exists()]
    return sentences


def _finished(job: Path) -> bool:
    return (job / "results.csv").exists() and not (job / UNFINISHED_FILE).exists()


def merge_subjects(runs: Sequence[Run]) -> list[Run]:
    """Runs that differ only in their subjects, as a launcher spreads them, become one."""
    merged: list[Run] = []
    for run in runs:
        for at, earlier in enumerate(merged):
            if (
                differing_keys([earlier.config, run.config]) == ["data.subjects"]
                and not earlier.subjects.keys() & run.subjects
            ):
                merged[at] = replace(
                    earlier, subjects=earlier.subjects | run.subjects, failures=earlier.failures | run.failures
                )
                break
        else:
            merged.append(run)
    return merged


def _setting(key: str, value: object) -> str:
    *_, group, last = f".{key}".split(".")
    return f"{group}={str(value).rpartition('.')[2]}" if last in ("name", "_target_") else f"{last}={value}"


def label_runs(runs: Sequence[Run]) -> list[str]:
    """The model's name, and where that is not enough, the settings that set the run apart from its namesakes."""
    labels = []
    for run in runs:
        name = run.config["model"]["name"]
        keys = differing_keys([other.config for other in runs if other.config["model"]["name"] == name])
        keys = [key for key in keys if key != "data.subjects"]
        for summary in ("adapt.name", "model.head._target_"):  # these stand for their whole group
            keys = [
                k for k in keys if k == summary or summary not in keys or not k.startswith(summary.rpartition(".")[0])
            ]
        values = flatten(run.config)
        labels.append(" ".join([name, *(_setting(key, values.get(key)) for key in keys[:3])]))
    return [f"{label} #{at + 1}" if labels.count(label) > 1 else label for at, label in enumerate(labels)]


@dataclass
class Comparison:
    runs: dict[str, Run]
    condition: str

    @classmethod
    def of(cls, runs: Sequence[Run], condition: str | None = None) -> "Comparison":
        shared = [name for name in runs[0].conditions if all(name in run.conditions for run in runs)]
        if not shared or condition not in (None, *shared):
            raise MibciError(
                f"The runs do not all have {condition or 'one condition'}. They share: {', '.join(shared) or 'none'}."
            )
        return cls(
            dict(zip(label_runs(runs), runs, strict=True)), condition or ("online" if "online" in shared else shared[0])
        )

    @cached_property
    def scores(self) -> dict[str, dict[str, float]]:
        return {label: run.scores(self.condition) for label, run in self.runs.items()}

    @cached_property
    def tests(self) -> list[PairedTest]:
        return paired_tests(self.scores)

    @property
    def best(self) -> str:
        """The label with the highest mean."""
        return max(self.scores, key=lambda label: mean_and_error(self.scores[label].values())[0])

    @property
    def simulated(self) -> bool:
        return any(run.simulated for run in self.runs.values())

    def caveats(self) -> list[str]:
        """What keeps the comparison from being like for like."""
        trials: dict[str, set[tuple[str, ...]]] = {}
        labelled = []
        for label, run in self.runs.items():
            for name, result in run.subjects.items():
                rows = [row for row in result["rows"] if row["condition"] == self.condition]
                trials.setdefault(name, set()).add(tuple(row["trials_id"] for row in rows))
                labelled += [label for row in rows if row["uses_online_labels"] and self.condition == "online"]
        notes = []
        if differing := [name for name, kinds in trials.items() if len(kinds) > 1]:
            notes.append(f"The runs' trials differ for {', '.join(differing)}, so this is not like for like.")
        if any(set(scores) != set(trials) for scores in self.scores.values()):
            notes.append(
                "The runs' subjects differ. Each mean is over a run's own, and each test over those in common."
            )
        if labelled:
            notes.append(f"Uses online labels: {', '.join(dict.fromkeys(labelled))}.")
        return notes
