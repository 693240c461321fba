"""Reading a text file as a table, however a recorder, a spreadsheet or an operating system saved it.

The delimiter, the decimal mark, the title lines and the header are all detected. pandas then parses the rows.
"""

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
_LAYOUT_LINES = 200  # the first lines, from which the layout is detected
_FEWEST_SAMPLES_IN_A_ROW = 200  # a narrower table is never taken to have a row for each channel
_FEWEST_ALIKE_ROWS = 4  # a length that so many rows have is no accident
_MOST_EXTRA_COLUMNS = 3  # that only later rows have


def read_table(path: Path) -> Table:
    """Read a text file as a table with a row for each sample."""
    text, encoding = read_text(path)
    notes = [] if encoding.startswith("utf") else [f"{path.name} is not in UTF-8; its encoding seems to be {encoding}."]
    comments, lines = _split_off_comments(_filled_lines(text))
    if not lines:
        raise MibciError(f"{path.name} holds no table.")
    delimiter = _find_delimiter(lines)
    titles, lines = _transpose_if_wide(lines, delimiter)
    if len(lines) > _LAYOUT_LINES and text[-1] != "\n" and lines[-1].count(delimiter) < lines[-2].count(delimiter):
        lines.pop()  # the recorder died within this row

    rows = [_cells(line, delimiter) for line in lines[:_LAYOUT_LINES]]
    width = Counter(map(len, rows[len(rows) // 2 :])).most_common(1)[0][0]
    first_data = _find_first_data_row(rows, width)
    header_rows = [index for index in range(first_data) if sum(map(bool, rows[index])) > width / 2]
    header = _choose_header([rows[index] for index in header_rows], width)
    width = max(width, len(header or []))
    decimal_mark = _find_decimal_mark(rows[first_data:], path)

    repeated_header = lines[header_rows[-1]] if header_rows else None
    body = [line.strip(" ") for line in lines[first_data:] if line != repeated_header]
    if not body:
        raise MibciError(f"{path.name} has a header, but no rows of data.")
    width, torn = _find_torn_rows(body, delimiter, width)
    for row in torn:
        body[row] = delimiter.join(["nan"] * width)
    if torn:
        notes.append(
            f"{path.name} has torn rows (cut short or run together), which count as lost samples: {len(torn)}, "
            f"from data row {torn[0] + 1}."
        )
    frame = _parse_rows(body, delimiter, decimal_mark, width, path)
    if header:
        padded = header + [""] * (width - len(header))
        frame.columns = [name or f"Unnamed {index}" for index, name in enumerate(padded)]
    preamble = "\n".join(comments + titles + lines[:first_data])
    return Table(preamble, frame, header is not None, tuple(notes))


def _filled_lines(text: str) -> list[str]:
    """Return the lines that hold more than delimiters and quotes."""
    return [line for line in text.split("\n") if line.strip(' ,;\t"')]


def _split_off_comments(lines: list[str]) -> tuple[list[str], list[str]]:
    """Return the comment lines at the top, and the remaining lines without any further comments."""
    start = next((index for index, line in enumerate(lines) if line.lstrip('" ')[0] not in "%#`"), len(lines))
    # Further down, a line that starts with # may be a row whose first cell is a spreadsheet's error, such as #DIV/0!.
    return lines[:start], [line for line in lines[start:] if not re.match(r"[%`]|#(?![A-Z/0]+[!?A]\W)", line)]


def _cells(line: str, delimiter: str) -> list[str]:
    """Split a line into its cells, without their quotes and padding."""
    return [cell.strip() for cell in next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))]


def _find_delimiter(lines: list[str]) -> str:
    """Return the first delimiter that most lines have. Beside tabs or semicolons, a comma is a decimal mark."""
    top = lines[:_LAYOUT_LINES]
    for delimiter in "\t;|, ":
        if sum(delimiter in line for line in top) > len(top) / 2:
            return delimiter
    return ","


def _transpose_if_wide(lines: list[str], delimiter: str) -> tuple[list[str], list[str]]:
    """Transpose a table that is far wider than long, since its rows are the channels.

    Returns the title lines that were taken off for that, and the lines of the table.
    """
    width = max(line.count(delimiter) for line in lines[-3:])
    if len(lines) > MAX_CHANNELS or width < _FEWEST_SAMPLES_IN_A_ROW:
        return [], lines
    if len(_cells(lines[-1], delimiter)) < max(_FEWEST_SAMPLES_IN_A_ROW, 2 * len(lines)):
        return [], lines
    titles = [line for line in lines if line.count(delimiter) <= width / 2]
    rows = [_cells(line, delimiter) for line in lines if line.count(delimiter) > width / 2]
    transposed = io.StringIO()
    writer = csv.writer(transposed, delimiter=delimiter, lineterminator="\n")
    writer.writerows(itertools.zip_longest(*rows, fillvalue=""))
    return titles, _filled_lines(transposed.getvalue())


def _is_data_row(cells: list[str], width: int) -> bool:
    """Return whether a row spans most of the table's width, and a third or more of its filled cells are numbers."""
    n_numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    n_filled = sum(map(bool, cells))
    return len(cells) > width / 2 and n_numbers >= max(1, min(2, width - 1), n_filled / 3)


def _find_first_data_row(rows: list[list[str]], width: int) -> int:
    """Return the index of the first row below the titles and the header."""
    first = next((index for index, cells in enumerate(rows) if _is_data_row(cells, width)), min(1, len(rows)))
    # pandas writes 0, 1, 2, ... as the header of columns without names, after an empty cell if it writes its index.
    n_index_cells = 1 if rows[0][0] == "" else 0
    is_numbered = rows[0][n_index_cells:] == [str(number) for number in range(width - n_index_cells)]
    return 1 if first == 0 and is_numbered and width > 2 else first


def _choose_header(candidates: list[list[str]], width: int) -> list[str] | None:
    """Return the row with the columns' names, among the well-filled rows above the data."""
    if not candidates:
        return None
    last_is_units = len(candidates) > 1 and len(set(candidates[-1])) <= width / 2
    return candidates[-2] if last_is_units else candidates[-1]


def _find_decimal_mark(rows: list[list[str]], path: Path) -> str:
    """Return the decimal mark of the rows' numbers. Refuse a table that has both marks."""
    cells = [cell for row in rows for cell in row]
    if not any(re.fullmatch(r"[+-]?\d+,\d+([eE][+-]?\d+)?", cell) for cell in cells):
        return "."
    if any(re.fullmatch(r"[+-]?\d+\.\d+", cell) for cell in cells):
        raise MibciError(
            f"{path.name} has both commas and points in its numbers. Save it without thousands separators."
        )
    return ","


def _find_torn_rows(body: list[str], delimiter: str, width: int) -> tuple[int, list[int]]:
    """Find the rows that a fault in writing has cut short or run together.

    Returns the table's width, including any columns that only later rows have, and the indices of the torn rows.
    If more than 1 % of the rows look torn, none is taken to be.
    """
    lengths = [
        len(_cells(line, delimiter)) if delimiter == " " or '"' in line else line.count(delimiter) + 1 for line in body
    ]
    n_rows = Counter(lengths)
    common = [length for length in n_rows if n_rows[length] >= _FEWEST_ALIKE_ROWS]
    width = max([width, *(length for length in common if length <= width + _MOST_EXTRA_COLUMNS)])
    enough_rows = min(_FEWEST_ALIKE_ROWS, max(n_rows.values(), default=0))
    shortest_usual = min(length for length in n_rows if n_rows[length] >= enough_rows)
    torn = [
        row
        for row, length in enumerate(lengths)
        if length > width or (length < shortest_usual and not _is_marker_row(_cells(body[row], delimiter)))
    ]
    return width, torn if len(torn) <= len(body) / 100 else []


def _is_marker_row(cells: list[str]) -> bool:
    """Return whether a short row may be a marker's own: it has a text, or just two cells, such as a time and a code."""
    return len(cells) == 2 or any(len(cell) >= 2 and not _NUMBER.fullmatch(cell) for cell in cells)


def _parse_rows(body: list[str], delimiter: str, decimal_mark: str, width: int, path: Path) -> pd.DataFrame:
    """Parse the data rows into a frame whose columns are numbered."""
    numbered_header = delimiter.join(map(str, range(width)))
    try:
        return pd.read_csv(
            io.StringIO("\n".join([numbered_header, *body])),
            sep=delimiter,
            decimal=decimal_mark,
            skipinitialspace=True,
            na_values=MISSING,
            keep_default_na=False,
            low_memory=False,
        )
    except pd.errors.ParserError as error:
        raise MibciError(f"{path.name} has rows of different lengths ({str(error).strip()}).") from error


def numeric(column: pd.Series, path: Path) -> pd.Series:
    """Return a column as floats, with NaN for a blank cell. Refuse any other text."""
    if column.dtype.kind in "fiu":
        return column.astype(float)
    numbers = pd.to_numeric(column, errors="coerce")
    is_text = numbers.isna() & column.notna() & (column.astype(str).str.strip() != "")
    if is_text.any():
        row = int(is_text.to_numpy().argmax())
        raise MibciError(
            f"{path.name}: {column.iloc[row]!r} in column {column.name}, data row {row + 1}, is no plain number."
        )
    return numbers.astype(float)
