"""Finding finished runs, labelling them, and comparing their scores subject by subject."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from statistics import fmean, stdev

from mibci.config.stored import differing_keys, flatten
from mibci.core.errors import MibciError
from mibci.core.storage import natural_key
from mibci.evaluation.statistics import PairedTest, mean_and_error, paired_tests
from mibci.runs.facts import describe_bands, describe_start, trial_counts
from mibci.runs.folder import ERROR_FILE, UNFINISHED_FILE, Run, read_run

WINNER = "winner"  # the folder, within a search's, of the run with the best settings
_MAX_SETTINGS_IN_LABEL = 3
_GROUP_KEYS = ("adapt.name", "model.head._target_")  # in a label, each stands for all the keys of its group


def split_name(argument: Path) -> tuple[str | None, Path]:
    """Split `NAME=FOLDER` into the user's name for a run and its folder. A plain folder has no name."""
    name, equals, folder = str(argument).partition("=")
    if not equals or argument.exists() or not name:
        return None, argument
    return name, Path(folder).expanduser()


def find_runs(arguments: Sequence[Path]) -> list[Run]:
    """Read the runs in these folders, each a run's or a sweep's. Runs without a finished subject are left out.

    arguments: each a folder, or `NAME=FOLDER`.
    """
    runs = []
    for name, path in map(split_name, arguments):
        finished = [replace(run, name=name) for run in map(read_run, _run_folders(path)) if run.subjects]
        if not finished:
            raise MibciError(f"{path} holds no finished run. Name a folder that mibci train wrote.")
        runs += finished
    return merge_subjects(runs)


def _run_folders(path: Path) -> list[Path]:
    """Return the folder itself if it is a run's, the winner's if it is a search's, and otherwise its jobs'."""
    for folder in (path, path / WINNER):
        if (folder / "config.yaml").is_file():
            return [folder]
    return [config.parent for config in sorted(path.glob("*/config.yaml"), key=natural_key)]


def failed_jobs(paths: Sequence[Path]) -> list[str]:
    """Return a sentence for each failed or unfinished job in these folders, and for each that is itself unfinished."""
    paths = [split_name(argument)[1] for argument in paths]
    sentences = []
    for path in paths:
        for job in sorted(path.glob("[0-9]*"), key=natural_key):
            if (job / ERROR_FILE).is_file():
                sentences.append(f"Failed: job {job.name}: {(job / ERROR_FILE).read_text(encoding='utf-8')}")
            elif (job / "config.yaml").is_file() and not _is_finished(job):
                sentences.append(f"Unfinished: job {job.name}.")
    sentences += [f"Unfinished: {path}." for path in paths if (path / UNFINISHED_FILE).exists()]
    return sentences


def _is_finished(job: Path) -> bool:
    """Return whether the run in this folder has written its tables."""
    return (job / "results.csv").exists() and not (job / UNFINISHED_FILE).exists()


def merge_subjects(runs: Sequence[Run]) -> list[Run]:
    """Join runs that differ only in their subjects, as when a launcher gives each subject a job of its own."""
    merged: list[Run] = []
    for run in runs:
        for position, earlier in enumerate(merged):
            if _differ_only_in_subjects(earlier, run):
                subjects = earlier.subjects | run.subjects
                failures = earlier.failures | run.failures
                merged[position] = replace(earlier, subjects=subjects, failures=failures)
                break
        else:
            merged.append(run)
    return merged


def _differ_only_in_subjects(first: Run, second: Run) -> bool:
    """Return whether two runs have the same settings, and no subject in common."""
    same_settings = differing_keys([first.config, second.config]) == ["data.subjects"]
    return same_settings and first.name == second.name and first.subjects.keys().isdisjoint(second.subjects)


def group_seeds(runs: Sequence[Run]) -> list[list[Run]]:
    """Group the runs that differ only in their seed. Of a sweep's jobs with the very same settings, one is kept."""
    groups: list[list[Run]] = []
    for run in runs:
        alike = [
            group
            for group in groups
            if group[0].name == run.name
            and set(differing_keys([group[0].config, run.config])) <= {"seed", "data.subjects"}
        ]
        if any(_are_twins(run, other) for group in alike for other in group):
            continue
        seed = run.config["seed"]
        if lacking := [group for group in alike if all(other.config["seed"] != seed for other in group)]:
            lacking[0].append(run)
        else:
            groups.append([run])
    return groups


