"""Finding a table's channels, its clock, its labels, and its epochs if it has any."""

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
from mibci.io.meaning.clocks import find_timing, is_counter, outlying_stamps
from mibci.io.meaning.columns import column_names, find_clock, mostly_numbers, restarts, stated_rate
from mibci.io.meaning.epochs import apply_trial_numbers, split_at_restarts
from mibci.io.recording import Decision, marker_text
from mibci.io.timing import samples_at
from mibci.io.units import unit_scale

_OPENVIBE_COLUMNS = ("event id", "event date", "event duration")
_NAMELESS = re.compile("unnamed", re.IGNORECASE)
_MILLISECONDS = re.compile(r"(?<![a-z])(ms|msec|milli\w*)(?![a-z])", re.IGNORECASE)
_MOST_CODES = 32  # a nameless column with more distinct numbers holds no labels
_OUT_OF_PLACE_SECONDS = 0.5  # a marker's row whose time is further from the next sample's was written out of turn


def arrange_table(table: Table, path: Path, options: ReadOptions) -> tuple[Arranged, ReadOptions]:
    """Sort a table into signal, clock and labels. Also return the options, without those that it has applied."""
    given_rate = options.sfreq
    if isinstance(given_rate, str):
        raise MibciError(f"For a table such as {path.name}, data.sfreq is a number, not {options.sfreq}.")
    frame = table.frame
    decisions: list[Decision] = []
    names, device_rate = column_names(table, decisions)
    if not table.has_header:
        names, options = _apply_names_for_all_columns(names, options)
    frame.columns = [f"{name} {index}" if names.count(name) > 1 else name for index, name in enumerate(names)]

    # Which columns and rows hold the signal.
    numeric_names = [name for name in frame if mostly_numbers(frame[name])]
    clock_name, clock = find_clock(frame, numeric_names, path)
    channels, labels = _sort_columns(frame, numeric_names, clock_name, path, options.markers)
    is_sample, marker_rows = _find_marker_rows(frame, channels, labels)
    samples = frame if is_sample.all() else frame[is_sample]
    data = np.stack([numeric(samples[name], path).to_numpy() for name in channels])

    # The rate and the times.
    stamps = None if clock is None else _repair_stamps(clock[is_sample], data, decisions)
    starts = restarts(stamps)
    first_stretch = stamps if stamps is None or starts is None else stamps[: starts[1]]
    rate = stated_rate(table.preamble) or given_rate or device_rate
    in_ms = bool(_MILLISECONDS.search(clock_name or ""))
    sfreq, times, timing_notes = find_timing(path.name, rate, first_stretch, in_ms)
    seconds_per_tick = 0.0
    if times is not None and first_stretch is not None:
        seconds_per_tick = np.ptp(times) / np.ptp(first_stretch)
        decisions.append(Decision(f"the clock is the column {clock_name}", "data.sfreq"))

    contents = Arranged.of(data[None], sfreq, list(map(_as_channel, channels)), decisions=decisions)
    contents.times = times if starts is None else None
    contents.scale = 1e-6 if "openbci" in table.preamble.casefold() else None
    contents.notes = [*table.notes, *timing_notes]
    _report_odd_columns(contents, frame, channels, [clock_name, *channels, *labels], path)

    # The events, and any epochs.
    is_lost = np.isnan(data).all(0)
    contents.lines = {name: _as_line(samples[name], is_lost) for name in labels if samples[name].count()}
    for name, rows in marker_rows.items():
        moments = None if clock is None else seconds_per_tick * clock.to_numpy()[rows]
        positions = _place_marker_rows(np.cumsum(is_sample)[rows], moments, contents)
        texts = [marker_text(value) for value in frame[name].iloc[rows]]
        contents.events.append(Events(name, texts, positions / sfreq))
    trial_column = next((name for name in frame if re.match(r"epoch|trial", name, re.IGNORECASE)), None)
    if starts is not None and stamps is not None and seconds_per_tick:
        contents = split_at_restarts(contents, data, starts, seconds_per_tick * stamps[starts], options)
    elif _is_openvibe(frame) and times is not None:
        contents.events.append(_openvibe_events(samples, times, sfreq))
    elif trial_column:
        contents = apply_trial_numbers(contents, data, samples[trial_column].to_numpy(), options)
    return contents, options


