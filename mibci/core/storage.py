"""Writing files so that a crash never leaves half of one, and a name never becomes a formula."""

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


def replace_file(new: Path, path: Path) -> None:
    """Windows refuses while a virus scanner or a sync client has either open, which is seldom for long."""
    for attempt in range(_REPLACE_ATTEMPTS):
        try:
            new.replace(path)
        except PermissionError:
            if attempt + 1 == _REPLACE_ATTEMPTS:
                raise
            time.sleep(0.02)
        else:
            return


def write_through(path: Path, text: str) -> None:
    """To the disk itself, so that a power cut after a rename leaves no empty file."""
    with path.open("w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` once the block has succeeded."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex[:8]}.{path.name}")
    try:
        yield temporary
        replace_file(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def natural_key(name: object) -> list[Any]:
    """Sorts `run-2` before `run-10`."""
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"(\d+)", str(name)))]


def refuse_to_overwrite(path: Path, force: bool) -> None:
    if path.exists() and not force:
        raise MibciError(f"{path} exists. Choose another name with --output, or replace it with --force.")


def check_version(found: object, newest: int, path: Path) -> None:
    if not isinstance(found, int) or found > newest:
        raise MibciError(f"{path} has format version {found}, and this mibci reads up to {newest}. Upgrade mibci.")


def write_text(path: Path, text: str) -> None:
    with atomic(path) as temporary:
        write_through(temporary, text)


def write_json(path: Path, content: Any) -> None:
    write_text(path, json.dumps(content, default=lambda array: array.tolist()))


def csv_cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.8g}"
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"  # a spreadsheet would run it otherwise
    return value


def csv_text(columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(csv_cell, columns))
    writer.writerows([csv_cell(row.get(column)) for column in columns] for row in rows)
    return text.getvalue()


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    with atomic(path) as temporary:
        temporary.write_text(csv_text(columns, rows), encoding="utf-8", newline="")
