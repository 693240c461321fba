"""Guessing which of the files' markers are the cues of the classes.

GDF's standard codes are taken if they occur. Otherwise the cues are the markers that come several times, a trial or
more apart, and whose texts do not name something else, such as a pause or a key press. Markers that come with every
trial, only once in a block, or right after another marker are left out.
"""

import re
from dataclasses import replace

import numpy as np

from mibci.core.errors import MibciError
from mibci.data.proposal.summary import FileSummary
from mibci.io.meaning.cues import select_markers
from mibci.io.recording import Marker, MarkerSource, Priority

GDF_CLASSES = {"769": "left", "770": "right", "771": "feet", "772": "tongue"}
_CLASS_WORDS = re.compile(r"left|right|f[eo]{2}t|tongue|hand|fist|rest|^T[12]$", re.IGNORECASE)
_NO_CLASS = re.compile(
    r"^(783|1023|32766|none)$|blink|jaw|connect|fixation|cross|beep|^(response|sync|scanner)"
    r"|pulse|heart|qrs|volume|button|key ?press|artifact|artefact"
    r"|(?<![a-z])(end|stop|off|offset|done|pause|break|iti|ready|prepare)(?![a-z])",
    re.IGNORECASE,
)
_CLASS_SPACING_SECONDS = 3.2  # the least median time between two cues of one class,
_SHORTEST_TRIAL_SECONDS = 1.5  # unless fewer than two markers are that far apart
_MOST_CLASSES = 6
# These put all files and epochs on one time axis, so far apart that no spacing between them matters.
_SECONDS_BETWEEN_FILES = 1e9
_SECONDS_BETWEEN_EPOCHS = 1e4

_FileMarkers = tuple[FileSummary, list[Marker]]


def guess_cues(files: list[FileSummary]) -> tuple[list[str], str | None]:
    """Return the classes' markers, and the name of their source if `data.markers` has to choose it."""
    pairs = [(file, source) for file in files for source in file.sources if source.priority < Priority.IGNORED]
    by_source: dict[str, list[_FileMarkers]] = {}
    for file, source in sorted(pairs, key=lambda pair: pair[1].priority):
        by_source.setdefault(source.name, []).append((file, source.readings[0]))
    guesses = {name: _likeliest_cues(_times_by_text(markers), len(files)) for name, markers in by_source.items()}
    usable = [name for name, cues in guesses.items() if len(cues) > 1]
    if not usable:
        return _likeliest_cues(_times_by_text([(file, file.markers) for file in files]), len(files)), None
    # The likeliest source wins, but one whose cues all sound like classes goes before any other.
    name = min(usable, key=lambda name: any(_NO_CLASS.search(text) for text in guesses[name]))
    cues = guesses[name]
    try:
        used_by_default = {source.name for file in files for source in cues_in_training(file, cues, None)[1]}
    except MibciError:  # two sources disagree
        return cues, name
    return cues, None if name in used_by_default or not used_by_default else name


def cues_in_training(
    file: FileSummary, cues: list[str], source_name: str | None
) -> tuple[list[Marker], list[MarkerSource]]:
    """Return the cues that training will find in the file, and their sources. `source_name` is `data.markers`."""
    sources = [source for source in file.sources if not source.problem]
    if source_name is not None:
        sources = [replace(source, priority=Priority.CUES) for source in sources if source.name == source_name]
    labels = {text: index for index, text in enumerate(cues)}
    markers, used = select_markers(sources, labels, (), file.sfreq, file.path.name)
    return [marker for marker in markers if marker.text in cues], used


def _times_by_text(files: list[_FileMarkers]) -> dict[str, np.ndarray]:
    """Return the sorted times in seconds at which each marker comes, on one axis for all files and epochs."""
    times: dict[str, list[float]] = {}
    for number, (file, markers) in enumerate(files):
        for marker in markers:
            start = _SECONDS_BETWEEN_FILES * number + _SECONDS_BETWEEN_EPOCHS * marker.segment
            times.setdefault(marker.text, []).append(start + marker.sample / file.sfreq)
    return {text: np.sort(seconds) for text, seconds in times.items()}


def _likeliest_cues(times: dict[str, np.ndarray], n_files: int) -> list[str]:
    """Return the markers that are most like the cues of classes. `times` is from `_times_by_text`."""
    counts = {text: len(seconds) for text, seconds in times.items()}
    standard = [code for code in GDF_CLASSES if code in counts]
    if len(standard) > 1:
        return standard
    repeated = [text for text in _spaced_as_cues(times) if counts[text] > n_files]
    candidates = [text for text in repeated if not _NO_CLASS.search(text)]
    if len(candidates) < len(repeated[:2]):
        candidates = repeated[:2]
    named_as_classes = [text for text in candidates if _CLASS_WORDS.search(text)]
    if len(named_as_classes) > 1:
        candidates = named_as_classes
    # A marker that comes with every trial is about as frequent as the cues of all classes together.
    largest_count = max((counts[text] for text in candidates), default=0)
    rarer = [text for text in candidates if counts[text] < 0.75 * largest_count]
    if len(rarer) > 1 and sum(counts[text] for text in rarer) > 0.7 * largest_count:
        candidates = rarer
        largest_count = max(counts[text] for text in rarer)
    # The markers of blocks are far rarer than cues.
    frequent = [text for text in candidates if counts[text] > largest_count / 4]
    if len(frequent) > 1:
        candidates = frequent
    return sorted(_without_responses(candidates, times))[:_MOST_CLASSES]


def _spaced_as_cues(times: dict[str, np.ndarray]) -> list[str]:
    """Return the markers that come seldom enough for the cue of one class, unlike heartbeats or a scanner's volumes."""
    spacing = {text: np.median(np.diff(seconds)) if len(seconds) > 1 else np.inf for text, seconds in times.items()}
    n_slow = sum(spacing[text] >= _CLASS_SPACING_SECONDS and len(times[text]) > 2 for text in times)
    least_spacing = _CLASS_SPACING_SECONDS if n_slow > 1 else _SHORTEST_TRIAL_SECONDS
    return [text for text in times if spacing[text] >= least_spacing]


def _without_responses(candidates: list[str], times: dict[str, np.ndarray]) -> list[str]:
    """Drop the markers that mostly follow another marker closely, as a response or an outcome follows its cue."""
    if len(candidates) < 3:
        return candidates
    all_times = np.sort(np.concatenate([times[text] for text in candidates]))
    since_previous = np.diff(all_times, prepend=-np.inf)
    until_next = np.diff(all_times, append=np.inf)
    follows_closely = since_previous < until_next / 2
    leading = [text for text in candidates if np.mean(follows_closely[np.searchsorted(all_times, times[text])]) < 0.6]
    return leading if len(leading) > 1 else candidates