def _apply_names_for_all_columns(names: list[str], options: ReadOptions) -> tuple[list[str], ReadOptions]:
    """Use `data.ch_names` as the header if it has a name for every column. Return the names and the options left."""
    if not isinstance(options.ch_names, tuple) or len(options.ch_names) != len(names):
        return names, options
    new_names = dict(zip(names, map(str, options.ch_names), strict=True))
    markers = new_names.get(options.markers or "", options.markers)
    return list(new_names.values()), replace(options, ch_names=None, markers=markers)


def _repair_stamps(clock: pd.Series, data: np.ndarray, decisions: list[Decision]) -> np.ndarray:
    """Return a timestamp for every sample, interpolating those that are blank or far off.

    data: (channels, samples). A sample whose timestamp is far off is set to NaN here, since its row is suspect.
    """
    outlying = outlying_stamps(clock.to_numpy(float))
    data[:, outlying] = np.nan
    if outlying.any():
        decisions.append(Decision(f"samples whose timestamp is far off count as lost: {outlying.sum()}", "data.sfreq"))
    stamps = clock.mask(outlying).astype(float)
    # At either end they go on at the usual pace: a repeated timestamp would raise the rate of a short file.
    ramp = np.arange(len(stamps)) * np.nan_to_num(stamps.diff().dropna().median())
    return np.asarray(stamps.fillna((stamps - ramp).interpolate(limit_direction="both") + ramp))


def _report_odd_columns(
    contents: Arranged, frame: pd.DataFrame, channels: list[str], used: list[str | None], path: Path
) -> None:
    """Tell the user of filled columns that are not `used`, and of channels that have no name."""
    unused = [name for name in frame if name not in used and frame[name].count()]
    if unused and not _is_openvibe(frame):
        contents.decisions.append(Decision(f"columns that are not used: {', '.join(unused)}", "data.markers"))
    if nameless := [name for name in channels if _NAMELESS.match(name)]:
        contents.notes.append(
            f"{path.name} has numbers in a column without a name, which is not used as EEG: {', '.join(nameless)}."
        )


def _is_openvibe(frame: pd.DataFrame) -> bool:
    """Return whether the table has OpenViBE's columns of events."""
    return set(_OPENVIBE_COLUMNS[:2]) <= set(map(str.casefold, frame.columns))


