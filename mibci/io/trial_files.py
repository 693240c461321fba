"""Reading a file for each trial (`data.markers=path`), with its class in the name of the file or of a folder."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mibci.core.channels import match_channels
from mibci.core.errors import MibciError
from mibci.core.settings.data import ReadOptions
from mibci.core.storage import natural_key
from mibci.io.meaning.epochs import stacked
from mibci.io.read import read_recording
from mibci.io.recording import Marker, MarkerSource, Recording, from_array, marker_text

FROM_PATH = "path"
_FEWEST_IN_A_ROW = 3  # trials of each class, below which their order says nothing
_RATE_TOLERANCE = 0.01  # by which a file's rate may differ from the median rate, as a share of it
_MOST_NOTES = 5  # that are passed on from the single files


class _Trial(NamedTuple):
    """One trial's file.

    text: the marker of its class.
    numbers: the numbers in its path, without any that belong to the class's marker.
    """

    text: str
    numbers: tuple[int, ...]
    recording: Recording


def words(name: str) -> list[str]:
    """Split a name into words and numbers: `S01_LeftHand-2` gives S, 1, Left, Hand, 2."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", marker_text(name))
    return [str(int(word)) if word.isdecimal() else word for word in re.findall(r"\d+|[^\W\d_]+", spaced)]


def _matches(text: str, name: str) -> list[range]:
    """Return the ranges of the name's `words` that spell the text, in any case and however they are joined."""
    wanted = "".join(words(text)).casefold()
    name_words = [word.casefold() for word in words(name)]
    return [
        range(start, stop)
        for start in range(len(name_words))
        for stop in range(start + 1, len(name_words) + 1)
        if "".join(name_words[start:stop]) == wanted
    ]


def class_in(path: Path, texts: Collection[str]) -> str | None:
    """Return which of the classes' markers (`texts`) the path names, or None if it names none.

    The last part of the path that names exactly one class decides, so `left/left_vs_right-1.csv` is `left`.
    A longer match wins over one within it: `left_hand` over `hand`.
    """
    parts = [*path.parent.parts, path.stem]
    if all(map(str.isdecimal, texts)):
        # In 2/trial-1.csv the class is 2, the number that is a whole name.
        for part in parts:
            for text in texts:
                if range(len(words(part))) in _matches(text, part):
                    return text
    ambiguous: set[str] = set()
    for part in reversed(parts):
        found = [(text, set(match)) for text in texts for match in _matches(text, part)]
        longest = {text for text, match in found if not any(match < other for _, other in found)}
        if len(longest) == 1:
            return longest.pop()
        ambiguous = ambiguous or longest
    if ambiguous:
        raise MibciError(
            f"The name {path} has both {' and '.join(sorted(ambiguous))}, so its class is not clear. "
            "Give more of the name in data.classes, as in {left:class_1}."
        )
    return None


def read_trials(paths: Sequence[Path], root: Path, texts: Collection[str], options: ReadOptions) -> Recording:
    """Read a file for each trial, and return them as one recording of epochs.

    root: only the part of each path below this folder can name the class.
    texts: the classes' markers.
    """
    trials = []
    unnamed = []
    for path in paths:
        relative = path.relative_to(root) if path.is_relative_to(root) else Path(path.name)
        text = class_in(relative, texts)
        if text is None:
            unnamed.append(str(relative))
            continue
        numbers = [int(word) for word in words(str(relative.with_suffix(""))) if word.isdecimal()]
        for class_number in filter(str.isdecimal, words(text)):
            numbers.remove(int(class_number))
        recording = read_recording(path, replace(options, markers=None))
        recording.name = str(relative)
        trials.append(_Trial(text, tuple(numbers), recording))
    if not trials:
        raise MibciError(
            f"With data.markers=path, no name has any of {', '.join(texts)}. One is {unnamed[0]}. "
            "Set data.classes to words in the names of the files or of their folders."
        )
    timed = _have_distinct_starts(trials)
    trials.sort(
        key=lambda trial: (trial.recording.started if timed else trial.numbers, natural_key(trial.recording.name))
    )
    notes = _order_warnings(trials, timed)
    if unnamed:
        notes.append(f"Files whose names have none of the classes are left out: {len(unnamed)}, such as {unnamed[0]}.")
    return _as_epochs(trials, options, notes)


def _have_distinct_starts(trials: list[_Trial]) -> bool:
    """Return whether the files' clocks can order the trials: each has a start, well apart from the others."""
    starts = np.array([trial.recording.started for trial in trials], dtype=float)
    shortest_seconds = min(trial.recording.n_samples / trial.recording.sfreq for trial in trials)
    return bool((np.diff(np.sort(starts)) > shortest_seconds / 2).all())


def _order_warnings(trials: list[_Trial], timed: bool) -> list[str]:
    """Warn if the sorted trials were, or may have been, recorded one class at a time.

    timed: whether the files' clocks gave the order, rather than the numbers in their names.
    """
    texts = [trial.text for trial in trials]
    counts = Counter(texts)
    if len(counts) < 2 or min(counts.values()) < _FEWEST_IN_A_ROW:
        return []
    risk = "A drift of the signal then looks like skill; record the classes in mixed order."
    if not timed and len({trial.numbers for trial in trials}) < len(trials):
        return [f"The files do not say in which order they were recorded. Perhaps a class at a time? {risk}"]
    class_changes = sum(text != following for text, following in pairwise(texts))
    if class_changes < len(counts):
        return [f"All trials of {texts[0]} were recorded before those of {texts[-1]}. {risk}"]
    return []


def _as_epochs(trials: list[_Trial], options: ReadOptions, notes: list[str]) -> Recording:
    """Stack the trials into one recording, with the first file's channels and a cue in each epoch."""
    files = [trial.recording for trial in trials]
    first = files[0]
    sfreq = float(np.median([file.sfreq for file in files]))
    epochs = []
    types_in_files = []
    for file in files:
        if file.n_segments > 1:
            raise MibciError(
                f"{file.name} holds {file.n_segments} epochs, but data.markers=path needs one trial in each file."
            )
        if abs(file.sfreq / sfreq - 1) > _RATE_TOLERANCE:
            raise MibciError(f"{file.name} has {file.sfreq:g} Hz, and most trials {sfreq:g} Hz. Set data.sfreq.")
        picks = match_channels(first.ch_names, file.ch_names, file.name)
        epochs.append(file.read(0, file.n_samples)[0, picks])
        types_in_files.append([file.ch_types[pick] for pick in picks])
    commonest_types = [Counter(types).most_common(1)[0][0] for types in zip(*types_in_files, strict=True)]
    markers = [Marker(epoch, round(-options.tmin * sfreq), trial.text) for epoch, trial in enumerate(trials)]
    # Notes that differ only in the file's name are shown once, for the first file.
    distinct_notes = {note.replace(Path(file.name).name, ""): note for file in reversed(files) for note in file.notes}
    return from_array(
        first.name if len(files) == 1 else f"{first.name} and {len(files) - 1} more",
        stacked(epochs),
        sfreq,
        first.ch_names,
        ch_types=commonest_types,
        epoched=True,
        markers=markers,
        marker_sources=[MarkerSource(FROM_PATH, [markers], reason="the files' names")],
        bad_spans=[span._replace(segment=epoch) for epoch, file in enumerate(files) for span in file.bad_spans],
        bad_channels=list(dict.fromkeys(name for file in files for name in file.bad_channels)),
        header_scale=first.header_scale,
        notes=notes + list(distinct_notes.values())[:_MOST_NOTES],
    )
