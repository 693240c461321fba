"""What `mibci inspect` says of one recording, and how it differs from another."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from mibci.core.channels import match_channels
from mibci.core.settings.data import ReadOptions
from mibci.decoding.quality import UNITS, band_amplitude
from mibci.io.meaning.cues import list_markers
from mibci.io.meaning.roles import LEAST_EEG_RATE
from mibci.io.recording import MarkerSource, Priority, Recording, UnitOrigin
from mibci.io.selection import choose_channels
from mibci.io.units import AMBIGUOUS, settle_unit

_NOISY_FACTOR = 5.0  # times the typical channel's amplitude
_ALIKE_FACTOR = 3.0  # within which two files' durations, and their amplitudes, count as alike
_USES = {
    Priority.CUES: "cues",
    Priority.SECOND: "other names for the cues",
    Priority.SPARE: "cues if no likelier source has the classes",
    Priority.LAST: "cues only if no other source has the classes",
    Priority.IGNORED: "no cues",
}
_UNIT_ORIGINS = {
    UnitOrigin.STATED: "as stated",
    UnitOrigin.SET: "as set",
    UnitOrigin.GUESSED: "by the amplitude",
    UnitOrigin.UNCLEAR: "by the amplitude",
}


class Description(NamedTuple):
    """What a recording holds and how it was read, in words.

    rows: by their titles.
    marker_kinds: the texts of its markers, without their counts.
    """

    rows: dict[str, str]
    decisions: list[str]
    warnings: list[str]
    marker_kinds: frozenset[str]
    seconds: float
    amplitude: float

    @classmethod
    def of(cls, recording: Recording, options: ReadOptions) -> "Description":
        """Describe a recording. This settles its unit."""
        picks = _channels_to_judge(recording, options)
        unit = _settle_and_name_unit(recording, picks, options.unit)
        rows = _overview(recording, picks, unit)
        decisions = [f"{decision.text} [{decision.key}]" for decision in recording.decisions]
        decisions += map(_describe_source, sorted(recording.marker_sources, key=lambda source: source.priority))
        warnings = [*recording.notes, *(source.problem for source in recording.marker_sources if source.problem)]
        if recording.sfreq < LEAST_EEG_RATE:
            warnings.append(f"{recording.sfreq:g} Hz is too slow for EEG. Have the program save every raw sample.")
        if recording.unit_origin == UnitOrigin.UNCLEAR:
            warnings.append(AMBIGUOUS)
        seconds = recording.n_segments * recording.n_samples / recording.sfreq
        return cls(rows, decisions, warnings, frozenset(recording.marker_counts()), seconds, recording.amplitude)

    def differences(self, other: "Description") -> tuple[list[str], list[str]]:
        """Return the titles of the rows in which this recording is unlike the other, and the warnings that it adds."""
        titles = dict.fromkeys([*self.rows, *other.rows])
        is_alike = {title: self.rows.get(title) == other.rows.get(title) for title in titles}
        is_alike["duration"] = _are_close(self.seconds, other.seconds)
        is_alike["markers"] = self.marker_kinds == other.marker_kinds
        same_unit = self.rows["unit"].partition(";")[0] == other.rows["unit"].partition(";")[0]
        is_alike["unit"] = same_unit and _are_close(self.amplitude, other.amplitude)
        known = set(map(_gist, other.warnings))
        warnings = [warning for warning in self.warnings if _gist(warning) not in known]
        return [title for title in titles if not is_alike[title]], warnings


def _are_close(first: float, second: float) -> bool:
    """Return whether neither number is much larger than the other."""
    return not (first > _ALIKE_FACTOR * second or second > _ALIKE_FACTOR * first)


def _gist(warning: str) -> str:
    """Return a warning without its numbers and file names."""
    return re.sub(r"\S*(\d|\.\w)\S*", "", warning)


def _channels_to_judge(recording: Recording, options: ReadOptions) -> list[int]:
    """Return the indices of the channels that `data.channels` selects, or of all channels if it finds no EEG."""
    if options.channels != "eeg":
        return match_channels(choose_channels(recording, options.channels), recording.ch_names, recording.name)
    eeg = [index for index, kind in enumerate(recording.ch_types) if kind == "eeg"]
    return eeg or list(range(len(recording.ch_names)))


def _settle_and_name_unit(recording: Recording, picks: list[int], given_unit: str | None) -> str:
    """Get the recording into volts, and return the unit that its stored numbers are taken to be in."""
    scale_before = np.mean(recording.scale)
    settle_unit(recording, picks, given_unit)
    volts = (recording.header_scale or 1.0) * np.mean(recording.scale) / scale_before
    return next((name for name, value in UNITS.items() if np.isclose(volts, value, atol=0)), f"{volts * 1e6:g} uV")


def _overview(recording: Recording, picks: list[int], unit: str) -> dict[str, str]:
    """Return the rows of the recording's description, by their titles. `picks` are the channels to judge."""
    names = np.array(recording.ch_names)
    kinds = np.array(recording.ch_types)
    amplitudes = band_amplitude(recording.probe()[:, picks], recording.sfreq)
    seconds = recording.n_samples / recording.sfreq
    rows = {"rate": f"{recording.sfreq:g} Hz"}
    rows["duration"] = f"{recording.n_segments} epochs of {seconds:.2f} s" if recording.epoched else f"{seconds:.1f} s"
    for kind in dict.fromkeys(recording.ch_types):
        rows[kind] = f"{(kinds == kind).sum()}: {', '.join(names[kinds == kind])}"
    origin = _UNIT_ORIGINS[recording.unit_origin]
    rows["unit"] = f"{unit}, {origin}; typically {recording.amplitude * 1e6:.3g} uV RMS at 5-35 Hz"
    rows["flat"] = ", ".join(names[picks][~(amplitudes > 0)]) or "none"  # NaN counts as flat
    rows["noisy"] = ", ".join(names[picks][amplitudes > _NOISY_FACTOR * recording.amplitude]) or "none"
    if recording.bad_channels:
        rows["marked bad"] = ", ".join(recording.bad_channels)
    rows["markers"] = list_markers(recording.marker_counts(), 40)
    if recording.class_names:
        rows["classes"] = ", ".join(f"{marker} is {name}" for marker, name in recording.class_names.items())
    return rows


def _describe_source(source: MarkerSource) -> str:
    """Return a line that says what a source of markers holds, how it will be used, and why."""
    counts = list_markers(Counter(marker.text for marker in source.readings[0]), 8)
    return f"{_USES[source.priority]}: {source.name}, with {counts}; {source.reason} [data.markers]"
