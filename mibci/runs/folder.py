"""The run folder: claiming one, writing its tables, and reading it again."""

import itertools
import json
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from mibci.config.stored import as_config, differing_keys, dump_config, essentials, flatten, from_config, read_config
from mibci.core.errors import MibciError
from mibci.core.notes import Note, NoteKind
from mibci.core.settings.run import Settings
from mibci.core.storage import natural_key, write_csv, write_json, write_text
from mibci.evaluation.results import SubjectResult, TimePoint, number_in, read_result
from mibci.evaluation.tables import SubjectRow, prediction_columns, result_columns, subject_rows

ERROR_FILE = "error.txt"  # all that a sweep's job leaves when it fails whole
RESULT_FILE = "result.json"  # written last, so it also marks a subject as finished
UNFINISHED_FILE = "unfinished.txt"  # there from the start of a run until its tables are written
# The first release did not set these keys. A run from then can be resumed, and keeps its own values.
_NEWER_DEFAULTS = ("model.lag", "model.share_folds", "preprocess.fit_to_rate", "data.rest_after", "model.head.fade")
_LOCK_SECONDS = 2  # to wait for the workers of a run that was just killed
_MAX_KEYS_NAMED = 5  # in the message about changed settings
_RUN_COLUMNS = ("subject", "session", "run", "trials", "left_out", "accuracy", "shift")


def new_folder(label: str) -> Path:
    """Create a folder in checkpoints/ that is named after the time and the label, with a number if that is taken."""
    stem = f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{label}"
    for attempt in itertools.count(1):
        folder = Path("checkpoints") / (stem if attempt == 1 else f"{stem}-{attempt}")
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            continue
        return folder
    raise AssertionError


def choose_folder(output_dir: str | None, resume: bool, label: str) -> Path:
    """Return the folder to write into, which must be new or empty unless its run is resumed.

    label: goes into the name of the new folder that is made when there is no `output_dir`.
    """
    if output_dir is None:
        if resume:
            raise MibciError("resume=true needs output_dir, the folder of the run to go on with.")
        return new_folder(label)
    folder = Path(output_dir).expanduser()
    if folder.is_file() or (not resume and _has_visible_files(folder)):
        raise MibciError(
            f"{folder} exists already. Choose another output_dir, or go on with that run with resume=true."
        )
    return folder


def _has_visible_files(folder: Path) -> bool:
    """Return whether the folder exists and holds anything but hidden files."""
    return folder.is_dir() and any(not path.name.startswith(".") for path in folder.iterdir())


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Keep other processes from writing into the folder, which is created, and removed again if it stays empty."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock", timeout=_LOCK_SECONDS)
    try:
        lock.acquire()
    except Timeout as error:
        raise MibciError(
            f"Another run is writing into {folder}. Give each its own output_dir, as the jobs of an array must have."
        ) from error
    try:
        yield
    finally:
        with suppress(OSError):  # Windows keeps an open file, and the lock then removes it
            Path(lock.lock_file).unlink()
        lock.release()
        with suppress(OSError):
            folder.rmdir()


def is_finished(subject_folder: Path) -> bool:
    """Return whether a subject has its result, and neither its checkpoint nor its decoder is damaged."""
    archives = [path for name in ("model.ckpt", "decoder.pt") if (path := subject_folder / name).exists()]
    return (subject_folder / RESULT_FILE).exists() and all(map(_is_intact, archives))


def _is_intact(archive: Path) -> bool:
    """Return whether a zip archive, as torch writes them, is whole and has the right checksums."""
    try:
        with zipfile.ZipFile(archive) as opened:
            return opened.testzip() is None
    except (zipfile.BadZipFile, zlib.error, EOFError):
        return False


def claim(folder: Path, settings: Settings) -> Settings:
    """Start a run in the folder: write config.yaml or check the existing one, and mark the run as unfinished.

    Returns the settings to run with, which differ from the given ones only for a run of an earlier release.
    """
    path = folder / "config.yaml"
    if path.exists():
        settings = _settings_to_resume(path, settings)
    else:
        write_text(path, dump_config(settings))
    write_text(folder / UNFINISHED_FILE, "This run has not ended. If it was stopped, go on with resume=true.\n")
    return settings


def _settings_to_resume(path: Path, settings: Settings) -> Settings:
    """Return the settings to go on with, or raise if the config.yaml at `path` describes another run."""
    saved = read_config(path)
    config = as_config(settings)
    changed = differing_keys([saved, config])
    if not changed:
        return settings
    saved_values = flatten(saved)
    only_newer_defaults = all(key in _NEWER_DEFAULTS and not saved_values.get(key) for key in changed)
    if not only_newer_defaults:
        raise MibciError(
            f"{path.parent} was run with other settings ({', '.join(changed[:_MAX_KEYS_NAMED])}), so it cannot be "
            "resumed. Repeat its command, or choose another output_dir."
        )
    return from_config({**config, **essentials(saved)})


