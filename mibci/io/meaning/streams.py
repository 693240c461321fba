"""Interpreting streams of Lab Streaming Layer, saved or live: which is the EEG, and what events the others carry."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from mibci.core.channels import name_meaning
from mibci.core.errors import MibciError
from mibci.core.settings.data import ReadOptions
from mibci.io.contents import Arranged, Stream, Streams
from mibci.io.meaning.clocks import find_timing
from mibci.io.meaning.cues import is_called
from mibci.io.meaning.levels import Levels
from mibci.io.meaning.lines import AN_OUTPUT, Line, line_sources
from mibci.io.meaning.roles import EEG, LEAST_EEG_RATE, named_roles
from mibci.io.recording import Decision, Marker, MarkerSource, Priority, marker_text
from mibci.io.timing import samples_at

OWN_SOURCE = "mibci-run-"  # how the source_id of a stream that mibci publishes starts
_OUTPUT_NAMES = r"predict|classif|decod|command|output|feedback|result|response|keyboard|mouse|button"
# A value that comes again within this time is being held, and is no new event.
_HELD_NUMBER_SECONDS = 0.5
_HELD_TEXT_SECONDS = 0.11  # some programs send their text on every frame
_MARGIN_SECONDS = 2  # by which markers may lie outside the signal without suggesting another clock


def stream_priority(name: str, kind: str, source: str) -> tuple[Priority, str]:
    """Return how likely a stream is to hold the cues and why, from its name, its type and its source_id."""
    if source.startswith(OWN_SOURCE) or re.fullmatch(r"mibci-(commands|probabilities)", name):
        return Priority.IGNORED, "mibci published it"
    if "a trigger" not in (name_meaning(kind), name_meaning(name)):
        return Priority.SPARE, f"its type is {kind or 'not stated'}, not Markers"
    if re.search(_OUTPUT_NAMES, name, re.IGNORECASE) and not re.search(r"cue|stim|marker|trig", name, re.IGNORECASE):
        return Priority.SPARE, AN_OUTPUT
    return Priority.CUES, "it is a stream of markers"


def sent_again(times: np.ndarray, rate: float, words: bool) -> np.ndarray:
    """Return the indices of the samples that follow a silence, and so are new events even if their value is not new.

    times: the samples' timestamps in seconds.
    rate: the stream's declared rate in Hz, or 0.
    words: whether the stream carries texts.
    """
    if rate >= 1:
        silence = max(_HELD_NUMBER_SECONDS, 1.5 / rate)
    else:
        silence = _HELD_TEXT_SECONDS if words else _HELD_NUMBER_SECONDS
    return np.flatnonzero(np.diff(times, prepend=-np.inf) > silence)


def _channel_values(values: np.ndarray) -> np.ndarray:
    """Return one channel as floats, also if its numbers were sent as text, or else as marker texts."""
    if values.dtype != object:
        return values.astype(float)
    texts = {value: marker_text(value) for value in set(values.tolist())}
    if all(re.fullmatch(r"-?\d{1,15}(\.\d+)?", text) for text in texts.values()):
        return np.array([float(texts[value]) for value in values.tolist()])
    return np.array([texts[value] for value in values.tolist()], dtype=object)


def stream_sources(stream: Stream, again: np.ndarray, known: int = 0) -> list[MarkerSource]:
    """Return a source for each of the stream's channels with events. The markers count the stream's own samples.

    again: from `sent_again`.
    known: the bits that the cues are known to use.
    """
    priority, reason = stream_priority(stream.name, stream.kind, stream.source)
    sends_events = priority == Priority.CUES or not stream.rate or len(again) > len(stream.times) / 2
    lines = [
        Line(channel.name, Levels.of(_channel_values(values), again), stream.rate or 1, declared=sends_events)
        for channel, values in zip(stream.channels, stream.values.T, strict=True)
    ]
    sources = line_sources(lines, known)
    for source in sources:
        source.name = stream.name if len(lines) == 1 or len(sources) == 1 else f"{stream.name}/{source.name}"
        if source.priority <= priority:  # a channel is no likelier than its stream
            source.priority = priority
            source.reason = reason
    return sources


def placed(sources: list[MarkerSource], place: Callable[[np.ndarray], np.ndarray]) -> list[MarkerSource]:
    """Move the sources' markers to other samples, in place, and return the sources.

    place: maps an array of a stream's own sample numbers to the new sample numbers.
    """
    for source in sources:
        for index, reading in enumerate(source.readings):
            samples = place(np.array([marker.sample for marker in reading], dtype=int)).tolist()
            texts = [marker.text for marker in reading]
            source.readings[index] = [Marker(0, sample, text) for sample, text in zip(samples, texts, strict=True)]
    return sources


def _join_restarted(streams: Sequence[Stream]) -> list[Stream]:
    """Join streams that have one description and follow each other, as a program that was started again leaves."""
    joined: list[Stream] = []
    for stream in sorted(streams, key=lambda stream: stream.times[0]):
        description = (stream.name, stream.kind, stream.rate, stream.channels)
        for index, earlier in enumerate(joined):
            is_alike = (earlier.name, earlier.kind, earlier.rate, earlier.channels) == description
            if is_alike and earlier.times[-1] < stream.times[0]:
                times = np.r_[earlier.times, stream.times]
                joined[index] = earlier._replace(times=times, values=np.r_[earlier.values, stream.values])
                break
        else:
            joined.append(stream)
    return joined


def _may_be_signal(stream: Stream) -> bool:
    """Return whether the stream holds numbers, is not mibci's own, and is typed as EEG or has a regular rate."""
    if stream.values.dtype == object or stream.source.startswith(OWN_SOURCE):
        return False
    return stream.kind.casefold() == "eeg" or (stream.rate > 0 and name_meaning(stream.kind) != "a trigger")


