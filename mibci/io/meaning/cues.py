"""Choosing which of a recording's events are the cues.

A recording may have several sources of markers, such as annotations and a trigger channel, each with a `Priority`.
Once the classes are known, the cues come from the sources of the best priority that have any of the classes. If there
are several, they must either agree or cover different stretches of time, and a cue that two of them have counts once.
"""

import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from mibci.core.errors import MibciError
from mibci.io.encoding import misreadings
from mibci.io.recording import Marker, MarkerSource, Priority, Recording, in_time_order, marker_text

SAME_CUE_SECONDS = 0.25  # a marker stream and a trigger cable differ by less
_BOUNCE_SECONDS = 0.1  # a cue that repeats sooner was sent twice, or on every frame
_AGREEMENT = 0.75  # the share of their cues that two sources must have in common


class _Candidate(NamedTuple):
    """A source of markers, in the reading that has the most classes.

    markers: all markers of that reading.
    cues: the markers that belong to a class.
    classes: the indices of the classes that occur.
    """

    source: MarkerSource
    markers: list[Marker]
    cues: list[Marker]
    classes: frozenset[int]


def list_markers(counts: Counter[str], most: int = 30) -> str:
    """List the commonest markers for a message, as in `769 (20), 770 (20)`."""
    shown = ", ".join(f"{text} ({count})" for text, count in counts.most_common(most))
    return (shown + (", ..." if len(counts) > most else "")) or "none"


def is_called(name: str, wanted: str) -> bool:
    """Return whether `data.markers=wanted` selects the source of this name.

    A source called `stream/channel` or `line1+line2` is also selected by each part of its name.
    """
    return wanted.casefold() in (name.casefold(), *re.split(r"[/+]", name.casefold()))


def prefer_named(sources: list[MarkerSource], wanted: str) -> bool:
    """Make the sources that `data.markers=wanted` selects the only ones for cues. Return whether there are any."""
    best = min((source.priority for source in sources if is_called(source.name, wanted)), default=None)
    if best is None:
        return False
    for source in sources:
        if is_called(source.name, wanted) and source.priority == best:
            source.priority = Priority.CUES
            source.reason = "data.markers names it"
        elif source.name == "annotations" and source.priority == Priority.CUES:
            source.priority = Priority.SPARE  # for the ends of trials and of blocks
        else:
            source.priority = Priority.IGNORED
            source.reason = "data.markers names another"
    return True


def _new_markers(
    markers: Iterable[Marker], known: Iterable[Marker], tolerance: float, labels: Mapping[str, int]
) -> list[Marker]:
    """Return the markers that have no equal among the known markers within `tolerance` samples.

    labels: marker -> class index. Markers of one class count as equal.
    """

    def key(marker: Marker) -> tuple[int, object]:
        return marker.segment, labels.get(marker.text, marker.text)

    known_samples: dict[tuple[int, object], list[int]] = {}
    for marker in sorted(known):
        known_samples.setdefault(key(marker), []).append(marker.sample)

    def is_known(marker: Marker) -> bool:
        samples = known_samples.get(key(marker), [])
        index = bisect_left(samples, marker.sample - tolerance)
        return index < len(samples) and samples[index] <= marker.sample + tolerance

    return [marker for marker in markers if not is_known(marker)]


def likeliest_markers(sources: Sequence[MarkerSource], sfreq: float, every_reading: bool = False) -> list[Marker]:
    """Merge the markers of the sources with the best priority, for when the classes are not known.

    Sources with other names for the same events add the texts that are not there yet.

    every_reading: the best sources' other readings add their texts too.
    """
    usable = [source for source in sources if source.priority < Priority.IGNORED and not source.problem]
    best = min((source.priority for source in usable), default=None)
    best_sources = [source for source in usable if source.priority == best]
    markers: list[Marker] = []
    for source in best_sources:
        markers += _new_markers(source.readings[0], markers, SAME_CUE_SECONDS * sfreq, {})
    further_readings = []
    if best != Priority.SECOND:
        further_readings += [source.readings[0] for source in usable if source.priority == Priority.SECOND]
    if every_reading:
        further_readings += [reading for source in best_sources for reading in source.readings[1:]]
    for reading in further_readings:
        seen = {marker.text for marker in markers}
        markers += [marker for marker in reading if marker.text not in seen]
    return in_time_order(markers)


def _as_candidate(source: MarkerSource, labels: Mapping[str, int], spellings: Mapping[str, str]) -> _Candidate:
    """Choose the source's reading that has the most classes. `spellings` maps misread texts to the right ones."""
    candidates = []
    for reading in source.readings:
        markers = [
            marker._replace(text=spellings[marker.text]) if marker.text in spellings else marker for marker in reading
        ]
        cues = [marker for marker in markers if marker.text in labels]
        candidates.append(_Candidate(source, markers, cues, frozenset(labels[cue.text] for cue in cues)))
    return max(candidates, key=lambda candidate: len(candidate.classes))


