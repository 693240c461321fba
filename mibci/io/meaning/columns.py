"""Finding the names of a table's columns, and the column that is its clock."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from mibci.core.channels import is_electrode, name_meaning
from mibci.io.contents import Table, numbered
from mibci.io.formats.table import numeric
from mibci.io.meaning.boards import UNICORN_RATE, recognise
from mibci.io.meaning.clocks import UNIX_SECONDS, is_clock, is_counter
from mibci.io.recording import Decision

# Such as `Sample Rate = 250`, `fs: 128`, `sampling:eeg_128` or `Time:512Hz`.
_STATED_RATE = (
    r"(?:sampl\w*(?:[ _]?(?:rate|freq\w*))?|\bs?rate|\bfs|\bsfreq)\s*(?:\(hz\))?\s*[=:]\s*(?:eeg_)?(\d[\d.]*)"
    r"|sampl\w* ?rate\W+(\d[\d.]*)|time:([\d.]+)hz"
)
_LISTED_NAMES = r"\b(?:labels|channels|columns|names)\s*[:=]([^:=\n]*?)(?:,[^,:=\n]*[:=]|$)"  # such as `labels: C3 C4`
_TITLE_CELL = r"(?i)(title|labels|sampling|channels|columns|names) ?[:=]"
_TIME_OF_DAY = r"(?:\d\d?:)?(\d\d):(\d\d)(?:[.,:](\d+))?"  # minutes, seconds and their fraction


def stated_rate(preamble: str) -> float | None:
    """Return the sampling rate that the lines above the table state, or None."""
    for match in re.finditer(_STATED_RATE, preamble, re.IGNORECASE):
        if not re.match(r"samples?\W*\d", match[0], re.IGNORECASE):  # `samples: 7680` is no rate
            number = next(filter(None, match.groups()))
            return float(number.rstrip("."))
    return None


def mostly_numbers(column: pd.Series) -> bool:
    """Return whether most cells of the column look like numbers.

    Spellings such as 1,200.5 count too, so that `numeric` refuses them and the channel does not just go missing.
    """
    if column.dtype.kind in "fiu":
        return True
    cells = column.dropna().head(1000).astype(str)
    if cells.str.fullmatch(r"\d\d?\.\d\d?\.\d{2,4}").all():  # dates
        return False
    return bool(cells.str.fullmatch(r"[-+(\s]*[\d.,][\d.,'\s]*([eE][-+]?\d+)?\)?-?").mean() > 0.5)


def column_names(table: Table, decisions: list[Decision]) -> tuple[list[str], float | None]:
    """Return the columns' names, and the device's rate if the columns show which device it is.

    The names come from the header, a title line or a known headset's layout. Failing those, they are numbered.
    """
    frame = table.frame
    if table.has_header and not any(re.match(_TITLE_CELL, str(name)) for name in frame.columns):
        names = [str(name) for name in frame.columns]
        return names, UNICORN_RATE if "Validation Indicator" in names else None
    width = frame.shape[1]
    n_filled = width - int(frame.iloc[:, -1].isna().all())  # a delimiter may end each row
    rate = None
    names = _names_in_preamble(table.preamble, (width, n_filled))
    if not names:
        columns = frame.iloc[:, :n_filled].apply(pd.to_numeric, errors="coerce").to_numpy(float).T
        if layout := recognise(columns, table.preamble):
            decisions.append(Decision(f"there is no header; the columns are those of {layout.device}", "data.ch_names"))
            names = layout.names
            rate = layout.sfreq
        else:
            names = numbered(n_filled)
    return [*names, "Unnamed"][:width], rate


def _names_in_preamble(preamble: str, counts: tuple[int, int]) -> list[str]:
    """Return the names from a list in the title, or from the last line above the table; or an empty list.

    counts: the numbers of names that would fit the table.
    """
    listed = re.search(_LISTED_NAMES, preamble, re.IGNORECASE | re.MULTILINE)
    in_title = re.findall(r"[^\s,;]+", listed[1]) if listed else []
    last_line = preamble.split("\n")[-1].lstrip("#% ")
    for words in (in_title, re.split(r"\s*[,;\t]\s*", last_line), last_line.split()):
        n_like_names = sum(
            bool(is_electrode(word) or name_meaning(word) or re.fullmatch(r"\D+\d+", word)) for word in words
        )
        if len(words) in counts and n_like_names > len(words) / 2:
            return words
    return []


def restarts(stamps: np.ndarray | None) -> np.ndarray | None:
    """Return the first row of each stretch, if the clock goes back to near where it began. Otherwise return None."""
    if stamps is None or len(stamps) < 8 or not np.isfinite(stamps).all():
        return None
    rows = np.flatnonzero(np.diff(stamps) < -0.3 * np.ptp(stamps)) + 1
    if not len(rows) or np.diff(rows, prepend=0).min() <= 3:
        return None
    return np.r_[0, rows]


def find_clock(frame: pd.DataFrame, numeric_names: list[str], path: Path) -> tuple[str | None, pd.Series | None]:
    """Return the name and the timestamps of the table's clock, or (None, None).

    That is a column that is named as a clock, or else a column of times of day, or else one that runs as a clock does.

    numeric_names: the columns that hold numbers.
    """
    named = {
        name: _as_stamps(frame[name], path)
        for name in numeric_names
        if re.match(r"time|.*timestamp|t$|sec(ond)?s?$", name, re.IGNORECASE) and frame[name].count() > len(frame) / 2
    }
    for name, stamps in named.items():  # Emotiv keeps seconds and milliseconds apart
        seconds_name = name.removesuffix("_ms") + "_s"
        if name.endswith("_ms") and seconds_name in named and stamps.max() < 1000:
            return seconds_name, named[seconds_name] + stamps / 1000
    if named:
        name = next((name for name in named if is_clock(named[name].to_numpy())), next(iter(named)))
        return name, named[name]
    for name in frame.columns.difference(numeric_names, sort=False):
        if frame[name].head(100).astype(str).str.contains(r"\d:\d\d").mean() > 0.5:
            return name, _seconds_from_time_of_day(frame[name])
    for name in numeric_names:
        name_allows = (name_meaning(name) in (None, "a clock") and not is_electrode(name)) or name.startswith("Unnamed")
        if name_allows and frame[name].dtype.kind in "fiu" and _runs_as_a_clock(frame[name].to_numpy(float)):
            return name, frame[name].astype(float)
    return None, None


def _as_stamps(column: pd.Series, path: Path) -> pd.Series:
    """Return a clock's column as floats. Up to 1 % of its rows may hold text, such as a marker, which becomes NaN."""
    stamps = pd.to_numeric(column, errors="coerce").astype(float)
    if column.count() - stamps.count() >= len(column) / 100:
        stamps = numeric(column, path)  # refuses the text, and says where it is
    return stamps.where(np.isfinite(stamps))


def _runs_as_a_clock(column: np.ndarray) -> bool:
    """Return whether the values run as the clock of a recording or of epochs does, and do not just count the rows."""
    of_epochs = len(column) > 0 and column[0] < 0 and is_counter(column) and restarts(column) is not None
    if not (is_clock(column) or of_epochs):
        return False
    return bool(np.nanmedian(np.diff(column)) != 1 or column[0] > UNIX_SECONDS)


def _seconds_from_time_of_day(stamps: pd.Series) -> pd.Series:
    """Convert texts such as `2024-05-01 14:03:07.250` to seconds since the start of the first hour.

    Only minutes and seconds are read, which no order of day and month, time zone or twelve-hour clock can confuse.
    """
    parts = stamps.astype(str).str.extract(_TIME_OF_DAY)
    fraction = ("0." + parts[2].fillna("0")).astype(float)
    within_hour = (60 * parts[0].astype(float) + parts[1].astype(float) + fraction).dropna()
    hours = (within_hour.diff() < -1800).cumsum()
    return (within_hour + 3600 * hours).reindex(stamps.index)
