"""`data=files`: folders of recordings, found by globs."""

import filecmp
import fnmatch
import glob
import itertools
import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mibci.core.errors import MibciError
from mibci.core.people import people_pattern, person_in
from mibci.core.settings.declare import Name, Names, as_tuple
from mibci.core.storage import natural_key
from mibci.data.sources.base import CALIBRATION, NAME_KEYS, ONLINE, Run, Source
from mibci.data.trials import TrialRules
from mibci.io.formats.integrity import check_present
from mibci.io.meaning.people import EACH, SeveralPeople
from mibci.io.read import file_order, read_recording
from mibci.io.recording import Recording
from mibci.io.trial_files import FROM_PATH, read_trials

# Companions of a recording that a wide glob such as `run-1*` also matches.
_COMPANIONS = (".json", ".eeg", ".vmrk", ".fdt", ".info", "_events.tsv", "_channels.tsv")
_HEADER_SUFFIXES = (".vhdr", ".set")  # files that can be equal for different signals, which lie beside them
_LISTED_FILES = 12  # in an error message


class _Member(NamedTuple):
    """Where a subject's recordings are.

    pattern, label: for a folder with several people, `data.subject_files` and what it finds in this subject's files.
    person: for files with several people, the value of `data.person` that reads this subject.
    """

    folder: Path
    pattern: str | None = None
    label: str | None = None
    person: Name | None = None

    def owns(self, path: Path) -> bool:
        """Return whether a file of the folder is this subject's."""
        return self.pattern is None or person_in(_name_below(path, self.folder), self.pattern) == self.label


