"""The `data.` and `simulator.` keys."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal

from mibci.core.settings.declare import Name, Names, key


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file that does not say so itself."""

    channels: Names = key("eeg", "The channels to decode from: eeg, emg, eog, or a list of names.")
    unit: str | None = key(None, "The signal's unit: V, mV, uV or nV. By default the header's, checked by amplitude.")
    sfreq: float | str | None = key(None, "The rate in Hz, or the variable that holds it.")
    ch_names: str | tuple[Name, ...] | None = key(None, "The channels' names in order, or the variable with them.")
    signal: str | None = key(None, "The variable or stream that holds the signal.")
    markers: str | None = key(
        None, "The variable, column, channel or stream with the markers; `path` for a file for each trial."
    )
    positions: str | None = key(None, "The variable that says when each marker happened.")
    positions_in: Literal["samples", "seconds", "ms"] | None = key(None, "Their unit. By default the one that fits.")
    axes: tuple[str, ...] | None = key(None, "The order of an array's axes, such as [samples,channels,trials].")
    tmin: float = key(0, "The time of an epoch's first sample, in seconds.")
    labels: str | None = key(None, "A file with the labels. {stem} stands for the recording's name.")
    label_marker: Name = key(783, "The cue that gets its label from data.labels.")
    label_variable: str | None = key(None, "The variable of data.labels, if it has several.")


@dataclass(frozen=True)
class Split:
    trials: int | None = key(None, "For one file with both phases: this many trials calibrate.", 1)
    marker: Names | None = key(None, "For one file with both phases: online starts at this marker.")
    blocks: int = key(0, "How many of data.split.marker to skip first.", 0)

    @property
    def wanted(self) -> bool:
        return self.trials is not None or self.marker is not None


@dataclass(frozen=True)
class Steps:
    length: float | None = key(None, "Cut several windows of this many seconds from each trial.", 0.01)
    every: float | None = key(None, "Their spacing in seconds. By default they lie back to back.", 0.001)
    markers: Names | None = key(None, "Or one window after each of these markers, except a trial's last.")


@dataclass(frozen=True)
class Hold:
    seconds: float | None = key(None, "Cut online trials where a prediction keeps one class for this long.", 0.1)
    decoder: str | None = key(None, "The decoder, or run folder, that predicts. By default the class markers do.")

    @property
    def wanted(self) -> bool:
        return self.seconds is not None or self.decoder is not None


@dataclass(frozen=True)
class _Recordings:
    source: str = key("mibci.data.sources.files:FileSource", "The class that finds the recordings; set by data=.")
    root: str | None = key(None, "The folder with the recordings, or a glob with a folder for each subject.")
    subject_folders: str | None = key(None, "A glob for the subjects' folders under root, used if it matches any.")
    subjects: Names | None = key(None, "The subjects to run, by name or number. By default all.")
    calibration: Names | None = key(None, "The calibration files: a glob or a list of globs.")
    online: Names | Mapping[str, Names] | None = key(None, "The online files, or a mapping from sessions to them.")
    calibration_trials: int | None = key(
        None, "Calibrate as if the recording had stopped after this many trials of each class. 0 needs a cohort.", 0
    )
    name: str | None = key(None, "For data=moabb: a class in moabb.datasets.")
    arguments: Mapping[str, Any] | None = key(None, "For data=moabb: that class's arguments.")
    preset: Mapping[str, Any] = key({}, "A named set's own values, used where those keys are null.")
    classes: Mapping[str, Any] | None = key(None, "Each class with its markers, as in {left:769,right:770}.")
    movements: Mapping[str, Literal["left", "right", "hands", "feet", "rest"]] | None = key(
        None,
        "Which movement a class with another name is, as in {grasp:right}. For cohort=builtin and source=recorded.",
    )
    window: tuple[float, float] = key((0.5, 3.5), "A trial's start and end, in seconds from its cue.", -3600, 3600)
    trim: tuple[float, float] = key((0, 0), "Seconds off the window's start and end, for sweep=window.", 0)
    end_markers: Names | None = key(None, "Markers that end a trial.")
    rest: bool = key(False, "Add a class called rest.")
    rest_marker: Names | None = key(None, "Its marker. Without one, rest is cut from the pauses.")
    rest_after: float | None = key(
        None, "Seconds from a cue to its task's end, if no end marker says. By default the window's end.", -3600, 3600
    )
    split: Split = Split()
    steps: Steps = Steps()
    hold: Hold = Hold()


@dataclass(frozen=True)
class Data(ReadOptions, _Recordings):
    """Which recordings, how to read them, and where their trials are."""

    @property
    def reading(self) -> ReadOptions:
        return ReadOptions(**{entry.name: getattr(self, entry.name) for entry in fields(ReadOptions)})


@dataclass(frozen=True)
class Simulation:
    """The simulated cohort."""

    seed: int = key(0, "Another seed gives other people.", 0)
    subjects: int = key(4, "How many people.", 1, 1000)
    channels: Literal[16, 32, 64] = key(64, "EEG channels, beside 2 of EOG and 4 of EMG.")
    sfreq: float = key(200, "The rate in Hz.", 1)
    tasks: tuple[Literal["left", "right", "feet", "rest"], ...] = key(("left", "right"), "What they imagine.")
    calibration_blocks: int = key(3, "Blocks of calibration.", 1, 1000)
    online_blocks: int = key(6, "Blocks in each online session.", 1, 1000)
    sessions: int = key(1, "Online sessions.", 1, 1000)
    trials: int = key(20, "Trials in each block.", 1, 1000)
    trial_seconds: float = key(4, "A trial's length.", 0)
    pause_seconds: float = key(2, "The least pause between trials.", 0)
    rhythms: tuple[tuple[float, float], ...] = key(((9, 13), (18, 24)), "The bands that desynchronise, in Hz.", 0)