def _are_twins(first: Run, second: Run) -> bool:
    """Return whether two jobs of one sweep did the same, as when a key that was swept is not their model's."""
    in_one_sweep = first.folder.parent == second.folder.parent and (first.folder.parent / "multirun.yaml").exists()
    return in_one_sweep and not differing_keys([first.config, second.config])


def label_runs(runs: Sequence[Run]) -> list[str]:
    """Label each run with its name or else its model, and with the settings that set it apart from its namesakes.

    Runs whose labels would still be equal are numbered.
    """
    labels = []
    for run in runs:
        keys = _distinguishing_keys([other for other in runs if _first_word(other) == _first_word(run)])
        values = flatten(run.config)
        settings = [_short_setting(key, values.get(key)) for key in keys[:_MAX_SETTINGS_IN_LABEL]]
        labels.append(" ".join([_first_word(run), *settings]))
    return [f"{label} #{number}" if labels.count(label) > 1 else label for number, label in enumerate(labels, 1)]


def _first_word(run: Run) -> str:
    """Return the user's name for a run, or else its model's."""
    return run.name or str(run.config["model"]["name"])


def _distinguishing_keys(runs: Sequence[Run]) -> list[str]:
    """Return the keys in which the runs differ, apart from subjects and seed, with one key for a whole group."""
    keys = [key for key in differing_keys([run.config for run in runs]) if key not in ("data.subjects", "seed")]
    for group_key in _GROUP_KEYS:
        if group_key in keys:
            group = group_key.rpartition(".")[0]
            keys = [key for key in keys if key == group_key or not key.startswith(group)]
    return keys


def _short_setting(key: str, value: object) -> str:
    """Write a setting briefly: `model.n_filters` as `n_filters=3`, and `model.head._target_` as `head=LDA`."""
    *_, group, last = f".{key}".split(".")
    if last in ("estimator", "module"):
        return str(value).rpartition(".")[2]
    if last in ("name", "_target_"):
        return f"{group}={str(value).rpartition('.')[2]}"
    return f"{last}={value}"


