"""Deciding which channels are the EEG.

A channel counts as EEG until something speaks against it. `named_roles` looks at what the file declares and at the
names. `roles_by_behaviour` then looks at the values, which matters most for channels that are only numbered.
"""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mibci.core.channels import canonical, guess_type, is_electrode, name_meaning
from mibci.core.errors import MibciError
from mibci.decoding.quality import band_amplitude, typical_amplitude
from mibci.io.contents import Channel
from mibci.io.units import unit_scale

ELECTRODE = (
    "electrode"  # a `Channel.kind`: somebody has said that it is EEG, where most formats say so of every channel
)
LEAST_EEG_RATE = 50
STEADY_SHARE = 0.1  # a channel whose value changes at a smaller share of its samples may be a trigger
_FEWEST_SAMPLES = 64  # to judge a behaviour by
_NUMBERED_EEG = re.compile(r"(?i)eeg[\W_]*(ch(an(nel)?)?)?[\W_]*\d+|chan(nel)?[\W_]*\d+")
# Types as files spell them -> MNE's type, or None if the channel may be EEG.
_SPELLED_TYPES = {"eeg": None, "exg": None, "misc": "misc", "trig": "stim", "heog": "eog", "veog": "eog"}
_MNE_TYPES = ("stim", "eog", "emg", "ecg", "ecog", "seeg", "dbs", "mag", "grad", "resp", "bio", "gsr", "chpi", "syst")


class Role(NamedTuple):
    """What a channel is: MNE's channel type, and for a channel that is not EEG, the reason to show the user."""

    kind: str
    reason: str = ""


_DECLARED = "the file declares it"
EEG = Role("eeg")
DECLARED_TRIGGER = Role("stim", _DECLARED)
CHOSEN_AS_MARKERS = Role("stim", "data.markers names it")
PAST_THE_NAMES = Role("misc", "past the end of data.ch_names")
COUNTER = Role("misc", "it only rises or falls")
_OUTSIDE_THE_SERIES = Role("misc", "not named as the numbered EEG channels are")
_STEPPING = Role("stim", "it steps between a few levels")
_FAINT = Role("misc", "far fainter than the EEG, as other sensors are")


def declared_kind(text: str | None) -> str | None:
    """Return MNE's type for a channel type as a file spells it, or None if the channel may be EEG."""
    text = (text or "").strip().casefold()
    if text in _SPELLED_TYPES or text in _MNE_TYPES:
        return _SPELLED_TYPES.get(text, text)
    return None if guess_type(text) == "eeg" else guess_type(text)


def named_roles(channels: Sequence[Channel]) -> list[Role]:
    """Return each channel's role as far as its declared type, its name and its unit tell."""
    sites = {canonical(channel.name) for channel in channels if is_electrode(channel.name)}
    eeg_has_unit = any(unit_scale(channel.unit) for channel in channels if not name_meaning(channel.name))
    roles = [_named_role(channel, sites, eeg_has_unit) for channel in channels]
    n_in_series = sum(bool(_NUMBERED_EEG.fullmatch(channel.name.strip())) for channel in channels)
    if n_in_series < max(2, roles.count(EEG) / 2):
        return roles
    return [
        _OUTSIDE_THE_SERIES if role == EEG and not _is_named_as_eeg(channel) else role
        for channel, role in zip(channels, roles, strict=True)
    ]


def _is_named_as_eeg(channel: Channel) -> bool:
    """Return whether a channel is an electrode by its declaration or its name, rather than for lack of other signs."""
    name = channel.name.strip()
    says_eeg = _NUMBERED_EEG.fullmatch(name) or name.casefold().startswith("eeg")
    return bool(says_eeg) or is_electrode(name) or channel.kind == ELECTRODE


def _named_role(channel: Channel, sites: set[str], eeg_has_unit: bool) -> Role:
    """Return one channel's role without looking at its values.

    sites: the electrode sites among the file's channel names.
    eeg_has_unit: whether any channel that may be EEG states a unit of voltage.
    """
    kind = declared_kind(channel.kind)
    kind_by_name = guess_type(channel.name)
    if kind and not (kind == "misc" and kind_by_name != "eeg"):  # a telling name says more than `misc` does
        return Role(kind, _DECLARED)
    if channel.kind == ELECTRODE and kind_by_name != "stim":
        return EEG
    if meaning := name_meaning(channel.name):
        return Role(kind_by_name, f"named as {meaning}")
    if is_electrode(channel.name):
        return EEG
    states_unit = (channel.unit or "").strip().casefold() not in ("", "n/a")
    if eeg_has_unit and states_unit and not unit_scale(channel.unit):
        return Role("misc", f"its unit is {channel.unit}")
    words = re.split(r"[\W_]+", canonical(channel.name))
    if sites & set(words) and any(len(word) > 1 and word.isalpha() and not is_electrode(word) for word in words):
        return Role("misc", "derived from an electrode's channel")  # such as `C3_filtered` beside `C3`
    return EEG


