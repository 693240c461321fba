"""`mibci inspect`: show what recordings hold and how mibci reads them, and propose a command to train on them."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from mibci.cli.description import Description
from mibci.cli.reading import read_options
from mibci.cli.terminal import print_lines, warn
from mibci.core.errors import MibciError
from mibci.core.settings.data import ReadOptions
from mibci.data.proposal.command import list_names, propose, propose_for_trials
from mibci.data.proposal.label_files import label_setting
from mibci.data.proposal.summary import FileSummary
from mibci.data.proposal.trial_names import find_layout
from mibci.io.formats.bci2000 import is_bci2000
from mibci.io.meaning.people import EACH, SeveralPeople
from mibci.io.meaning.sidecars import holds_labels
from mibci.io.read import READERS, file_order, format_of, read_recording
from mibci.io.recording import Recording
from mibci.io.trial_files import FROM_PATH

_MOST_MARKERS_OF_A_TRIAL = 5  # a file with more is taken for a whole run, whatever its name
_TABLES = (".csv", ".tsv", ".txt")
_LARGEST_SIDECAR_BYTES = 2**17  # beside recordings in other formats, a table up to this size is no recording
_MOST_KINDS_SHOWN = 12


def inspect(arguments: Namespace) -> int:
    """Describe the recordings, and propose a command. Return 1 if any file could not be read, and otherwise 0."""
    settings = [setting for setting in arguments.set if setting.removeprefix("data.") != f"markers={FROM_PATH}"]
    classes_must_be_in_paths = settings != arguments.set
    found = [file for path in arguments.paths for file in _files_in(path)]
    label_files = list(filter(holds_labels, found))
    paths = _without_sidecars([file for file in found if file not in label_files], named=arguments.paths)
    if label_files:
        print_lines(f"These files hold only labels, for data.labels: {list_names([f.name for f in label_files])}.", "")
    elif not paths:
        raise MibciError(f"{arguments.paths[0]} holds no recordings. mibci reads: {' '.join(READERS)}")

    survey = _Survey(settings, label_setting(paths, label_files))
    for path in paths:
        try:
            survey.read(path)
        except MibciError as error:
            if len(paths) == 1:
                raise
            survey.errors.setdefault(str(error).replace(path.name, "{name}"), []).append(path)
    survey.show()

    summaries = survey.summaries
    root = arguments.paths[0]
    has_own_cues = any(len(file.markers) > _MOST_MARKERS_OF_A_TRIAL for file in summaries)
    may_be_trials = (classes_must_be_in_paths or not has_own_cues) and all(root in path.parents for path in paths)
    trial_layout = find_layout(paths, root) if may_be_trials else None
    if trial_layout is not None and any(file.path in trial_layout.files for file in summaries):
        print_lines(*propose_for_trials(trial_layout, summaries, survey.settings))
    elif summaries:
        print_lines(*propose(summaries, survey.settings))
    return int(bool(survey.errors))


class _Survey:
    """Reads files one at a time, and gathers those that are alike.

    settings: the user's `--set` keys. Those that reading turns out to need are added.
    labels: the `data.labels` to try, unless the user has given one.
    errors: the files that failed, by the message with `{name}` in place of their own.
    """

    def __init__(self, settings: list[str], labels: str | None) -> None:
        self.settings = list(settings)
        self.summaries: list[FileSummary] = []
        self.errors: dict[str, list[Path]] = {}
        self._options = read_options(settings)
        self._labels = labels
        self._kinds: list[tuple[Description, list[Path]]] = []
        self._further_parts: set[Path] = set()  # of a split FIF, which are read with its first part

    def read(self, path: Path) -> None:
        """Read a file, and file it with the first that it is like."""
        if path.resolve() in self._further_parts:
            return
        recording = self._open(path, self._options)
        description = Description.of(recording, self._options)
        self.summaries.append(FileSummary.of(path, recording))
        self._further_parts.update(recording.files[1:])
        for first, paths in self._kinds:
            if not any(description.differences(first)):
                paths.append(path)
                return
        self._kinds.append((description, [path]))

    def _open(self, path: Path, options: ReadOptions) -> Recording:
        """Read a file: its first person if it has several, and with its labels if it lacks them and they fit."""
        try:
            recording = read_recording(path, options)
        except SeveralPeople as several:
            self._add_setting(f"person={EACH}")
            recording = self._open(path, replace(options, person=several.people[0]))
            recording.notes.append(
                f"{path.name} holds several people: {list_names(several.people)}. This is the first."
            )
            return recording
        lacks_labels = str(options.label_marker) in recording.marker_counts()
        if options.labels is None and self._labels is not None and lacks_labels:
            try:
                recording = read_recording(path, replace(options, labels=self._labels))
            except MibciError as error:
                recording.notes.append(str(error))
            else:
                self._add_setting(f"labels={self._labels}")
        return recording

    def _add_setting(self, setting: str) -> None:
        """Add a `data.` key for the proposed command, unless it is there."""
        if setting not in [given.removeprefix("data.") for given in self.settings]:
            self.settings.append(setting)

    def show(self) -> None:
        """Print the commonest kind of file in full, then how the other kinds differ from it, then the errors."""
        kinds = sorted(self._kinds, key=lambda kind: -len(kind[1]))
        for number, (description, paths) in enumerate(kinds[:_MOST_KINDS_SHOWN]):
            differing, new_warnings = description.differences(kinds[0][0])
            in_full = number == 0 or paths[0].suffix != kinds[0][1][0].suffix
            print_lines(str(paths[0]) if in_full else f"{paths[0]} differs", style="bold")
            for title in description.rows if in_full else differing:
                print_lines(f"  {title:<11}{description.rows.get(title, 'none')}")
            for index, text in enumerate(description.decisions if in_full else ()):
                print_lines(f"  {'' if index else 'decided':<11}{text}")
            if len(paths) > 1:
                print_lines(f"  {'alike':<11}{list_names([path.name for path in paths[1:]])}")
            warn(description.warnings if in_full else new_warnings)
            print_lines("")
        if unshown := [path.name for _, paths in kinds[_MOST_KINDS_SHOWN:] for path in paths]:
            print_lines(f"More files differ; inspect them one by one: {list_names(unshown)}.", "")
        for message, (first, *others) in self.errors.items():
            also = f" So too: {list_names([path.name for path in others])}." if others else ""
            print_lines(f"{first}\n  Error: {message.replace('{name}', first.name)}{also}\n", style="red")


def _files_in(path: Path) -> list[Path]:
    """Return the file itself, or the files of a known format in a folder and its subfolders, in natural order."""
    if not path.is_dir():
        return [path]
    files = [file for file in sorted(path.rglob("*"), key=file_order) if _has_known_format(file, path)]
    return [file for file in files if not file.name.endswith(("_events.tsv", "_channels.tsv"))]


def _has_known_format(file: Path, folder: Path) -> bool:
    """Return whether mibci reads the file's format, and nothing on its path below `folder` is hidden."""
    is_hidden = any(part.startswith(".") for part in file.relative_to(folder).parts)
    if is_hidden or file.is_dir() or format_of(file) is None:
        return False
    if file.suffix.lower() == ".dat" and file.with_suffix(".vhdr").exists():
        return False
    # A broken link is kept, so that reading it says how to fetch its content.
    return format_of(file) != ".dat" or not file.exists() or is_bci2000(file)


def _without_sidecars(files: list[Path], named: list[Path]) -> list[Path]:
    """Leave out the small tables that lie beside recordings in other formats, unless the user has named them."""
    if all(format_of(file) in _TABLES for file in files):
        return files
    return [file for file in files if file in named or format_of(file) not in _TABLES or _is_large(file)]


def _is_large(table: Path) -> bool:
    """Return whether a text file is too large to be a note or a sidecar."""
    return table.exists() and table.stat().st_size > _LARGEST_SIDECAR_BYTES
