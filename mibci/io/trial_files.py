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
_CLASS_WORD = re.compile(r"(?i)(class|label|cond(ition)?|task|target|categor(y|ies))$")
_COUNTER = re.compile(
    r"(?i)(trial|epoch|sample|segment|rep(etition)?|run|block|day|ses(s|sion)?|sub(j|ject)?|participant|patient|^[sp])$"
)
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


class NumberPlace(NamedTuple):
    """One place at which paths have a number.

    sign: how plainly it is a class, from 0 for `class_1` up. A counter such as `trial_2` has no place at all.
    numbers: each path's number there, or None.
    """

    sign: int
    numbers: list[str | None]


def number_places(paths: Sequence[Path]) -> list[NumberPlace]:
    """Return the places whose numbers could be classes, the plainest first, then those with few values."""
    signs: dict[tuple[int, int], int] = {}  # by the folder's depth above the file, and the number's position there
    numbers: dict[tuple[int, int], list[str | None]] = {}
    for index, path in enumerate(paths):
        for depth, part in enumerate([path.stem, *reversed(path.parent.parts)]):
            for position, match in enumerate(re.finditer(r"([^\W\d_]*)[\W_]*?(\d+)", part)):
                word, digits = match.groups()
                if _COUNTER.search(word):
                    continue
                is_folder_name = depth > 0 and part == digits
                is_padded = len(digits) > 2 and digits.startswith("0")
                sign = 0 if _CLASS_WORD.search(word) else 1 if is_folder_name else 3 if is_padded else 2
                signs[depth, position] = max(sign, signs.get((depth, position), 0))
                numbers.setdefault((depth, position), [None] * len(paths))[index] = str(int(digits))
    places = [NumberPlace(signs[place], found) for place, found in numbers.items()]
    return sorted(places, key=lambda place: (place.sign, len(set(place.numbers))))


def classes_in(paths: Sequence[Path], texts: Collection[str]) -> list[str | None]:
    """Return which of the classes' markers (`texts`) each path names, or None where it names none.

    Markers that are bare numbers are looked for at one place in all paths, so that a trial's number is no class.
    """
    if not all(map(str.isdecimal, texts)):
        return [_class_word_in(path, texts) for path in paths]
    places = [place for place in number_places(paths) if place.sign == 0 or set(place.numbers) & set(texts)]
    if not places:
        return [None] * len(paths)
    best, *others = places
    for other in others:
        is_rival = other.sign == best.sign and len(set(other.numbers)) == len(set(best.numbers))
        for path, first, second in zip(paths, best.numbers, other.numbers, strict=True):
            if is_rival and first != second:
                raise _unclear_class(path, [str(first), str(second)])
    return [number if number in texts else None for number in best.numbers]


def class_in(path: Path, texts: Collection[str]) -> str | None:
    """Return `classes_in` for one path."""
    return classes_in([path], texts)[0]


def _unclear_class(path: Path, texts: Collection[str]) -> MibciError:
    """Return the error for a path that names several classes."""
    return MibciError(
        f"The name {path} has both {' and '.join(sorted(texts))}, so its class is not clear. "
        "Give more of the name in data.classes, as in {left:class_1}."
    )


def _class_word_in(path: Path, texts: Collection[str]) -> str | None:
    """Return the marker that the last part of the path with exactly one has: `left/left_vs_right-1.csv` is `left`.

    A longer match wins over one within it: `left_hand` over `hand`.
    """
    parts = [*path.parent.parts, path.stem]
    ambiguous: set[str] = set()
    for part in reversed(parts):
        found = [(text, set(match)) for text in texts for match in _matches(text, part)]
        longest = {text for text, match in found if not any(match < other for _, other in found)}
        if len(longest) == 1:
            return longest.pop()
        ambiguous = ambiguous or longest
    if ambiguous:
        raise _unclear_class(path, ambiguous)
    return None


def read_trials(paths: Sequence[Path], root: Path, texts: Collection[str], options: ReadOptions) -> Recording:
    """Read a file for each trial, and return them as one recording of epochs.

    root: only the part of each path below this folder can name the class.
    texts: the classes' markers.
    """
    trials = []
    unnamed = []
    names = [path.relative_to(root) if path.is_relative_to(root) else Path(path.name) for path in paths]
    for path, relative, text in zip(paths, names, classes_in(names, texts), strict=True):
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