@dataclass
class Run:
    """The content of a run folder: one configuration, trained and scored on several subjects.

    config: config.yaml as plain values, with the keys of the release that wrote it.
    subjects: each finished subject's result.json, by name.
    failures: the error message of each subject that failed, by name.
    name: what the user calls it in a comparison.
    """

    folder: Path
    config: dict[str, Any]
    subjects: dict[str, SubjectResult] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    name: str | None = None

    @property
    def simulated(self) -> bool:
        """Whether any subject's data is simulated."""
        return any(result["simulated"] for result in self.subjects.values())

    @property
    def self_paced(self) -> bool:
        """Whether the run has scores of self-paced commands, by which it is then judged."""
        return bool(self.scores("online", "false_per_minute") and self.scores("online", "commands_right"))

    def net_commands(self) -> dict[str, float]:
        """Return each subject's share of trials with the right command, minus the share with a wrong one."""
        wrong = self.scores("online", "commands_wrong")
        return {name: right - wrong[name] for name, right in self.scores("online", "commands_right").items()}

    @property
    def classes(self) -> list[str]:
        """The names of the classes, as the first subject has them."""
        return next(iter(self.subjects.values()))["classes"]

    @property
    def rows(self) -> list[SubjectRow]:
        """The rows of results.csv."""
        model = self.config["model"]["name"]
        rows = []
        for name, result in self.subjects.items():
            rows += subject_rows(name, model, result["simulated"], result["rows"])
        return rows

    @property
    def conditions(self) -> list[str]:
        """The conditions that were scored, in the order of the rows."""
        return list(dict.fromkeys(row["condition"] for row in self.rows))

    def scores(self, condition: str, key: str = "accuracy", session: str | None = None) -> dict[str, float]:
        """Return one column's value for each subject that has it, with sessions weighted by their windows.

        key: a numeric column of results.csv.
        session: the only session to count; by default all count.
        """
        scores = {}
        for name, result in self.subjects.items():
            values = []
            weights = []
            for row in result["rows"]:
                is_chosen = row["condition"] == condition and session in (None, row["session"])
                value = number_in(row, key)
                if is_chosen and value is not None:
                    values.append(value)
                    weights.append(row["n"])
            if values:
                scores[name] = float(np.average(values, weights=weights))
        return scores

    def notes(self) -> list[Note]:
        """Return each note once. A note that concerns only some subjects starts with their names."""
        concerned: dict[Note, list[str]] = {}
        for name, result in self.subjects.items():
            for note in result["notes"]:
                concerned.setdefault(note, []).append(name)
        notes = []
        if (self.folder / UNFINISHED_FILE).exists():
            text = f"{self.folder} is unfinished, so subjects may be missing. Go on with resume=true."
            notes.append(Note(text, NoteKind.UNFINISHED))
        for note, names in concerned.items():
            concerns_all = len(names) == len(self.subjects)
            notes.append(note if concerns_all else Note(f"{', '.join(names)}: {note.text}", note.kind))
        return notes

    def note_texts(self) -> list[str]:
        """Return the notes as the user reads them."""
        return [note.text for note in self.notes()]


def read_run(folder: Path) -> Run:
    """Read a run folder's configuration, its finished subjects' results and its failures."""
    run = Run(folder, read_config(folder / "config.yaml"))
    for path in sorted((entry / RESULT_FILE for entry in folder.iterdir()), key=natural_key):
        if path.is_file():
            run.subjects[path.parent.name] = read_result(path)
    failures = folder / "failures.json"
    if failures.exists():
        run.failures = json.loads(failures.read_text(encoding="utf-8"))
    return run


def write_tables(run: Run) -> None:
    """Finish a run: write its CSV tables and any failures.json, and remove unfinished.txt."""
    write_csv(run.folder / "results.csv", result_columns(run.rows), run.rows)
    predictions = ({"subject": name, **row} for name, result in run.subjects.items() for row in result["predictions"])
    write_csv(run.folder / "predictions.csv", prediction_columns(run.classes), predictions)
    recordings = [
        {"subject": name, **row, "left_out": sum(row["left_out"].values())}
        for name, result in run.subjects.items()
        for row in result["runs"]
    ]
    write_csv(run.folder / "runs.csv", _RUN_COLUMNS, recordings)
    points = [
        {"subject": name, **row} for name, result in run.subjects.items() for row in result.get("time_course", [])
    ]
    write_csv(run.folder / "time_course.csv", ["subject", *TimePoint.__annotations__], points)
    if run.failures:
        write_json(run.folder / "failures.json", run.failures)
    else:
        (run.folder / "failures.json").unlink(missing_ok=True)
    (run.folder / UNFINISHED_FILE).unlink(missing_ok=True)
