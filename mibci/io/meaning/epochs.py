"""Handling epochs that were saved end to end in a table, or that differ in length."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mibci.core.channels import name_meaning
from mibci.core.settings.data import ReadOptions
from mibci.io.contents import Arranged
from mibci.io.meaning.levels import Levels
from mibci.io.recording import Decision, Marker, MarkerSource, Priority, marker_text
from mibci.io.timing import pause_at

_SHORTEST_TRIAL_SECONDS = 2  # a shorter "epoch" is a packet of samples
_CUT_SECONDS = 0.25  # if the clock jumps further between trials, they were cut out of a longer recording


def stacked(epochs: Sequence[np.ndarray]) -> np.ndarray:
    """Stack epochs of (channels, samples) into (epochs, channels, samples). The shorter epochs end in NaN."""
    lengths = [epoch.shape[1] for epoch in epochs]
    if len(set(lengths)) == 1:
        return np.stack(epochs)
    data = np.full((len(epochs), len(epochs[0]), max(lengths)), np.nan)
    for target, epoch in zip(data, epochs, strict=True):
        target[:, : epoch.shape[1]] = epoch
    return data


def time_zeros(first_times: np.ndarray, sfreq: float, options: ReadOptions, decisions: list[Decision]) -> np.ndarray:
    """Return the sample of the cue within each epoch.

    first_times: the time of each epoch's first sample in seconds, as the file has it. `data.tmin` overrides these.
    """
    from_start_of_recording = first_times.min() >= 0 and np.ptp(first_times) > 1
    if options.tmin or from_start_of_recording:
        first_times = np.full(len(first_times), options.tmin)
    start = np.median(first_times) + 0  # adding 0 turns -0.0 into 0.0
    decisions.append(Decision(f"the epochs start at {start:g} s from their cue", "data.tmin"))
    return np.round(-first_times * sfreq).astype(int)


def epoch_markers(labels: Sequence[object], zeros: np.ndarray) -> list[Marker]:
    """Return a marker for each epoch whose label is not blank. `zeros` has the sample of each epoch's cue."""
    texts = [marker_text(label) for label in labels]
    return [Marker(epoch, int(zero), text) for epoch, (zero, text) in enumerate(zip(zeros, texts, strict=True)) if text]


def _changes_only_at(line: np.ndarray, starts: np.ndarray) -> bool:
    """Return whether the line keeps its value from each of these samples to the next."""
    return bool(np.isin(Levels.of(line).starts, starts).all())


def split_at_restarts(
    contents: Arranged, data: np.ndarray, starts: np.ndarray, first_times: np.ndarray, options: ReadOptions
) -> Arranged:
    """Split a table whose clock starts again into epochs, or else mark a pause at each restart.

    The stretches are runs with pauses between them if their markers lie within them, no column labels a whole stretch,
    and none starts at a negative time.

    data: (channels, samples).
    starts: the first row of each stretch.
    first_times: the clock's value at each of those rows, in seconds.
    """
    columns = {
        channel.name: row
        for channel, row in zip(contents.channels, data, strict=True)
        if name_meaning(channel.name) in (None, "a trigger")
    }
    columns |= contents.lines
    per_epoch = [  # the columns that have one value for each stretch
        name
        for name, line in columns.items()
        if _changes_only_at(line, starts)
        and name_meaning(name) != "a clock"
        and (name in contents.lines or len(Levels.of(line).starts) > 1)
    ]
    if not per_epoch and (contents.lines or contents.events) and first_times.min() >= 0:
        # Shorter stretches come from a column that holds only the fraction of each second.
        if np.median(np.diff(starts)) > _SHORTEST_TRIAL_SECONDS * contents.sfreq:
            contents.spans += map(pause_at, starts[1:].tolist())
        return contents

    zeros = time_zeros(first_times, contents.sfreq, options, contents.decisions)
    sources = []
    for name in dict.fromkeys([*per_epoch, *contents.lines]):
        if name in per_epoch:
            labels = columns[name][starts]
            priority = Priority.CUES if name in contents.lines else Priority.SPARE
        else:
            labels = columns[name][(starts + zeros).clip(0, data.shape[1] - 1)]
            priority = Priority.SECOND
        sources.append(MarkerSource(name, [epoch_markers(labels, zeros)], priority, "it has a label for each epoch"))
    if not sources:
        sources = [MarkerSource("epochs", [epoch_markers([options.label_marker] * len(zeros), zeros)])]
    epochs = Arranged.of(stacked(np.split(data, starts[1:], axis=1)), contents.sfreq, contents.channels)
    return replace(
        contents,
        read=epochs.read,
        n_samples=epochs.n_samples,
        n_segments=epochs.n_segments,
        epoched=True,
        lines={},
        events=[],
        sources=sources,
    )


def apply_trial_numbers(contents: Arranged, data: np.ndarray, numbers: np.ndarray, options: ReadOptions) -> Arranged:
    """Use a column that numbers the trials to tell apart two trials in a row that have the same label.

    The trials become epochs if the clock jumps between them. Nothing changes unless each trial has one label.

    data: (channels, samples).
    numbers: (samples,), the trial that each sample belongs to.
    """
    starts = Levels.of(numbers).starts
    if len(starts) < 3 or np.median(np.diff(starts)) < _SHORTEST_TRIAL_SECONDS * contents.sfreq:
        return contents
    if not contents.lines or not all(_changes_only_at(line, starts) for line in contents.lines.values()):
        return contents
    times = contents.times
    if times is not None and np.median(times[starts[1:]] - times[starts[1:] - 1]) > _CUT_SECONDS:
        return split_at_restarts(replace(contents, times=None), data, starts, np.zeros(len(starts)), options)
    return replace(contents, trial_starts=starts)