def main_rate(channels: Sequence[Channel], roles: Sequence[Role], wanted: object, default: float) -> float:
    """Return the rate of the channels to decode from: the fastest of listed channels, or the commonest of a type.

    wanted: `data.channels`, which is a list of names or a type.
    default: the rate of a channel that states none.
    """
    names = {canonical(str(name)) for name in (wanted if isinstance(wanted, tuple | list) else [wanted])}
    if listed_rates := [channel.rate or default for channel in channels if canonical(channel.name) in names]:
        return max(listed_rates)
    chosen = [channel for channel, role in zip(channels, roles, strict=True) if role.kind == wanted]
    chosen = [channel for channel in chosen if (channel.rate or default) >= LEAST_EEG_RATE] or chosen
    chosen = [channel for channel in chosen if is_electrode(channel.name)] or chosen
    counts = Counter(channel.rate or default for channel in chosen)
    return max(counts, key=lambda rate: (counts[rate], rate), default=default)


class Behaviour:
    """Statistics of how each channel's values move, from excerpts (excerpts, channels, samples) of a recording.

    These attributes have an entry for each channel:
    filled_share: the share of its samples that are not NaN.
    change_share: the share of its samples that have a new value.
    peak_change_share: the same share, in the excerpt where it is largest.
    is_counting: whether nearly all its changes go in one direction.
    """

    def __init__(self, excerpts: np.ndarray) -> None:
        self.excerpts = excerpts
        self.has_enough_samples = excerpts[:, 0].size >= _FEWEST_SAMPLES
        finite = np.isfinite(excerpts)
        n_rises = (excerpts[..., 1:] > excerpts[..., :-1]).sum(2)
        n_falls = (excerpts[..., 1:] < excerpts[..., :-1]).sum(2)
        n_steps = (finite[..., 1:] & finite[..., :-1]).sum(2)
        n_changes = (n_rises + n_falls).sum(0)
        self.filled_share = finite.mean((0, 2))
        self.change_share = n_changes / np.maximum(n_steps.sum(0), 1)
        self.peak_change_share = ((n_rises + n_falls) / np.maximum(n_steps, 8)).max(0)
        self.is_counting = (n_changes >= 20) & (np.abs((n_rises - n_falls).sum(0)) >= 0.8 * n_changes)

    def n_levels(self, channel: int) -> int:
        """Count a channel's distinct values in the excerpts."""
        return len(np.unique(self.excerpts[:, channel]))


def roles_by_behaviour(
    names: Sequence[str], roles: Sequence[Role], behaviour: Behaviour, stepping: set[int], sfreq: float, has_clock: bool
) -> list[Role]:
    """Return the roles, with the channels that do not behave as EEG taken out of it.

    A channel that is named as an electrode is taken out only if it steps or counts.

    stepping: the channels that have only a few levels in the whole recording.
    has_clock: whether the file has timestamps. Those, or a counter, suggest a headset's file with motion sensors.
    """
    roles = [_STEPPING if role == EEG and index in stepping else role for index, role in enumerate(roles)]
    if not behaviour.has_enough_samples:
        return roles
    roles = [COUNTER if role == EEG and behaviour.is_counting[index] else role for index, role in enumerate(roles)]
    eeg = [index for index, role in enumerate(roles) if role == EEG]
    unnamed = [index for index in eeg if not is_electrode(names[index])]
    if not unnamed:
        return roles
    n_levels = {index: behaviour.n_levels(index) for index in eeg}
    amplitudes = band_amplitude(behaviour.excerpts, sfreq)
    eeg_change_share = behaviour.peak_change_share[eeg].max()
    eeg_filled_share = behaviour.filled_share[eeg].max()
    eeg_amplitude = typical_amplitude(amplitudes[eeg])
    for index in unnamed:
        filled_share = behaviour.filled_share[index]
        change_share = behaviour.change_share[index]
        if 0 < filled_share < 0.6 * eeg_filled_share:
            roles[index] = Role("misc", "blank on most rows")
        elif n_levels[index] > 1 and filled_share and behaviour.peak_change_share[index] < 0.55 * eeg_change_share:
            roles[index] = Role("misc", "it is updated more slowly than the EEG")
        elif change_share > STEADY_SHARE and n_levels[index] <= 8 and max(n_levels.values()) > 100:
            roles[index] = Role("misc", "it has only a few values")
        elif change_share > 0.5 and amplitudes[index] < eeg_amplitude / 100:
            roles[index] = _FAINT
    if has_clock or COUNTER in roles:
        for index in _faint_tail(roles, unnamed, amplitudes):
            roles[index] = _FAINT
    constant = {index for index in unnamed if n_levels[index] == 1}
    for index in _constant_non_electrodes(names, roles, constant, len(unnamed), len(eeg)):
        roles[index] = Role("misc", "constant, and apart from the EEG")
    return roles


