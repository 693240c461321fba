"""Writing the `mibci train` command that `mibci inspect` ends with: the files, the classes and the window."""

import re
import shlex
from collections import Counter
from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from mibci.core.movements import movement_of
from mibci.data.proposal.cues import GDF_CLASSES, cues_in_training, guess_cues
from mibci.data.proposal.summary import SHORT_PERCENTILE, FileSummary
from mibci.data.proposal.trial_names import Layout
from mibci.data.scalp import uncovered_hand_areas
from mibci.io.meaning.cues import list_markers
from mibci.io.meaning.variables import LATER_PHASE
from mibci.io.read import ending
from mibci.io.recording import Marker

_FEWEST_OF_A_CLASS = 3  # trials, for a command to be proposed
_WINDOW = (0.5, 3.5)  # seconds from the cue, where the trials are long enough


def propose(summaries: list[FileSummary], settings: list[str]) -> list[str]:
    """Return the lines that propose a command for the first folder with cues, or that say what is missing.

    settings: the user's `--set` keys, which the command repeats.
    """
    files = _first_folder_with_cues(summaries)
    texts, source_name = guess_cues(files)
    cues = {file.path: cues_in_training(file, texts, source_name)[0] for file in files}
    counts = Counter(cue.text for file_cues in cues.values() for cue in file_cues)
    if len(texts) < 2 or min(counts[text] for text in texts) < _FEWEST_OF_A_CLASS:
        return [_no_command_message(files)]
    files = [file for file in files if cues[file.path]]
    first = files[0]
    calibration, online = _split_into_phases(files)
    later_runs = [name for name in first.parts[1:] if re.search(LATER_PHASE, name, re.IGNORECASE)]
    if later_runs:
        calibration = [first]
        split = f"data.split.marker={_quoted(later_runs[0])}"
    elif online:
        split = f"data.online={_as_list(file.path.name for file in online)}"
    else:
        split = f"data.split.trials={_count_calibration_trials(cues[first.path], texts)}"
    keys = [f"data.root={first.path.parent}", f"data.calibration={_as_list(file.path.name for file in calibration)}"]
    keys.append(split)
    if source_name:
        keys.append(f"data.markers={_quoted(source_name)}")
    max_end = min(_shortest_trial_seconds(cues[first.path], first.sfreq), *(file.max_window_end for file in files))
    return _command_lines(keys, texts, max_end, first.electrodes, settings)


def propose_for_trials(layout: Layout, summaries: list[FileSummary], settings: list[str]) -> list[str]:
    """Return the lines that propose a command for files that each hold one trial. `settings` is as in `propose`."""
    files = [file for file in summaries if file.path in layout.files]
    split = f"data.online={_as_list(layout.online)}" if layout.online else f"data.split.trials={len(files) // 2}"
    keys = [f"data.root={layout.root}", f"data.calibration={_as_list(layout.calibration)}", split, "data.markers=path"]
    lines = [f"Each file is one trial, and its name has the class: {', '.join(layout.classes)}."]
    if layout.other_subjects:
        lines.append(f"This is for one subject. The names also have {', '.join(layout.other_subjects)}.")
    max_end = float(np.percentile([file.max_window_end for file in files], SHORT_PERCENTILE, method="lower"))
    return lines + _command_lines(keys, layout.classes, max_end, files[0].electrodes, settings)


def _first_folder_with_cues(summaries: list[FileSummary]) -> list[FileSummary]:
    """Find the first file with several kinds of marker, or else with any. Return its folder's files of its format."""
    varied = [file for file in summaries if len({marker.text for marker in file.markers}) > 1]
    marked = [file for file in summaries if file.markers]
    first = (varied or marked or summaries)[0].path
    return [file for file in summaries if file.path.parent == first.parent and ending(file.path) == ending(first)]


def _split_into_phases(files: list[FileSummary]) -> tuple[list[FileSummary], list[FileSummary]]:
    """Return the calibration files and the online files: by their names where those tell, and else in two halves."""
    by_stem = {file.path.stem: file for file in files}
    for stem in by_stem:  # the competitions' A01T and A01E
        if re.search(r"\dT$", stem) and f"{stem[:-1]}E" in by_stem:
            return [by_stem[stem]], [by_stem[f"{stem[:-1]}E"]]
    later = [file for file in files if re.search(LATER_PHASE, file.path.stem, re.IGNORECASE)]
    if 0 < len(later) < len(files):
        return [file for file in files if file not in later], later
    half = (len(files) + 1) // 2
    return files[:half], files[half:]


