"""Reading a run's first recordings on another core while torch imports, which takes seconds."""

import multiprocessing
import os
import pickle
import struct
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from mibci.core.processes import tie_to_parent
from mibci.core.settings.run import Settings
from mibci.data.sources.base import CALIBRATION, Run, Source, open_source
from mibci.io.recording import Recording
from mibci.jobs.workers import count_workers, start_method
from mibci.runs.folder import RESULT_FILE

_MOST_BYTES = 2**28
_HEADER = struct.Struct("qqq")  # the length of the subject's name, the run's number, the length of the recording


class _PartlyRead(Source):
    """`source`, with the whole entries of the file `memory` in place of opening those recordings."""

    def __init__(self, source: Source, memory: int) -> None:
        super().__init__(source.data)
        self._source, self._memory, self.simulated = source, memory, source.simulated
        self._places: dict[tuple[str, int], tuple[int, int]] = {}
        end, size = 0, os.fstat(memory).st_size
        while end + _HEADER.size <= size:
            letters, number, length = _HEADER.unpack(os.pread(memory, _HEADER.size, end))
            start = end + _HEADER.size + letters
            if (end := start + length) <= size:
                self._places[os.fsdecode(os.pread(memory, letters, start - letters)), number] = length, start

    def subjects(self) -> list[str]:
        return self._source.subjects()

    def runs(self, subject: str) -> list[Run]:
        return [
            run._replace(open=partial(self._open, *place)) if (place := self._places.get((subject, number))) else run
            for number, run in enumerate(self._source.runs(subject))
        ]

    def _open(self, length: int, start: int) -> Recording:
        recording: Recording = pickle.loads(os.pread(self._memory, length, start))
        return recording


def _read(settings: Settings, folder: Path, memory: int) -> None:
    """Ends at the first problem, which the run itself then meets and reports."""
    tie_to_parent()
    os.environ["MNE_LOGGING_LEVEL"] = "error"
    with suppress(Exception), os.fdopen(memory, "wb") as file:
        from threadpoolctl import threadpool_limits

        if not (source := open_source(settings.data, settings.simulator)).local:
            return
        threadpool_limits(settings.threads)
        with_online = not settings.search and settings.evaluation.conditions != ("calibCV",)
        for subject in (name for name in source.chosen_subjects() if not (folder / name / RESULT_FILE).exists()):
            for number, run in enumerate(source.runs(subject)):
                if not (with_online or run.session == CALIBRATION):
                    continue
                recording = run.open()
                if file.tell() + 8 * recording.n_segments * len(recording.ch_names) * recording.n_samples > _MOST_BYTES:
                    return
                recording.load()
                name, content = os.fsencode(subject), pickle.dumps(recording, protocol=5)
                file.writelines([_HEADER.pack(len(name), number, len(content)), name, content])
                file.flush()


def _nameless_file() -> int:
    if hasattr(os, "memfd_create"):
        return os.memfd_create("recordings")
    with tempfile.TemporaryFile() as file:  # conda's Python is built without that call
        return os.dup(file.fileno())


@contextmanager
def reading_ahead(settings: Settings, folder: Path) -> Iterator[Callable[[], Source | None]]:
    """Yields a function that ends the reading without waiting, and gives the run's source; None where none was read.

    It needs a spare core and workers that are forked, which inherit what was read.
    """
    spare = count_workers(settings.workers, 2, settings.threads) > 1 and start_method(settings.threads) == "fork"
    if not spare or "torch" in sys.modules:
        yield lambda: None
        return
    memory = _nameless_file()
    reader = multiprocessing.get_context("fork").Process(target=_read, args=(settings, folder, memory), daemon=True)
    reader.start()

    def stop() -> None:
        reader.kill()
        reader.join()

    def finish() -> Source | None:
        stop()
        return _PartlyRead(open_source(settings.data, settings.simulator), memory) if os.fstat(memory).st_size else None

    try:
        yield finish
    finally:
        stop()
        os.close(memory)
