"""A table -> its channels, its clock, its labels, and its epochs if it has any."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from mibci.core.channels import guess_type, name_meaning
from mibci.core.errors import MibciError
from mibci.core.settings.data import ReadOptions
from mibci.io.contents import Arranged, Channel, Events, Table
from mibci.io.formats.table import numeric
from mibci.io.meaning.clocks import in_seconds, is_counter, wild_stamps
from mibci.io.meaning.columns import column_names, find_clock, mostly_numbers, restarts, stated_rate
from mibci.io.meaning.epochs import as_epochs, trial_starts
from mibci.io.recording import Decision, marker_text
from mibci.io.timing import samples_at
from mibci.io.units import unit_scale

_OPENVIBE_COLUMNS = ("event id", "event date", "event duration")
_NAMELESS = re.compile("unnamed", re.IGNORECASE)
_MOST_CODES = 32
_OUT_OF_PLACE_SECONDS = 0.5


def arrange_table(table: Table, path: Path, options: ReadOptions) -> tuple[Arranged, ReadOptions]:
    """Also returns the options, less those that are dealt with."""
    if isinstance(given_rate := options.sfreq, str):
        raise MibciError(f"For a table such as {path.name}, data.sfreq is a number, not {options.sfreq}.")
    frame, decisions = table.frame, list[Decision]()
    names, board_rate = column_names(table, decisions)
    if not table.has_header and isinstance(options.ch_names, tuple) and len(options.ch_names) == len(names):
        given = dict(zip(names, map(str, options.ch_names), strict=True))
        options = replace(options, ch_names=None, markers=given.get(options.markers or "", options.markers))
        names = list(given.values())
    frame.columns = [f"{name} {at}" if names.count(name) > 1 else name for at, name in enumerate(names)]
    numbers = [name for name in frame if mostly_numbers(frame[name])]
    clock, column = find_clock(frame, numbers, path)
    channels, labels = _sort_columns(frame, numbers, clock, path, options.markers)
    is_sample, marker_rows = _rows_of_their_own(frame, channels, labels)
    samples = frame if is_sample.all() else frame[is_sample]
    data = np.stack([numeric(samples[name], path).to_numpy() for name in channels])
    stamps = None
    if column is not None:
        wild = wild_stamps(column[is_sample].to_numpy(float))
        stamps = _filled(column[is_sample].mask(wild).astype(float))
        data[:, wild] = np.nan
        decisions += [Decision(f"samples with a wild stamp count as lost: {wild.sum()}", "data.sfreq")] * bool(
            wild.any()
        )
    starts = restarts(stamps)
    first_run = stamps if stamps is None or starts is None else stamps[: starts[1]]
    in_ms = bool(re.search(r"(?<![a-z])(ms|msec|milli\w*)(?![a-z])", clock or "", re.IGNORECASE))
    rate = stated_rate(table.preamble) or given_rate or board_rate
    sfreq, times, notes = in_seconds(path.name, rate, first_run, in_ms)
    per_unit = 0.0 if times is None or first_run is None else np.ptp(times) / np.ptp(first_run)

    decisions += [Decision(f"the clock is the column {clock}", "data.sfreq")] * (times is not None)
    contents = Arranged.of(data[None], sfreq, list(map(_channel, channels)), decisions=decisions)
    contents.lines = {name: _line(samples[name], np.isnan(data).all(0)) for name in labels if samples[name].count()}
    contents.notes, contents.scale = [*table.notes, *notes], 1e-6 if "openbci" in table.preamble.casefold() else None
    if unused := [name for name in frame if name not in (clock, *channels, *labels) and frame[name].count()]:
        decisions += [Decision(f"columns that are not used: {', '.join(unused)}", "data.markers")] * (
            not _is_openvibe(frame)
        )
    if nameless := [name for name in channels if _NAMELESS.match(name)]:
        contents.notes.append(
            f"{path.name} has numbers in a column without a name, which is taken for no EEG: {', '.join(nameless)}."
        )
    contents.times = times if starts is None else None
    for name, rows in marker_rows.items():
        moments = None if column is None else per_unit * column.to_numpy()[rows]
        places = _places(np.cumsum(is_sample)[rows], moments, contents)
        contents.events.append(Events(name, [marker_text(value) for value in frame[name].iloc[rows]], places / sfreq))
    if starts is not None and stamps is not None and per_unit:
        return as_epochs(contents, data, starts, per_unit * stamps[starts], options), options
    if _is_openvibe(frame) and times is not None:
        contents.events.append(_openvibe_events(samples, times, sfreq))
    elif trial := next((name for name in frame if re.match(r"epoch|trial", name, re.IGNORECASE)), None):
        return trial_starts(contents, data, samples[trial].to_numpy(), options), options
    return contents, options


def _filled(stamps: pd.Series) -> np.ndarray:
    """At either end they go on at the usual pace: a repeated stamp would raise the rate of a short file."""
    ramp = np.arange(len(stamps)) * np.nan_to_num(stamps.diff().dropna().median())
    return np.asarray(stamps.fillna((stamps - ramp).interpolate(limit_direction="both") + ramp))


def _is_openvibe(frame: pd.DataFrame) -> bool:
    return set(_OPENVIBE_COLUMNS[:2]) <= set(map(str.casefold, frame.columns))


def _sort_columns(
    frame: pd.DataFrame, numbers: list[str], clock: str | None, path: Path, wanted: str | None
) -> tuple[list[str], list[str]]:
    """The columns that are channels, and those that hold labels. wanted: `data.markers`."""
    listing = ", ".join(frame.columns)
    if wanted is not None and wanted.casefold() not in map(str.casefold, frame.columns):
        raise MibciError(f"{path.name} has no column {wanted} (data.markers). It has: {listing}.")
    names = [n for n in frame if n != clock and not (_is_openvibe(frame) and n.casefold() in _OPENVIBE_COLUMNS)]

    def holds_labels(name: str) -> bool:
        if name.casefold() == (wanted or "").casefold() or guess_type(name) == "stim":
            return True
        if _NAMELESS.match(name) and name in numbers:
            return 0 < frame[name].nunique() <= _MOST_CODES and name != frame.columns[0]
        few = name not in numbers and frame[name].nunique() <= max(2, len(frame) // 20)
        return few and name_meaning(name) != "a clock"

    labels = list(filter(holds_labels, names))

    def is_channel(name: str) -> bool:
        if _NAMELESS.match(name):  # but not a table's index, or what follows a row's last delimiter
            return bool(frame[name].count()) and not is_counter(pd.to_numeric(frame[name], errors="coerce").to_numpy())
        return not re.match(r"(?i)time|epoch$", name)

    channels = [name for name in names if name in numbers and name not in labels and is_channel(name)]
    if not channels:
        raise MibciError(f"{path.name} has no columns of numbers. Its columns: {listing}.")
    return channels, labels


def _places(following: np.ndarray, moments: np.ndarray | None, contents: Arranged) -> np.ndarray:
    """Markers on rows of their own belong to the sample after them, unless they were written out of turn."""
    if moments is None or contents.times is None:
        return following
    late = np.abs(contents.times[following.clip(max=contents.n_samples - 1)] - moments) > _OUT_OF_PLACE_SECONDS
    return (
        np.where(late, samples_at(np.nan_to_num(moments), contents.times, contents.sfreq), following)
        if late.any()
        else following
    )


def _channel(title: str) -> Channel:
    match = re.fullmatch(r"(.+?)\s*[(\[](.+)[)\]]", title)
    return Channel(match[1], unit=match[2]) if match and unit_scale(match[2]) else Channel(title)


def _rows_of_their_own(
    frame: pd.DataFrame, channels: list[str], labels: list[str]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Which rows are samples; and for each column, the other rows on which it has a marker."""
    values = frame[[name for name in channels if guess_type(name) == "eeg"] or channels]
    filled = values.apply(lambda c: c.notna() if c.dtype.kind in "fiu" else pd.to_numeric(c, errors="coerce").notna())
    blank = ~filled.loc[:, filled.sum() >= 0.6 * filled.sum().max()].any(axis=1).to_numpy()
    if not blank.any() or blank.all():
        return np.ones(len(frame), bool), {}
    # A row without a signal is a lost sample, unless it has something that the samples' rows lack.
    own = frame[blank].notna()
    for name in frame.columns:
        usual = frame[name][~blank]
        if name in values and len(values.columns) > 1:
            own[name] &= ~frame[name][blank].astype(str).str.contains(r"^\W|^(?:inf|null|none|err)", case=False)
        elif usual.notna().mean() > 0.5:
            own[name] &= name in labels and usual.nunique() == 1 and frame[name][blank] != usual.dropna().iloc[0]
    is_sample = ~blank
    is_sample[blank] = ~own.any(axis=1).to_numpy()
    events = {}
    for name in (name for name in frame.columns if (name in labels or name in values) and own[name].any()):
        if len(rows := np.flatnonzero(blank)[own[name].to_numpy()]) < len(frame) / 20:
            events[name] = rows
    return is_sample, events


def _line(column: pd.Series, lost: np.ndarray) -> np.ndarray:
    """A label that is blank only because its whole row is has not ended."""
    column = column.mask(lost & column.isna(), column.ffill()) if column.notna().mean() > 0.5 else column
    numbers = column if column.dtype.kind in "fiub" else pd.to_numeric(column, errors="coerce")
    if numbers.count() == column.count():
        return np.asarray(numbers.to_numpy(float))
    return np.asarray(column.fillna("").to_numpy(object))


def _openvibe_events(frame: pd.DataFrame, times: np.ndarray, sfreq: float) -> Events:
    """Several events on one row are joined by colons."""
    rows = frame.rename(columns=str.casefold)[list(_OPENVIBE_COLUMNS[:2])].dropna()
    pairs = [
        pair
        for codes, dates in rows.itertuples(index=False)
        for pair in zip(str(codes).split(":"), str(dates).replace(",", ".").split(":"), strict=True)
    ]
    samples = np.interp([float(date) for _, date in pairs], times, np.arange(len(times)))
    return Events("Event Id", [code for code, _ in pairs], samples / sfreq)
