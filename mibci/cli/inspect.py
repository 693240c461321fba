"""`mibci inspect`: show what recordings hold and how mibci reads them, and propose a command to train on them."""

from argparse import Namespace
from collections import Counter
from pathlib import Path

import numpy as np

from mibci.cli.reading import read_options
from mibci.cli.terminal import print_lines, warn
from mibci.core.channels import match_channels
from mibci.core.errors import MibciError
from mibci.core.settings.data import ReadOptions
from mibci.data.proposal.command import propose, propose_for_trials
from mibci.data.proposal.summary import FileSummary
from mibci.data.proposal.trial_names import find_layout
from mibci.decoding.quality import UNITS, band_amplitude
from mibci.io.formats.bci2000 import is_bci2000
from mibci.io.meaning.cues import list_markers
from mibci.io.meaning.roles import LEAST_EEG_RATE
from mibci.io.read import READERS, ending, file_order, read_recording
from mibci.io.recording import MarkerSource, Priority, Recording, UnitOrigin
from mibci.io.selection import choose_channels
from mibci.io.trial_files import FROM_PATH
from mibci.io.units import AMBIGUOUS, settle_unit

_NOISY_FACTOR = 5.0  # times the typical channel's amplitude
_MOST_MARKERS_OF_A_TRIAL = 5  # a file with more is taken for a whole run, whatever its name
_TABLES = (".csv", ".tsv", ".txt")
_LARGEST_SIDECAR_BYTES = 2**17  # beside recordings in other formats, a table up to this size is no recording
_USES = {
    Priority.CUES: "cues",
    Priority.SECOND: "other names for the cues",
    Priority.SPARE: "cues if no likelier source has the classes",
    Priority.LAST: "cues only if no other source has the classes",
    Priority.IGNORED: "no cues",
}
_UNIT_ORIGINS = {
    UnitOrigin.STATED: "as stated",
    UnitOrigin.SET: "as set",
    UnitOrigin.GUESSED: "by the amplitude",
    UnitOrigin.UNCLEAR: "by the amplitude",
}


def inspect(arguments: Namespace) -> int:
    """Describe each recording, and propose a command. Return 1 if any file could not be read, and otherwise 0.

    Of files that each hold one trial, only the first is described.
    """
    settings = [setting for setting in arguments.set if setting.removeprefix("data.") != f"markers={FROM_PATH}"]
    classes_must_be_in_paths = settings != arguments.set
    options = read_options(settings)
    paths = [file for path in arguments.paths for file in _recordings_in(path)]
    root = arguments.paths[0]
    trial_layout = find_layout(paths, root) if all(root in path.parents for path in paths) else None
    summaries: list[FileSummary] = []
    further_parts: set[Path] = set()  # of a split FIF, which are read with its first part
    failed = False
    for path in paths:
        if path.resolve() in further_parts:
            continue
        try:
            recording = read_recording(path, options)
            if len(recording.markers) > _MOST_MARKERS_OF_A_TRIAL and not classes_must_be_in_paths:
                trial_layout = None  # its own markers are the likelier cues
            if trial_layout is None or not summaries:
                print_lines(str(path), style="bold")
                _describe(recording, options)
                print_lines("")
        except MibciError as error:
            if len(paths) == 1:
                raise
            print_lines(f"{path}\n  Error: {error}\n", style="red")
            failed = True
        else:
            summaries.append(FileSummary.of(path, recording))
            further_parts.update(recording.files[1:])
    if trial_layout is not None and any(file.path in trial_layout.files for file in summaries):
        proposal = propose_for_trials(trial_layout, summaries, settings)
        print_lines(f"{len(summaries) - 1} more files could be read.", *proposal)
    elif summaries:
        print_lines(*propose(summaries, settings))
    return int(failed)


def _recordings_in(path: Path) -> list[Path]:
    """Return the file itself, or the recordings in a folder and its subfolders, in natural order."""
    if not path.is_dir():
        return [path]
    files = [file for file in sorted(path.rglob("*"), key=file_order) if _has_known_format(file, path)]
    if any(ending(file) not in _TABLES for file in files):
        files = [file for file in files if ending(file) not in _TABLES or _is_large(file)]
    files = [file for file in files if not file.name.endswith(("_events.tsv", "_channels.tsv"))]
    if not files:
        raise MibciError(f"{path} holds no recordings. mibci reads: {' '.join(READERS)}")
    return files


