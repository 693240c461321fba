"""Reading text files, in whatever encoding and with whatever line endings they were saved."""

import codecs
import csv
import re
from pathlib import Path

from mibci.io.encoding import guess_encoding
from mibci.io.formats.integrity import check_present

MISSING = ["", "nan", "NaN", "NAN", "NA", "n/a", "N/A", "#N/A"]  # cells that stand for no value
_NUMBER = re.compile(rb"[-+]?[\d.]+([eE][-+]?\d+)?")
_SNIFFED_BYTES = 2**16
_FEWEST_ROWS = 16


def read_text(path: Path) -> tuple[str, str]:
    """Return a file's text and its encoding. Line endings, minus signs and no-break spaces become plain ASCII."""
    check_present(path)
    content = path.read_bytes()
    start = content[:64]
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif start.count(0) > len(start) / 4:  # UTF-16 without its mark
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    else:
        encoding = guess_encoding(content)
    text = content.decode(encoding, errors="replace").removeprefix("\ufeff").rstrip("\x1a\0")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\u2212", "-").replace("\xa0", " "), encoding


def holds_table_of_numbers(path: Path) -> bool:
    """Return whether the file starts as text whose later lines each hold several numbers and little else."""
    with path.open("rb") as file:
        start = file.read(_SNIFFED_BYTES)
    lines = start.splitlines()[:-1]  # the last may be cut short
    if b"\0" in start or len(lines) < _FEWEST_ROWS:
        return False
    rows = [re.split(rb"[\s,;|]+", line.strip()) for line in lines[-_FEWEST_ROWS:]]
    return all(sum(bool(_NUMBER.fullmatch(cell)) for cell in row) > max(1, len(row) / 2) for row in rows)


def read_bids_table(path: Path) -> dict[str, list[str]]:
    """Read a tab-separated table, and return the cells of each column by its name. A missing value is ""."""
    text, _ = read_text(path)
    lines = [line for line in text.split("\n") if line.strip() and not line.startswith("#")]
    if not lines:
        return {}
    header, *rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter="\t")]
    return {
        name: [row[column] if column < len(row) and row[column] not in MISSING else "" for row in rows]
        for column, name in enumerate(header)
    }
