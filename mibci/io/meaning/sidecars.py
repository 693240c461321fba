"""Applying the files beside a recording: BIDS's channels.tsv and events.tsv, and the labels in `data.labels`."""

import glob
import itertools
import re
from pathlib import Path

import numpy as np

from mibci.core.channels import canonical, name_meaning
from mibci.core.errors import MibciError
from mibci.core.settings.data import ReadOptions
from mibci.io.contents import Arranged, Correction, Events
from mibci.io.formats.arrays import read_mat, read_npz
from mibci.io.formats.text import read_bids_table, read_text
from mibci.io.meaning.roles import ELECTRODE, declared_kind
from mibci.io.recording import Decision, Marker, Priority, Recording, marker_text
from mibci.io.units import unit_scale

_TIME_COLUMNS = ("onset", "duration", "sample", "response_time")
_STANDARD_CUE_COLUMNS = ("trial_type", "value")
_GDF_TRIAL_START = "768"
_GDF_FIRST_CUE = 769
_GDF_UNKNOWN_CUE = "783"
_LABEL_ENDINGS = (".mat", ".npz", ".txt", ".csv", ".tsv")
_LARGEST_LABEL_FILE = 2**17  # bytes
_MOST_CLASSES = 12
_BIDS_DEPTH = 4  # the folders that may hold a recording's tables: eeg, session, subject and the data set


def _find_bids_table(path: Path, suffix: str) -> Path | None:
    """Return the nearest `*<suffix>.tsv` whose entities all occur in the recording's name, as BIDS inheritance has it.

    An entity is a part of a name, such as `sub-04`.
    """
    *entities, kind = path.name.partition(".")[0].split("_")
    if kind != "eeg" or not entities:
        return None
    for folder in list(path.absolute().parents)[:_BIDS_DEPTH]:
        tables = [table for table in folder.glob(f"*{suffix}.tsv") if set(table.stem.split("_")[:-1]) <= set(entities)]
        if tables:
            return max(tables, key=lambda table: len(table.name))
        if (folder / "dataset_description.json").exists():
            break
    return None


def apply_bids_channels(contents: Arranged, path: Path) -> None:
    """Take the channels' types, missing units and bad status from the recording's channels.tsv, if it has one."""
    table = _find_bids_table(path, "channels")
    if table is None:
        return
    columns = {title.casefold(): cells for title, cells in read_bids_table(table).items()}
    if "name" not in columns:
        raise MibciError(f"{table.name} must be tab-separated and start with a header that has a column `name`.")
    rows = {}
    for index, name in enumerate(columns["name"]):
        rows[canonical(name)] = {title: cells[index] for title, cells in columns.items()}
    for index, channel in enumerate(contents.channels):
        row = rows.get(canonical(channel.name), {})
        kind = row.get("type", "")
        if kind and declared_kind(channel.kind) != "stim":
            channel = channel._replace(kind=ELECTRODE if kind.casefold() == "eeg" else declared_kind(kind) or "misc")
        if unit_scale(row.get("units")) and not unit_scale(channel.unit):  # a header's own unit counts first
            channel = channel._replace(unit=row["units"])
        contents.channels[index] = channel._replace(bad=channel.bad or row.get("status", "").casefold() == "bad")


def bids_events(path: Path) -> list[Correction]:
    """Return each column of the recording's events.tsv that describes the events, or nothing if it has no such file."""
    table = _find_bids_table(path, "events")
    if table is None:
        return []
    columns = read_bids_table(table)
    if "onset" not in columns:
        raise MibciError(f"{table.name} must be tab-separated and start with a header that has a column `onset`.")
    onsets = _parse_seconds(columns["onset"], table)
    durations = _parse_seconds(columns["duration"], table) if "duration" in columns else None
    filled = [name for name, cells in columns.items() if name not in _TIME_COLUMNS and any(cells)]
    priorities = _cue_column_priorities(filled)
    corrections = []
    for name in filled:
        events = Events(name, columns[name], onsets, durations)
        if name in priorities:
            corrections.append(Correction(events, priorities[name], f"a column of {table.name}"))
        else:
            corrections.append(Correction(events, Priority.LAST, f"it is one more column of {table.name}"))
    return corrections


def _cue_column_priorities(names: list[str]) -> dict[str, Priority]:
    """Return the columns of an events.tsv whose names suggest cues, each with its priority.

    `trial_type` comes first, then `value`, then any other column that is named as a trigger or a type.
    """
    standard = [name for name in _STANDARD_CUE_COLUMNS if name in names]
    priorities = dict(zip(standard, (Priority.CUES, Priority.SECOND), strict=False))
    for name in names:
        if name not in (*standard, "stim_file") and name_meaning(name.replace("type", "event")) == "a trigger":
            priorities[name] = Priority.SPARE if standard else Priority.CUES
    return priorities


def _parse_seconds(cells: list[str], table: Path) -> np.ndarray:
    """Parse a column of onsets or durations, with NaN for an empty cell."""
    try:
        return np.array([float(cell.replace(",", ".") or "nan") for cell in cells])
    except ValueError as error:
        raise MibciError(f"{table.name}: an onset or a duration is no plain number ({error}).") from error


