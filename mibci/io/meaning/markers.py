"""Collecting a recording's sources of markers, and its spans of bad signal, from its events and its lines."""

from dataclasses import replace

import numpy as np

from mibci.core.errors import MibciError
from mibci.io.contents import Arranged, Contents, Events
from mibci.io.meaning.cues import is_called, likeliest_markers, prefer_named
from mibci.io.meaning.levels import Levels
from mibci.io.meaning.lines import Line, line_sources
from mibci.io.recording import Marker, MarkerSource, Priority, Recording, Span, in_time_order, marker_text

_SEAMS = ("edge", "boundary", "new segment")  # how MNE, EEGLAB and BrainVision mark where two stretches were joined


def event_source(events: Events, contents: Contents, sfreq: float, spans: list[Span]) -> MarkerSource:
    """Turn events into a source of markers at the rate `sfreq`.

    spans: gets the events that mark bad signal or a seam, which do not become markers.
    """
    seconds = np.array(events.seconds, float)
    for recorded_seconds, clock_seconds in contents.resumes:  # the signal lacks the time of each pause
        later = np.array(events.seconds) >= clock_seconds - 0.5 / sfreq
        seconds[later] = np.array(events.seconds)[later] - clock_seconds + recorded_seconds
    durations = np.nan_to_num(np.zeros(len(seconds)) if events.durations is None else np.array(events.durations, float))
    segments = np.zeros(len(seconds), int) if events.segments is None else np.asarray(events.segments)
    texts = {value: marker_text(value) for value in set(events.values)}
    onsets = seconds * sfreq
    markers = []
    lasting = []
    for value, onset, duration, segment in zip(events.values, onsets, durations, segments.tolist(), strict=True):
        text = texts[value]
        if not text or np.isnan(onset):
            continue
        start = round(onset)
        is_seam = text.lower().startswith(_SEAMS)
        if (is_seam and (start > 0 or duration > 1.5 / sfreq)) or text.lower().startswith("bad"):
            # The duration of EEGLAB's boundary is that of what was cut out, and is gone already.
            length = 0 if text == "boundary" else duration * sfreq
            spans.append(Span(segment, start, max(start + 1, round(onset + length)), "inside a BAD annotation"))
        elif not is_seam:
            markers.append(Marker(segment, start, text))
            lasting.append(float(duration))
    typical = _typical_durations(markers, lasting)
    return MarkerSource(events.name, [in_time_order(markers)], reason="the file's own events", durations=typical)


def _typical_durations(markers: list[Marker], seconds: list[float]) -> dict[str, float]:
    """Return the median of the markers' durations, for each text."""
    by_text: dict[str, list[float]] = {}
    for marker, duration in zip(markers, seconds, strict=True):
        by_text.setdefault(marker.text, []).append(duration)
    return {text: float(np.median(durations)) for text, durations in by_text.items()}


def find_markers(recording: Recording, contents: Arranged, channel_lines: list[Line], wanted: str | None) -> None:
    """Set the recording's `marker_sources` and `markers`, and add to its `bad_spans`.

    channel_lines: the channels that may carry events.
    wanted: `data.markers`.
    """
    sources = [event_source(events, contents, recording.sfreq, recording.bad_spans) for events in contents.events]
    sources += contents.sources
    # An epoch's marker is the event that it was cut around, and not one on a line within it.
    lines = [] if recording.epoched else _lines_to_read(contents, channel_lines, wanted)
    sources += _sources_at_rate(lines, recording.sfreq)
    if contents.corrections:
        sources = _apply_corrections(recording, contents, sources)
    recording.marker_sources = [source for source in sources if any(source.readings)]
    if wanted is not None and not prefer_named(recording.marker_sources, wanted):
        names = [line.name for line in lines] + [source.name for source in sources]
        if not any(is_called(name, wanted) for name in names):
            known = ", ".join([*(source.name for source in recording.marker_sources), *contents.lines])
            problem = "holds no markers" if wanted in recording.ch_names else "is not there"
            raise MibciError(
                f"In {recording.name}, data.markers={wanted} {problem}. Markers are in: {known or 'nothing'}."
            )
        # The wanted source is there but empty, as in a run of rest. No other line may stand in for it.
        recording.marker_sources = [source for source in recording.marker_sources if source.name == "annotations"]
    recording.markers = likeliest_markers(recording.marker_sources, recording.sfreq)


def _lines_to_read(contents: Arranged, channel_lines: list[Line], wanted: str | None) -> list[Line]:
    """Return the channels' lines and the file's other lines, or just the line that `data.markers` names."""
    lines = list(channel_lines)
    for name, values in contents.lines.items():
        levels = Levels.of(values, contents.trial_starts)
        lines.append(Line(name, levels, contents.sfreq, declared=name in contents.label_lines))
    for line in lines:
        if wanted is not None and is_called(line.name, wanted):
            return [line._replace(declared=True)]
    return lines


def _sources_at_rate(lines: list[Line], sfreq: float) -> list[MarkerSource]:
    """Return the lines' sources of markers, with their samples counted at the rate `sfreq`."""
    sources = []
    for rate in dict.fromkeys(line.rate for line in lines):
        ratio = sfreq / rate
        for source in line_sources([line for line in lines if line.rate == rate]):
            if levels := next((line.levels for line in lines if line.name == source.name), None):
                runs = np.searchsorted(levels.starts, [marker.sample for marker in source.readings[0]], "right") - 1
                source.durations = _typical_durations(source.readings[0], (levels.lengths[runs] / rate).tolist())
            source.readings = [
                [marker._replace(sample=round(marker.sample * ratio)) for marker in reading]
                for reading in source.readings
            ]
            sources.append(source)
    return sources


def _apply_corrections(recording: Recording, contents: Arranged, own: list[MarkerSource]) -> list[MarkerSource]:
    """Return a source for each column of the BIDS events.tsv, followed by the file's `own` sources.

    The table is where corrections are made, so the file's own sources are ignored if the table has a column of cues.
    """
    if any(correction.priority == Priority.CUES for correction in contents.corrections):
        for source in own:
            source.priority = Priority.IGNORED
            source.reason = "events.tsv replaces it"
    spans: list[Span] = []
    columns = []
    for events, priority, reason in contents.corrections:
        may_mark_bad = priority <= Priority.SECOND
        source = event_source(events, contents, recording.sfreq, spans if may_mark_bad else [])
        columns.append(replace(source, priority=priority, reason=reason))
    recording.bad_spans += spans
    # A row that marks bad signal has a code in `value` too, which is no event unless a cue is at the same sample.
    cue_samples = {
        marker.sample for source in columns if source.priority == Priority.CUES for marker in source.readings[0]
    }
    only_bad = {span.start for span in spans if span.stop > span.start + 1} - cue_samples
    for source in columns:
        if source.priority == Priority.SECOND:
            source.readings = [[marker for marker in source.readings[0] if marker.sample not in only_bad]]
    return columns + own
