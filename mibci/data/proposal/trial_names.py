"""What `mibci inspect` reads from the names of files that each hold one trial: classes, phases and subjects."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from mibci.core.errors import MibciError
from mibci.data.movements import movement_of
from mibci.io.meaning.variables import LATER_PHASE
from mibci.io.trial_files import class_in, words

_FEWEST_OF_A_CLASS = 4
_SUBJECT = re.compile(r"(?<![a-z])(sub(ject|j)?|participant|person|user|[sp])[-_ ]?\d+", re.IGNORECASE)
_SESSION = re.compile(r"(?<![a-z])(ses(s|sion)?|day|run|block)[-_ ]?\d+", re.IGNORECASE)
_NUMBERED_CLASS = re.compile(r"(?<![a-z])(class|label|cond(ition)?|task)[-_ ]?\d+", re.IGNORECASE)
_PHASE = re.compile(rf"{LATER_PHASE}|train|calib|offline", re.IGNORECASE)


class Layout(NamedTuple):
    """root: a folder, or a glob of the subjects' folders. online: empty if the names show no second phase.

    files: the first subject's. others: subjects that only the files' own names tell apart.
    """

    root: Path
    classes: list[str]
    calibration: list[str]
    online: list[str]
    files: list[Path]
    others: list[str]


def _fits(texts: Sequence[str], names: Sequence[Path]) -> bool:
    try:
        counts = Counter(class_in(name, texts) for name in names)
    except MibciError:
        return False
    return 2 <= len(texts) <= 8 and min(counts[text] for text in texts) >= _FEWEST_OF_A_CLASS > 8 * counts[None] / len(
        names
    )


def find_classes(names: Sequence[Path]) -> list[str]:
    """The words that divide these relative paths among them. Movements come first, and then any word that varies."""
    stems = [str(name.with_suffix("")) for name in names]
    rows = [words(_SESSION.sub("", _SUBJECT.sub("", stem))) for stem in stems]
    spellings = [word for row in rows for word in row if not word.isdecimal() and not _PHASE.match(word)]
    guesses = [[word for word in spellings if len(word) > 1 and (movement_of(word) or word.casefold() == "tongue")]]
    guesses += [[found[0] for stem in stems if (found := _NUMBERED_CLASS.search(stem))]]
    columns = [[row[at] for row in rows] for at in reversed(range(min(map(len, rows))))]
    guesses += [column for column in columns if set(column) <= set(spellings)]
    guesses += [[name.parent.name for name in names if name.parent.name.isdecimal()]]
    distinct = (sorted({word.casefold(): word for word in guess}.values()) for guess in guesses)
    return next((texts for texts in distinct if _fits(texts, names)), [])


def _patterns(wanted: Sequence[Path], everything: Sequence[Path], root: Path, word: str) -> list[str]:
    """A glob for just these files, from what their paths have in common; or else their list."""
    columns = zip(*(path.relative_to(root).parts for path in wanted), strict=False)
    *folders, _ = (column[0] if len(set(column)) == 1 else "*" for column in columns)
    suffix = "".join(f"[{c.lower()}{c.upper()}]" if c.isalpha() else c for c in wanted[0].suffix)
    suffix = wanted[0].suffix if len({path.suffix for path in everything}) == 1 else suffix
    phases = sorted({found[0] for path in wanted if (found := _PHASE.search(path.stem) or _SESSION.search(path.stem))})
    for names in (["*"], [f"*{word}*"], [f"*{p}*" for p in phases], [f"*{word}*{p}*" for p in phases]):
        patterns = ["/".join([*folders, name.replace("**", "*") + suffix]) for name in names]
        if {path for pattern in patterns for path in root.glob(pattern)} == set(wanted):
            return patterns
    return [path.relative_to(root).as_posix() for path in wanted]


def find_layout(paths: Sequence[Path], root: Path) -> Layout | None:
    """None unless the names below `root` have classes."""
    names = [path.relative_to(root) for path in paths]
    if len(names) < 2 * _FEWEST_OF_A_CLASS or not (classes := find_classes(names)):
        return None
    names = [name for name in names if class_in(name, classes)]
    tops = sorted({name.parts[0] for name in names})
    pattern = folder = root
    telling = any(class_in(Path(top, "_"), classes) or _PHASE.search(top) or _SESSION.search(top) for top in tops)
    if len(tops) > 1 and all(len(name.parts) > 1 for name in names) and not telling:  # so each is a subject's
        pattern, folder = root / "*", root / tops[0]
    everything = [root / name for name in names if (root / name).is_relative_to(folder)]
    people = [found[0] if (found := _SUBJECT.search(path.stem)) else "" for path in everything]
    several = _FEWEST_OF_A_CLASS * len(classes) * len(set(people)) <= len(people) and len(set(people)) > 1
    files = [path for path, person in zip(everything, people, strict=True) if not several or person == people[0]]
    below = {path: str(path.relative_to(folder)) for path in files}
    later = [path for path in files if re.search(LATER_PHASE, below[path], re.IGNORECASE)]
    if not 0 < len(later) < len(files):
        sessions = {path: found[0] if (found := _SESSION.search(below[path])) else "" for path in files}
        order = list(dict.fromkeys(sessions.values()))
        later = [path for path in files if sessions[path] in order[(len(order) + 1) // 2 :]]
    word = people[0] if several else ""
    calibration = _patterns([path for path in files if path not in later], everything, folder, word)
    online = _patterns(later, everything, folder, word) if later else []
    return Layout(pattern, classes, calibration, online, files, sorted(set(people) - {word}) if several else [])
