"""Deciding which lines carry events, and how likely each is to hold the cues.

A line is anything with a value for each sample that may carry events: a trigger channel, a column of labels, a state
of BCI2000, or a channel of a marker stream. Its name gives a first verdict, which its values may then lower.
"""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mibci.core.channels import canonical, name_meaning
from mibci.io.meaning.levels import Levels
from mibci.io.meaning.triggers import readings, switch_readings
from mibci.io.recording import Marker, MarkerSource, Priority

AN_OUTPUT = "it is named as an output or a response"
_MOST_CODES = 256  # a line that is not named as a trigger carries no events if it has more distinct values,
_MOST_EVENTS_A_SECOND = 5  # or if it changes more often
_MOST_SWITCHES = 32  # lines that are read as the bits of one code


class _Verdict(NamedTuple):
    """How likely a line is to hold the cues, and why."""

    priority: Priority
    reason: str


_DECLARED = _Verdict(Priority.CUES, "it is declared as markers")
# By what the line's name suggests. Lines with other meanings, such as a battery's level, carry no events.
_BY_MEANING = {
    None: _Verdict(Priority.SPARE, "it steps between a few levels"),
    "a trigger": _Verdict(Priority.CUES, "it is named as a trigger"),
    "an auxiliary input": _Verdict(Priority.SPARE, "it is an auxiliary input that steps between a few levels"),
    "an output": _Verdict(Priority.SPARE, AN_OUTPUT),
    "motion": _Verdict(Priority.LAST, "it is named as motion, but steps between a few levels"),
}


class Line(NamedTuple):
    """A line that may carry events.

    rate: in Hz.
    declared: whether the file or the user says that it holds markers, so that it needs no telling name.
    step: the (gain, offset) that made its values from stored integers.
    """

    name: str
    levels: Levels
    rate: float
    declared: bool = False
    step: tuple[float, float] | None = None


def may_hold_events(name: str) -> bool:
    """Return whether a channel of this name could carry events."""
    return name_meaning(name) in _BY_MEANING


def is_status(name: str) -> bool:
    """Return whether this is the name of BioSemi's trigger channel."""
    return canonical(name) == "status"


def line_sources(lines: Sequence[Line], known_bits: int = 0) -> list[MarkerSource]:
    """Return a source for each line that carries events, or for each group of lines that form one code.

    The markers count samples at each line's own rate.

    known_bits: the bits that the cues are known to use.
    """
    names = [line.name for line in lines]
    judged = []
    for line in _without_summed_bits(lines):
        if verdict := _judge(line, names):
            judged.append((line, verdict))

    def group_key(pair: tuple[Line, _Verdict]) -> tuple[bool, float, Priority]:
        line, verdict = pair
        return line.levels.is_switch, line.rate, verdict.priority

    sources = []
    for (are_switches, rate, priority), group in itertools.groupby(judged, group_key):
        members, verdicts = zip(*group, strict=True)
        if are_switches and _form_one_code(members):
            member_names = [line.name for line in members]
            found = switch_readings(member_names, [line.levels for line in members], rate, known_bits)
            sources.append(MarkerSource("+".join(member_names), found, priority, "each of these lines is off or on"))
            continue
        for line, verdict in zip(members, verdicts, strict=True):
            if len(line.levels.active) and (len(line.levels.values) > 1 or priority == Priority.CUES):
                found = readings(line.levels, rate, is_status(line.name), line.step, known_bits)
                sources.append(MarkerSource(line.name, _prefer_zero_as_a_class(found), priority, verdict.reason))
    return [source for source in sources if any(source.readings)]


def _without_summed_bits(lines: Sequence[Line]) -> Sequence[Line]:
    """Drop the channels for single trigger bits, such as `STI 001`, if another channel holds their sum."""
    total = next((line for line in lines if canonical(line.name) in ("sti 014", "sti014", "sti101")), None)
    if total is None:
        return lines
    return [line for line in lines if line is total or not re.fullmatch(r"sti\W?\d+", canonical(line.name))]


def _judge(line: Line, names: Sequence[str]) -> _Verdict | None:
    """Return how likely the line is to hold the cues, or None if it carries no events. `names` are all lines'."""
    meaning = name_meaning(line.name)
    if meaning not in _BY_MEANING:
        return _DECLARED if line.declared and len(names) == 1 else None
    declaration_decides = line.declared and meaning in (None, "an auxiliary input", "motion")
    by_name = _DECLARED if declaration_decides else _BY_MEANING[meaning]
    if line.levels.numeric:
        return _judge_numbers(line, names, by_name)
    if meaning is None and not line.declared:
        has_trigger = any(name_meaning(name) == "a trigger" for name in names)
        return _Verdict(Priority.SECOND if has_trigger else Priority.CUES, "it holds words")
    return by_name


def _judge_numbers(line: Line, names: Sequence[str], by_name: _Verdict) -> _Verdict | None:
    """Lower the verdict that a line's name gave, where its numbers or the other lines' names speak against it."""
    levels = line.levels
    active = levels.active
    distinct = np.unique(active)
    named_as_cues = by_name.priority == Priority.CUES
    if len(distinct) > 20 and np.mean(np.abs(distinct - distinct.round()) > 0.2) > 0.4 and abs(distinct).max() > 0.1:
        # Many values, far from whole numbers, and too large to be codes that were scaled to volts.
        return _Verdict(Priority.IGNORED, "it is a measurement") if named_as_cues else None
    seconds = levels.n_samples / line.rate
    if not named_as_cues and (len(distinct) > _MOST_CODES or len(active) > _MOST_EVENTS_A_SECOND * seconds):
        return None
    if len(active) > 4 and (np.diff(active.astype(float)) > 0).all():
        return _Verdict(Priority.LAST, "it counts up")
    if re.search(r"(?i)(type|begin)$", line.name) and any(re.search("(?i)value|code", name) for name in names):
        return _Verdict(Priority.SPARE, "another line has the values")
    if canonical(line.name).startswith("sync") and levels.is_switch and len(names) > 1:
        return _Verdict(Priority.LAST, "it is a signal for synchronising")
    if by_name.priority == Priority.SPARE and len(active) == len(levels.values):
        return _Verdict(Priority.LAST, "it steps between a few levels, but never rests at 0")
    return by_name


def _form_one_code(switches: Sequence[Line]) -> bool:
    """Return whether neighbouring lines that are each off or on should be read together."""
    on_levels = [float(line.levels.active[0]) for line in switches if len(line.levels.active)]
    if not on_levels or not 1 < len(switches) <= _MOST_SWITCHES:
        return False
    named_alike = len({re.sub(r"\d+", "", line.name) for line in switches}) == 1 and switches[0].name[:2] != "ch"
    belong_together = len(on_levels) > 1 or named_alike or all(line.declared for line in switches)
    # Lines that are on at different levels already have a code each.
    return belong_together and np.allclose(on_levels, on_levels[0], rtol=0.2)


def _prefer_zero_as_a_class(found: list[list[Marker]]) -> list[list[Marker]]:
    """Put first the reading in which 0 is a class, if the line alternates between 0 and one code for similar times."""
    if len({marker.text for marker in found[0]} - {"0"}) != 1:
        return found
    both = next((reading for reading in found if len({marker.text for marker in reading}) == 2), None)
    if both is None or len(both) < 4:
        return found
    lengths = np.diff([marker.sample for marker in both])
    if not 0.5 <= np.median(lengths[::2]) / np.median(lengths[1::2]) <= 2:
        return found
    return [both, *(reading for reading in found if reading is not both)]