def _has_known_format(file: Path, folder: Path) -> bool:
    """Return whether mibci reads the file's format, and nothing on its path below `folder` is hidden."""
    is_hidden = any(part.startswith(".") for part in file.relative_to(folder).parts)
    if is_hidden or ending(file) not in READERS or file.is_dir():
        return False
    # A broken link is kept, so that reading it says how to fetch its content.
    return ending(file) != ".dat" or not file.exists() or is_bci2000(file)


def _is_large(table: Path) -> bool:
    """Return whether a text file is too large to be a note or a sidecar."""
    return table.exists() and table.stat().st_size > _LARGEST_SIDECAR_BYTES


def _describe(recording: Recording, options: ReadOptions) -> None:
    """Print what the recording holds, what was decided in reading it, and any warnings."""
    picks = _channels_to_judge(recording, options)
    unit = _settle_and_name_unit(recording, picks, options.unit)
    print_lines(*(f"  {title:<11}{text}" for title, text in _overview(recording, picks, unit).items()))

    decisions = [f"{decision.text} [{decision.key}]" for decision in recording.decisions]
    decisions += map(_describe_source, sorted(recording.marker_sources, key=lambda source: source.priority))
    print_lines(*(f"  {'' if index else 'decided':<11}{text}" for index, text in enumerate(decisions)))

    warnings = [*recording.notes, *(source.problem for source in recording.marker_sources if source.problem)]
    if recording.sfreq < LEAST_EEG_RATE:
        warnings.append(f"{recording.sfreq:g} Hz is too slow for EEG. Have the program save every raw sample.")
    if recording.unit_origin == UnitOrigin.UNCLEAR:
        warnings.append(AMBIGUOUS)
    warn(warnings)


def _channels_to_judge(recording: Recording, options: ReadOptions) -> list[int]:
    """Return the indices of the channels that `data.channels` selects, or of all channels if it finds no EEG."""
    if options.channels != "eeg":
        return match_channels(choose_channels(recording, options.channels), recording.ch_names, recording.name)
    eeg = [index for index, kind in enumerate(recording.ch_types) if kind == "eeg"]
    return eeg or list(range(len(recording.ch_names)))


def _settle_and_name_unit(recording: Recording, picks: list[int], given_unit: str | None) -> str:
    """Get the recording into volts, and return the unit that its stored numbers are taken to be in."""
    scale_before = np.mean(recording.scale)
    settle_unit(recording, picks, given_unit)
    volts = (recording.header_scale or 1.0) * np.mean(recording.scale) / scale_before
    return next((name for name, value in UNITS.items() if np.isclose(volts, value, atol=0)), f"{volts * 1e6:g} uV")


def _overview(recording: Recording, picks: list[int], unit: str) -> dict[str, str]:
    """Return the rows of the recording's description, by their titles. `picks` are the channels to judge."""
    names = np.array(recording.ch_names)
    kinds = np.array(recording.ch_types)
    amplitudes = band_amplitude(recording.probe()[:, picks], recording.sfreq)
    seconds = recording.n_samples / recording.sfreq
    rows = {"rate": f"{recording.sfreq:g} Hz"}
    rows["duration"] = f"{recording.n_segments} epochs of {seconds:.2f} s" if recording.epoched else f"{seconds:.1f} s"
    for kind in dict.fromkeys(recording.ch_types):
        rows[kind] = f"{(kinds == kind).sum()}: {', '.join(names[kinds == kind])}"
    origin = _UNIT_ORIGINS[recording.unit_origin]
    rows["unit"] = f"{unit}, {origin}; typically {recording.amplitude * 1e6:.3g} uV RMS at 5-35 Hz"
    rows["flat"] = ", ".join(names[picks][~(amplitudes > 0)]) or "none"  # NaN counts as flat
    rows["noisy"] = ", ".join(names[picks][amplitudes > _NOISY_FACTOR * recording.amplitude]) or "none"
    if recording.bad_channels:
        rows["marked bad"] = ", ".join(recording.bad_channels)
    rows["markers"] = list_markers(recording.marker_counts(), 40)
    return rows


def _describe_source(source: MarkerSource) -> str:
    """Return a line that says what a source of markers holds, how it will be used, and why."""
    counts = list_markers(Counter(marker.text for marker in source.readings[0]), 8)
    return f"{_USES[source.priority]}: {source.name}, with {counts}; {source.reason} [data.markers]"
