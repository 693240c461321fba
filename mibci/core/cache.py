"""The folder in which resampled recordings are cached, and the limit on its size.

An entry is written whole and never changed, so several runs can share the folder without locks.
"""

import os
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from mibci.core.errors import MibciError

_DEFAULT_GB = 4.0
_ABANDONED_SECONDS = 24 * 3600  # a temporary file of this age was left by a run that died


class Entry(NamedTuple):
    """One cached recording."""

    last_used: float  # seconds since the epoch; the first field, so that entries sort by it
    size: int  # bytes
    path: Path


def cache_folder() -> Path:
    """Return the folder of the entries: under $MIBCI_CACHE, or else under the user's cache folder."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("MIBCI_CACHE") or home / "mibci") / "signals"


def cohorts_folder() -> Path:
    """Return where `cohort=others` keeps its pre-trained models. They are small, and outside the limit."""
    return cache_folder().with_name("cohorts")


def limit_bytes() -> float:
    """Return the size that the cache may grow to, which $MIBCI_CACHE_GB can set."""
    text = os.environ.get("MIBCI_CACHE_GB") or _DEFAULT_GB
    with suppress(ValueError):
        if float(text) >= 0:
            return float(text) * 2**30
    raise MibciError(f"MIBCI_CACHE_GB must be a number of gigabytes, not {text!r}.")


def entries() -> list[Entry]:
    """List the entries, the most recently used first. Files that another run is still writing are left out."""
    found = []
    for path in cache_folder().glob("*.npz"):
        with suppress(OSError):  # another run may just have deleted the file
            status = path.stat()
            is_temporary = path.name.startswith(".")
            is_abandoned = time.time() - status.st_mtime > _ABANDONED_SECONDS
            if not is_temporary or is_abandoned:
                found.append(Entry(status.st_mtime, status.st_size, path))
    return sorted(found, reverse=True)


def trim(limit: float) -> None:
    """Delete the least recently used entries until the remaining entries fit into `limit` bytes."""
    total = 0
    for entry in entries():
        total += entry.size
        if total > limit:
            with suppress(OSError):  # on Windows, while another run reads it
                entry.path.unlink()