def _sort_columns(
    frame: pd.DataFrame, numeric_names: list[str], clock_name: str | None, path: Path, wanted: str | None
) -> tuple[list[str], list[str]]:
    """Return the names of the columns that are channels, and of those that hold labels. `wanted` is `data.markers`."""
    listing = ", ".join(frame.columns)
    if wanted is not None and wanted.casefold() not in map(str.casefold, frame.columns):
        raise MibciError(f"{path.name} has no column {wanted} (data.markers). It has: {listing}.")
    reserved = _OPENVIBE_COLUMNS if _is_openvibe(frame) else ()
    names = [name for name in frame if name != clock_name and name.casefold() not in reserved]

    def holds_labels(name: str) -> bool:
        if name.casefold() == (wanted or "").casefold() or guess_type(name) == "stim":
            return True
        if _NAMELESS.match(name) and name in numeric_names:
            return 0 < frame[name].nunique() <= _MOST_CODES and name != frame.columns[0]
        has_few_texts = name not in numeric_names and frame[name].nunique() <= max(2, len(frame) // 20)
        return has_few_texts and name_meaning(name) != "a clock"

    def is_channel(name: str) -> bool:
        if _NAMELESS.match(name):  # but not a table's index, or what follows a row's last delimiter
            return bool(frame[name].count()) and not is_counter(pd.to_numeric(frame[name], errors="coerce").to_numpy())
        return not re.match(r"(?i)time|epoch$", name)

    labels = list(filter(holds_labels, names))
    channels = [name for name in names if name in numeric_names and name not in labels and is_channel(name)]
    if not channels:
        raise MibciError(f"{path.name} has no columns of numbers. Its columns: {listing}.")
    return channels, labels


def _as_channel(title: str) -> Channel:
    """Return the channel for a column's title, which may end in a unit, as `C3 (uV)` does."""
    match = re.fullmatch(r"(.+?)\s*[(\[](.+)[)\]]", title)
    return Channel(match[1], unit=match[2]) if match and unit_scale(match[2]) else Channel(title)


def _has_number(column: pd.Series) -> pd.Series:
    """Return a mask of the column's cells that hold a number."""
    return column.notna() if column.dtype.kind in "fiu" else pd.to_numeric(column, errors="coerce").notna()


def _find_marker_rows(
    frame: pd.DataFrame, channels: list[str], labels: list[str]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Tell the samples' rows from rows that hold only a marker, as some recorders write them.

    A row without signal is a lost sample, unless it has something that the samples' rows lack.
    Returns a mask of the rows that are samples, and for each column the other rows on which it has a marker.
    """
    signal = frame[[name for name in channels if guess_type(name) == "eeg"] or channels]
    has_number = signal.apply(_has_number)
    well_filled = has_number.sum() >= 0.6 * has_number.sum().max()
    no_signal = ~has_number.loc[:, well_filled].any(axis=1).to_numpy()
    if not no_signal.any() or no_signal.all():
        return np.ones(len(frame), bool), {}

    unusual = frame[no_signal].notna()  # the cells of those rows that the samples' rows would not have
    for name in frame.columns:
        cells = frame[name][no_signal]
        usual = frame[name][~no_signal]
        if name in signal and len(signal.columns) > 1:  # text in a channel's column, unless it stands for no value
            unusual[name] &= ~cells.astype(str).str.contains(r"^\W|^(?:inf|null|none|err)", case=False)
        elif usual.notna().mean() > 0.5:  # a column that is filled anyway counts only by leaving its one idle label
            unusual[name] &= name in labels and usual.nunique() == 1 and cells != usual.dropna().iloc[0]
    is_sample = ~no_signal
    is_sample[no_signal] = ~unusual.any(axis=1).to_numpy()
    marker_rows = {}
    for name in frame.columns:
        if (name in labels or name in signal) and unusual[name].any():
            rows = np.flatnonzero(no_signal)[unusual[name].to_numpy()]
            if len(rows) < len(frame) / 20:
                marker_rows[name] = rows
    return is_sample, marker_rows


def _place_marker_rows(following: np.ndarray, moments: np.ndarray | None, contents: Arranged) -> np.ndarray:
    """Return the sample of each marker that has its own row: the next sample, unless the marker's time disagrees.

    following: the sample on the row after each marker.
    moments: each marker's time in seconds, if the table has a clock.
    """
    if moments is None or contents.times is None:
        return following
    following_times = contents.times[following.clip(max=contents.n_samples - 1)]
    out_of_turn = np.abs(following_times - moments) > _OUT_OF_PLACE_SECONDS
    if not out_of_turn.any():
        return following
    return np.where(out_of_turn, samples_at(np.nan_to_num(moments), contents.times, contents.sfreq), following)


def _as_line(column: pd.Series, is_lost: np.ndarray) -> np.ndarray:
    """Return a column of labels as floats, or as texts if it has any. A held label goes on through lost samples."""
    if column.notna().mean() > 0.5:
        column = column.mask(is_lost & column.isna(), column.ffill())
    numbers = column if column.dtype.kind in "fiub" else pd.to_numeric(column, errors="coerce")
    if numbers.count() == column.count():
        return np.asarray(numbers.to_numpy(float))
    return np.asarray(column.fillna("").to_numpy(object))


def _openvibe_events(frame: pd.DataFrame, times: np.ndarray, sfreq: float) -> Events:
    """Return OpenViBE's stimulations. Several on one row have their codes, and their times, joined by colons."""
    rows = frame.rename(columns=str.casefold)[list(_OPENVIBE_COLUMNS[:2])].dropna()
    codes = []
    moments = []
    for row_codes, row_dates in rows.itertuples(index=False):
        for code, date in zip(str(row_codes).split(":"), str(row_dates).replace(",", ".").split(":"), strict=True):
            codes.append(code)
            moments.append(float(date))
    samples = np.interp(moments, times, np.arange(len(times)))
    return Events("Event Id", codes, samples / sfreq)
