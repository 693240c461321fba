"""Writing the `mibci train` command that `mibci inspect` ends with: the files, the classes and the window."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from mibci.core.movements import movement_of
from mibci.core.settings.data import Data, ReadOptions, window_within
from mibci.core.shell import quoted
from mibci.data.proposal.cues import GDF_CLASSES, cues_in_training, guess_cues
from mibci.data.proposal.phases import Study, files_that_belong_together
from mibci.data.proposal.summary import SHORT_PERCENTILE, FileSummary
from mibci.data.proposal.timing import trial_timing
from mibci.data.proposal.trial_names import Layout
from mibci.data.scalp import uncovered_hand_areas
from mibci.io.meaning.cues import list_markers
from mibci.io.meaning.variables import LATER_PHASE
from mibci.io.recording import Marker

_FEWEST_OF_A_CLASS = 3  # trials, for a command to be proposed
_LISTED_NAMES = 5


def propose(summaries: list[FileSummary], settings: list[str]) -> list[str]:
    """Return the lines that propose a command for the files with cues, or that say what is missing.

    settings: the user's `--set` keys, which the command repeats.
    """
    files = files_that_belong_together(summaries)
    texts, source_name = guess_cues(files)
    found = {file.path: cues_in_training(file, texts, source_name) for file in files}
    counts = Counter(cue.text for cues, _ in found.values() for cue in cues)
    if len(texts) < 2 or min(counts[text] for text in texts) < _FEWEST_OF_A_CLASS:
        return [_no_command_message(files)]
    lines = []
    if unlabelled := [file.path.name for file in files if not found[file.path][0] and _awaits_labels(file)]:
        lines.append(f"Left out for lack of labels (see data.labels): {list_names(unlabelled)}.")
    study = Study.of([file for file in files if found[file.path][0]])
    first = study.people[0][0]
    cues, sources = found[first.path]
    keys = [f"data.root={study.root}", *_phase_keys(study, cues, texts)]
    if study.pattern is not None:
        keys.append(f"data.subject_files={study.pattern}")
        lines.append(f"The names tell {len(study.people)} people apart, and each becomes a subject.")
    elif len(study.people[0]) > 1:
        lines.append("The files are taken for one person's. If they are of different people, set data.subject_files.")
    if source_name:
        keys.append(f"data.markers={_quoted(source_name)}")

    timing = trial_timing(first, cues, sources)
    max_end = min(timing.trial, *(file.max_window_end for person in study.people for file in person))
    if timing.task is not None and timing.task < min(max_end, Data.window[1]):
        max_end = timing.task
        lines.append(f"The markers show a task of {max_end:.3g} s. If it lasted longer, lengthen data.window.")
    classes = dict(zip(_class_names([_own_name(first, cues, text) for text in texts]), texts, strict=True))
    return lines + _command_lines(keys, classes, max_end, first.electrodes, settings)


def propose_for_trials(layout: Layout, summaries: list[FileSummary], settings: list[str]) -> list[str]:
    """Return the lines that propose a command for files that each hold one trial. `settings` is as in `propose`."""
    files = [file for file in summaries if file.path in layout.files]
    split = f"data.online={_as_list(layout.online)}" if layout.online else f"data.split.trials={len(files) // 2}"
    keys = [f"data.root={layout.root}", f"data.calibration={_as_list(layout.calibration)}", split, "data.markers=path"]
    lines = [f"Each file is one trial, and its name has the class: {', '.join(layout.classes)}."]
    if layout.subject_files is not None:
        keys.append(f"data.subject_files={layout.subject_files}")
        lines.append("The names tell several people apart, and each becomes a subject.")
    max_end = float(np.percentile([file.max_window_end for file in files], SHORT_PERCENTILE, method="lower"))
    classes = dict(zip(_class_names(layout.classes), layout.classes, strict=True))
    return lines + _command_lines(keys, classes, max_end, files[0].electrodes, settings)


def list_names(names: Sequence[str]) -> str:
    """List the first few names, and count the others."""
    n_more = len(names) - _LISTED_NAMES
    return ", ".join(names[:_LISTED_NAMES]) + (f" and {n_more} more" if n_more > 0 else "")


def _awaits_labels(file: FileSummary) -> bool:
    """Return whether a file has cues whose classes were kept back."""
    return any(marker.text == str(ReadOptions.label_marker) for marker in file.markers)


def _phase_keys(study: Study, cues: list[Marker], texts: list[str]) -> list[str]:
    """Return the keys that choose the calibration and the online phase. `cues` are those of the first file."""
    first = study.people[0][0]
    splits = [study.split(files) for files in study.people]
    later_runs = [name for name in first.parts[1:] if re.search(LATER_PHASE, name, re.IGNORECASE)]
    online = [file for _, files in splits for file in files]
    if online and not later_runs:
        calibration = [file for files, _ in splits for file in files]
        return [
            f"data.calibration={_as_list(study.globs(calibration))}",
            f"data.online={_as_list(study.globs(online))}",
        ]
    one_each = f"data.calibration={_as_list(study.globs([files[0] for files in study.people]))}"
    if later_runs:
        return [one_each, f"data.split.marker={_quoted(later_runs[0])}"]
    return [one_each, f"data.split.trials={_count_calibration_trials(cues, texts)}"]


def _own_name(file: FileSummary, cues: list[Marker], text: str) -> str:
    """Return what the file calls a cue's class, in a list of names or in other markers, or else the text."""
    if text in file.class_names:
        return file.class_names[text]
    places = {(cue.segment, cue.sample) for cue in cues if cue.text == text}
    for source in file.sources if movement_of(text) is None else ():
        names = {marker.text for marker in source.readings[0] if (marker.segment, marker.sample) in places} - {text}
        if len(names) == 1 and movement_of(name := names.pop()):
            return name
    return text


