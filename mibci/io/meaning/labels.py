"""Finding the labels of the events, and when each event happened, among a file's variables.

A continuous signal has a vector of labels with a vector of positions, or a label for each sample. Epochs have a label
each, or EEGLAB's list of events.
"""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mibci.core.errors import MibciError
from mibci.io.contents import Arranged, Events
from mibci.io.meaning.epochs import epoch_markers
from mibci.io.meaning.fields import UNRANKED, Fields, is_numeric, leaf, parent, rank, without_column
from mibci.io.meaning.markers import event_source
from mibci.io.recording import Decision, Marker, MarkerSource, Priority, marker_text

_NOT_LABELS = r"artifact|artefact|reject|bad|dur|chn|epoch$|number|index|predict|result|response|correct|urevent"
_CONVINCING_RANK = 2  # a vector whose name ranks so well, or better, is taken for labels whatever its values


class Labels(NamedTuple):
    """A variable that may hold labels, with how likely it is to hold those of the cues."""

    name: str
    values: np.ndarray
    priority: Priority


def _may_be_labels(name: str, values: np.ndarray) -> bool:
    """Return whether a vector has a usual name for labels, or else few distinct values.

    If its name says nothing, any numbers must be whole too.
    """
    if re.search(_NOT_LABELS, leaf(name)):
        return False
    if rank(name, "markers") <= _CONVINCING_RANK and without_column(name) == name:
        return True
    if is_numeric(values) and rank(name, "markers") == UNRANKED and (values % 1 != 0).any():
        return False
    return len(np.unique(values)) <= max(len(values) / 2, min(len(values) - 1, 8))


def find_labels(fields: Fields, length: int, positions: str | None = None) -> list[Labels]:
    """Return the vectors that could label `length` events, the likeliest first.

    positions: the variable with the events' positions. Labels in the same struct are preferred.
    """
    vectors = {name: values for name, values in fields.vectors(length).items() if name != positions}
    wanted = fields.options.markers
    if wanted is not None:
        return [
            Labels(name, values, Priority.CUES)
            for name, values in vectors.items()
            if name == wanted or (without_column(name) == wanted and _may_be_labels(name, values))
        ]
    names = [name for name, values in vectors.items() if _may_be_labels(name, values)]
    beside_positions = [name for name in names if positions and parent(name) == parent(positions)]
    if any(rank(name, "markers") < UNRANKED for name in beside_positions):
        names = beside_positions
    names.sort(key=lambda name: (rank(name, "markers"), without_column(name).count(".")))

    def priority_of(name: str) -> Priority:
        if rank(name, "markers") == UNRANKED:
            return Priority.SPARE
        return Priority.CUES if without_column(name) == without_column(names[0]) else Priority.SECOND

    return [Labels(name, vectors[name], priority_of(name)) for name in names]


def _rises_as_times_do(values: np.ndarray) -> bool:
    """Return whether the values rise as the times of events do, and not as their serial numbers or sorted labels."""
    steps = np.diff(values[np.isfinite(values)].astype(float))
    return bool(len(steps) and (steps >= 0).all() and np.mean(steps > 0) > 0.4 and steps.max() > 1)


def _may_be_positions(name: str, values: np.ndarray, n_samples: int) -> bool:
    """Return whether a vector is much shorter than the signal, and is named as positions or rises as they do."""
    if not (is_numeric(values) and 1 < len(values) < n_samples / 4):
        return False
    return leaf(name) in ("pos", "positions", "latency") or _rises_as_times_do(values)


def _find_positions(fields: Fields, n_samples: int) -> str | None:
    """Return the name of the vector that says when each event happened, or None. Refuse a tie between two."""
    vectors = fields.vectors()
    wanted = fields.options.positions
    if wanted is not None:
        for name in (wanted, f"{wanted}.1"):
            if name in vectors:
                return name
        raise fields.missing("positions")
    sort_keys = {}
    for name, values in vectors.items():
        labels = find_labels(fields, len(values), name) if _may_be_positions(name, values, n_samples) else []
        if labels:
            marks_ends = bool(re.search(r"end|stop|offset|dur", leaf(name)))
            sort_keys[name] = (marks_ends, labels[0].priority, rank(name, "positions"))
    if not sort_keys:
        return None
    best, *others = sorted(sort_keys, key=lambda name: sort_keys[name])
    if rank(best, "positions") == 0:
        return best
    for other in others:
        is_rival = sort_keys[other] == sort_keys[best] and without_column(other) != without_column(best)
        if is_rival and not _differ_only_in_unit(vectors[best], vectors[other]):
            raise MibciError(f"{fields.where}: the cues' times could be {best} or {other}. Choose with data.positions.")
    return best


