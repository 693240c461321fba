"""Training in another process, so that the signal keeps being read and a crash there costs nothing."""

import json
import multiprocessing
import os
import shutil
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

from mibci.core.errors import MibciError
from mibci.core.processes import tie_to_parent
from mibci.decoding.exported import open_decoder, save_decoder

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


# Trains into the given folder, and returns the one within it that has decoder.pt, model.ckpt and result.json.
Train = Callable[..., Path]


def train_and_keep(train: Train, order: Order, folder: Path, number: int) -> dict[str, Any]:
    """Leaves decoder-N.pt, model-N.ckpt and training-N.json in `folder`, and returns the entry for session.json."""
    work = _work_folder(folder)
    shutil.rmtree(work, ignore_errors=True)
    try:
        made = train(work, *order)
        decoder, metadata = open_decoder(made / "decoder.pt")
        result = json.loads((made / "result.json").read_text(encoding="utf-8"))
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
        **{key: row.get(key) for key in ("accuracy", "chance", "chance_limit", "n_trials")},
        "notes": result["notes"] if order.basis == "trials" else [],
    }


def _work_folder(folder: Path) -> Path:
    return folder / ".training"


def _work(pipe: Connection, *arguments: Any) -> None:
    tie_to_parent()
    with suppress(AttributeError, OSError):
        os.nice(5)
    try:
        pipe.send(train_and_keep(*arguments))
    except Exception as error:
        pipe.send(str(error) if isinstance(error, MibciError) else f"{type(error).__name__}: {error}")


class Training:
    def __init__(self, train: Train, order: Order, folder: Path, number: int) -> None:
        context, self._folder = multiprocessing.get_context("spawn"), folder
        self._pipe, theirs = context.Pipe(duplex=False)
        self._process = context.Process(target=_work, args=(theirs, train, order, folder, number))
        self._process.start()
        theirs.close()

    def result(self) -> dict[str, Any] | str | None:
        """None while it runs, then the entry for session.json, or why it failed."""
        try:
            return self._pipe.recv() if self._pipe.poll() else None
        except (EOFError, OSError):
            return "The training process was killed, perhaps for want of memory."

    def close(self) -> None:
        self._process.kill()  # it has nothing left to save, and winding Lightning down takes seconds
        self._process.join()
        self._pipe.close()
        shutil.rmtree(_work_folder(self._folder), ignore_errors=True)


def verdict(training: dict[str, Any]) -> str:
    if training["basis"] != "trials":
        return _UNSCORED[training["basis"]]
    if training["accuracy"] is None:
        return "There are too few trials to cross-validate, so nothing is known of this decoder."
    score = (
        f"Cross-validated accuracy: {training['accuracy']:.0%} on {training['n_trials']} trials. Chance is "
        f"{training['chance']:.0%}, and guessing can reach {training['chance_limit']:.0%}."
    ).replace("%", " %")
    return f"{score} {'That is above chance.' if is_usable(training) else 'That may be chance.'}"


def advice(training: dict[str, Any]) -> str:
    return verdict(training) + ("" if is_usable(training) else " Consider one more calibration block.")


def is_usable(training: dict[str, Any]) -> bool:
    above_chance = training.get("accuracy") is not None and training["accuracy"] > training["chance_limit"]
    return bool(above_chance or training["basis"] != "trials")
