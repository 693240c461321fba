"""The `mibci train` command that `mibci inspect` ends with."""

import re
import shlex
from collections import Counter
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mibci.core.errors import MibciError
from mibci.data.movements import movement_of
from mibci.data.proposal.trial_names import Layout
from mibci.data.scalp import uncovered_hand_areas
from mibci.io.meaning.cues import list_markers, select_markers
from mibci.io.meaning.variables import LATER_PHASE
from mibci.io.read import ending
from mibci.io.recording import Marker, MarkerSource, Recording, Standing

_GDF_CLASSES = {"769": "left", "770": "right", "771": "feet", "772": "tongue"}
_CLASS_WORDS = r"left|right|f[eo]{2}t|tongue|hand|fist|rest|^T[12]$"
_NO_CLASS = r"^(783|1023|32766|none)$|blink|jaw|connect|fixation|cross|beep|^(response|sync|scanner)"
_NO_CLASS += r"|pulse|heart|qrs|volume|button|key ?press|artifact|artefact"
_NO_CLASS += r"|(?<![a-z])(end|stop|off|offset|done|pause|break|iti|ready|prepare)(?![a-z])"
_SHORTEST_TRIAL_SECONDS, _FASTEST_CLASS_SECONDS = 1.5, 3.2
_FEWEST_OF_A_CLASS = 3


class Seen(NamedTuple):
    """What the proposal needs of a recording. longest: seconds from an epoch's cue to its end."""

    path: Path
    sfreq: float
    markers: list[Marker]
    sources: list[MarkerSource]
    parts: list[str]
    longest: float
    electrodes: list[str]

    @classmethod
    def of(cls, path: Path, recording: Recording) -> "Seen":
        longest = recording.n_samples / recording.sfreq
        if recording.epoched and recording.markers:  # the shorter epochs end in NaN
            lengths = np.isfinite(recording.source(0, recording.n_samples)).any(1).sum(1)
            longest = (
                np.percentile([lengths[m.segment] - m.sample for m in recording.markers], 5, method="lower")
                / recording.sfreq
            )
        markers = [marker for marker in recording.markers if marker.text not in recording.parts]
        electrodes = [name for name, kind in zip(recording.ch_names, recording.ch_types, strict=True) if kind == "eeg"]
        return cls(path, recording.sfreq, markers, recording.marker_sources, recording.parts, longest, electrodes)


def _moments(readings: list[tuple[Seen, list[Marker]]]) -> dict[str, np.ndarray]:
    """When each text comes, in seconds on one line, on which files and epochs lie hours apart."""
    moments: dict[str, list[float]] = {}
    for number, (file, markers) in enumerate(readings):
        for marker in markers:
            moments.setdefault(marker.text, []).append(1e9 * number + 1e4 * marker.segment + marker.sample / file.sfreq)
    return {text: np.sort(seconds) for text, seconds in moments.items()}


def _spaced_as_cues(moments: dict[str, np.ndarray]) -> list[str]:
    """Heartbeats and a scanner's volumes come too often for the cues of one class."""
    spacing = {text: np.median(np.diff(seconds)) if len(seconds) > 1 else np.inf for text, seconds in moments.items()}
    slow = [text for text in moments if spacing[text] >= _FASTEST_CLASS_SECONDS and len(moments[text]) > 2]
    least = _FASTEST_CLASS_SECONDS if len(slow) > 1 else _SHORTEST_TRIAL_SECONDS
    return [text for text in moments if spacing[text] >= least]


def _without_answers(cues: list[str], moments: dict[str, np.ndarray]) -> list[str]:
    """A response or an outcome follows a cue closely, where the cues of different classes are a trial apart."""
    if len(cues) < 3:
        return cues
    everything = np.sort(np.concatenate([moments[text] for text in cues]))
    before, after = np.diff(everything, prepend=-np.inf), np.diff(everything, append=np.inf)
    places = {text: np.searchsorted(everything, moments[text]) for text in cues}
    leading = [text for text in cues if np.mean(before[places[text]] < after[places[text]] / 2) < 0.6]
    return leading if len(leading) > 1 else cues


