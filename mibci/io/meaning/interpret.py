"""Turning what a file holds into a recording. These steps are the same for every format."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields

import numpy as np

from mibci.core.channels import canonical, name_meaning
from mibci.core.settings.data import ReadOptions
from mibci.io.contents import Arranged, Channel, Contents
from mibci.io.meaning.levels import Levels
from mibci.io.meaning.lines import Line, is_status, may_hold_events
from mibci.io.meaning.losses import restore_losses
from mibci.io.meaning.markers import find_markers
from mibci.io.meaning.roles import (
    CHOSEN_AS_MARKERS,
    COUNTER,
    DECLARED_TRIGGER,
    EEG,
    PAST_THE_NAMES,
    STEADY_SHARE,
    Behaviour,
    Role,
    apply_ch_names,
    main_rate,
    named_roles,
    roles_by_behaviour,
)
from mibci.io.meaning.triggers import biosemi_resumes
from mibci.io.recording import Decision, Recording
from mibci.io.timing import pause_at
from mibci.io.units import unit_scale

_PIECE_VALUES = 2**22  # numbers that are read at a time
_MOST_TRIGGER_LEVELS = 256  # a steady channel with more distinct values is not taken for a trigger
_NOISY_SHARE = 0.2  # a trigger whose value changes at a larger share of its samples is on an analog input


def as_arranged(contents: Contents) -> Arranged:
    """Return the contents as `Arranged`, for a format in which the signal did not have to be searched for."""
    if isinstance(contents, Arranged):
        return contents
    return Arranged(**{entry.name: getattr(contents, entry.name) for entry in fields(Contents)})


def interpret(contents: Arranged, name: str, options: ReadOptions) -> Recording:
    """Make a recording: settle the rate, each channel's role, the markers, the pauses and the lost samples.

    The unit is not yet checked against the amplitude: `mibci.io.units.settle_unit` does that.
    """
    channels = contents.channels
    roles = named_roles(channels)
    recording = _bare_recording(contents, name, roles, options)
    _set_scale(recording, contents)  # so that channels in different units compare

    behaviour = Behaviour(recording.probe())
    levels = _scan_for_levels(contents, roles, behaviour, options.markers)
    roles = _exclude_other_rates(roles, _rates(contents), recording.sfreq)
    stepping = {index for index, line in levels.items() if _steps_like_a_trigger(line, behaviour.change_share[index])}
    has_clock = contents.times is not None
    roles = roles_by_behaviour(recording.ch_names, roles, behaviour, stepping, recording.sfreq, has_clock)

    chosen = set()
    if options.markers:
        chosen = {index for index in levels if canonical(channels[index].name) == canonical(options.markers)}
    roles = [CHOSEN_AS_MARKERS if index in chosen else role for index, role in enumerate(roles)]
    if isinstance(options.ch_names, tuple | list):
        channels, roles = apply_ch_names(channels, roles, list(map(str, options.ch_names)), name)
    _set_channels(recording, channels, roles)
    _set_scale(recording, contents)  # again, now that it is known which channels are EEG

    lines = []
    for index, line in levels.items():
        channel = channels[index]
        rate = channel.rate or contents.sfreq
        if roles[index] == EEG and len(line.active):
            continue
        if index in chosen:
            lines.append(Line(options.markers or "", line, rate, True, channel.step))
        else:
            lines.append(Line(channel.name, line, rate, roles[index] == DECLARED_TRIGGER, channel.step))
    find_markers(recording, contents, lines, options.markers)
    if recording.epoched:
        return recording
    _mark_pauses(recording, contents, lines)
    return restore_losses(recording, contents.times, _read_sample_counter(contents, roles, recording.sfreq))


def _rates(contents: Contents) -> list[float]:
    """Return each channel's rate in Hz."""
    return [channel.rate or contents.sfreq for channel in contents.channels]


def _bare_recording(contents: Arranged, name: str, roles: list[Role], options: ReadOptions) -> Recording:
    """Return a recording without markers, at the rate of the channels that will be decoded from."""
    sfreq = main_rate(contents.channels, roles, options.channels, contents.sfreq)
    return Recording(
        name=name,
        sfreq=sfreq,
        ch_names=[channel.name for channel in contents.channels],
        ch_types=[role.kind for role in roles],
        n_samples=round(contents.n_samples * sfreq / contents.sfreq),
        source=_source_at_rate(contents, sfreq),
        n_segments=contents.n_segments,
        epoched=contents.epoched,
        bad_spans=list(contents.spans),
        files=contents.files,
        notes=contents.notes,
        decisions=contents.decisions,
        signal_name=contents.signal_name,
        class_names=contents.class_names,
        started=np.nan if contents.times is None else float(contents.times[0]),
    )


def _source_at_rate(contents: Contents, sfreq: float) -> Callable[[int, int], np.ndarray]:
    """Return a `Recording.source` that gives all channels at the rate `sfreq`.

    Slower channels are interpolated. Faster channels are thinned without a filter, since they are not decoded from.
    """
    rates = _rates(contents)
    if set(rates) == {sfreq}:
        return lambda start, stop: contents.read(slice(None), start, stop)

    def source(start: int, stop: int) -> np.ndarray:
        samples = np.empty((1, len(rates), stop - start))
        for rate in set(rates):
            picks = np.flatnonzero(np.array(rates) == rate)
            positions = np.arange(start, stop) * (rate / sfreq)  # counted at the channels' own rate
            length = round(contents.n_samples * rate / contents.sfreq)
            first = int(positions[0])
            last = min(length, int(positions[-1]) + 2)
            for pick, row in zip(picks, contents.read(picks.tolist(), first, last)[0], strict=True):
                # A channel that mostly holds its value, as a trigger does, must not get values between its levels.
                holds_values = len(row) <= 1 or (np.diff(row) == 0).mean() > 0.5
                wanted = np.floor(positions) if holds_values else positions
                samples[0, pick] = np.interp(wanted, np.arange(first, last), row)
        return samples

    return source


