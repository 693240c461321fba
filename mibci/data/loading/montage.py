"""Choosing the channels that all of a subject's recordings are decoded from."""

from mibci.core.channels import has_channel, match_channels
from mibci.core.errors import MibciError
from mibci.core.montages import site_names
from mibci.core.settings.declare import Names
from mibci.io.recording import Recording
from mibci.io.selection import CHANNEL_TYPES, choose_channels, empty_channels


class Montage:
    """The channels of one subject. The first file sets `names`, and a later calibration file may remove some.

    wanted: `data.channels`, a channel type or a list of names.
    notes: the subject's notes, which this adds to.
    """

    def __init__(self, wanted: Names, notes: list[str]) -> None:
        self.wanted = wanted
        self.notes = notes
        self.names: list[str] = []
        self.sites: dict[str, str] = {}  # see `site_names`

    def pick(self, recording: Recording, calibrating: bool) -> list[int]:
        """Update `names` by the recording, and return the index of each in it. Only a calibration removes channels."""
        if not self.names:
            self.names = choose_channels(recording, self.wanted)
            self._find_sites(recording)
            if self.wanted == "eeg":
                self._note_channels_unlike_eeg(recording.unlike_eeg)
        self._drop_unusable(recording, calibrating)
        return match_channels(self.names, recording.ch_names, recording.name)

    def _find_sites(self, recording: Recording) -> None:
        """Place the electrodes if they have BioSemi's or EGI's names, and tell the user."""
        kinds = zip(recording.ch_names, recording.ch_types, strict=True)
        self.sites = site_names([name for name, kind in kinds if kind == "eeg"])
        if over_hands := [f"{name} for {site}" for name, site in self.sites.items() if site in ("C3", "C4")]:
            self.notes.append(f"The electrodes are placed by their maker's standard cap: {', '.join(over_hands)}.")

    def _note_channels_unlike_eeg(self, reasons: dict[str, str]) -> None:
        """Add a note for each reason why channels were not taken as EEG. `reasons` has the reason for each channel."""
        for reason in dict.fromkeys(reasons.values()):
            names = ", ".join(name for name in reasons if reasons[name] == reason)
            self.notes.append(f"Not used as EEG ({reason}): {names}. data.channels overrides this.")

    def indices_in(self, earlier: list[str]) -> list[int]:
        """Return the index of each of `names` in `earlier`, the names as they were when an earlier file was read."""
        return [earlier.index(name) for name in self.names]

    def _drop_unusable(self, recording: Recording, calibrating: bool) -> None:
        """Drop the channels that are bad, empty or triggers in a calibration file.

        A channel that was asked for by name, or that fails only online, stays and gets a note.
        """
        may_drop = calibrating and self.wanted in CHANNEL_TYPES
        unusable_by_reason = {"marked bad": recording.bad_channels, "empty": empty_channels(recording)}
        if may_drop:
            channels = zip(recording.ch_names, recording.ch_types, strict=True)
            unusable_by_reason["a trigger"] = [name for name, kind in channels if kind == "stim"]
        for reason, unusable in unusable_by_reason.items():
            affected = ", ".join(name for name in self.names if has_channel(name, unusable))
            if not affected:
                continue
            if not may_drop:
                self.notes.append(f"In {recording.name}, {affected} is {reason}, but the decoder uses it.")
                continue
            remaining = [name for name in self.names if not has_channel(name, unusable)]
            if not remaining:
                raise MibciError(f"In {recording.name}, every channel is {reason}.")
            self.notes.append(f"Not used, because {reason} in the calibration: {affected}.")
            self.names = remaining
