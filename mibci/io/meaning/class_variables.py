"""Files that have a variable for each class, such as `left` and `right`, and a file's own names for its classes."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from mibci.core.errors import MibciError
from mibci.core.movements import movement_of
from mibci.core.settings.data import ReadOptions
from mibci.core.storage import natural_key
from mibci.io.meaning.fields import as_array, is_numeric, leaf, parent, rank, signal_size
from mibci.io.recording import marker_text

_CLASS_WORD = re.compile(
    r"(?<![a-z])((left|right|both)(_?(hands?|fists?|feet|foot))?|hands|feet|foot|tongue|rest|class_?\d+)(?![a-z])",
    re.IGNORECASE,
)
_IMAGERY = re.compile(r"imag|(?<![a-z])mi(?![a-z])", re.IGNORECASE)
_CLASS_NAMES = r"class(es|names?|labels)?|(label|target|condition|event)names?"
_MOST_NAMES = 300  # in a vector of texts that is kept beside the joined signal


def with_classes_joined(values: dict[str, Any], where: str, options: ReadOptions) -> tuple[dict[str, Any], list[str]]:
    """Join the variables that each hold one class's trials into `x`, with their classes in `y`.

    Returns the variables, and the names of those that were joined. If there are several such groups, `data.signal`
    chooses by the rest of their name, and otherwise imagery goes before other tasks. Each phase's struct keeps its own.
    """
    groups: dict[str, dict[str, str]] = {}  # the name without the class -> class -> variable
    for name, value in values.items():
        if signal_size(value) and (match := _CLASS_WORD.search(name)):
            rest = re.sub(r"[._]*\0[._]*", lambda gap: "." if "." in gap[0] else "_", name.replace(match[0], "\0", 1))
            groups.setdefault(rest.lstrip("._").rstrip("_"), {})[match[0]] = name
    groups = {rest: members for rest, members in groups.items() if len(members) > 1}
    if options.signal is not None:
        groups = {rest: members for rest, members in groups.items() if rest == options.signal}
    if not groups or options.markers or _has_labels(values):
        return values, []

    best = min(groups, key=lambda rest: not _IMAGERY.search(rest))
    joined = {name: value for name, value in values.items() if _describes_the_signal(value)}
    used: list[str] = []
    for rest, members in groups.items():
        if leaf(rest) != leaf(best):
            continue
        epochs = _as_epochs(members, values, rest, where, options)
        if epochs is None:
            return values, []
        struct = f"{parent(rest)}." if parent(rest) else ""
        joined |= {struct + name: value for name, value in epochs.items()}
        used += members.values()
    return joined, used


def _has_labels(values: dict[str, Any]) -> bool:
    """Return whether a variable with the usual name for labels has a number for each of several events."""
    labels = [as_array(value) for name, value in values.items() if rank(name, "markers") == 0]
    return any(is_numeric(array) and array.size > 2 for array in labels)


def _describes_the_signal(value: Any) -> bool:
    """Return whether a variable is a single value, such as the rate, or a few texts, such as the channels' names."""
    if signal_size(value):
        return False
    array = as_array(value)
    return array.size == 1 or (not is_numeric(array) and 0 < array.size <= _MOST_NAMES)


def _as_epochs(
    members: dict[str, str], values: dict[str, Any], rest: str, where: str, options: ReadOptions
) -> dict[str, Any] | None:
    """Return `x`, `y` and any `tmin` for one group, or None if its variables do not hold trials.

    The classes take turns, each in its own order, so that the first trials are the early ones of every class.

    members: class -> the name of its variable.
    """
    arrays = [values[name] for name in members.values()]
    found: dict[str, Any] = {}
    if any(isinstance(array, list) for array in arrays):  # cells of trials, which may differ in length
        trials = [trial for cell in arrays for trial in cell]
        counts = list(map(len, arrays))
        order = _in_turn(counts)
        return {"x": [trials[index] for index in order], "y": np.repeat(list(members), counts)[order]}
    if all(array.ndim == 3 for array in arrays):
        axis = _trial_axis(arrays, values, where, options)
    else:
        onsets = _shared_onsets(arrays, values, rest)
        if onsets is None:
            return None
        n_positions = next((len(value) for name, value in values.items() if leaf(name) == "senloc"), None)
        as_rows = [array if array.shape[0] < array.shape[1] else array.T for array in arrays]
        # In Cho et al.'s files, the rows past the electrodes' positions are EMG.
        arrays = [np.stack(np.split(rows[:n_positions], len(onsets), axis=1)) for rows in as_rows]
        axis = 0
        found["cue_offset"] = int(onsets[0])
    counts = [array.shape[axis] for array in arrays]
    order = _in_turn(counts)
    found["x"] = np.concatenate(arrays, axis).take(order, axis)
    found["y"] = np.repeat(list(members), counts)[order]
    return found


