"""What a file holds -> a recording."""

import re
from collections.abc import Callable, Sequence
from dataclasses import fields

import numpy as np

from mibci.core.channels import canonical, name_meaning
from mibci.core.settings.data import ReadOptions
from mibci.io.contents import Arranged, Channel, Contents
from mibci.io.meaning.lines import Line, is_status, may_hold_events
from mibci.io.meaning.losses import restore_losses
from mibci.io.meaning.markers import find_markers
from mibci.io.meaning.roles import (
    COUNTS,
    DECLARED,
    EEG,
    Behaviour,
    Role,
    behaving_roles,
    main_rate,
    named_roles,
    renamed,
)
from mibci.io.meaning.triggers import Levels, pauses
from mibci.io.recording import Decision, Recording, Span
from mibci.io.timing import PAUSED
from mibci.io.units import unit_scale

_PIECE_VALUES = 2**22
_MOST_TRIGGER_LEVELS = 256


def as_arranged(contents: Contents) -> Arranged:
    if isinstance(contents, Arranged):
        return contents
    return Arranged(**{entry.name: getattr(contents, entry.name) for entry in fields(Contents)})


def interpret(contents: Arranged, name: str, options: ReadOptions) -> Recording:
    """Its unit is not settled yet: see `mibci.io.units.settle_unit`."""
    channels, roles = contents.channels, named_roles(contents.channels)
    sfreq = main_rate(channels, roles, options.channels, contents.sfreq)
    rates = [channel.rate or contents.sfreq for channel in channels]
    recording = Recording(
        name=name,
        sfreq=sfreq,
        ch_names=[channel.name for channel in channels],
        ch_types=[role.kind for role in roles],
        n_samples=round(contents.n_samples * sfreq / contents.sfreq),
        source=_at_one_rate(contents, rates, sfreq),
        n_segments=contents.n_segments,
        epoched=contents.epoched,
        bad_spans=list(contents.spans),
        files=contents.files,
        notes=contents.notes,
        decisions=contents.decisions,
        started=np.nan if contents.times is None else float(contents.times[0]),
    )
    _set_scale(recording, contents)  # so that channels in different units compare
    behaviour = Behaviour(recording.probe())
    levels = _scan_lines(contents, roles, behaviour, options.markers)
    stepping = {
        at for at, line in levels.items() if behaviour.moving[at] < 0.1 and 2 <= _n_levels(line) <= _MOST_TRIGGER_LEVELS
    }
    if any(role == EEG and rate == sfreq for role, rate in zip(roles, rates, strict=True)):
        roles = [
            Role("misc", f"sampled at {r:g} Hz") if role == EEG and r != sfreq else role
            for role, r in zip(roles, rates, strict=True)
        ]
    roles = behaving_roles(recording.ch_names, roles, behaviour, stepping, sfreq, contents.times is not None)
    chosen = [at for at in levels if options.markers and canonical(channels[at].name) == canonical(options.markers)]
    roles = [Role("stim", "data.markers names it") if at in chosen else role for at, role in enumerate(roles)]
    if isinstance(options.ch_names, tuple | list):
        channels, roles = renamed(channels, roles, [str(each) for each in options.ch_names], name)
    recording.ch_names, recording.ch_types = [channel.name for channel in channels], [role.kind for role in roles]
    recording.bad_channels = [channel.name for channel in channels if channel.bad]
    recording.unlike_eeg = {
        channel.name: role.reason
        for channel, role, by_name in zip(channels, roles, named_roles(channels), strict=True)
        if role != by_name == EEG and "data." not in role.reason
    }
    _explain_roles(recording, roles)
    _set_scale(recording, contents)

    lines = [
        Line(options.markers or "", line, rates[at], True, channels[at].step)
        if at in chosen
        else Line(channels[at].name, line, rates[at], roles[at] == Role("stim", DECLARED), channels[at].step)
        for at, line in levels.items()
        if roles[at] != EEG or not len(line.active)
    ]
    find_markers(recording, contents, lines, options.markers)
    if recording.epoched:
        return recording
    _find_pauses(recording, contents, lines)
    return restore_losses(recording, contents.times, _counter(contents, roles, sfreq))


def _at_one_rate(contents: Contents, rates: list[float], sfreq: float) -> Callable[[int, int], np.ndarray]:
    """Slower channels are interpolated. Faster ones are only thinned, since they are not decoded from."""
    if set(rates) == {sfreq}:
        return lambda start, stop: contents.read(slice(None), start, stop)

    def source(start: int, stop: int) -> np.ndarray:
        samples = np.empty((1, len(rates), stop - start))
        for rate in set(rates):
            picks, places = np.flatnonzero(np.array(rates) == rate), np.arange(start, stop) * (rate / sfreq)
            length = round(contents.n_samples * rate / contents.sfreq)
            first, last = int(places[0]), min(length, int(places[-1]) + 2)
            for pick, row in zip(picks, contents.read(picks.tolist(), first, last)[0], strict=True):
                held = (np.diff(row) == 0).mean() > 0.5 if len(row) > 1 else True
                samples[0, pick] = np.interp(np.floor(places) if held else places, np.arange(first, last), row)
        return samples

    return source


