"""Channel names: what kind of channel a name suggests, and how names are matched between files and streams."""

import re
from collections.abc import Sequence
from functools import lru_cache

from mibci.core.errors import MibciError

_OLD_NAMES = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}  # the 10-20 system's, with their modern names
_ELECTRODE = r"(fp|af|f|ft|fc|c|t|tp|cp|p|po|o|i|n|aff|ffc|fft|fcc|ftt|ccp|ttp|cpp|tpp|ppo|poo)(z|\d|10)h?|[am][12]"


def _whole_word(pattern: str) -> str:
    """Return a regular expression that matches `pattern` only where no other letter touches it."""
    return rf"(?<![a-z])({pattern})(?![a-z])"


# What a channel can be, in words -> (MNE's channel type, a pattern for its canonical name). The first match counts.
_MEANINGS = {
    "a clock": ("misc", r"^(time|date|clock|unix)(?!.*(mark|label|trig))|timestamp|(time|date)$|^(t|ms|sec(ond)?s?)$"),
    "a detail of a marker": ("misc", r"(marker|event|trig|stim).*(index|count|duration|latency|onset)"),
    "an output": ("misc", r"predict|^(feedback|result|selected|classifier|decoded|response)"),
    "a trigger": (
        "stim",
        r"marker|label|event|trig|stim|annotation|^(status|sti\W?\d*|trg\W?\d*|mrk|din?\W?\d+|din|class(es|_?id)?|cue"
        r"|condition|code|target_?(code)?|ttl.*|sync.*)$",
    ),
    "EOG": ("eog", r"eog|^[lr]oc$"),
    "EMG": ("emg", r"emg"),
    "ECG": ("ecg", r"ecg|ekg"),
    "contact quality": (
        "misc",
        _whole_word("cq|eq|hsi|imp")
        + r"|rawcq|quality|imped|resist|contact|headband|interpolat|validation|lead.?off|^loff",
    ),
    "a band power or score": (
        "misc",
        _whole_word("pow|power|psd")
        + r"|delta|theta|alpha|beta|gamma|^(pm|mc|fe)\.|attention|meditation|mellow|concentr",
    ),
    "motion": (
        "misc",
        r"^(acc|acl|gyr|magn?[\W_]*[xyz\d]|magnet|mot[._]|motion|quat|imu|[xyz][\W_]*(dir|axis))|accel|gyro|compass|euler"
        r"|orient|^(roll|pitch|yaw|([agmq]|rot|ang|grav)?[\W_]*[xyz]|q[\W_]*[w0-4])$|" + _whole_word("acc|gyr|mag"),
    ),
    "the device's state": ("misc", r"batt|^v?bat$|rssi|^(fw|firmware|wireless|signal.?strength|poor.?signal)"),
    "a counter": ("misc", r"^(counter|packet|package|sample|index|seq|frame)|count(er)?$"),
    "a trial's number": ("misc", r"^(epoch|trial|block|run|session|subject|participant)"),
    "another sensor": ("misc", r"^(gsr|eda|resp|temp(?!oral)|ppg|pleth|spo2|sao2|pulse|heart|optics|hr$|bpm)"),
    "an auxiliary input": ("misc", r"aux|^(analog|digital|other|not used|unnamed|photo|erg\d|exg?\d)"),
}


@lru_cache(maxsize=4096)
def canonical(name: str) -> str:
    """Return the spelling by which names are compared: `c3` for `C3`, `C3..`, `EEG C3`, `RAW_C3` and `C3-REF`."""
    text = name.strip().strip(".").casefold()
    text = re.sub(r"^(eeg[\s:_.-]*|raw[\s_.])(?=[a-z])", "", text)
    text = re.sub(r"[\s_-]+(ref|le|avg)$", "", text).strip()
    return _OLD_NAMES.get(text, text)


def is_electrode(name: str) -> bool:
    """Return whether the name is an electrode site of the 10-5 system."""
    return bool(re.fullmatch(_ELECTRODE, canonical(name)))


def name_meaning(name: str) -> str | None:
    """Return what a name suggests that the channel is, in words such as `a trigger`, or None if it may be EEG."""
    text = canonical(name)
    for meaning, (_, pattern) in _MEANINGS.items():
        if re.search(pattern, text):
            return meaning
    return None


def guess_type(name: str) -> str:
    """Return the MNE channel type that a name suggests, which is `eeg` if it suggests nothing else."""
    meaning = name_meaning(name)
    return _MEANINGS[meaning][0] if meaning else "eeg"


def has_channel(name: str, available: Sequence[str]) -> bool:
    """Return whether `available` holds the channel, in any spelling."""
    return canonical(name) in map(canonical, available)


def match_channels(wanted: Sequence[str], available: Sequence[str], where: str) -> list[int]:
    """Return the index in `available` of each wanted channel, in whichever spelling.

    If several channels match a name, the channel with exactly that spelling is taken.

    where: the name of the file or stream, for error messages.
    """
    keys = [canonical(name) for name in available]
    missing = [name for name in wanted if canonical(name) not in keys]
    if missing:
        raise MibciError(f"{where} has no channel {', '.join(missing)}. It has: {', '.join(available)}.")
    indices = []
    for name in wanted:
        found = [index for index, key in enumerate(keys) if key == canonical(name)]
        if len(found) > 1:
            exact = [index for index in found if available[index] == name]
            if len(exact) != 1:
                candidates = " and ".join(available[index] for index in found)
                raise MibciError(f"{where}: channel {name} could be {candidates}. Give them distinct names.")
            found = exact
        indices.append(found[0])
    return indices
