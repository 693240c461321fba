"""`data.markers=path`: a file for each trial, with its class in the name of the file or of a folder."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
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


class _Trial(NamedTuple):
    """numbers: those in its path, but for the class's own."""

    text: str
    numbers: tuple[int, ...]
    recording: Recording


def words(name: str) -> list[str]:
    """`S01_LeftHand-2` -> S, 1, Left, Hand, 2."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", marker_text(name))
    return [str(int(word)) if word.isdecimal() else word for word in re.findall(r"\d+|[^\W\d_]+", spaced)]


def _spans(text: str, name: str) -> list[range]:
    """The runs of a name's words that spell the text, in any case and however they are joined."""
    wanted, found = "".join(words(text)).casefold(), [word.casefold() for word in words(name)]
    runs = (range(start, stop) for start in range(len(found)) for stop in range(start + 1, len(found) + 1))
    return [run for run in runs if "".join(found[run.start : run.stop]) == wanted]


def class_in(path: Path, texts: Collection[str]) -> str | None:
    """The text that the path's last telling part has. `left_hand` goes before `hand`."""
    parts = [*path.parent.parts, path.stem]
    # In left/left_vs_right-1.csv the folder tells, and in 2/trial-1.csv the number that is a whole name.
    whole = [text for part in parts for text in texts if range(len(words(part))) in _spans(text, part)]
    if whole and all(map(str.isdecimal, texts)):
        return whole[0]
    doubtful: set[str] = set()
    for part in reversed(parts):
        found = [(text, set(span)) for text in texts for span in _spans(text, part)]
        longest = {text for text, span in found if not any(span < other for _, other in found)}
        if len(longest) == 1:
            return longest.pop()
        doubtful = doubtful or longest
    if doubtful:
        raise MibciError(
            f"The name {path} has both {' and '.join(sorted(doubtful))}, so its class is not plain. "
            "Give more of the name in data.classes, as in {left:class_1}."
        )
    return None


def read_trials(paths: Sequence[Path], root: Path, texts: Collection[str], options: ReadOptions) -> Recording:
    """As one file of epochs. Only the names below `root` count."""
    trials, unnamed = [], []
    for path in paths:
        below = path.relative_to(root) if path.is_relative_to(root) else Path(path.name)
        if (text := class_in(below, texts)) is None:
            unnamed.append(str(below))
            continue
        numbers = [int(word) for word in words(str(below.with_suffix(""))) if word.isdecimal()]
        for own in filter(str.isdecimal, words(text)):
            numbers.remove(int(own))
        trials.append(_Trial(text, tuple(numbers), read_recording(path, replace(options, markers=None))))
        trials[-1].recording.name = str(below)
    if not trials:
        raise MibciError(f"With data.markers=path, no name has any of {', '.join(texts)}. One is {unnamed[0]}.")
    trials, notes = _in_order(trials)
    if unnamed:
        notes.append(f"Files whose names have none of the classes are left out: {len(unnamed)}, such as {unnamed[0]}.")
    return _joined(trials, options, notes)


def _in_order(trials: list[_Trial]) -> tuple[list[_Trial], list[str]]:
    """By their clocks, or else by the numbers in their names. Also a warning, if the classes did not take turns."""
    starts = np.array([trial.recording.started for trial in trials], dtype=float)
    shortest = min(trial.recording.n_samples / trial.recording.sfreq for trial in trials)
    timed = bool((np.diff(np.sort(starts)) > shortest / 2).all())
    trials = sorted(trials, key=lambda t: (t.recording.started if timed else t.numbers, natural_key(t.recording.name)))
    counts, texts = Counter(trial.text for trial in trials), [trial.text for trial in trials]
    if len(counts) < 2 or min(counts.values()) < _FEWEST_IN_A_ROW:
        return trials, []
    risk = "A drift of the signal then looks like skill; record the classes in mixed order."
    if not timed and len({trial.numbers for trial in trials}) < len(trials):
        return trials, [f"The files do not say in which order they were recorded. Perhaps a class at a time? {risk}"]
    if sum(map(str.__ne__, texts, texts[1:])) < len(counts):
        return trials, [f"All trials of {texts[0]} were recorded before those of {texts[-1]}. {risk}"]
    return trials, []


def _joined(trials: list[_Trial], options: ReadOptions, notes: list[str]) -> Recording:
    files, first = [trial.recording for trial in trials], trials[0].recording
    sfreq = float(np.median([file.sfreq for file in files]))
    epochs, kinds = [], []
    for file in files:
        if file.n_segments > 1:
            raise MibciError(f"{file.name} holds {file.n_segments} epochs, and data.markers=path takes one a file.")
        if abs(file.sfreq / sfreq - 1) > 0.01:
            raise MibciError(f"{file.name} has {file.sfreq:g} Hz, and most trials {sfreq:g} Hz. Set data.sfreq.")
        picks = match_channels(first.ch_names, file.ch_names, file.name)
        epochs.append(file.read(0, file.n_samples)[0, picks])
        kinds.append([file.ch_types[pick] for pick in picks])
    markers = [Marker(at, round(-options.tmin * sfreq), trial.text) for at, trial in enumerate(trials)]
    # A remark on every file is made once.
    remarks = {note.replace(Path(file.name).name, ""): note for file in reversed(files) for note in file.notes}
    return from_array(
        first.name if len(files) == 1 else f"{first.name} and {len(files) - 1} more",
        stacked(epochs),
        sfreq,
        first.ch_names,
        ch_types=[Counter(column).most_common(1)[0][0] for column in zip(*kinds, strict=True)],
        epoched=True,
        markers=markers,
        marker_sources=[MarkerSource(FROM_PATH, [markers], reason="the files' names")],
        bad_spans=[span._replace(segment=at) for at, file in enumerate(files) for span in file.bad_spans],
        bad_channels=list(dict.fromkeys(name for file in files for name in file.bad_channels)),
        header_scale=first.header_scale,
        notes=notes + list(remarks.values())[:5],
    )