def _faint_tail(roles: list[Role], unnamed: list[int], amplitudes: np.ndarray) -> list[int]:
    """Return the last three or more EEG channels, if they are unnamed and far fainter than all before them.

    Headsets put their motion sensors after the EEG, three axes each, in units that make far smaller numbers.
    """
    moving = [index for index, role in enumerate(roles) if role == EEG and amplitudes[index] > 0]
    sizes = amplitudes[moving]
    for first in range(2, len(moving) - 2):
        limit = min(np.median(sizes[:first]) / 4, sizes[:first].min() / 2)
        if sizes[first:].max() < limit and set(moving[first:]) <= set(unnamed):
            return moving[first:]
    return []


def _constant_non_electrodes(
    names: Sequence[str], roles: list[Role], constant: set[int], n_unnamed: int, n_eeg: int
) -> set[int]:
    """Return the `constant` channels that are no electrodes. The others are dead electrodes, and stay EEG.

    A constant channel is no electrode if other sensors separate it from all EEG that moves, or if its name has no
    number while at least half of the EEG is named by its sites.

    n_eeg, n_unnamed: the number of channels that might be EEG, and how many of those are not named as a site.
    """
    mostly_sites = 2 * n_unnamed <= n_eeg
    oddly_named = {index for index in constant if mostly_sites and not re.search(r"\d", names[index])}
    found = set()
    for _, neighbours in itertools.groupby(range(len(roles)), lambda index: roles[index].kind in ("eeg", "stim")):
        block = {index for index in neighbours if roles[index] == EEG}
        if block <= constant and len(constant) < n_eeg:
            found |= block
        else:
            found |= block & oddly_named
    return found


def apply_ch_names(
    channels: list[Channel], roles: list[Role], names: list[str], where: str
) -> tuple[list[Channel], list[Role]]:
    """Give the EEG channels the `names` of `data.ch_names` in order, and return the new channels and roles.

    EEG channels past the end of the list are not used. A list with a name for every channel renames them all.
    """
    # A faulty electrode may behave as anything, and must not move the names after it.
    eeg_by_name = [index for index, role in enumerate(named_roles(channels)) if role == EEG and roles[index] != COUNTER]
    eeg_by_behaviour = [index for index, role in enumerate(roles) if role == EEG]
    if len(names) == len(channels):
        targets = list(range(len(channels)))
    elif len(names) == len(eeg_by_behaviour):
        targets = eeg_by_behaviour
    else:
        targets = eeg_by_name
    if len(names) > len(targets):
        raise MibciError(f"data.ch_names has {len(names)} names, but {where} has {len(targets)} EEG channels.")

    old_names = [canonical(channel.name) for channel in channels]
    channels = list(channels)
    roles = list(roles)
    for index, name in zip(targets, names, strict=False):
        if canonical(name) in old_names and canonical(name) != old_names[index]:
            raise MibciError(
                f"{where} has a channel {name} already, in another place than data.ch_names puts it. "
                "data.ch_names is for unnamed channels; pick named ones with data.channels."
            )
        channels[index] = channels[index]._replace(name=name)
        name_decides = name_meaning(name) or (is_electrode(name) and roles[index] != _STEPPING)
        if index in eeg_by_name and name_decides:
            roles[index] = named_roles([Channel(name)])[0]
    for index in targets[len(names) :]:
        if roles[index] == EEG:
            roles[index] = PAST_THE_NAMES
    return channels, roles
