"""Joining the runs of one file into one recording, with a marker at the start of each run."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mibci.core.errors import MibciError
from mibci.io.meaning.cues import likeliest_markers
from mibci.io.meaning.epochs import stacked
from mibci.io.recording import Decision, Marker, MarkerSource, Recording, Span, in_time_order, marker_text
from mibci.io.timing import pause_at


class _Run(NamedTuple):
    """A run, with the segment and the sample at which it starts in the joined recording."""

    name: str
    recording: Recording
    segment: int
    sample: int


def join_runs(named_runs: list[tuple[str, Recording]]) -> Recording:
    """Lay the runs (name, recording) end to end. Runs without markers are left out, unless none has any."""
    if len(named_runs) == 1:
        return named_runs[0][1]
    with_markers = [(name, recording) for name, recording in named_runs if recording.markers]
    runs = _line_up(with_markers or named_runs)
    first = runs[0].recording
    names = [run.name for run in runs]
    sources = _join_sources(runs)
    run_starts = [Marker(run.segment, run.sample, run.name) for run in runs]
    joined = replace(
        first,
        parts=names,
        marker_sources=sources,
        markers=in_time_order(run_starts + likeliest_markers(sources, first.sfreq)),
        bad_spans=_join_spans(runs),
        notes=list(dict.fromkeys(note for run in runs for note in run.recording.notes)),
        decisions=[*first.decisions, Decision(f"its runs, end to end: {', '.join(names)}", "data.signal")],
    )
    if first.epoched:
        data = stacked([epoch for run in runs for epoch in run.recording.source(0, run.recording.n_samples)])
        return replace(
            joined, n_segments=len(data), n_samples=data.shape[2], source=lambda start, stop: data[:, :, start:stop]
        )

    def read(start: int, stop: int) -> np.ndarray:
        pieces = []
        for run in runs:
            own_start = max(start - run.sample, 0)
            own_stop = min(stop - run.sample, run.recording.n_samples)
            if own_start < own_stop:
                pieces.append(run.recording.source(own_start, own_stop))
        return np.concatenate(pieces, axis=2)

    return replace(joined, n_samples=sum(run.recording.n_samples for run in runs), source=read)


def _line_up(named_runs: list[tuple[str, Recording]]) -> list[_Run]:
    """Give each run its start in the joined recording. Refuse runs that do not fit together."""
    first_name, first = named_runs[0]
    runs = []
    segment = 0
    sample = 0
    for name, recording in named_runs:
        if (recording.sfreq, recording.ch_names, recording.epoched) != (first.sfreq, first.ch_names, first.epoched):
            raise MibciError(
                f"{first.name}: {marker_text(first_name)} and {marker_text(name)} differ in their rate, channels or "
                "shape. Choose with data.signal."
            )
        runs.append(_Run(marker_text(name), recording, segment, sample))
        if recording.epoched:
            segment += recording.n_segments
        else:
            sample += recording.n_samples
    return runs


def _join_spans(runs: list[_Run]) -> list[Span]:
    """Return the runs' bad spans at their new places, with a pause between each two continuous runs."""
    spans = []
    for run in runs:
        for span in run.recording.bad_spans:
            spans.append(Span(span.segment + run.segment, span.start + run.sample, span.stop + run.sample, span.reason))
        if run.sample:
            spans.append(pause_at(run.sample))
    return spans


def _join_sources(runs: list[_Run]) -> list[MarkerSource]:
    """Join the runs' sources of markers that have the same name within their run, reading by reading."""
    joined: dict[str, MarkerSource] = {}
    for run in runs:
        for source in run.recording.marker_sources:
            name = source.name.removeprefix(f"{run.name}.")
            target = joined.setdefault(name, replace(source, name=name, readings=[[]]))
            earlier = target.readings
            added = [
                [Marker(segment + run.segment, sample + run.sample, text) for segment, sample, text in reading]
                for reading in source.readings
            ]
            # The side that has fewer readings repeats its last.
            target.readings = [
                earlier[min(index, len(earlier) - 1)] + added[min(index, len(added) - 1)]
                for index in range(max(len(earlier), len(added)))
            ]
    return list(joined.values())