def _whole_channels(contents: Contents, picks: Sequence[int], keep: Callable[[int, int, np.ndarray], None]) -> None:
    """Calls keep(pick, offset, samples) with each piece of these channels at their own rates, epochs end to end."""
    rates = {pick: contents.channels[pick].rate or contents.sfreq for pick in picks}
    for rate in set(rates.values()):
        group = [pick for pick in picks if rates[pick] == rate]
        length = round(contents.n_samples * rate / contents.sfreq)
        size = length if contents.epoched else _PIECE_VALUES // len(contents.channels)
        for start in range(0, length, size):
            piece = contents.read(group, start, min(start + size, length))
            for at, pick in enumerate(group):
                keep(pick, start, piece[:, at].ravel())


def _scan_lines(contents: Contents, roles: list[Role], behaviour: Behaviour, wanted: str | None) -> dict[int, Levels]:
    """The levels of each channel that is steady enough to carry events."""
    names = [channel.name for channel in contents.channels]
    named = {
        at for at, role in enumerate(roles) if role.kind == "stim" or canonical(names[at]) == canonical(wanted or "")
    }
    steady = {at for at in np.flatnonzero(behaviour.moving < 0.1).tolist() if may_hold_events(names[at])}
    parts: dict[int, list[Levels]] = {at: [] for at in sorted(named | steady)}

    def keep(pick: int, offset: int, samples: np.ndarray) -> None:
        if pick in parts:
            noisy = behaviour.moving[pick] > 0.2 and behaviour.judged  # a trigger on an analog input
            line = Levels.of(np.round(samples) if noisy else samples)
            parts[pick].append(Levels(line.starts + offset, line.values, line.n_samples + offset))
            if len(line.starts) > max(1000, len(samples) / 3):
                del parts[pick]

    _whole_channels(contents, list(parts), keep)
    found = {}
    for at, pieces in parts.items():
        starts, values = (np.concatenate([piece[field] for piece in pieces]) for field in (0, 1))
        changes = Levels.of(values).starts
        found[at] = Levels(starts[changes], values[changes], pieces[-1].n_samples)
    return found


def _n_levels(line: Levels) -> int:
    return len(np.unique(line.values[np.isfinite(line.values)]))


def _explain_roles(recording: Recording, roles: list[Role]) -> None:
    for role in dict.fromkeys(role for role in roles if role != EEG):
        names = ", ".join(name for name, other in zip(recording.ch_names, roles, strict=True) if other == role)
        recording.decisions.append(Decision(f"not EEG, {role.reason}: {names}", "data.channels"))


def _set_scale(recording: Recording, contents: Arranged) -> None:
    scales = [unit_scale(channel.unit) for channel in contents.channels]
    of_eeg = [scale for scale, kind in zip(scales, recording.ch_types, strict=True) if kind == "eeg"]
    recording.header_scale = next(filter(None, of_eeg or scales), contents.scale)
    recording.scale = np.array([scale or recording.header_scale or 1.0 for scale in scales])[:, None]


def _counts_samples(channel: Channel, role: Role, sfreq: float) -> bool:
    unnamed = role.reason == COUNTS and bool(re.fullmatch(r"ch\d+", channel.name))
    return channel.rate in (None, sfreq) and (unnamed or name_meaning(channel.name) == "a counter")


def _find_pauses(recording: Recording, contents: Arranged, lines: list[Line]) -> None:
    resumed = [round(position * recording.sfreq) for position, _ in contents.resumes]
    for line in (line for line in lines if is_status(line.name)):
        resumed += [round(at * recording.sfreq / line.rate) for at in pauses(line.levels, line.step)]
    if resumed:
        recording.bad_spans += [Span(0, at - 1, at + 1, PAUSED) for at in resumed]
        recording.notes.append(f"{recording.name} was paused {len(resumed)} times. Trials across a pause are left out.")


def _counter(contents: Arranged, roles: list[Role], sfreq: float) -> np.ndarray | None:
    counters = [at for at, role in enumerate(roles) if _counts_samples(contents.channels[at], role, sfreq)]
    pieces: list[np.ndarray] = []
    _whole_channels(contents, counters[:1], lambda _, __, samples: pieces.append(samples.astype(float)))
    return np.concatenate(pieces) if pieces else None
