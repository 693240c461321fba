"""Files that grow while a session runs. Whenever the process ends, they hold whole records."""

import csv
import io
import os
import threading
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import ClassVar

from mibci.core.storage import csv_cell

_SYNC_SECONDS = 0.5  # between two syncs to the disk


class GrowingFile:
    """A file that is written record by record.

    Nothing is buffered, so `kill -9` loses nothing. One thread syncs all open files to the disk, against a power cut.

    append: whether to continue a file that exists. Otherwise such a file is refused.
    """

    _open_files: ClassVar[set["GrowingFile"]] = set()
    _syncer: ClassVar[threading.Thread | None] = None

    def __init__(self, path: Path, append: bool = False) -> None:
        self._file = path.open("ab" if append else "xb", buffering=0)
        self.size = path.stat().st_size  # in bytes
        self._synced_size = 0
        self._lock = threading.Lock()  # keeps `close` and the syncing thread apart
        self._open_files.add(self)
        if GrowingFile._syncer is None:
            GrowingFile._syncer = threading.Thread(target=self._keep_syncing, daemon=True)
            GrowingFile._syncer.start()

    def write(self, record: bytes) -> None:
        """Append a whole record, or else leave the file as it was and raise an OSError."""
        try:
            written = 0
            while written < len(record):
                written += self._file.write(record[written:])
        except OSError:
            with suppress(OSError):
                self._file.truncate(self.size)
                self._file.seek(self.size)
            raise
        self.size += len(record)

    def _sync(self) -> None:
        """Force what has been written since the last sync onto the disk."""
        with self._lock, suppress(OSError):
            if not self._file.closed and self._synced_size < self.size:
                self._synced_size = self.size
                os.fsync(self._file.fileno())

    @classmethod
    def _keep_syncing(cls) -> None:
        """Sync every open file again and again. This is the syncing thread."""
        while True:
            time.sleep(_SYNC_SECONDS)
            for file in tuple(cls._open_files):
                file._sync()

    def close(self) -> None:
        """Sync and close the file."""
        self._open_files.discard(self)
        self._sync()
        with self._lock:
            self._file.close()


class GrowingTable(GrowingFile):
    """A CSV file that is written row by row. If it exists, it is continued after its last whole row."""

    def __init__(self, path: Path, columns: Sequence[str]) -> None:
        super().__init__(path, append=True)
        if self.size:
            self.size = path.read_bytes().rfind(b"\n") + 1  # a power cut may have left half a row
            self._file.truncate(self.size)
        if not self.size:
            self.add(columns)

    def add(self, row: Iterable[object]) -> None:
        """Append a row."""
        line = io.StringIO()
        csv.writer(line, lineterminator="\n").writerow(map(csv_cell, row))
        self.write(line.getvalue().encode())
