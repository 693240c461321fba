"""The `data.` keys, which find and cut the recordings, and the `simulator.` keys."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal

from mibci.core.settings.declare import Name, Names, Section, key


@dataclass(frozen=True)
class ReadOptions:
    """The `data.` keys that say how to read a file, where the file does not say so itself."""

    channels: Names = key("eeg", "The channels to decode from: eeg, emg, eog, or a list of names.")
    unit: str | None = key(
        None, "The signal's unit: V, mV, uV or nV. By default the header's unit, if the amplitude fits it."
    )
    sfreq: float | str | None = key(None, "The sampling rate in Hz, or the name of the variable that holds it.")
    ch_names: str | tuple[Name, ...] | None = key(
        None, "The channels' names in order, or the name of the variable that holds them."
    )
    signal: str | None = key(None, "The variable or stream that holds the signal.")
    markers: str | None = key(
        None,
        "The variable, column, channel or stream with the markers. Use `path` if each trial is a file with its "
        "class in its path.",
    )
    positions: str | None = key(None, "The variable that says when each marker happened.")
    positions_in: Literal["samples", "seconds", "ms"] | None = key(
        None, "The unit of data.positions. By default the unit that fits the recording."
    )
    axes: tuple[str, ...] | None = key(None, "The order of an array's axes, such as [samples,channels,trials].")
    tmin: float = key(0, "The time of an epoch's first sample, in seconds from its cue.")
    labels: str | None = key(None, "A separate file with the trials' labels. {stem} stands for the recording's name.")
    label_marker: Name = key(783, "The marker of the cues that get their labels from data.labels.")
    label_variable: str | None = key(None, "The variable to read from data.labels, if that file has several.")
    person: Name | None = key(
        None, "For a table or an array that holds several people: whom to read, or `each` for a subject of each."
    )


@dataclass(frozen=True)
class Split:
    """The `data.split.` keys, which divide one file into a calibration and an online phase."""

    trials: int | None = key(None, "For one file with both phases: the first this many trials are the calibration.", 1)
    marker: Names | None = key(None, "For one file with both phases: the online phase starts at this marker.")
    blocks: int = key(0, "How many occurrences of data.split.marker to skip before the online phase starts.", 0)

    @property
    def wanted(self) -> bool:
        """Return whether the file is to be split."""
        return self.trials is not None or self.marker is not None


@dataclass(frozen=True)
class Steps:
    """The `data.steps.` keys, which cut several windows from each trial."""

    length: float | None = key(None, "Cut several windows of this many seconds from each trial.", 0.01)
    every: float | None = key(None, "Seconds from one window to the next. By default they lie back to back.", 0.001)
    markers: Names | None = key(
        None, "In place of data.steps.every: start a window at each of these markers, except the last in a trial."
    )


@dataclass(frozen=True)
class Hold:
    """The `data.hold.` keys, which find the trials of an online file without cues in a stream of predictions."""

    seconds: float | None = key(
        None, "Cut an online trial wherever the predicted class stays the same for this many seconds.", 0.1
    )
    decoder: str | None = key(
        None,
        "The decoder.pt, or run folder, that gives those predictions. By default the file's class markers are the "
        "predictions.",
    )

    @property
    def wanted(self) -> bool:
        """Return whether the online trials are to be cut from predictions."""
        return self.seconds is not None or self.decoder is not None


@dataclass(frozen=True)
class _Recordings:
    """The `data.` keys that say which recordings to use, and where their trials are."""

    source: str = key("mibci.data.sources.files:FileSource", "The class that finds the recordings; set by data=.")
    root: str | None = key(None, "The folder with the recordings, or a glob with a folder for each subject.")
    subject_folders: str | None = key(None, "A glob for the subjects' folders under root, used if it matches any.")
    subject_files: str | None = key(
        None,
        "For people who share a folder: the part of a file's name that names the person, with # for a number, ? for "
        "a letter or digit, and * for several, as in A#. By default the usual names are recognised; `none` pools them.",
    )
    subjects: Names | None = key(None, "The subjects to run, by name or number. By default all.")
    calibration: Names | None = key(None, "The calibration files, or runs of data=moabb: a glob or a list of globs.")
    online: Names | Mapping[str, Names] | None = key(
        None, "The online files as globs, or a mapping from each session's name to its globs."
    )
    calibration_trials: int | None = key(
        None, "Calibrate as if the recording had stopped after this many trials of each class. 0 needs a cohort.", 0
    )
    name: str | None = key(
        None, "For data=moabb: a class in moabb.datasets. For data=session: the task, if there are several."
    )
    arguments: Section | None = key(None, "For data=moabb: that class's arguments.")
    preset: Section = key({}, "Set by data=: a named data set's own values, which fill in the keys that are null.")
    classes: Mapping[str, Any] | None = key(None, "Each class with its markers, as in {left:769,right:770}.")
    movements: Mapping[str, Literal["left", "right", "hands", "feet", "rest"]] | None = key(
        None,
        "The movement behind a class whose name does not say it, as in {grasp:right}. For cohort=builtin and "
        "source=recorded. A class that stands for rest gives no command.",
    )
    window: tuple[float, float] = key((0.5, 3.5), "A trial's start and end, in seconds from its cue.", -3600, 3600)
    trim: tuple[float, float] = key(
        (0, 0), "Seconds to cut off the start and the end of data.window. sweep=window searches them.", 0
    )
    end_markers: Names | None = key(None, "Markers that end a trial.")
    rest: bool = key(False, "Add a class called rest.")
    rest_marker: Names | None = key(
        None, "The marker of the rest class. Without one, rest is cut from the pauses between trials."
    )
    rest_after: float | None = key(
        None,
        "Seconds from a cue until the person stops the task, for trials with no end marker. By default the end of "
        "data.window.",
        -3600,
        3600,
    )
    split: Split = Split()
    steps: Steps = Steps()
    hold: Hold = Hold()


@dataclass(frozen=True)
class Data(ReadOptions, _Recordings):
    """All the `data.` keys: which recordings to use, how to read them, and where their trials are."""

    @property
    def reading(self) -> ReadOptions:
        """Return only the keys that the file readers need."""
        return ReadOptions(**{entry.name: getattr(self, entry.name) for entry in fields(ReadOptions)})


def window_within(seconds: float) -> tuple[float, float]:
    """Return the default `data.window`, shortened for a task of so many seconds. A brief task is taken from its cue."""
    start, end = Data.window
    return start if seconds > 1 else 0, math.floor(10 * min(end, seconds) + 1e-6) / 10


@dataclass(frozen=True)
class Simulation:
    """The `simulator.` keys: the people and the recordings of `data=simulated`."""

    seed: int = key(0, "Another seed gives other people.", 0)
    subjects: int = key(4, "How many people are simulated.", 1, 1000)
    channels: Literal[16, 32, 64] = key(64, "EEG channels, beside 2 of EOG and 4 of EMG.")
    sfreq: float = key(200, "The sampling rate in Hz.", 1)
    tasks: tuple[Literal["left", "right", "feet", "rest"], ...] = key(
        ("left", "right"), "The movements that the people imagine."
    )
    calibration_blocks: int = key(3, "Blocks of calibration.", 1, 1000)
    online_blocks: int = key(6, "Blocks in each online session.", 1, 1000)
    sessions: int = key(1, "Online sessions.", 1, 1000)
    trials: int = key(20, "Trials in each block.", 1, 1000)
    trial_seconds: float = key(4, "A trial's length in seconds.", 0)
    pause_seconds: float = key(2, "The shortest pause between trials, in seconds.", 0)
    rhythms: tuple[tuple[float, float], ...] = key(((9, 13), (18, 24)), "The bands that desynchronise, in Hz.", 0)
