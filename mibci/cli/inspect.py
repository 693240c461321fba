"""`mibci inspect`."""

from argparse import Namespace
from collections import Counter
from pathlib import Path

import numpy as np

from mibci.cli.reading import read_options
from mibci.cli.terminal import print_lines, warn
from mibci.core.channels import match_channels
from mibci.core.errors import MibciError
from mibci.core.settings.data import ReadOptions
from mibci.data.proposal.command import Seen, propose, propose_for_trials
from mibci.data.proposal.trial_names import find_layout
from mibci.decoding.quality import UNITS, band_amplitude
from mibci.io.formats.bci2000 import is_bci2000
from mibci.io.meaning.cues import list_markers
from mibci.io.meaning.roles import LEAST_EEG_RATE
from mibci.io.read import READERS, ending, file_order, read_recording
from mibci.io.recording import MarkerSource, Recording, Standing
from mibci.io.selection import choose_channels
from mibci.io.trial_files import FROM_PATH
from mibci.io.units import settle_unit

_NOISY = 5.0  # times the typical channel's amplitude
_MOST_MARKERS_OF_A_TRIAL = 5
_TABLES = (".csv", ".tsv", ".txt")
_USES = {
    Standing.CUES: "cues",
    Standing.SECOND: "other names for the cues",
    Standing.SPARE: "cues if no likelier source has the classes",
    Standing.LAST: "cues only if no other source has the classes",
    Standing.IGNORED: "no cues",
}


def _recordings_in(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    files = [file for file in sorted(path.rglob("*"), key=file_order) if ending(file) in READERS and not file.is_dir()]
    files = [file for file in files if not any(part.startswith(".") for part in file.relative_to(path).parts)]
    files = [file for file in files if ending(file) != ".dat" or not file.exists() or is_bci2000(file)]
    if any(ending(file) not in _TABLES for file in files):
        # Beside other recordings, small tables are notes and sidecars.
        files = [
            file for file in files if ending(file) not in _TABLES or (file.exists() and file.stat().st_size > 2**17)
        ]
    if not (files := [file for file in files if not file.name.endswith(("_events.tsv", "_channels.tsv"))]):
        raise MibciError(f"{path} holds no recordings. mibci reads: {' '.join(READERS)}")
    return files


def inspect(arguments: Namespace) -> int:
    settings = [setting for setting in arguments.set if setting.removeprefix("data.") != f"markers={FROM_PATH}"]
    options = read_options(settings)
    paths = [file for path in arguments.paths for file in _recordings_in(path)]
    root = arguments.paths[0]
    layout = find_layout(paths, root) if all(root in path.parents for path in paths) else None
    seen: list[Seen] = []
    parts: set[Path] = set()
    failed = False
    for path in (path for path in paths if path.resolve() not in parts):
        try:
            recording = read_recording(path, options)
            if len(recording.markers) > _MOST_MARKERS_OF_A_TRIAL and settings == arguments.set:
                layout = None  # its own markers are the likelier cues
            if layout is None or not seen:
                print_lines(str(path), style="bold")
                _describe(recording, options)
                print_lines("")
        except MibciError as error:
            if len(paths) == 1:
                raise
            print_lines(f"{path}\n  Error: {error}\n", style="red")
            failed = True
        else:
            seen.append(Seen.of(path, recording))
            parts.update(recording.files[1:])  # of a split FIF
    if layout is not None and any(file.path in layout.files for file in seen):
        print_lines(f"{len(seen) - 1} more files could be read.", *propose_for_trials(layout, seen, settings))
    elif seen:
        print_lines(*propose(seen, settings))
    return int(failed)


def _explain(source: MarkerSource) -> str:
    counts = list_markers(Counter(marker.text for marker in source.readings[0]), 8)
    return f"{_USES[source.standing]}: {source.name}, with {counts}; {source.reason} [data.markers]"


def _describe(recording: Recording, options: ReadOptions) -> None:
    names, kinds = np.array(recording.ch_names), np.array(recording.ch_types)
    if options.channels == "eeg":
        eeg = np.flatnonzero(kinds == "eeg") if "eeg" in kinds else np.arange(len(names))
    else:
        eeg = np.array(match_channels(choose_channels(recording, options.channels), recording.ch_names, recording.name))
    stated, before = recording.header_scale, np.mean(recording.scale)
    note = settle_unit(recording, eeg.tolist(), options.unit)
    scale = (stated or 1.0) * np.mean(recording.scale) / before
    unit = next((name for name, value in UNITS.items() if np.isclose(scale, value, atol=0)), f"{scale * 1e6:g} uV")
    origin = "as set" if options.unit else "by the amplitude" if note else "as stated"
    amplitudes = band_amplitude(recording.probe()[:, eeg], recording.sfreq)
    seconds = recording.n_samples / recording.sfreq
    lines = {
        "rate": f"{recording.sfreq:g} Hz",
        "duration": f"{recording.n_segments} epochs of {seconds:.2f} s" if recording.epoched else f"{seconds:.1f} s",
        **{kind: f"{(kinds == kind).sum()}: {', '.join(names[kinds == kind])}" for kind in dict.fromkeys(kinds)},
        "unit": f"{unit}, {origin}; typically {recording.amplitude * 1e6:.3g} uV RMS at 5-35 Hz",
        "flat": ", ".join(names[eeg][~(amplitudes > 0)]) or "none",
        "noisy": ", ".join(names[eeg][amplitudes > _NOISY * recording.amplitude]) or "none",
        **({"marked bad": ", ".join(recording.bad_channels)} if recording.bad_channels else {}),
        "markers": list_markers(recording.marker_counts(), 40),
    }
    print_lines(*(f"  {title:<11}{text}" for title, text in lines.items()))
    reasons = [f"{decision.text} [{decision.key}]" for decision in recording.decisions]
    reasons += map(_explain, sorted(recording.marker_sources, key=lambda source: source.standing))
    print_lines(*(f"  {'' if at else 'decided':<11}{reason}" for at, reason in enumerate(reasons)))
    problems = [source.problem for source in recording.marker_sources if source.problem]
    if recording.sfreq < LEAST_EEG_RATE:
        problems.append(f"{recording.sfreq:g} Hz is too slow for EEG. Have the program save every raw sample.")
    warn([*recording.notes, *problems, *([note] if note and "plain" in note else [])])
