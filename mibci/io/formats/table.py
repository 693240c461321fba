"""Text files -> a table, however a spreadsheet or an operating system saved them."""

import csv
import io
import itertools
import re
from collections import Counter
from pathlib import Path

import pandas as pd

from mibci.core.errors import MibciError
from mibci.io.contents import Table
from mibci.io.formats.text import MISSING, read_text
from mibci.io.recording import MAX_CHANNELS

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?|nan", re.IGNORECASE)
_SAMPLE_LINES = 200


def _cells(line: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))]


def _delimiter(lines: list[str]) -> str:
    """Commas come late: beside tabs or semicolons they are decimal commas."""
    sample = lines[:_SAMPLE_LINES]
    return next((d for d in "\t;|, " if sum(d in line for line in sample) > len(sample) / 2), ",")


def _with_a_row_for_each_sample(lines: list[str], delimiter: str) -> tuple[list[str], list[str]]:
    """The title lines and the table, which is turned if it is far wider than long."""
    width = max(line.count(delimiter) for line in lines[-3:])
    if len(lines) > MAX_CHANNELS or width < 200 or len(_cells(lines[-1], delimiter)) < max(200, 2 * len(lines)):
        return [], lines
    rows = [_cells(line, delimiter) for line in lines if line.count(delimiter) > width / 2]
    turned = io.StringIO()
    csv.writer(turned, delimiter=delimiter, lineterminator="\n").writerows(itertools.zip_longest(*rows, fillvalue=""))
    titles = [line for line in lines if line.count(delimiter) <= width / 2]
    return titles, [line for line in turned.getvalue().split("\n") if line.strip(' ,;\t"')]


def _torn_rows(body: list[str], delimiter: str, width: int) -> tuple[int, list[int]]:
    """The table's width, with any column that only later rows have; and the rows that a fault has cut or joined."""
    plain = delimiter != " "
    counts = [line.count(delimiter) + 1 if plain and '"' not in line else len(_cells(line, delimiter)) for line in body]
    rows = Counter(counts)
    further = [count for count, n in rows.items() if width < count <= width + 3 and n >= 4]
    width, least = max([width, *further]), min(count for count, n in rows.items() if n >= min(4, max(rows.values())))

    def is_torn(at: int) -> bool:
        """A short row with a text is a marker's, and so may be one of two cells."""
        if counts[at] > width:
            return True
        cells = _cells(body[at], delimiter)
        return len(cells) != 2 and all(_NUMBER.fullmatch(cell) or len(cell) < 2 for cell in cells)

    torn = [at for at, count in enumerate(counts) if not least <= count <= width and is_torn(at)]
    return width, torn if len(torn) <= len(body) / 100 else []


def read_table(path: Path) -> Table:
    text, encoding = read_text(path)
    notes = [] if encoding.startswith("utf") else [f"{path.name} is not in UTF-8; its encoding seems to be {encoding}."]
    lines = [line for line in text.split("\n") if line.strip(' ,;\t"')]
    start = next((at for at, line in enumerate(lines) if line.lstrip('" ')[0] not in "%#`"), len(lines))
    # Further down, a line that starts with # may be a row with a spreadsheet's error in its first cell.
    remarks, lines = lines[:start], [line for line in lines[start:] if not re.match(r"[%`]|#(?![A-Z/0]+[!?A]\W)", line)]
    if not lines:
        raise MibciError(f"{path.name} holds no table.")
    delimiter = _delimiter(lines)
    titles, lines = _with_a_row_for_each_sample(lines, delimiter)
    if len(lines) > _SAMPLE_LINES and text[-1] != "\n" and lines[-1].count(delimiter) < lines[-2].count(delimiter):
        lines.pop()  # the recorder died within this row
    sample = lines[:_SAMPLE_LINES]
    rows = [_cells(line, delimiter) for line in sample]
    width = Counter(map(len, rows[len(rows) // 2 :])).most_common(1)[0][0]

    def is_data(cells: list[str]) -> bool:
        numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
        return len(cells) > width / 2 and numbers >= max(1, min(2, width - 1), sum(map(bool, cells)) / 3)

    first = next((index for index, cells in enumerate(rows) if is_data(cells)), min(1, len(rows)))
    indexed = rows[0][0] == ""
    if first == 0 and rows[0][indexed:] == [str(number) for number in range(width - indexed)] and width > 2:
        first = 1  # pandas numbers the columns that have no names
    headers = [index for index in range(first) if sum(map(bool, rows[index])) > width / 2]
    header = rows[headers[-1]] if headers else None
    if len(headers) > 1 and header and len(set(header)) <= width / 2:
        header = rows[headers[-2]]  # a row of units lies between the names and the numbers
    width = max(width, len(header or []))
    comma = any(re.fullmatch(r"[+-]?\d+,\d+([eE][+-]?\d+)?", cell) for cells in rows[first:] for cell in cells)
    if comma and any(re.fullmatch(r"[+-]?\d+\.\d+", cell) for cells in rows[first:] for cell in cells):
        raise MibciError(
            f"{path.name} has both commas and points in its numbers. Save it without thousands separators."
        )
    body = [line.strip(" ") for line in lines[first:] if not (headers and line == lines[headers[-1]])]
    width, torn = _torn_rows(body, delimiter, width)
    for at in torn:
        body[at] = delimiter.join(["nan"] * width)
    if torn:
        notes.append(
            f"{path.name} has torn rows, which count as lost samples: {len(torn)}, from data row {torn[0] + 1}."
        )
    try:
        frame = pd.read_csv(
            io.StringIO("\n".join([delimiter.join(map(str, range(width))), *body])),
            sep=delimiter,
            decimal="," if comma else ".",
            skipinitialspace=True,
            na_values=MISSING,
            keep_default_na=False,
            low_memory=False,
        )
    except pd.errors.ParserError as error:
        raise MibciError(f"{path.name} has rows of different lengths ({str(error).strip()}).") from error
    if header:
        frame.columns = [name or f"Unnamed {at}" for at, name in enumerate(header + [""] * (width - len(header)))]
    return Table("\n".join(remarks + titles + lines[:first]), frame, header is not None, tuple(notes))


def numeric(column: pd.Series, path: Path) -> pd.Series:
    """A column as numbers. A blank is NaN; other text is refused."""
    if column.dtype.kind in "fiu":
        return column.astype(float)
    numbers = pd.to_numeric(column, errors="coerce")
    if (text := numbers.isna() & column.notna() & (column.astype(str).str.strip() != "")).any():
        row = int(text.to_numpy().argmax())
        raise MibciError(
            f"{path.name}: {column.iloc[row]!r} in column {column.name}, data row {row + 1}, is no plain number."
        )
    return numbers.astype(float)