def _choose_candidates(candidates: list[_Candidate]) -> list[_Candidate]:
    """Return the candidates to take the cues from: those of the best priority that have cues.

    A source with other names for the same events replaces them if it has their classes and more, and joins them if it
    has only other classes. A candidate is dropped if another has its classes and more.
    """
    usable = [candidate for candidate in candidates if candidate.cues and candidate.source.priority < Priority.IGNORED]
    best = min((candidate.source.priority for candidate in usable), default=None)
    chosen = [candidate for candidate in usable if candidate.source.priority == best]
    for other in usable:
        if other.source.priority == Priority.SECOND and best != Priority.SECOND:
            classes = frozenset().union(*(candidate.classes for candidate in chosen))
            if other.classes > classes:
                chosen = [other]
            elif not other.classes & classes:
                chosen.append(other)
    chosen = [candidate for candidate in chosen if not candidate.source.problem] or chosen
    return [candidate for candidate in chosen if not any(candidate.classes < other.classes for other in chosen)]


def _merge_cues(candidates: list[_Candidate], labels: Mapping[str, int], sfreq: float, where: str) -> list[Marker]:
    """Return the candidates' cues, each once. Refuse candidates that cover the same stretch of time and disagree."""
    cues: list[Marker] = []
    for index, candidate in enumerate(candidates):
        if candidate.source.problem:
            raise MibciError(candidate.source.problem)
        new = _new_markers(candidate.cues, cues, SAME_CUE_SECONDS * sfreq, labels)
        rivals = [cue for cue in cues if labels[cue.text] in candidate.classes]
        overlaps = rivals and max(rivals) >= min(candidate.cues) and max(candidate.cues) >= min(rivals)
        n_shared = len(candidate.cues) - len(new)
        if overlaps and n_shared < _AGREEMENT * max(len(rivals), len(candidate.cues)):
            described = [
                f"{other.source.name}, with {list_markers(Counter(cue.text for cue in other.cues))}"
                for other in candidates[: index + 1]
            ]
            raise MibciError(
                f"{where}: the cues could be those of {', or those of '.join(described)}. They disagree, "
                "so choose with data.markers."
            )
        cues += new
    return _debounce(cues, labels, sfreq)


def _debounce(cues: list[Marker], labels: Mapping[str, int], sfreq: float) -> list[Marker]:
    """Sort the cues, and keep only the first of each quick burst of one class."""
    last_sample: dict[tuple[int, int], int] = {}
    kept = []
    for cue in sorted(cues):
        key = (cue.segment, labels[cue.text])
        if key not in last_sample or cue.sample - last_sample[key] > _BOUNCE_SECONDS * sfreq:
            kept.append(cue)
        last_sample[key] = cue.sample
    return kept


def _accompanying_markers(candidates: list[_Candidate], chosen: list[_Candidate], sfreq: float) -> list[Marker]:
    """Merge all markers of the chosen candidates with those of the other likely sources."""
    priorities = [candidate.source.priority for candidate in candidates]
    best = min((priority for priority in priorities if priority < Priority.IGNORED), default=None)
    sources = [MarkerSource("", [candidate.markers]) for candidate in chosen]
    for candidate in candidates:
        source = candidate.source
        if source.priority in (best, Priority.SECOND) and not any(candidate is other for other in chosen):
            sources.append(MarkerSource("", [candidate.markers], source.priority, problem=source.problem))
    return likeliest_markers(sources, sfreq)


def select_markers(
    sources: Sequence[MarkerSource], labels: Mapping[str, int], others: Collection[str], sfreq: float, where: str
) -> tuple[list[Marker], list[MarkerSource]]:
    """Return the markers in time order, with each cue once, and the sources that the cues came from.

    labels: marker -> class index.
    others: further markers that matter, such as those that end a trial. Any usable source may give these.
    where: the name of the file or stream, for messages.
    """
    spellings = {marker_text(misread): text for text in (*labels, *others) for misread in misreadings(text)}
    candidates = [_as_candidate(source, labels, spellings) for source in sources]
    chosen = _choose_candidates(candidates)
    if not chosen:
        likeliest = next((source for source in sources if source.priority == Priority.CUES), None)
        if likeliest is not None and likeliest.problem:
            raise MibciError(likeliest.problem)
    markers = _merge_cues(chosen, labels, sfreq, where)
    markers += [marker for marker in _accompanying_markers(candidates, chosen, sfreq) if marker.text not in labels]
    usable = [source for source in sources if source.priority < Priority.IGNORED and not source.problem]
    for source in sorted(usable, key=lambda source: source.priority):
        for reading in source.readings:
            missing = set(others) - {marker.text for marker in markers} - set(labels)
            markers += [marker for marker in reading if marker.text in missing]
    return in_time_order(markers), [candidate.source for candidate in chosen]


def choose_cues(recording: Recording, labels: Mapping[str, int], others: Collection[str] = ()) -> list[MarkerSource]:
    """Set the recording's markers now that the classes are known, and return the sources of the cues.

    labels, others: see `select_markers`.
    """
    if not recording.marker_sources:
        return []
    markers, used = select_markers(recording.marker_sources, labels, others, recording.sfreq, recording.name)
    run_starts = [marker for marker in recording.markers if marker.text in recording.parts]
    recording.markers = in_time_order(markers + run_starts)
    recording.notes += [
        f"The cues are taken from {source.name}: {source.reason}. data.markers overrides this."
        for source in used
        if source.priority >= Priority.SPARE
    ]
    return used