def apply_label_file(recording: Recording, path: Path, options: ReadOptions) -> None:
    """Replace each marker `data.label_marker` with the next label from the file that `data.labels` names.

    path: the recording's file.
    """
    placeholder = marker_text(options.label_marker)
    n_unlabelled = sum(marker.text == placeholder for marker in recording.markers)
    if options.labels is None or not n_unlabelled:
        return
    label_file = path.parent / options.labels.replace("{stem}", path.name.partition(".")[0])
    if not label_file.is_file():
        elsewhere = next(path.parent.glob(f"*/{glob.escape(label_file.name)}"), None)
        hint = f" Try data.labels={elsewhere.parent.name}/{Path(options.labels).name}." if elsewhere else ""
        raise MibciError(
            f"The labels of {path.name} should be in {label_file} (data.labels), which does not exist.{hint}"
        )
    labels = _read_labels(label_file, options.label_variable, n_unlabelled)
    cue_texts = {placeholder, *labels}
    cues = [marker for marker in recording.markers if marker.text in cue_texts]
    if n_unlabelled < len(labels) == len(cues):  # competitions publish the labels of the training trials too
        labels = [label for label, cue in zip(labels, cues, strict=True) if cue.text == placeholder]
    if len(labels) != n_unlabelled:
        raise MibciError(
            f"{label_file.name} has {len(labels)} labels, but {path.name} has {n_unlabelled} cues "
            f"{options.label_marker}."
        )
    recording.label_file = label_file.resolve()
    spellings = _label_spellings(labels, recording, path, placeholder)
    recording.markers = _relabelled(recording.markers, placeholder, spellings[0])
    for source in recording.marker_sources:
        pairs = itertools.product(source.readings, spellings)
        source.readings = [_relabelled(reading, placeholder, spelling) for reading, spelling in pairs]
    recording.decisions.append(
        Decision(f"the cues {placeholder} get their labels from {label_file.name}", "data.labels")
    )


def _label_spellings(labels: list[str], recording: Recording, path: Path, placeholder: str) -> list[list[str]]:
    """Return the labels as they stand and as GDF's codes for cues, the likelier first.

    A competition's labels count the classes from 1, where the cues of its training files are 769, 770 and so on.
    """
    if placeholder != _GDF_UNKNOWN_CUE or not set(labels) <= set("01234"):
        return [labels]
    offset = _GDF_FIRST_CUE if "0" in labels else _GDF_FIRST_CUE - 1
    codes = [str(int(label) + offset) for label in labels]
    is_gdf = path.suffix.lower() == ".gdf" or _GDF_TRIAL_START in recording.marker_counts()
    return [codes, labels] if is_gdf else [labels, codes]


def _relabelled(markers: list[Marker], placeholder: str, labels: list[str]) -> list[Marker]:
    """Give each placeholder the next label. Markers with another number of placeholders stay as they are."""
    if sum(marker.text == placeholder for marker in markers) != len(labels):
        return markers
    remaining = iter(labels)
    return [marker._replace(text=next(remaining)) if marker.text == placeholder else marker for marker in markers]


def holds_labels(path: Path) -> bool:
    """Return whether a file holds nothing but a list of a few classes, as `data.labels` takes it."""
    if path.suffix.lower() not in _LABEL_ENDINGS or not path.is_file() or path.stat().st_size > _LARGEST_LABEL_FILE:
        return False
    try:
        labels = _read_labels(path, None, 0)
    except Exception:  # whatever else the file is, reading it as a recording will say what is wrong
        return False
    return 2 <= len(set(labels)) <= min(_MOST_CLASSES, len(labels) / 3)


def _read_labels(label_file: Path, variable: str | None, n_expected: int) -> list[str]:
    """Read labels from a MATLAB, NumPy or text file, as marker texts.

    variable: `data.label_variable`, which a file with only one variable does not need.
    n_expected: if a text file has one entry more, its first entry may be a title.
    """
    suffix = label_file.suffix.lower()
    if suffix in (".mat", ".npz"):
        values = (read_mat(label_file) if suffix == ".mat" else read_npz(label_file)).values
        if not variable and len(values) == 1:
            variable = next(iter(values))
        if variable not in values:
            raise MibciError(f"{label_file.name}: choose among {', '.join(values)} with data.label_variable.")
        return list(map(marker_text, np.ravel(values[variable])))
    text, _ = read_text(label_file)
    labels = [label.strip('" ') for label in re.split(r"[\n,;\t]", text) if label.strip()]
    if len(labels) == n_expected + 1 and _starts_with_title(labels):
        labels = labels[1:]
    return list(map(marker_text, labels))


def _starts_with_title(labels: list[str]) -> bool:
    """Return whether the first entry is a word that does not come again."""
    return labels[0] not in labels[1:] and not labels[0].lstrip("-")[:1].isdigit()