def _guess_cues(moments: dict[str, np.ndarray], n_files: int) -> list[str]:
    counts = {text: len(seconds) for text, seconds in moments.items()}
    if len(known := [code for code in _GDF_CLASSES if code in counts]) > 1:
        return known
    repeated = [text for text in _spaced_as_cues(moments) if counts[text] > n_files]
    repeated = max([text for text in repeated if not re.search(_NO_CLASS, text, re.I)], repeated[:2], key=len)
    if len(worded := [text for text in repeated if re.search(_CLASS_WORDS, text, re.I)]) > 1:
        repeated = worded
    # Markers that come with every trial are more frequent than the cue of any one class, and those of blocks rarer.
    most = max((counts[text] for text in repeated), default=0)
    rarer = [text for text in repeated if counts[text] < 0.75 * most]
    if len(rarer) > 1 and sum(counts[text] for text in rarer) > 0.7 * most:
        repeated, most = rarer, max(counts[text] for text in rarer)
    frequent = [text for text in repeated if counts[text] > most / 4]
    return sorted(_without_answers(frequent if len(frequent) > 1 else repeated, moments))[:6]


def _class_names(cues: list[str]) -> list[str]:
    names = [
        re.sub(r"\W+", "_", re.sub(r"^-", "minus", text.removeprefix("OVTK_GDF_"))).strip("_").lower() for text in cues
    ]
    names = [_GDF_CLASSES.get(name, f"class{name}" if name[:1].isdigit() else name) for name in names]
    usable = len(set(names)) == len(names) and all(name.isascii() and name not in ("", "none") for name in names)
    return names if usable else [f"class{at + 1}" for at in range(len(cues))]


def _select(file: Seen, cues: list[str], named: str | None) -> tuple[list[Marker], list[MarkerSource]]:
    """The cues that training will find, and their sources."""
    sources = [
        s if named is None else replace(s, standing=Standing.CUES) for s in file.sources if named in (None, s.name)
    ]
    usable = [source for source in sources if not source.problem]
    markers, used = select_markers(usable, {text: at for at, text in enumerate(cues)}, (), file.sfreq, file.path.name)
    return [marker for marker in markers if marker.text in cues], used


def _find_cues(files: list[Seen]) -> tuple[list[str], str | None]:
    """The classes' markers, and their source if it has to be named."""
    readings: dict[str, list[tuple[Seen, list[Marker]]]] = {}
    for file, source in sorted(((f, s) for f in files for s in f.sources), key=lambda pair: pair[1].standing):
        if source.standing < Standing.IGNORED:
            readings.setdefault(source.name, []).append((file, source.readings[0]))
    guesses = [(name, _guess_cues(_moments(each), len(files))) for name, each in readings.items()]
    guesses = [(name, cues) for name, cues in guesses if len(cues) > 1]
    for name, cues in sorted(guesses, key=lambda guess: any(re.search(_NO_CLASS, text, re.I) for text in guess[1])):
        try:
            used = {source.name for file in files for source in _select(file, cues, None)[1]}
        except MibciError:  # two sources disagree
            return cues, name
        return cues, None if name in used or not used else name
    return _guess_cues(_moments([(file, file.markers) for file in files]), len(files)), None