def _keeps_changing(stream: Stream) -> bool:
    """Return whether any channel changes between most of about 2000 samples from all over the stream."""
    thinned = stream.values[:: max(1, len(stream.values) // 2000)]
    return bool((np.diff(thinned, axis=0) != 0).mean(0).max(initial=0) > 0.5)


def _likeliest_signals(streams: list[Stream], wanted: str | None) -> list[Stream]:
    """Return the streams that are most like EEG. `wanted` is `data.signal`."""
    candidates = [stream for stream in streams if wanted in (None, stream.name) and _may_be_signal(stream)]
    # The weightiest test comes first. A test that no candidate passes is skipped.
    tests: list[Callable[[Stream], bool]] = [
        lambda stream: stream.kind.casefold() == "eeg",
        lambda stream: stream.rate >= LEAST_EEG_RATE,
        lambda stream: name_meaning(stream.kind) is None and EEG in named_roles(stream.channels),
        _keeps_changing,
        lambda stream: name_meaning(stream.name) is None,
    ]
    for test in tests:
        candidates = list(filter(test, candidates)) or candidates
    return candidates


def _clock_problem(where: str, signal: Stream, stream: Stream) -> str | None:
    """Return an error message if the stream was stamped by another clock than the signal, or else None.

    The sign is that all its samples lie outside the signal, or that many do although they would fit within it.
    """
    first = signal.times.min()
    last = signal.times.max()
    share_outside = np.mean((stream.times < first - _MARGIN_SECONDS) | (stream.times > last + _MARGIN_SECONDS))
    outlasts_signal = np.ptp(stream.times) > last - first + _MARGIN_SECONDS
    if share_outside < 1 and (share_outside < 0.2 or outlasts_signal):
        return None
    return (
        f"{where}: {stream.name} is stamped from {stream.times[0]:.0f} to {stream.times[-1]:.0f} s, and {signal.name} "
        f"from {first:.0f} to {last:.0f} s. They are on different clocks, so the markers cannot be placed. "
        "Record again with both programs stamping by LSL's local_clock()."
    )


def _has_source(streams: list[Stream], wanted: str) -> bool:
    """Return whether `data.markers=wanted` selects any of the streams, or any of their channels."""
    return any(
        is_called(channel.name, wanted) or is_called(f"{stream.name}/{channel.name}", wanted)
        for stream in streams
        for channel in stream.channels
    )


def arrange_streams(saved: Streams, where: str, options: ReadOptions) -> Arranged:
    """Find the EEG among a file's streams, and place the other streams' events on its samples by their timestamps."""
    streams = _join_restarted(saved.streams)
    listing = ", ".join(f"{stream.name} ({stream.kind.casefold()})" for stream in saved.streams) or "none"
    signals = _likeliest_signals(streams, options.signal)
    if len(signals) != 1:
        raise MibciError(f"{where}: choose the EEG stream by name with data.signal. Its streams: {listing}.")
    signal = signals[0]
    if options.markers and not _has_source(streams, options.markers):
        raise MibciError(f"{where} has no stream {options.markers} (data.markers). Its streams: {listing}.")
    rate = signal.rate or (options.sfreq if isinstance(options.sfreq, int | float) else None)
    sfreq, _, notes = find_timing(where, rate, None if rate else signal.times)
    contents = Arranged.of(signal.values.T[None], sfreq, signal.channels, times=signal.times, notes=saved.notes + notes)
    if len(streams) > 1:
        contents.decisions.append(Decision(f"the EEG is the stream {signal.name}, of {listing}", "data.signal"))
    for stream in streams:
        if stream is signal:
            continue
        sources = stream_sources(stream, sent_again(stream.times, stream.rate, stream.values.dtype == object))
        if sources:
            signal_samples = samples_at(stream.times, signal.times, sfreq)
            for source in placed(sources, signal_samples.__getitem__):
                source.problem = _clock_problem(where, signal, stream)
                contents.sources.append(source)
    return contents