class FileSource(Source):
    """Recordings that `data.calibration` and `data.online` pick by globs.

    A subject is a folder, or one of several people in a folder or in a file.
    """

    unused_keys = NAME_KEYS

    @cached_property
    def _members(self) -> dict[str, _Member]:
        """Return where each subject's recordings are, by the subject's name."""
        members = {}
        for folder_name, folder in self.folders.items():
            for in_folder in self._people_in_folder(folder):
                for member in self._people_in_files(in_folder):
                    own_names = [str(name) for name in (member.label, member.person) if name is not None]
                    needs_folder = len(self.folders) > 1 or not own_names
                    members["_".join([folder_name, *own_names] if needs_folder else own_names)] = member
        return members

    def _people_in_folder(self, folder: Path) -> list[_Member]:
        """Return a member for each person whom the files' names tell apart, or else one for the whole folder."""
        phases = self._names_by_phase(folder)
        names = [name for phase in phases for name in phase]
        given = self.data.subject_files
        pattern = None if given == "none" else given or people_pattern(names)
        if pattern is None:
            return [_Member(folder)]
        people = [{person_in(name, pattern) for name in phase} - {None} for phase in phases]
        if given is None and len(set.intersection(*people)) < 2:  # one person's decoder is tried on another
            return [_Member(folder)]
        if not any(people):
            found = f"such as {names[0]}" if names else "of which there are none"
            raise MibciError(f"data.subject_files={pattern} is in no name of the files in {folder}, {found}.")
        return [_Member(folder, pattern, label) for label in sorted(set.union(*people), key=natural_key)]

    def _names_by_phase(self, folder: Path) -> list[list[str]]:
        """Return the names of the files that the calibration's globs match, and of those that the online ones do."""
        online = [pattern for patterns in self._online_patterns().values() for pattern in as_tuple(patterns)]
        return [
            [_name_below(path, folder) for pattern in patterns for path in _matching_files(str(pattern), folder)]
            for patterns in (as_tuple(self.data.calibration), online)
            if patterns
        ]

    def _people_in_files(self, member: _Member) -> list[_Member]:
        """With `data.person=each`, return a member for each person in the first file."""
        if self.data.person != EACH:
            return [member._replace(person=self.data.person)]
        try:
            read_recording(self._list_files(member)[0][1], self.data.reading)
        except SeveralPeople as several:
            return [member._replace(person=person) for person in several.people]
        return [member]

    @cached_property
    def folders(self) -> dict[str, Path]:
        """Return the folders that `data.root` and `data.subject_folders` name, by their subjects' names."""
        if self.data.root is None:
            raise MibciError("Set data.root to the folder with the recordings, or to a glob with a folder per subject.")
        root = Path(self.data.root).expanduser()
        pattern = root
        if self.data.subject_folders and _matching_folders(root / self.data.subject_folders):
            pattern = root / self.data.subject_folders
        folders = _matching_folders(pattern)
        if not folders:
            raise MibciError(f"No folder matches data.root={root}. Check the path; it is relative to {Path.cwd()}.")
        if pattern.is_dir():  # one subject, named after the folder; in BIDS, after the folder above `eeg`
            name = next(part for part in reversed(pattern.resolve().parts) if part != "eeg")
            return {name: pattern}
        names = [_subject_name(folder, pattern) for folder in folders]
        if len(set(names)) < len(names):
            raise MibciError(f"data.root={root} gives two subjects the same name. Use * rather than **.")
        return dict(zip(names, folders, strict=True))

    def subjects(self) -> list[str]:
        return list(self._members)

    def notes(self, subject: str) -> list[str]:
        """Say if people were found by their files' names, or if one subject's files seem to be of several."""
        member = self._members[subject]
        if self.data.subject_files is not None:
            return []
        if member.pattern is not None:
            return [
                f"The files' names tell different people apart, as {member.pattern}, so each is a subject. "
                "data.subject_files=none pools them."
            ]
        names = [name for phase in self._names_by_phase(member.folder) for name in phase]
        if pattern := people_pattern(names):
            people = dict.fromkeys(str(person_in(name, pattern)) for name in names)
            return [
                f"By their names, the files are of different people ({', '.join(people)}), so this scores a transfer "
                "between people. If that is meant, or if they are one person's, set data.subject_files=none."
            ]
        return []

    def runs(self, subject: str) -> list[Run]:
        """Return a run for each file, or with `data.markers=path`, one run of all the trial files of each session."""
        member = self._members[subject]
        options = replace(self.data.reading, person=member.person)
        files = self._list_files(member)
        _refuse_repeats(files)
        if self.data.markers != FROM_PATH:
            return [Run(session, partial(read_recording, path, options)) for session, path in files]
        runs = []
        for session, group in itertools.groupby(files, lambda file: file[0]):
            paths = [path for _, path in group]
            runs.append(Run(session, partial(self._read_trials, paths, member.folder)))
        return runs

    def _list_files(self, member: _Member) -> list[tuple[str, Path]]:
        """Return (session, path) for each file of the subject, the calibration first."""
        sessions = self._online_patterns()
        files = []
        no_calibration = self.data.calibration is None and self.data.calibration_trials == 0 and sessions
        if not no_calibration:
            files += [(CALIBRATION, path) for path in self._find(member, "data.calibration", self.data.calibration)]
        for session, patterns in sessions.items():
            files += [(str(session), path) for path in self._find(member, "data.online", patterns)]
        return files

    def _online_patterns(self) -> Mapping[str, Names]:
        """Return the globs of each online session, by the session's name."""
        online = self.data.online
        if online is None:
            return {}
        if not isinstance(online, Mapping):
            return {ONLINE: online}
        if CALIBRATION in online:
            raise MibciError(f"An online session cannot be called {CALIBRATION}. Rename it in data.online.")
        return online

    def _read_trials(self, paths: list[Path], folder: Path) -> Recording:
        """Read files of one trial each as the epochs of one recording, and check that `data.window` fits into them."""
        rules = TrialRules.of(self.data)
        recording = read_trials(paths, folder, list(rules.labels), self.data.reading)
        has_signal = np.isfinite(recording.source(0, recording.n_samples)).any(1)  # shorter files are padded with NaN
        length = np.median(has_signal.sum(1)) / recording.sfreq
        start = self.data.tmin
        stop = start + length
        if rules.window[0] < start or rules.window[1] > stop + 0.5 / recording.sfreq:
            raise MibciError(
                f"The files last {length:.3g} s, so data.window=[{rules.window[0]:g},{rules.window[1]:g}] does not "
                f"fit. It must lie within [{start:g},{stop:.3g}]."
            )
        return recording

    def _find(self, member: _Member, key: str, patterns: Names | None) -> list[Path]:
        """Return the recordings in the subject's folder that match `patterns`, the value of the setting `key`."""
        folder = member.folder
        if patterns is None:
            raise MibciError(f"Set {key} to a glob, or a list of globs, under data.root.")
        found: list[Path] = []
        for pattern in map(str, as_tuple(patterns)):
            matches = _matching_files(pattern, folder)
            if not matches:
                raise MibciError(f"No file in {folder} matches {key}={pattern}. It holds: {_list_folder(folder)}.")
            found += [path for path in matches if not _is_companion(path)] or matches
        own = list(filter(member.owns, dict.fromkeys(found)))
        if found and not own:
            raise MibciError(f"None of the files that {key} matches in {folder} is {member.label}'s.")
        return own