def _phases(files: list[Seen]) -> tuple[list[Seen], list[Seen]]:
    """By their names where those tell, and else the first half and the second."""
    by_stem = {file.path.stem: file for file in files}
    for stem in by_stem:  # the competitions' A01T and A01E
        if re.search(r"\dT$", stem) and f"{stem[:-1]}E" in by_stem:
            return [by_stem[stem]], [by_stem[f"{stem[:-1]}E"]]
    later = [file for file in files if re.search(LATER_PHASE, file.path.stem, re.I)]
    if 0 < len(later) < len(files):
        return [file for file in files if file not in later], later
    return files[: (len(files) + 1) // 2], files[(len(files) + 1) // 2 :]


def _value(text: str) -> str:
    plain = re.fullmatch(r"[\w.*-]+", text, re.ASCII) and text.lower() not in ("null", "true", "false")
    return text if plain else '"' + text.replace('"', '\\"') + '"'


def _listed(files: list[Seen]) -> str:
    return f"[{','.join(_value(file.path.name) for file in files)}]"


def _command(words: list[str], cues: list[str], end: float, file: Seen, settings: list[str]) -> list[str]:
    """words: those that find the files. end: of the window, at the latest."""
    names = _class_names(cues)
    movements = {movement_of(name) for name in names} - {None}
    words = [
        *words,
        "data.classes={" + ",".join(f"{name}:{_value(cue)}" for name, cue in zip(names, cues, strict=True)) + "}",
        f"data.window=[{0.5 if end > 1 else 0},{int(min(3.5, end) * 10) / 10:g}]",
        *(f"data.{setting.removeprefix('data.')}" for setting in settings),
        "model=multiview",
    ]
    lines = []
    if len(movements) == len(names) and not uncovered_hand_areas(file.electrodes):
        lines = ["These classes and electrodes fit the cohort that comes with mibci: you can add cohort=builtin."]
    command = " \\\n  ".join(["mibci train data=files", *map(shlex.quote, words)])
    return [*lines, "To train, edit this (the classes and the split are guesses):", command]


def propose_for_trials(layout: Layout, seen: list[Seen], settings: list[str]) -> list[str]:
    """For a file for each trial."""
    own = [file for file in seen if file.path in layout.files]
    calibration, online = (f"[{','.join(map(_value, each))}]" for each in (layout.calibration, layout.online))
    second = f"data.online={online}" if layout.online else f"data.split.trials={len(own) // 2}"
    words = [f"data.root={layout.root}", f"data.calibration={calibration}", second, "data.markers=path"]
    lines = [f"Each file is one trial, and its name has the class: {', '.join(layout.classes)}."]
    lines += [f"This is for one subject. The names also have {', '.join(layout.others)}."] * bool(layout.others)
    end = float(np.percentile([file.longest for file in own], 5, method="lower"))
    return lines + _command(words, layout.classes, end, own[0], settings)


def _missing(files: list[Seen]) -> str:
    counts = Counter(marker.text for file in files for marker in file.markers)
    found = f"The markers ({list_markers(counts, 8)}) are not" if counts else "There are no markers for"
    return (
        f"No command can be proposed. {found} the cues of two or more classes, with {_FEWEST_OF_A_CLASS} or more "
        "trials each. Name their column, channel or stream with --set data.markers=NAME, or a file of labels with "
        "--set data.labels=FILE. If each file is one trial, put its class into its name or its folder's."
    )


def propose(seen: list[Seen], settings: list[str]) -> list[str]:
    """For the files with cues in the first folder that has any; or what is missing."""
    cued = [file for file in seen if len({marker.text for marker in file.markers}) > 1]
    cued = cued or [file for file in seen if file.markers] or seen
    first = cued[0].path
    files = [file for file in seen if file.path.parent == first.parent and ending(file.path) == ending(first)]
    cues, source = _find_cues(files)
    found = {file.path: _select(file, cues, source)[0] for file in files}
    counts = Counter(marker.text for markers in found.values() for marker in markers)
    if len(cues) < 2 or min(counts[cue] for cue in cues) < _FEWEST_OF_A_CLASS:
        return [_missing(files)]
    files = [file for file in files if found[file.path]]
    calibration, online = _phases(files)
    if later := [part for part in files[0].parts[1:] if re.search(LATER_PHASE, part, re.I)]:
        calibration, second = files[:1], f"data.split.marker={_value(later[0])}"
    elif online:
        second = f"data.online={_listed(online)}"
    else:
        marked = found[files[0].path]
        enough = max(next(iter([at for at, m in enumerate(marked, 1) if m.text == cue][1:]), 0) for cue in cues)
        second = f"data.split.trials={max(enough, len(marked) // 2)}"
    samples = sorted({marker[:2] for marker in found[files[0].path]})
    gaps = [b[1] - a[1] for a, b in pairwise(samples) if a[0] == b[0] and b[1] - a[1] > files[0].sfreq / 2]
    end = min(min(gaps, default=np.inf) / files[0].sfreq, *(file.longest for file in files))
    words = [f"data.root={first.parent}", f"data.calibration={_listed(calibration)}", second]
    words += [f"data.markers={_value(source)}"] if source else []
    return _command(words, cues, end, files[0], settings)
