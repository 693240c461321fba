"""Guessing the classes, the phases and the subjects from the names of files that each hold one trial."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from mibci.core.errors import MibciError
from mibci.core.movements import movement_of
from mibci.core.people import people_pattern, person_in
from mibci.data.proposal.phases import PHASE_WORD
from mibci.io.meaning.variables import LATER_PHASE
from mibci.io.trial_files import class_in, classes_in, number_places, words

_FEWEST_OF_A_CLASS = 4  # files
_MOST_CLASSES = 8
_SUBJECT = re.compile(r"(?<![a-z])(sub(ject|j)?|participant|person|user|[sp])[-_ ]?\d+", re.IGNORECASE)
_SESSION = re.compile(r"(?<![a-z])(ses(s|sion)?|day|run|block)[-_ ]?\d+", re.IGNORECASE)
_NUMBERED_CLASS = re.compile(r"(?<![a-z])(class|label|cond(ition)?|task)[-_ ]?\d+", re.IGNORECASE)


class Layout(NamedTuple):
    """How a folder of files with one trial each is organised.

    root: for `data.root`: the folder, or a glob of the subjects' folders.
    classes: the word that marks each class in the files' paths.
    calibration, online: globs or names of each phase's files. `online` is empty if the names show no second phase.
    files: the first subject's files.
    subject_files: for `data.subject_files`, where people share a folder and only the files' names tell them apart.
    """

    root: Path
    classes: list[str]
    calibration: list[str]
    online: list[str]
    files: list[Path]
    subject_files: str | None


def find_layout(paths: Sequence[Path], root: Path) -> Layout | None:
    """Return the layout of these files, or None if their paths below `root` do not divide them into classes."""
    names = [path.relative_to(root) for path in paths]
    classes = _find_classes(names) if len(names) >= 2 * _FEWEST_OF_A_CLASS else []
    if not classes:
        return None
    names = [name for name, found in zip(names, classes_in(names, classes), strict=True) if found]
    root_pattern = root
    folder = root
    if _has_subject_folders(names, classes):
        root_pattern = root / "*"
        folder = root / min(name.parts[0] for name in names)
    in_folder = [root / name for name in names if (root / name).is_relative_to(folder)]

    stems = [path.stem for path in in_folder]
    pattern = people_pattern(stems, doubtful=True)
    people = [person_in(stem, pattern) if pattern else None for stem in stems]
    if len(in_folder) < _FEWEST_OF_A_CLASS * len(classes) * len(set(people)):
        pattern = None
    files = [path for path, person in zip(in_folder, people, strict=True) if pattern is None or person == people[0]]

    later = _later_phase(in_folder, folder)
    calibration = _globs([path for path in in_folder if path not in later], in_folder, folder)
    online = _globs(later, in_folder, folder) if later else []
    return Layout(root_pattern, classes, calibration, online, files, pattern)


def _first_match(pattern: re.Pattern[str], text: str) -> str:
    """Return the first part of the text that matches the pattern, or ""."""
    match = pattern.search(text)
    return match[0] if match else ""


def _find_classes(names: Sequence[Path]) -> list[str]:
    """Return the words that divide these relative paths into classes, or an empty list.

    The guesses are, in this order: movements such as `left`, numbered classes such as `class_1`, the words at one
    position in all paths, and the numbers at one place in all paths.
    """
    stems = [str(name.with_suffix("")) for name in names]
    rows = [words(_SESSION.sub("", _SUBJECT.sub("", stem))) for stem in stems]
    plain_words = [word for row in rows for word in row if not word.isdecimal() and not PHASE_WORD.match(word)]
    movements = [word for word in plain_words if len(word) > 1 and (movement_of(word) or word.casefold() == "tongue")]
    numbered_classes = list(filter(None, (_first_match(_NUMBERED_CLASS, stem) for stem in stems)))
    positions = reversed(range(min(map(len, rows))))
    columns = [[row[position] for row in rows] for position in positions]
    word_columns = [column for column in columns if set(column) <= set(plain_words)]
    number_columns = [list(filter(None, place.numbers)) for place in number_places(names)]
    for guess in (movements, numbered_classes, *word_columns, *number_columns):
        texts = sorted({word.casefold(): word for word in guess}.values())
        if _divide_into_classes(texts, names):
            return texts
    return []


def _divide_into_classes(texts: Sequence[str], names: Sequence[Path]) -> bool:
    """Return whether each text marks enough of the paths, no path is ambiguous, and most paths have a text."""
    if not 2 <= len(texts) <= _MOST_CLASSES:
        return False
    try:
        counts = Counter(classes_in(names, texts))
    except MibciError:
        return False
    return min(counts[text] for text in texts) >= _FEWEST_OF_A_CLASS and counts[None] < len(names) / 2


def _has_subject_folders(names: Sequence[Path], classes: list[str]) -> bool:
    """Return whether the relative paths lie in several folders whose names are no classes, phases or sessions."""
    tops = sorted({name.parts[0] for name in names})
    if any(class_in(Path(top, "_"), classes) or PHASE_WORD.search(top) or _SESSION.search(top) for top in tops):
        return False
    return len(tops) > 1 and all(len(name.parts) > 1 for name in names)


def _later_phase(files: list[Path], folder: Path) -> list[Path]:
    """Return the files that are named as a later phase, or else those of the second half of the sessions."""
    names = {path: str(path.relative_to(folder)) for path in files}
    later = [path for path in files if re.search(LATER_PHASE, names[path], re.IGNORECASE)]
    if 0 < len(later) < len(files):
        return later
    sessions = {path: _first_match(_SESSION, names[path]) for path in files}
    in_order = list(dict.fromkeys(sessions.values()))
    later_sessions = in_order[(len(in_order) + 1) // 2 :]
    return [path for path in files if sessions[path] in later_sessions]


def _globs(wanted: Sequence[Path], all_files: Sequence[Path], root: Path) -> list[str]:
    """Return globs below `root` that match just the wanted files, or else the list of those files."""
    levels = zip(*(path.relative_to(root).parts for path in wanted), strict=False)
    *folders, _ = (names[0] if len(set(names)) == 1 else "*" for names in levels)
    suffix = wanted[0].suffix
    if len({path.suffix for path in all_files}) > 1:  # such as .csv and .CSV
        suffix = "".join(f"[{letter.lower()}{letter.upper()}]" if letter.isalpha() else letter for letter in suffix)
    phases = sorted(
        {_first_match(PHASE_WORD, path.stem) or _first_match(_SESSION, path.stem) for path in wanted} - {""}
    )
    for stems in (["*"], [f"*{phase}*" for phase in phases]):
        globs = ["/".join([*folders, stem + suffix]) for stem in stems]
        if {path for glob in globs for path in root.glob(glob)} == set(wanted):
            return globs
    return [path.relative_to(root).as_posix() for path in wanted]
