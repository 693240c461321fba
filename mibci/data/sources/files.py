"""`data=files`: folders of recordings, found by globs."""

import filecmp
import fnmatch
import glob
import itertools
import os
from collections.abc import Mapping
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from mibci.core.errors import MibciError
from mibci.core.settings.declare import Names, as_tuple
from mibci.core.storage import natural_key
from mibci.data.sources.base import CALIBRATION, ONLINE, Run, Source
from mibci.data.trials import TrialRules
from mibci.io.formats.integrity import check_present
from mibci.io.read import file_order, read_recording
from mibci.io.recording import Recording
from mibci.io.trial_files import FROM_PATH, read_trials

# Companions of a recording that a wide glob such as `run-1*` also matches.
_COMPANIONS = (".json", ".eeg", ".vmrk", ".fdt", "_events.tsv", "_channels.tsv")


def _expand(pattern: str, root: Path | None = None) -> list[Path]:
    literal = (root or Path()) / pattern
    matches = [pattern] if os.path.lexists(literal) else glob.glob(pattern, root_dir=root, recursive=True)  # noqa: PTH207
    return [(root or Path()) / match for match in sorted(matches, key=file_order)]


def _is_companion(path: Path) -> bool:
    of_brainvision = path.suffix.lower() == ".dat" and path.with_suffix(".vhdr").exists()
    return of_brainvision or path.name.lower().endswith(_COMPANIONS)


class FileSource(Source):
    @cached_property
    def folders(self) -> dict[str, Path]:
        if self.data.root is None:
            raise MibciError("Set data.root to the folder with the recordings, or to a glob with a folder per subject.")
        root = Path(self.data.root).expanduser()
        pattern = root
        if (nested := self.data.subject_folders) and any(path.is_dir() for path in _expand(str(root / nested))):
            pattern = root / nested
        folders = [path for path in _expand(str(pattern)) if path.is_dir()]
        if not folders:
            raise MibciError(f"No folder matches data.root={root}. Check the path; it is relative to {Path.cwd()}.")
        if pattern.is_dir():
            return {next(part for part in reversed(pattern.resolve().parts) if part != "eeg"): pattern}
        wild = [at for at, part in enumerate(pattern.parts) if glob.has_magic(part)]
        names = ["_".join(folder.parts[at] for at in wild if at < len(folder.parts)) for folder in folders]
        if len(set(names)) < len(names):
            raise MibciError(f"data.root={root} gives two subjects the same name. Use * rather than **.")
        return dict(zip(names, folders, strict=True))

    def subjects(self) -> list[str]:
        return list(self.folders)

    def runs(self, subject: str) -> list[Run]:
        online = self.data.online
        sessions = online if isinstance(online, Mapping) else {} if online is None else {ONLINE: online}
        if CALIBRATION in sessions:
            raise MibciError(f"An online session cannot be called {CALIBRATION}. Rename it in data.online.")
        files = []
        if self.data.calibration is not None or self.data.calibration_trials != 0 or not sessions:
            files = [(CALIBRATION, path) for path in self._find(subject, "data.calibration", self.data.calibration)]
        for session, patterns in sessions.items():
            files += [(str(session), path) for path in self._find(subject, "data.online", patterns)]
        _refuse_repeats(files)
        if self.data.markers != FROM_PATH:
            return [Run(session, partial(read_recording, path, self.data.reading)) for session, path in files]
        return [
            Run(session, partial(self._read_trials, [path for _, path in group], self.folders[subject]))
            for session, group in itertools.groupby(files, lambda file: file[0])
        ]

    def _read_trials(self, paths: list[Path], folder: Path) -> Recording:
        rules = TrialRules.of(self.data)
        recording = read_trials(paths, folder, list(rules.labels), self.data.reading)
        length = np.median(np.isfinite(recording.source(0, recording.n_samples)).any(1).sum(1)) / recording.sfreq
        start, stop = self.data.tmin, self.data.tmin + length
        if rules.window[0] < start or rules.window[1] > stop + 0.5 / recording.sfreq:
            raise MibciError(
                f"The files last {length:.3g} s, so data.window=[{rules.window[0]:g},{rules.window[1]:g}] does not "
                f"fit. It must lie within [{start:g},{stop:.3g}]."
            )
        return recording

    def _find(self, subject: str, key: str, patterns: Names | None) -> list[Path]:
        folder = self.folders[subject]
        if patterns is None:
            raise MibciError(f"Set {key} to a glob, or a list of globs, under data.root.")
        found: list[Path] = []
        for pattern in map(str, as_tuple(patterns)):
            matches = [path for path in _expand(pattern, folder) if not path.is_dir()]
            if not matches:  # as on Windows, where the files may come from
                others = sorted(folder.iterdir(), key=natural_key)
                matches = [
                    path for path in others if fnmatch.fnmatch(path.name.lower(), pattern.lower()) and path.is_file()
                ]
            if not matches:
                names = sorted((path.name for path in folder.iterdir()), key=natural_key)
                listing = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
                raise MibciError(f"No file in {folder} matches {key}={pattern}. It holds: {listing or 'nothing'}.")
            found += [path for path in matches if not _is_companion(path)] or matches
        return list(dict.fromkeys(found))


def _refuse_repeats(files: list[tuple[str, Path]]) -> None:
    """The plainest overlap, found before anything is read. Headers may be alike for different signals."""
    for _, path in files:
        check_present(path)
    sizes = {path: path.stat().st_size for _, path in files}
    for first, second in itertools.combinations(files, 2):
        if sizes[first[1]] != sizes[second[1]]:
            continue
        a, b = first[1], second[1]
        if a.samefile(b) or (a.suffix.lower() not in (".vhdr", ".set") and filecmp.cmp(a, b, shallow=False)):
            what = second[1].name if first[1].samefile(second[1]) else f"{second[1].name}, a copy of {first[1].name},"
            raise MibciError(
                f"{what} is in both {first[0]} and {second[0]}. The same file must not be used twice: narrow the "
                "globs, or split one file with data.split.trials or data.split.marker."
            )
