"""The plain values that checkpoints and exported decoders store beside their tensors."""

from collections.abc import Sequence
from typing import Any, Literal, NotRequired, TypedDict

from mibci.core.movements import rest_classes
from mibci.core.settings.declare import Section


class Steps(TypedDict):
    """How a trial is cut into several windows: the `data.steps.` keys."""

    length: float | None
    every: float | None
    markers: Any


class Signature(TypedDict):
    """What a recording is recognised by; see `data/signature.py`. bits: one byte a second, in hexadecimal."""

    channels: list[str]
    bits: str


class CohortShape(TypedDict):
    """The numbers of channels and classes that a network was pre-trained with, and keeps."""

    channels: int
    classes: int


class Profile(TypedDict):
    """What this person's EEG usually looks like, for the guard; see `decoding/contact.py`."""

    isolated: list[float]  # for each channel: a high value of the RMS, in volts, that no other channel explains
    lowest_coupling: float  # a low value of the median channel's best correlation with another; 0 if it has none


class Recipe(TypedDict):
    """All that is needed to build a `Pipeline` again, before its weights are loaded.

    A key is NotRequired where the first released checkpoints lack it.
    """

    preprocess: Section  # with `sfreq` filled in: the working rate
    model: Section
    adapt: Section
    control: NotRequired[Section]
    start: NotRequired[Literal["cohort", "checkpoint"]]  # where a trained model's first weights come from
    cohort_shape: NotRequired[CohortShape]
    channels: list[str]
    sites: NotRequired[list[str]]  # the names that place the channels on the scalp, where their own do not
    classes: list[str]
    n_times: int  # a window's samples at the working rate
    sfreq: float  # the amplifier's rate to export for, in Hz
    window: list[float]  # a trial's start and end, in seconds from its cue
    markers: dict[str, list[str]]  # the markers that cue each class
    end_markers: list[str]
    rest_after: float | None  # seconds from a cue to its task's end
    steps: Steps
    trained_on: list[str]  # the fingerprints of the files that training saw
    seen: NotRequired[list[Signature]]  # those recordings by their content, and those of the weights it started from
    data: NotRequired[Section]  # the `data.` keys that say how to read a file
    reject: NotRequired[float | None]  # the peak-to-peak limit in volts above which a window is rejected
    flat_channels: list[str]
    amplitude: float | None  # the calibration's typical size, in volts RMS at 5-35 Hz
    profile: NotRequired[Profile | None]


class ControlMetadata(TypedDict):
    """The rule of a decoder that was trained with `control=self_paced`."""

    name: str
    false_per_minute: float
    hop: float  # seconds between two decisions


class DecoderMetadata(TypedDict):
    """The content of `decoder.json` in an exported decoder. Keys that `Recipe` has too mean the same there."""

    format_version: int
    channels: list[str]
    sfreq: float
    unit: str
    classes: list[str]
    window: list[float]
    window_seconds: float  # the length of the signal behind one decision
    markers: dict[str, list[str]]
    end_markers: list[str]
    rest_after: float | None
    steps: Steps
    trained_on: list[str]
    flat_channels: list[str]
    amplitude: float | None
    model: str  # the name of the model
    adapt: str  # the name of the adaptation
    learns_from_labels: bool
    preprocessing: Section
    data: NotRequired[Section]
    reject: NotRequired[float | None]  # the peak-to-peak limit in volts above which a window is rejected
    cleaning: NotRequired[list[list[float]]]  # (channels, channels); only where `reject` needs it
    control: NotRequired[ControlMetadata]
    faults: NotRequired[list[str]]  # what each code of the decoder's guard means; early releases have no guard
    simulated: NotRequired[bool]  # set by a session whose participant is simulated or recorded
    saved_state: NotRequired[bool]  # set where the decoder was saved with what it had adapted
    versions: dict[str, str]


def without_sites(recipe: Recipe) -> Recipe:
    """Return a copy of the recipe whose model knows the channels by their recorded names."""
    copy = Recipe(**recipe)
    copy.pop("sites", None)
    return copy


def seconds_followed(window: Sequence[float], rest_after: float | None) -> float:
    """Return for how long after its cue a trial is followed over time: until a little after its window and its task."""
    return max(window[1], rest_after or 0.0) + 0.5


def resting_classes(record: Recipe | DecoderMetadata) -> list[int]:
    """Return the indices of a decoder's classes that stand for rest, by their names or by `data.movements`."""
    return rest_classes(record["classes"], record.get("data", {}).get("movements"))