def _in_turn(counts: Sequence[int]) -> np.ndarray:
    """Return the order that interleaves groups of these sizes, which lie end to end."""
    return np.argsort(np.concatenate([np.arange(count) / count for count in counts]), kind="stable")


def _trial_axis(arrays: Sequence[np.ndarray], values: dict[str, Any], where: str, options: ReadOptions) -> int:
    """Return the axis of the trials: as stated, the one in which the classes differ, or the one left over."""
    if options.axes and "trials" in options.axes:
        return options.axes.index("trials")
    shape = arrays[0].shape
    differing = [axis for axis in range(3) if len({array.shape[axis] for array in arrays}) > 1]
    n_names = {array.size for array in map(as_array, values.values()) if not is_numeric(array)}
    if isinstance(options.ch_names, tuple):
        n_names = {len(options.ch_names)}
    left_over = [axis for axis in range(3) if shape[axis] != max(shape) and shape[axis] not in n_names]
    for axes in (differing, left_over):
        if len(axes) == 1:
            return axes[0]
    raise MibciError(
        f"{where} has a variable {shape} for each class, and the order of their axes is not plain. "
        "State it, as in data.axes=[trials,channels,samples]."
    )


def _shared_onsets(arrays: Sequence[np.ndarray], values: dict[str, Any], rest: str) -> np.ndarray | None:
    """Return the cues' samples, if equally long trials lie end to end and one line marks them for every class."""
    if {array.shape for array in arrays} != {arrays[0].shape} or arrays[0].ndim != 2:
        return None
    n_samples = max(arrays[0].shape)
    for name in sorted(values, key=lambda name: not name.startswith(rest)):
        line = as_array(values[name])
        if line.shape == (n_samples,) and is_numeric(line) and np.isin(line, (0, 1)).all():
            onsets = np.flatnonzero(np.diff(line.astype(int), prepend=0) > 0)
            if len(onsets) > 1 and (np.diff(onsets) * len(onsets) == n_samples).all():
                return onsets
    return None


def class_names(values: dict[str, Any], markers: Sequence[str]) -> dict[str, str]:
    """Return the file's own name for each numbered marker, from a variable such as `classes`. It may have none.

    That variable lists the names in the order of their numbers, or holds pairs of a number and a name.
    """
    numbers = sorted({text for text in markers if re.fullmatch(r"-?\d+", text)}, key=int)
    for name in sorted(values, key=natural_key):
        if not re.fullmatch(_CLASS_NAMES, leaf(name)):
            continue
        texts = [marker_text(item) for item in _items(values[name])[:_MOST_NAMES]]
        names = [text for text in texts if not re.fullmatch(r"-?[\d.]+", text)]
        stated = [text for text in texts if text not in names]
        if len(set(names)) < max(2, len(names)):
            continue
        if len(stated) == len(names):
            return dict(zip(stated, names, strict=True))
        if not stated and len(names) == len(numbers):
            return dict(zip(numbers, names, strict=True))
    return {}


def _items(value: Any) -> list[Any]:
    """Return the single values of an array, or of cells at any depth, in order."""
    if isinstance(value, list):
        return [item for element in value for item in _items(element)]
    return list(np.ravel(value)[:_MOST_NAMES].tolist())


def contradicted_classes(classes: dict[str, frozenset[str]], named: dict[str, str]) -> list[str]:
    """Describe each class whose name is another movement than the one that the file calls its marker."""
    return [
        f"marker {marker} is {named[marker]}, not {name}"
        for name, markers in classes.items()
        for marker in sorted(markers & named.keys())
        if movement_of(name) and movement_of(named[marker]) not in (None, movement_of(name))
    ]
