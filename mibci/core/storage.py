"""Writing files safely: a crash never leaves half a file, and a spreadsheet never runs a CSV cell as a formula."""

import csv
import io
import json
import os
import re
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mibci.core.errors import MibciError

_REPLACE_ATTEMPTS = 10
_RETRY_SECONDS = 0.02


def replace_file(new: Path, path: Path) -> None:
    """Rename `new` to `path`, replacing any file there, and try again for a moment if that is refused.

    Windows refuses while a virus scanner or a sync client has either file open, which is seldom for long.
    """
    for attempt in range(_REPLACE_ATTEMPTS):
        try:
            new.replace(path)
        except PermissionError:
            if attempt + 1 == _REPLACE_ATTEMPTS:
                raise
            time.sleep(_RETRY_SECONDS)
        else:
            return


def write_and_sync(path: Path, text: str) -> None:
    """Write text and wait until it is on the disk, so that a power cut after a rename leaves no empty file."""
    with path.open("w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` once the block has succeeded. A failure to write names `path`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex[:8]}.{path.name}")
    try:
        yield temporary
        replace_file(temporary, path)
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(temporary)):
            raise
        raise OSError(error.errno, f"Could not write {path}: {error.strerror}") from error
    except RuntimeError as error:
        if "inline_container" not in str(error):  # how torch.save reports a full disk
            raise
        raise OSError(f"Could not write {path}. Is the disk full?") from error
    finally:
        temporary.unlink(missing_ok=True)


def natural_key(name: object) -> list[Any]:
    """Return a sort key that compares the numbers within names by value, so that `run-2` comes before `run-10`."""
    parts = re.split(r"(\d+)", str(name))  # text and numbers in turn
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def refuse_to_overwrite(path: Path, force: bool) -> None:
    """Raise an error if the output file exists and `--force` was not given."""
    if path.exists() and not force:
        raise MibciError(f"{path} exists. Choose another name with --output, or replace it with --force.")


def check_version(found: object, newest: int, path: Path) -> None:
    """Refuse the file `path` unless its format version, `found`, is a whole number of at most `newest`."""
    if not isinstance(found, int) or found > newest:
        raise MibciError(f"{path} has format version {found}, and this mibci reads up to {newest}. Upgrade mibci.")


def write_text(path: Path, text: str) -> None:
    """Write a text file atomically, in UTF-8."""
    with atomic(path) as temporary:
        write_and_sync(temporary, text)


def write_json(path: Path, content: Any) -> None:
    """Write a JSON file atomically. Arrays and tensors become lists."""
    write_text(path, json.dumps(content, default=lambda array: array.tolist()))


def csv_cell(value: Any) -> Any:
    """Format a value for a CSV file: a float gets 8 digits, and text that looks like a formula gets a leading `'`."""
    if isinstance(value, float):
        return f"{value:.8g}"
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"  # a spreadsheet would run it otherwise
    return value


def csv_text(columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> str:
    """Return a table as CSV, with a header. A cell is empty where a row lacks the column."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(csv_cell, columns))
    writer.writerows([csv_cell(row.get(column)) for column in columns] for row in rows)
    return text.getvalue()


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """Write a table atomically, as `csv_text` formats it."""
    with atomic(path) as temporary:
        temporary.write_text(csv_text(columns, rows), encoding="utf-8", newline="")