def _count_calibration_trials(cues: list[Marker], texts: list[str]) -> int:
    """Return how many of one file's trials should calibrate: half, or as many as it takes to have two of each class."""
    count = len(cues) // 2
    for text in texts:
        trial_numbers = [number for number, cue in enumerate(cues, 1) if cue.text == text]
        if len(trial_numbers) > 1:
            count = max(count, trial_numbers[1])
    return count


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
    is_plain = re.fullmatch(r"[\w.*/-]+", text, re.ASCII) and text.lower() not in ("null", "true", "false")
    return text if is_plain else "'" + text.replace("'", "\\'") + "'"


def _as_list(texts: Iterable[str]) -> str:
    """Return the texts as a list for Hydra's command line."""
    return f"[{','.join(map(_quoted, texts))}]"


def _command_lines(
    file_keys: list[str], classes: dict[str, str], max_end: float, electrodes: list[str], settings: list[str]
) -> list[str]:
    """Return the command, with the lines that introduce it.

    file_keys: the `data.` keys that find the files and split them into phases.
    classes: each class's marker, by its name.
    max_end: the latest time at which the window can end, in seconds from the cue.
    """
    pairs = ",".join(f"{name}:{_quoted(text)}" for name, text in classes.items())
    start, end = window_within(max_end)
    keys = [
        *file_keys,
        f"data.classes={{{pairs}}}",
        f"data.window=[{start:g},{end:g}]",
        *(f"data.{setting.removeprefix('data.')}" for setting in settings),
        "model=multiview",
    ]
    lines = ["With several people under data.root, take model=ensemble cohort=others, which learns from the others."]
    movements = {movement_of(name) for name in classes} - {None}
    if len(movements) == len(classes) and not uncovered_hand_areas(electrodes):
        lines.append("These classes and electrodes fit the cohort that comes with mibci: you can add cohort=builtin.")
    # One line, since each shell has its own way of continuing one.
    command = " ".join(["mibci train data=files", *map(quoted, keys)])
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