def _channel_pieces(contents: Contents, picks: Sequence[int]) -> Iterator[tuple[int, int, np.ndarray]]:
    """Yield these channels piece by piece at their own rates, as (channel, first sample, samples).

    Epochs are laid end to end.
    """
    rates = _rates(contents)
    for rate in {rates[pick] for pick in picks}:
        group = [pick for pick in picks if rates[pick] == rate]
        length = round(contents.n_samples * rate / contents.sfreq)
        size = length if contents.epoched else _PIECE_VALUES // len(contents.channels)
        for start in range(0, length, size):
            piece = contents.read(group, start, min(start + size, length))
            for row, pick in enumerate(group):
                yield pick, start, piece[:, row].ravel()


def _scan_for_levels(
    contents: Contents, roles: list[Role], behaviour: Behaviour, wanted: str | None
) -> dict[int, Levels]:
    """Read in full each channel that may carry events, and return its levels by its index.

    These are the triggers, the channel that `data.markers` (`wanted`) names, and channels that seldom change.
    """
    pieces: dict[int, list[Levels]] = {}
    for index, (channel, role) in enumerate(zip(contents.channels, roles, strict=True)):
        is_named = role.kind == "stim" or canonical(channel.name) == canonical(wanted or "")
        if is_named or (behaviour.change_share[index] < STEADY_SHARE and may_hold_events(channel.name)):
            pieces[index] = []
    for index, offset, samples in _channel_pieces(contents, list(pieces)):
        if index not in pieces:
            continue
        is_noisy = behaviour.change_share[index] > _NOISY_SHARE and behaviour.has_enough_samples
        piece = Levels.of(np.round(samples) if is_noisy else samples)
        pieces[index].append(Levels(piece.starts + offset, piece.values, piece.n_samples + offset))
        if len(piece.starts) > max(1000, len(samples) / 3):  # it changes too often for events after all
            del pieces[index]
    return {index: Levels.joined(parts) for index, parts in pieces.items()}


def _steps_like_a_trigger(line: Levels, change_share: float) -> bool:
    """Return whether a channel seldom changes, and has a few distinct values in the whole recording."""
    n_levels = len(np.unique(line.values[np.isfinite(line.values)]))
    return change_share < STEADY_SHARE and 2 <= n_levels <= _MOST_TRIGGER_LEVELS


def _exclude_other_rates(roles: list[Role], rates: list[float], sfreq: float) -> list[Role]:
    """Return the roles with the channels at other rates no longer EEG, provided that some EEG is at `sfreq`."""
    if not any(role == EEG and rate == sfreq for role, rate in zip(roles, rates, strict=True)):
        return roles
    return [
        Role("misc", f"sampled at {rate:g} Hz") if role == EEG and rate != sfreq else role
        for role, rate in zip(roles, rates, strict=True)
    ]


def _set_channels(recording: Recording, channels: list[Channel], roles: list[Role]) -> None:
    """Give the recording its channels' final names and types, with a decision for each reason not to be EEG."""
    recording.ch_names = [channel.name for channel in channels]
    recording.ch_types = [role.kind for role in roles]
    recording.bad_channels = [channel.name for channel in channels if channel.bad]
    recording.unlike_eeg = {
        channel.name: role.reason
        for channel, role, role_by_name in zip(channels, roles, named_roles(channels), strict=True)
        if role_by_name == EEG and role not in (EEG, CHOSEN_AS_MARKERS, PAST_THE_NAMES)
    }
    for role in dict.fromkeys(role for role in roles if role != EEG):
        names = ", ".join(name for name, other in zip(recording.ch_names, roles, strict=True) if other == role)
        recording.decisions.append(Decision(f"not EEG, {role.reason}: {names}", "data.channels"))


def _set_scale(recording: Recording, contents: Arranged) -> None:
    """Set the volts per stored number from the channels' units. A channel without a unit gets the EEG's."""
    scales = [unit_scale(channel.unit) for channel in contents.channels]
    eeg_scales = [scale for scale, kind in zip(scales, recording.ch_types, strict=True) if kind == "eeg"]
    recording.header_scale = next(filter(None, eeg_scales or scales), contents.scale)
    recording.scale = np.array([scale or recording.header_scale or 1.0 for scale in scales])[:, None]


def _mark_pauses(recording: Recording, contents: Arranged, lines: list[Line]) -> None:
    """Add a bad span for each pause that discontinuous EDF+ or BioSemi's Status channel shows."""
    resumed = [round(seconds * recording.sfreq) for seconds, _ in contents.resumes]
    for line in lines:
        if is_status(line.name):
            samples = biosemi_resumes(line.levels, line.step)
            resumed += [round(sample * recording.sfreq / line.rate) for sample in samples]
    if resumed:
        recording.bad_spans += map(pause_at, resumed)
        recording.notes.append(f"{recording.name} was paused {len(resumed)} times. Trials across a pause are left out.")


def _read_sample_counter(contents: Arranged, roles: list[Role], sfreq: float) -> np.ndarray | None:
    """Return all values of the first channel that counts samples or packets, or None if there is none."""
    for index, (channel, role) in enumerate(zip(contents.channels, roles, strict=True)):
        is_unnamed_counter = role == COUNTER and re.fullmatch(r"ch\d+", channel.name)
        if channel.rate in (None, sfreq) and (is_unnamed_counter or name_meaning(channel.name) == "a counter"):
            return np.concatenate([samples.astype(float) for _, _, samples in _channel_pieces(contents, [index])])
    return None
