"""The run folder: claiming one, writing its tables, and reading it again."""

import itertools
import json
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from mibci.config.compose import (
    as_config,
    differing_keys,
    dump_config,
    essentials,
    flatten,
    from_config,
    read_config,
)
from mibci.core.errors import MibciError
from mibci.core.notes import Note, NoteKind
from mibci.core.settings.run import Settings
from mibci.core.storage import natural_key, write_csv, write_json, write_text
from mibci.evaluation.results import SubjectResult, read_result
from mibci.evaluation.tables import prediction_columns, result_columns, subject_rows

ERROR_FILE = "error.txt"  # all that a sweep's job leaves when it fails whole
RESULT_FILE = "result.json"  # written last, so it also marks a subject as finished
UNFINISHED_FILE = "unfinished.txt"  # there from the start of a run until its tables are written
# Models set these since their first release. A run from before goes on as it began.
_NEWER_DEFAULTS = ("model.lag", "model.share_folds", "preprocess.fit_to_rate", "data.rest_after")


def new_folder(label: str) -> Path:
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
    """A folder that is new, empty, or to be resumed."""
    if output_dir is None:
        if resume:
            raise MibciError("resume=true needs output_dir, the folder of the run to go on with.")
        return new_folder(label)
    folder = Path(output_dir).expanduser()
    if folder.is_file() or (folder.is_dir() and not resume and any(not _hidden(p) for p in folder.iterdir())):
        raise MibciError(
            f"{folder} exists already. Choose another output_dir, or go on with that run with resume=true."
        )
    return folder


def _hidden(path: Path) -> bool:
    return path.name.startswith(".")


def claim(folder: Path, settings: Settings) -> Settings:
    """Write config.yaml, or check that the one from before describes the same run. Returns the settings to run."""
    path, config = folder / "config.yaml", as_config(settings)
    if not path.exists():
        write_text(path, dump_config(settings))
    elif changed := differing_keys([saved := read_config(path), config]):
        if any(key not in _NEWER_DEFAULTS or flatten(saved).get(key) for key in changed):
            raise MibciError(
                f"{folder} was run with other settings ({', '.join(changed[:5])}), so it cannot be resumed. "
                "Repeat its command, or choose another output_dir."
            )
        settings = from_config({**config, **essentials(saved)})
    write_text(folder / UNFINISHED_FILE, "This run has not ended. If it was stopped, go on with resume=true.\n")
    return settings


@dataclass
class Run:
    """subjects: each finished subject's result.json. failures: the message of each that failed."""

    folder: Path
    config: dict[str, Any]
    subjects: dict[str, SubjectResult] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)

    @property
    def simulated(self) -> bool:
        return any(result["simulated"] for result in self.subjects.values())

    @property
    def rows(self) -> list[dict[str, Any]]:
        model = self.config["model"]["name"]
        return [
            row
            for name, result in self.subjects.items()
            for row in subject_rows(name, model, result["simulated"], result["rows"])
        ]

    def scores(self, condition: str, key: str = "accuracy", session: str | None = None) -> dict[str, float]:
        """Each subject's value, with its sessions weighted by their size."""
        values = {}
        for name, result in self.subjects.items():
            rows = [r for r in result["rows"] if r["condition"] == condition and session in (None, r["session"])]
            if rows := [row for row in rows if row.get(key) is not None]:
                values[name] = float(np.average([row[key] for row in rows], weights=[row["n"] for row in rows]))
        return values

    @property
    def conditions(self) -> list[str]:
        return list(dict.fromkeys(row["condition"] for row in self.rows))

    def notes(self) -> list[Note]:
        """Each note once, with its subjects unless it concerns all."""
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
        """The notes as the user reads them."""
        return [note.text for note in self.notes()]


def read_run(folder: Path) -> Run:
    run = Run(folder, read_config(folder / "config.yaml"))
    for path in sorted((entry / RESULT_FILE for entry in folder.iterdir()), key=natural_key):
        if path.is_file():
            run.subjects[path.parent.name] = read_result(path)
    if (failures := folder / "failures.json").exists():
        run.failures = json.loads(failures.read_text(encoding="utf-8"))
    return run


def write_tables(run: Run) -> None:
    write_csv(run.folder / "results.csv", result_columns(run.rows), run.rows)
    classes = next(iter(run.subjects.values()))["classes"]
    predictions = ({"subject": name, **row} for name, result in run.subjects.items() for row in result["predictions"])
    write_csv(run.folder / "predictions.csv", prediction_columns(classes), predictions)
    runs = [
        {"subject": name, **block, "left_out": sum(block["left_out"].values())}
        for name, result in run.subjects.items()
        for block in result["runs"]
    ]
    write_csv(run.folder / "runs.csv", ["subject", "session", "run", "trials", "left_out", "accuracy", "shift"], runs)
    if run.failures:
        write_json(run.folder / "failures.json", run.failures)
    else:
        (run.folder / "failures.json").unlink(missing_ok=True)
    (run.folder / UNFINISHED_FILE).unlink(missing_ok=True)
