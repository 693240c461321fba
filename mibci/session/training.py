"""Training in another process, so that the signal keeps being read and a crash there costs nothing."""

import gc
import multiprocessing
import os
import shutil
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path

from mibci.config.session import SessionConfig
from mibci.core.errors import MibciError
from mibci.core.processes import tie_to_parent
from mibci.session.fitting import TrainingRequest, import_training, train_and_keep, work_folder
from mibci.session.plan import TrainingRecord

_NICENESS = 5  # lowers the training's priority below that of reading the signal


def _serve(pipe: Connection, config: SessionConfig) -> None:
    """Answer each request on the pipe with a `TrainingRecord` or an error's text. This is the other process."""
    tie_to_parent()
    with suppress(AttributeError, OSError):
        os.nice(_NICENESS)
    with suppress(Exception):  # the training itself will say what is wrong
        import_training(config)
    gc.freeze()  # so that no collection walks what was imported
    with suppress(EOFError):  # the session has closed the pipe
        while True:
            request, folder, number = pipe.recv()
            try:
                pipe.send(train_and_keep(config, request, folder, number))
            except Exception as error:
                pipe.send(str(error) if isinstance(error, MibciError) else f"{type(error).__name__}: {error}")


class Trainer:
    """The session's handle on the process that trains.

    The process starts at once, so that it has done its imports before anybody waits for it.

    folder: the session's derivatives folder, into which the decoders go.
    """

    def __init__(self, config: SessionConfig, folder: Path) -> None:
        self.busy = False  # from `start` until `result` has returned something
        self._config = config
        self._folder = folder
        self._spawn()

    def _spawn(self) -> None:
        """Start the process, with a pipe to it."""
        context = multiprocessing.get_context("spawn")
        self._pipe, child_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(child_end, self._config))
        self._process.start()
        child_end.close()

    def start(self, request: TrainingRequest, number: int) -> None:
        """Start training the session's decoder with this number. A process that has died is replaced first."""
        if not self._process.is_alive():
            self.close()
            self._spawn()
        self.busy = True
        with suppress(OSError):  # `result` then says that the process died
            self._pipe.send((request, self._folder, number))

    def result(self) -> TrainingRecord | str | None:
        """Return a finished training's entry for session.json, or the text of its error, once. Otherwise None."""
        result: TrainingRecord | str
        try:
            if not self.busy or not self._pipe.poll():
                return None
            result = self._pipe.recv()
        except (EOFError, OSError):
            result = "The training process was killed, perhaps because memory ran out."
        self.busy = False
        return result

    def close(self) -> None:
        """End the process, and remove what an unfinished training left."""
        self._process.kill()  # it has nothing left to save, and winding Lightning down takes seconds
        self._process.join()
        self._pipe.close()
        shutil.rmtree(work_folder(self._folder), ignore_errors=True)
