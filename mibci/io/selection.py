"""Choosing which of a recording's channels a decoder gets."""

from typing import Any

import numpy as np

from mibci.core.channels import is_electrode, match_channels
from mibci.core.errors import MibciError
from mibci.core.settings.declare import Names, as_tuple
from mibci.io.contents import Channel
from mibci.io.meaning.roles import named_roles
from mibci.io.recording import Recording

CHANNEL_TYPES = ("eeg", "emg", "eog")


def empty_channels(recording: Recording) -> list[str]:
    """Return the names of the channels that hold nothing but NaN in excerpts from all over the recording."""
    is_empty = np.isnan(recording.probe()).all((0, 2))
    return [name for name, empty in zip(recording.ch_names, is_empty, strict=True) if empty]


def choose_channels(recording: Recording, channels: Names) -> list[str]:
    """Return the channels that `data.channels` asks for, by the recording's own names.

    channels: a list of names, or one of CHANNEL_TYPES.
    """
    if channels not in CHANNEL_TYPES:
        wanted = [str(name) for name in as_tuple(channels)]
        picks = match_channels(wanted, recording.ch_names, recording.name)
        if len(set(picks)) < len(picks) or not picks:
            raise MibciError(f"data.channels must name each channel once, not {wanted}.")
        return [recording.ch_names[pick] for pick in picks]
    names = _names_of_type(recording, str(channels))
    if not names and channels == "emg" and not any(map(is_electrode, recording.ch_names)):
        names = _names_of_type(recording, "eeg")
        if names:
            recording.notes.append("No channel is named as EMG or as an EEG site, so the signal is taken as EMG.")
    if not names:
        raise MibciError(
            f"{recording.name} has no {str(channels).upper()} channels. "
            f"List some in data.channels, from: {', '.join(recording.ch_names)}."
        )
    return names


def _names_of_type(recording: Recording, wanted: str) -> list[str]:
    """Return the names of the recording's channels of one type."""
    return [name for name, kind in zip(recording.ch_names, recording.ch_types, strict=True) if kind == wanted]


def data_channels(info: Any) -> list[str]:
    """Return the channels of an MNE `Info` to decode from: its EEG, or else everything but the triggers.

    Bad channels are left out. A trigger would leak the label.
    """
    declared = zip(info["ch_names"], info.get_channel_types(), strict=True)
    channels = [Channel(name, kind) for name, kind in declared if name not in info["bads"]]
    kinds = {channel.name: role.kind for channel, role in zip(channels, named_roles(channels), strict=True)}
    eeg = [name for name, kind in kinds.items() if kind == "eeg"]
    return eeg or [name for name, kind in kinds.items() if kind != "stim"]
