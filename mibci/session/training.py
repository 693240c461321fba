"""Training in another process, so that the signal keeps being read and a crash there costs nothing."""

import gc
import multiprocessing
import os
import shutil
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from mibci.core.errors import MibciError
from mibci.core.processes import tie_to_parent
from mibci.decoding.exported import open_decoder, save_decoder
from mibci.evaluation.results import read_result
from mibci.session.plan import TrainingRecord

_UNSCORED = {
    "starter": "The first decoder is ready. It starts from fixed weights, and learns from each trial.",
    "cohort": "The decoder is the cohort's. Nothing is known yet of how it does for this person.",
    "given": "The session starts from a given decoder, without calibration.",
}


class Order(NamedTuple):
    """What to train on. channels: None leaves them to `data.channels`.

    basis: `trials`; or from rest alone, the task's `starter` or the `cohort`.
    """

    paths: list[Path]
    channels: list[str] | None
    simulated: bool
    basis: str


class Teacher(Protocol):
    """What trains. It is sent to another process."""

    def warm_up(self) -> None: ...

    def train(self, folder: Path, paths: list[Path], channels: list[str] | None, simulated: bool, basis: str) -> Path:
        """Returns the folder within `folder` that has decoder.pt, model.ckpt and result.json."""


def train_and_keep(teacher: Teacher, order: Order, folder: Path, number: int) -> TrainingRecord:
    """Leaves decoder-N.pt, model-N.ckpt and training-N.json in `folder`, and returns the entry for session.json."""
    work = _work_folder(folder)
    shutil.rmtree(work, ignore_errors=True)
    try:
        made = teacher.train(work, *order)
        decoder, metadata = open_decoder(made / "decoder.pt")
        result = read_result(made / "result.json")
        (made / "model.ckpt").replace(folder / f"model-{number}.ckpt")
        (made / "result.json").replace(folder / f"training-{number}.json")
        save_decoder(decoder, {**metadata, "simulated": order.simulated}, folder / f"decoder-{number}.pt")
    finally:
        shutil.rmtree(work, ignore_errors=True)
    row: dict[str, Any] = (
        {} if order.basis != "trials" else next((row for row in result["rows"] if row["condition"] == "calibCV"), {})
    )
    return {
        "decoder": f"decoder-{number}.pt",
        "model": metadata["model"],
        "runs": [path.name for path in order.paths],
        "basis": order.basis,
        "accuracy": row.get("accuracy"),
        "chance": row.get("chance"),
        "chance_limit": row.get("chance_limit"),
        "n_trials": row.get("n_trials"),
        "notes": [note.text for note in result["notes"]] if order.basis == "trials" else [],
    }


def _work_folder(folder: Path) -> Path:
    return folder / ".training"


def _work(pipe: Connection, teacher: Teacher) -> None:
    tie_to_parent()
    with suppress(AttributeError, OSError):
        os.nice(5)
    with suppress(Exception):  # the training itself will say what is wrong
        teacher.warm_up()
    gc.freeze()  # so that no collection walks what was imported
    with suppress(EOFError):
        while job := pipe.recv():
            try:
                pipe.send(train_and_keep(teacher, *job))
            except Exception as error:
                pipe.send(str(error) if isinstance(error, MibciError) else f"{type(error).__name__}: {error}")


class Trainer:
    """Its process starts with the session, so that it has done its imports before anybody waits for it."""

    def __init__(self, teacher: Teacher, folder: Path) -> None:
        self.busy = False
        self._teacher = teacher
        self._folder = folder
        self._spawn()

    def _spawn(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_work, args=(theirs, self._teacher))
        self._process.start()
        theirs.close()

    def start(self, order: Order, number: int) -> None:
        if not self._process.is_alive():
            self.close()
            self._spawn()
        self.busy = True
        with suppress(OSError):  # `result` then says that it died
            self._pipe.send((order, self._folder, number))

    def result(self) -> TrainingRecord | str | None:
        """None while it trains, then the entry for session.json, or why it failed."""
        try:
            result = self._pipe.recv() if self.busy and self._pipe.poll() else None
        except (EOFError, OSError):
            result = "The training process was killed, perhaps for want of memory."
        self.busy = self.busy and result is None
        return result

    def close(self) -> None:
        self._process.kill()  # it has nothing left to save, and winding Lightning down takes seconds
        self._process.join()
        self._pipe.close()
        shutil.rmtree(_work_folder(self._folder), ignore_errors=True)


def verdict(training: TrainingRecord) -> str:
    if training["basis"] != "trials":
        return _UNSCORED[training["basis"]]
    if training["accuracy"] is None:
        return "There are too few trials to cross-validate, so nothing is known of this decoder."
    score = (
        f"Cross-validated accuracy: {training['accuracy']:.0%} on {training['n_trials']} trials. Chance is "
        f"{training['chance']:.0%}, and guessing can reach {training['chance_limit']:.0%}."
    ).replace("%", " %")
    return f"{score} {'That is above chance.' if is_usable(training) else 'That may be chance.'}"


def advice(training: TrainingRecord) -> str:
    return verdict(training) + ("" if is_usable(training) else " Consider one more calibration block.")


def is_usable(training: TrainingRecord) -> bool:
    return training["basis"] != "trials" or (training["accuracy"] or 0) > (training["chance_limit"] or 1)