def _differ_only_in_unit(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether one vector of positions is a multiple of the other."""
    return len(first) == len(second) and np.allclose(first / first[-1], second / second[-1], atol=1e-3)


def _guess_unit(name: str, by_unit: dict[str, np.ndarray], n_samples: int, fractional: bool, where: str) -> str:
    """Return the unit of the positions `name` that spreads the events over the recording. Refuse if that is unclear.

    by_unit: the samples that the positions stand for, if they are in "samples", "seconds" or "ms".
    fractional: whether any position is not a whole number.
    """
    # The share of the recording that has passed after three quarters of the events.
    reach = {unit: float(np.nanpercentile(samples, 75)) / n_samples for unit, samples in by_unit.items()}
    fitting = [unit for unit in by_unit if reach[unit] <= 1]
    named_as_samples = rank(name, "positions") == 0 and leaf(name) != "t"
    if "seconds" in fitting and (reach["seconds"] > 0.02 or fractional):
        return "seconds"
    if "ms" not in fitting:
        return "samples"
    if "samples" in fitting and (named_as_samples or abs(reach["ms"] - reach["samples"]) < 0.005):
        return "samples"
    if re.search(r"ms$|milli", leaf(name)):
        return "ms"
    spreading = [unit for unit in fitting if reach[unit] > 0.5]
    if len(spreading) == 1 and not named_as_samples:
        return spreading[0]
    if not spreading and "samples" not in fitting and named_as_samples:
        return "samples"  # the signal was cut short
    raise MibciError(
        f"{where}: {name} could count samples or milliseconds. "
        "Say which with data.positions_in=samples or data.positions_in=ms."
    )


def _positions_in_samples(fields: Fields, name: str, contents: Arranged, stamps: np.ndarray | None) -> np.ndarray:
    """Return the positions in the vector `name` as samples, counted from 0.

    stamps: the signal's time axis as the file has it, in any unit.
    """
    values = fields.vectors()[name].astype(float)
    n_samples = contents.n_samples
    sfreq = contents.sfreq
    if stamps is not None and np.ptp(stamps) < stamps[0] <= np.nanmedian(values) <= stamps[-1]:
        # The clock started long before the recording, and the positions lie within its range.
        fields.decisions.append(Decision(f"the cues' times are {name}, on the samples' clock", "data.positions"))
        return np.asarray(np.interp(values, stamps, np.arange(n_samples), left=-n_samples, right=2 * n_samples))
    by_unit = {"samples": values - fields.first_index, "seconds": values * sfreq, "ms": values * sfreq / 1000}
    stated_unit = fields.options.positions_in
    unit = stated_unit or _guess_unit(name, by_unit, n_samples, np.nanmax(values % 1) > 0, fields.where)
    fields.decisions.append(Decision(f"the cues' times are {name}, in {unit}", "data.positions, data.positions_in"))
    samples = np.asarray(by_unit[unit])
    if unit == "samples":
        return samples
    if stated_unit is None:
        fields.notes.append(f"By their range, {name} count {unit}. data.positions_in overrides this.")
    if contents.times is not None and contents.times[0] < np.nanmin(samples) / sfreq:
        return np.asarray(np.interp(samples / sfreq, contents.times, np.arange(n_samples), right=2 * n_samples))
    return samples


def _label_texts(labels: Labels, fields: Fields) -> list[str]:
    """Return the labels as marker texts.

    A competition keeps its test labels back as NaN. Those become `data.label_marker`, for data.labels to fill in.
    """
    return [marker_text(fields.options.label_marker if label != label else label) for label in labels.values.tolist()]


def _refuse_labels_of_wrong_length(fields: Fields, expected: str, advice: str) -> None:
    """Refuse the file if a variable is named as labels. Call this when no labels of the right length were found.

    expected: what the labels should have matched, such as "40 trials".
    """
    wanted = fields.options.markers
    for name, values in fields.vectors().items():
        looks_like_labels = rank(name, "markers") == 0 and len(values) > 1 and is_numeric(values)
        if name == wanted or (not wanted and looks_like_labels):
            raise MibciError(f"{fields.where}: {name} has {len(values)} markers for {expected}. {advice}")


def add_continuous_markers(contents: Arranged, fields: Fields, stamps: np.ndarray | None) -> None:
    """Add a continuous signal's events to `contents`: from labels with positions, or from a label for each sample.

    stamps: the signal's time axis as the file has it, in any unit.
    """
    positions = _find_positions(fields, contents.n_samples)
    if positions is not None:
        seconds = _positions_in_samples(fields, positions, contents, stamps) / contents.sfreq
        lengths = fields.vectors(len(seconds)).get(f"{parent(positions)}.duration")
        durations = lengths / contents.sfreq if lengths is not None and is_numeric(lengths) else None
        for labels in find_labels(fields, len(seconds), positions):
            events = Events(labels.name, _label_texts(labels, fields), seconds, durations)
            source = event_source(events, contents, contents.sfreq, contents.spans)
            reason = f"it has a label for each of {positions}"
            contents.sources.append(replace(source, priority=labels.priority, reason=reason))
    if any(source.priority == Priority.CUES for source in contents.sources):
        return
    for name, values, priority in find_labels(fields, contents.n_samples):
        contents.lines[name] = values if is_numeric(values) else values.astype(object)
        if priority == Priority.CUES:
            contents.label_lines.append(name)
    if contents.sources or contents.lines:
        return
    if positions is not None:
        _refuse_labels_of_wrong_length(fields, f"{len(seconds)} positions", "Check data.positions and data.markers.")
    else:
        advice = "Name the variable with their sample numbers in data.positions."
        _refuse_labels_of_wrong_length(fields, f"{contents.n_samples} samples", advice)


def _eeglab_sources(fields: Fields, latency: str, zeros: np.ndarray, length: int) -> list[MarkerSource]:
    """Return the events nearest to each epoch's time zero, from EEGLAB's list of all events in all epochs.

    latency: the variable with the events' samples, which count as if the epochs lay end to end.
    """
    samples = fields.vectors()[latency] - fields.first_index
    epochs = (samples // length).astype(int).clip(0, len(zeros) - 1)
    distances = np.abs(samples - epochs * length - zeros[epochs])
    smallest_distances = np.full(len(zeros), np.inf)
    np.minimum.at(smallest_distances, epochs, distances)
    cues = np.flatnonzero(distances <= np.maximum(smallest_distances[epochs], 1))
    sources = []
    for labels in find_labels(fields, len(samples), latency):
        texts = _label_texts(labels, fields)
        markers = sorted(Marker(int(epochs[cue]), int(zeros[epochs[cue]]), texts[cue]) for cue in cues if texts[cue])
        sources.append(MarkerSource(labels.name, [markers], labels.priority, "its events at each epoch's time zero"))
    return sources


def epoch_sources(fields: Fields, zeros: np.ndarray, length: int) -> list[MarkerSource]:
    """Return the sources that label the epochs. If none is likely, add one that gives each epoch `data.label_marker`.

    zeros: the sample of the cue within each epoch.
    length: the epochs' length in samples.
    """
    latency = next((name for name in fields.vectors() if name.endswith("event.latency")), None)
    sources = [] if latency is None else _eeglab_sources(fields, latency, zeros, length)
    if sources:
        return sources
    for labels in find_labels(fields, len(zeros)):
        markers = epoch_markers(_label_texts(labels, fields), zeros)
        sources.append(MarkerSource(labels.name, [markers], labels.priority, "it has a label for each epoch"))
    if any(source.priority == Priority.CUES for source in sources):
        return sources
    _refuse_labels_of_wrong_length(fields, f"{len(zeros)} trials", "Check data.axes and data.markers.")
    unlabelled = epoch_markers([fields.options.label_marker] * len(zeros), zeros)
    priority = Priority.LAST if sources and not fields.options.labels else Priority.CUES
    return [*sources, MarkerSource("epochs", [unlabelled], priority, "they have no labels; see data.labels")]
