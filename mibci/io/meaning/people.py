"""Taking one person out of a table, or out of a file of variables, that holds several."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from mibci.core.errors import MibciError
from mibci.core.people import labels_people, people_pattern, person_in
from mibci.core.settings.declare import Name
from mibci.io.contents import Table, Variables
from mibci.io.meaning.fields import UNRANKED, as_array, rank, signal_size
from mibci.io.recording import marker_text

EACH = "each"  # the value of `data.person` that makes a subject of each
_LISTED_PEOPLE = 6


class SeveralPeople(MibciError):
    """A file holds several people, and none was chosen. `people` has their names."""

    def __init__(self, message: str, people: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.people = list(people)


def _choose(people: Sequence[str], wanted: Name | None, where: str) -> str:
    """Return the person that `data.person` names, in full or by the number that ends the name."""
    listing = ", ".join([*people[:_LISTED_PEOPLE], "..."] if len(people) > _LISTED_PEOPLE else people)
    if wanted in (None, EACH):
        raise SeveralPeople(
            f"{where} holds several people: {listing}. data.person={EACH} makes a subject of each, and "
            f"data.person={people[0]} reads one.",
            people,
        )
    for name in people:
        if name == str(wanted) or (str(wanted).isdigit() and re.search(rf"(?<!\d)0*{int(wanted or 0)}$", name)):
            return name
    raise MibciError(f"{where} has no person {wanted} (data.person). It has: {listing}.")


def _rows_of(labels: np.ndarray, wanted: Name | None, where: str) -> np.ndarray:
    """Return a mask of the chosen person's entries. A person who is only numbered is called `sub-1` and so on."""
    values, indices = np.unique(labels.astype(str), return_inverse=True)
    # Each becomes a folder's name, and a stray change of case is no other person.
    spellings = [re.sub(r"[^\w-]+", "_", marker_text(value)).strip("_") or "unnamed" for value in values]
    by_frequency = np.argsort(np.bincount(indices))
    commonest = {spellings[index].casefold(): spellings[index] for index in by_frequency}
    texts = [commonest[spelling.casefold()] for spelling in spellings]
    names = np.array([f"sub-{text}" if text.isdigit() else text for text in texts])[indices]
    people = list(dict.fromkeys(names.tolist()))
    if len(people) == 1 and wanted in (None, EACH):
        return np.ones(len(names), dtype=bool)
    return np.asarray(names == _choose(people, wanted, where))


def one_persons_table(table: Table, wanted: Name | None, where: str) -> Table | None:
    """Return the chosen person's rows, or None if no column tells several people apart."""
    frame = table.frame
    for column in filter(labels_people, map(str, frame.columns) if table.has_header else ()):
        labels = frame.loc[:, frame.columns == column].iloc[:, 0].ffill().bfill()
        if labels.nunique() > 1 or wanted not in (None, EACH):
            rows = frame[_rows_of(labels.to_numpy(), wanted, where)]
            return table._replace(frame=rows.drop(columns=column).reset_index(drop=True))
    return None


def one_persons_variables(variables: Variables, wanted: Name | None, where: str) -> Variables | None:
    """Return the chosen person's variables, or None if nothing tells several people apart.

    The people may each have variables of their own, be listed in a vector, or lie along an axis of their own.
    """
    for select in (_by_names, _by_vector, _by_axis):
        values = select(variables.values, wanted, where)
        if values is not None:
            return variables._replace(values=values)
    return None


def _by_names(values: dict[str, Any], wanted: Name | None, where: str) -> dict[str, Any] | None:
    """Keep the variables such as `subject1.x` or `x_s01` of one person, without that part of their names."""
    signals = [name for name, value in values.items() if signal_size(value)]
    pattern = people_pattern(signals)
    if pattern is None:
        return None
    person = _choose(list(dict.fromkeys(str(person_in(name, pattern)) for name in signals)), wanted, where)
    shared = {name: value for name, value in values.items() if person_in(name, pattern) is None}
    own = {name: value for name, value in values.items() if person_in(name, pattern) == person}
    return shared | {name.replace(person, "", 1).strip("._") or "x": value for name, value in own.items()}


def _by_vector(values: dict[str, Any], wanted: Name | None, where: str) -> dict[str, Any] | None:
    """Keep the trials or the samples that a vector such as `subject` gives to one person."""
    signal: Any = max(values.values(), key=signal_size, default=[])
    shape = (len(signal),) if isinstance(signal, list) else np.shape(signal)
    for name in [name for name in values if labels_people(name.rpartition(".")[2])]:
        labels = as_array(values[name])
        if labels.ndim != 1 or len(labels) not in shape or len(np.unique(labels)) < 2:
            continue
        rows = _rows_of(labels, wanted, where)
        others = {other: value for other, value in values.items() if other != name}
        has_positions = any(rank(other, "positions") == 0 and not signal_size(others[other]) for other in others)
        if shape.count(len(labels)) > 1 or (len(shape) == 2 and has_positions):
            raise MibciError(f"{where} holds several people, whom {name} cannot take apart. Save a file for each.")
        return {other: _take(value, len(labels), np.flatnonzero(rows)) for other, value in others.items()}
    return None


def _by_axis(values: dict[str, Any], wanted: Name | None, where: str) -> dict[str, Any] | None:
    """Keep one person of a signal with four axes. The labels (people, trials) show which axis has the people."""
    signal = max(values.values(), key=lambda value: value.size if isinstance(value, np.ndarray) else 0, default=None)
    if not isinstance(signal, np.ndarray) or signal.ndim != 4 or any(map(signal_size, _named_signals(values))):
        return None
    for name, labels in values.items():
        if isinstance(labels, np.ndarray) and labels.ndim == 2 and rank(name, "markers") < UNRANKED:
            n_people = min(labels.shape)
            if signal.shape.count(n_people) == 1 and max(labels.shape) in signal.shape:
                (index,) = np.flatnonzero(_rows_of(np.arange(n_people) + 1, wanted, where))
                return {
                    other: _take(value, n_people, index) if value is signal or value is labels else value
                    for other, value in values.items()
                }
    raise MibciError(
        f"{where} has a signal with four axes {signal.shape}, perhaps of several people or sessions. "
        "Save a file for each, as (trials, channels, samples)."
    )


def _named_signals(values: dict[str, Any]) -> list[Any]:
    """Return the variables that have one of the usual names for a signal."""
    return [value for name, value in values.items() if rank(name, "signal") < UNRANKED]


def _take(value: Any, length: int, indices: Any) -> Any:
    """Index a cell, or an array's axis, that has this length. Any other variable is returned as it is."""
    if isinstance(value, list) and len(value) == length:
        return [value[index] for index in indices]
    if isinstance(value, np.ndarray) and length in value.shape:
        return value.take(indices, value.shape.index(length))
    return value