def _name_below(path: Path, folder: Path) -> str:
    """Return a file's path from the folder on, with forward slashes."""
    return path.relative_to(folder).as_posix() if path.is_relative_to(folder) else path.name


def _expand(pattern: str, root: Path | None = None) -> list[Path]:
    """Return the paths under `root` that a glob matches, in order. A name that exists is taken literally."""
    folder = root or Path()
    if os.path.lexists(folder / pattern):
        return [folder / pattern]
    matches = glob.glob(pattern, root_dir=root, recursive=True)  # noqa: PTH207
    return [folder / match for match in sorted(matches, key=file_order)]


def _matching_folders(pattern: Path) -> list[Path]:
    """Return the folders that a glob matches."""
    return [path for path in _expand(str(pattern)) if path.is_dir()]


def _matching_files(pattern: str, folder: Path) -> list[Path]:
    """Return the files that a glob matches. If there are none, ignore case, as Windows does."""
    if matches := [path for path in _expand(pattern, folder) if not path.is_dir()]:
        return matches
    paths = sorted(folder.iterdir(), key=natural_key)
    return [path for path in paths if fnmatch.fnmatch(path.name.lower(), pattern.lower()) and path.is_file()]


def _subject_name(folder: Path, pattern: Path) -> str:
    """Name a subject after the parts of its folder's path at which the glob has wildcards."""
    parts = zip(folder.parts, pattern.parts, strict=False)
    return "_".join(part for part, pattern_part in parts if glob.has_magic(pattern_part))


def _list_folder(folder: Path) -> str:
    """Return the first names in a folder, for an error message."""
    names = sorted((path.name for path in folder.iterdir()), key=natural_key)
    if len(names) > _LISTED_FILES:
        names = [*names[:_LISTED_FILES], "..."]
    return ", ".join(names) or "nothing"


def _is_companion(path: Path) -> bool:
    """Return whether a file belongs to a recording that is opened through another file."""
    of_brainvision = path.suffix.lower() == ".dat" and path.with_suffix(".vhdr").exists()
    return of_brainvision or path.name.lower().endswith(_COMPANIONS)


def _refuse_repeats(files: list[tuple[str, Path]]) -> None:
    """Refuse a file that is listed twice, or beside an exact copy. This plainest overlap is found before reading."""
    for _, path in files:
        check_present(path)
    sizes = {path: path.stat().st_size for _, path in files}
    for (first_session, first), (second_session, second) in itertools.combinations(files, 2):
        if sizes[first] != sizes[second]:
            continue
        if first.samefile(second):
            repeated = second.name
        elif first.suffix.lower() not in _HEADER_SUFFIXES and filecmp.cmp(first, second, shallow=False):
            repeated = f"{second.name}, a copy of {first.name},"
        else:
            continue
        raise MibciError(
            f"{repeated} is in both {first_session} and {second_session}. The same file must not be used twice: "
            "narrow the globs, or split one file with data.split.trials or data.split.marker."
        )
