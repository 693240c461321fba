"""Guessing whose each file is, which files are the calibration, and the globs that say so."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from mibci.core.people import people_pattern, person_in
from mibci.data.proposal.summary import FileSummary
from mibci.io.meaning.variables import LATER_PHASE
from mibci.io.read import ending

PHASE_WORD = re.compile(rf"(?:{LATER_PHASE}|train|calib|offline)(?:ing|u?ation|ration)?", re.IGNORECASE)
# The competitions end a name in E for evaluation, and in T for training.
_LATER_NAME = re.compile(rf"(?i:{LATER_PHASE}|(?<![a-z])(post|after)(?![a-z]))|(?<=[\d_-])E$")


class Study(NamedTuple):
    """The files that a command is proposed for.

    root: the folder that holds them all.
    pattern: the `data.subject_files` that tells their people apart, or None for one person.
    people: each person's files.
    """

    root: Path
    pattern: str | None
    people: list[list[FileSummary]]

    @classmethod
    def of(cls, files: Sequence[FileSummary]) -> "Study":
        """Group files by the person in their names."""
        root = Path(os.path.commonpath([file.path.parent for file in files]))
        names = [file.path.relative_to(root).as_posix() for file in files]
        pattern = people_pattern(names, doubtful=True)
        people: dict[str | None, list[FileSummary]] = {}
        for file, name in zip(files, names, strict=True):
            people.setdefault(person_in(name, pattern) if pattern else None, []).append(file)
        return cls(root, pattern, list(people.values()))

    def name_of(self, file: FileSummary) -> str:
        """Return a file's path from the root on."""
        return file.path.relative_to(self.root).as_posix()

    def globs(self, files: Sequence[FileSummary]) -> list[str]:
        """Return globs that match just these files, with a wildcard for the person if that fits everybody."""
        names = [self.name_of(file) for file in files]
        if self.pattern is None:
            return names
        wildcard = self.pattern.replace("#", "*")
        globs = list(dict.fromkeys(name.replace(str(person_in(name, self.pattern)), wildcard) for name in names))
        matched = {path for glob in globs for path in self.root.glob(glob)}
        return globs if matched == {file.path for file in files} else names

    def split(self, files: list[FileSummary]) -> tuple[list[FileSummary], list[FileSummary]]:
        """Return one person's calibration and online files: by their own or their signals' names, or else in halves."""
        by_name = [file for file in files if _LATER_NAME.search(self.name_of(file).removesuffix(file.path.suffix))]
        by_signal = [file for file in files if _LATER_NAME.search(file.signal_name)]
        for later in (by_name, by_signal):
            if 0 < len(later) < len(files):
                return [file for file in files if file not in later], later
        half = (len(files) + 1) // 2
        return files[:half], files[half:]


def files_that_belong_together(summaries: list[FileSummary]) -> list[FileSummary]:
    """Find the first file with several kinds of marker, or else with any, and return the files that go with it.

    Those have its format, and lie in its folder or in one whose path differs only in the person or the phase.
    """
    varied = [file for file in summaries if len({marker.text for marker in file.markers}) > 1]
    marked = [file for file in summaries if file.markers]
    first = (varied or marked or summaries)[0].path
    alike = [file for file in summaries if ending(file.path) == ending(first)]
    root = Path(os.path.commonpath([file.path.absolute().parent for file in alike]))
    folders = {file.path: file.path.absolute().parent.relative_to(root).as_posix() for file in alike}
    pattern = people_pattern([folders[first], *(name for name in folders.values() if name != ".")], doubtful=True)

    def kind_of(folder: str) -> str:
        """Return a folder's path without its person and its phase."""
        person = person_in(folder, pattern) if pattern else None
        return PHASE_WORD.sub("", folder.replace(person or "", ""))

    return [file for file in alike if kind_of(folders[file.path]) == kind_of(folders[first])]