@dataclass
class Comparison:
    """Several runs, by their labels, and the condition in which they are compared.

    seeds: the runs of each label, which differ only in their seed. A subject's score is its mean over them.
    baseline: the label that the others are tested against. With None, every pair is tested.
    """

    seeds: dict[str, list[Run]]
    condition: str
    baseline: str | None = None

    @classmethod
    def of(cls, runs: Sequence[Run], condition: str | None = None, baseline: str | None = None) -> "Comparison":
        """Compare runs in a condition that all have: by default `online`, or else the first that they share."""
        shared = [name for name in runs[0].conditions if all(name in run.conditions for run in runs)]
        if not shared or condition not in (None, *shared):
            raise MibciError(
                f"The runs do not all have {condition or 'one condition'}. They share: {', '.join(shared) or 'none'}."
            )
        if condition is None:
            condition = "online" if "online" in shared else shared[0]
        groups = group_seeds(runs)
        labels = label_runs([group[0] for group in groups])
        if baseline not in (None, *labels):
            raise MibciError(f"--baseline {baseline} is none of the runs: {', '.join(labels)}.")
        return cls(dict(zip(labels, groups, strict=True)), condition, baseline)

    @property
    def runs(self) -> dict[str, Run]:
        """The first seed's run of each label."""
        return {label: group[0] for label, group in self.seeds.items()}

    @property
    def has_seeds(self) -> bool:
        """Whether any label was run with several seeds."""
        return any(len(group) > 1 for group in self.seeds.values())

    def failures(self) -> list[str]:
        """Return a sentence for each subject that failed in any run."""
        sentences = []
        for label, group in self.seeds.items():
            for run in group:
                which = f"{label}, seed {run.config['seed']}" if len(group) > 1 else label
                sentences += [f"Failed: {which}, {name}: {message}" for name, message in run.failures.items()]
        return sentences

    @property
    def of_commands(self) -> bool:
        """Whether the runs are compared by their commands, which is so if all are self-paced, or else by accuracy."""
        return self.condition == "online" and all(run.self_paced for run in self.runs.values())

    @property
    def measure(self) -> str:
        """What `scores` holds, as a title."""
        return (
            "Right minus wrong commands in % of the trials" if self.of_commands else f"Accuracy in %, {self.condition}"
        )

    def by_seed(self, label: str, column: str | None = None) -> dict[str, list[float]]:
        """Return each subject's values over the seeds, of a column of results.csv or by default of the `measure`."""
        values: dict[str, list[float]] = {}
        for run in self.seeds[label]:
            is_net = column is None and self.of_commands
            scores = run.net_commands() if is_net else run.scores(self.condition, column or "accuracy")
            for subject, score in scores.items():
                values.setdefault(subject, []).append(score)
        return values

    def means(self, column: str | None = None) -> dict[str, dict[str, float]]:
        """Return the mean of `by_seed`: label -> subject -> value."""
        return {
            label: {subject: fmean(values) for subject, values in self.by_seed(label, column).items()}
            for label in self.seeds
        }

    @cached_property
    def scores(self) -> dict[str, dict[str, float]]:
        """The `measure` as a fraction: label -> subject -> score."""
        return self.means()

    @cached_property
    def spreads(self) -> dict[str, dict[str, float]]:
        """The standard deviation of the `measure` over the seeds, where there are several: label -> subject -> SD."""
        return {
            label: {subject: stdev(values) for subject, values in self.by_seed(label).items() if len(values) > 1}
            for label in self.seeds
        }

    @cached_property
    def tests(self) -> list[PairedTest]:
        """A Wilcoxon signed-rank test of each label against the baseline, or without one of each pair."""
        if self.baseline is None:
            return paired_tests(self.scores)
        return paired_tests(self.scores, [(label, self.baseline) for label in self.seeds if label != self.baseline])

    @property
    def best(self) -> str:
        """The label of the run with the highest mean score."""
        return max(self.scores, key=lambda label: mean_and_error(self.scores[label].values())[0])

    @property
    def simulated(self) -> bool:
        """Whether any run's data is simulated."""
        return any(run.simulated for run in self.runs.values())

    def caveats(self) -> list[str]:
        """Return a sentence for each thing that keeps the comparison from being like for like."""
        trial_sets: dict[str, set[tuple[str, ...]]] = {}  # subject -> the different trials that runs were scored on
        using_labels = []
        for label, run in self.runs.items():
            for name, result in run.subjects.items():
                rows = [row for row in result["rows"] if row["condition"] == self.condition]
                trial_sets.setdefault(name, set()).add(tuple(row["trials_id"] for row in rows))
                if self.condition == "online" and any(row["uses_online_labels"] for row in rows):
                    using_labels.append(label)

        sentences = []
        if differing := [name for name, variants in trial_sets.items() if len(variants) > 1]:
            sentences.append(f"The runs' trials differ for {', '.join(differing)}, so this is not like for like.")
        if any(set(scores) != set(trial_sets) for scores in self.scores.values()):
            sentences.append(
                "The runs' subjects differ. Each mean is over a run's own, and each test over those in common."
            )
        if self.of_commands and len({run.config["control"]["false_per_minute"] for run in self.runs.values()}) > 1:
            sentences.append("The runs' budgets differ, so read each score beside its false commands.")
        if not self.of_commands and self.condition == "online" and any(run.self_paced for run in self.runs.values()):
            sentences.append("Only some runs are self-paced, so this compares their accuracy and not their commands.")
        sentences += self._differences()
        if using_labels:
            sentences.append(f"Uses online labels: {', '.join(dict.fromkeys(using_labels))}.")
        return sentences

    def _differences(self) -> list[str]:
        """Return a sentence for each thing, beside the model itself, that some runs have more of or have otherwise."""
        shared = set.intersection(*(set(run.subjects) for run in self.runs.values()))
        descriptions: dict[str, Callable[[Run], str]] = {
            "calibration trials": lambda run: trial_counts(run, shared, calibration=True),
            "band": describe_bands,
            "adaptation": lambda run: str(run.config["adapt"]["name"]),
            "cohort": describe_start,
        }
        sentences = []
        for what, describe in descriptions.items():
            labels_by_value: dict[str, list[str]] = {}
            for label, run in self.runs.items():
                labels_by_value.setdefault(describe(run), []).append(label)
            if len(labels_by_value) > 1:
                listing = "; ".join(f"{value} for {', '.join(labels)}" for value, labels in labels_by_value.items())
                sentences.append(f"The runs differ in {what}: {listing}.")
        return sentences