def _count_calibration_trials(cues: list[Marker], texts: list[str]) -> int:
    """Return how many of one file's trials should calibrate: half, or as many as it takes to have two of each class."""
    count = len(cues) // 2
    for text in texts:
        trial_numbers = [number for number, cue in enumerate(cues, 1) if cue.text == text]
        if len(trial_numbers) > 1:
            count = max(count, trial_numbers[1])
    return count


def _shortest_trial_seconds(cues: list[Marker], sfreq: float) -> float:
    """Return the shortest time from a cue to the next, or infinity. Cues within half a second belong to one trial."""
    places = sorted({(cue.segment, cue.sample) for cue in cues})
    gaps = [
        next_sample - sample
        for (segment, sample), (next_segment, next_sample) in pairwise(places)
        if segment == next_segment
    ]
    return min((gap for gap in gaps if gap > sfreq / 2), default=np.inf) / sfreq


def _class_names(texts: list[str]) -> list[str]:
    """Return a name for each class from its marker, or `class1`, `class2` and so on if any name would be unusable."""
    names = []
    for text in texts:
        spelled_out = re.sub(r"^-", "minus", text.removeprefix("OVTK_GDF_"))
        name = re.sub(r"\W+", "_", spelled_out).strip("_").lower()
        names.append(GDF_CLASSES.get(name, f"class{name}" if name[:1].isdigit() else name))
    if len(set(names)) == len(names) and all(name.isascii() and name not in ("", "none") for name in names):
        return names
    return [f"class{index + 1}" for index in range(len(texts))]


def _quoted(text: str) -> str:
    """Return the text as a value for Hydra's command line, in quotes if it needs them."""
    is_plain = re.fullmatch(r"[\w.*-]+", text, re.ASCII) and text.lower() not in ("null", "true", "false")
    return text if is_plain else '"' + text.replace('"', '\\"') + '"'


def _as_list(texts: Iterable[str]) -> str:
    """Return the texts as a list for Hydra's command line."""
    return f"[{','.join(map(_quoted, texts))}]"


def _command_lines(
    file_keys: list[str], texts: list[str], max_end: float, electrodes: list[str], settings: list[str]
) -> list[str]:
    """Return the command, with the lines that introduce it.

    file_keys: the `data.` keys that find the files and split them into phases.
    texts: the classes' markers.
    max_end: the latest time at which the window can end, in seconds from the cue.
    """
    names = _class_names(texts)
    classes = ",".join(f"{name}:{_quoted(text)}" for name, text in zip(names, texts, strict=True))
    start = _WINDOW[0] if max_end > 1 else 0
    end = int(min(_WINDOW[1], max_end) * 10) / 10  # rounded down
    keys = [
        *file_keys,
        f"data.classes={{{classes}}}",
        f"data.window=[{start},{end:g}]",
        *(f"data.{setting.removeprefix('data.')}" for setting in settings),
        "model=multiview",
    ]
    lines = ["With several people under data.root, take model=ensemble cohort=others, which learns from the others."]
    movements = {movement_of(name) for name in names} - {None}
    if len(movements) == len(names) and not uncovered_hand_areas(electrodes):
        lines.append("These classes and electrodes fit the cohort that comes with mibci: you can add cohort=builtin.")
    command = " \\\n  ".join(["mibci train data=files", *map(shlex.quote, keys)])
    return [*lines, "To train, edit this (the classes and the split are guesses):", command]


def _no_command_message(files: list[FileSummary]) -> str:
    """Return the message for files in which no cues were found, with what the user can do."""
    counts = Counter(marker.text for file in files for marker in file.markers)
    found = f"The markers ({list_markers(counts, 8)}) are not" if counts else "There are no markers for"
    return (
        f"No command can be proposed. {found} the cues of two or more classes, with {_FEWEST_OF_A_CLASS} or more "
        "trials each. Name their column, channel or stream with --set data.markers=NAME, or a file of labels with "
        "--set data.labels=FILE. If each file is one trial, put its class into its name or its folder's."
    )
