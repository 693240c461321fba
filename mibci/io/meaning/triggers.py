"""Reading the events on a trigger line, or on a column of labels.

A trigger seldom holds just the codes that the experiment sent, so they are recovered in three steps:

1. A gain is undone. A trigger that was saved like an EEG channel may hold 0.000769 for the code 769.
2. Values that the line only passed through are dropped, since its bits do not all switch at the same moment.
3. Bits that are not part of the codes are taken off: unconnected inputs that are always on, and bits that another
   device, such as a response button, switches on its own.

Each step is a guess, so a line gives several readings, the likeliest first. Once the classes are known,
`mibci.io.meaning.cues` takes the reading that has the most of them.
"""

from collections.abc import Sequence

import numpy as np

from mibci.io.meaning.levels import Levels
from mibci.io.recording import Marker, marker_text

_SETTLING_SECONDS = 0.002  # within which all bits of a trigger have switched
_MOST_LEVELS = 4096  # a line with more distinct values is not split into bits
_LARGEST_SCALED_CODE = 1e5  # a gain that would give larger codes is not tried
_ROUNDING_TOLERANCE = 0.05  # by which values may miss whole numbers once a gain is undone
_MOST_SHARED_BITS = 3  # that all codes may have in common by chance; more are unconnected inputs
_HIGH_BYTE = 0xFF00
_TRIGGER_BITS = 0xFFFF  # of BioSemi's Status. The higher bits are the amplifier's own
_NEW_EPOCH_BIT = 1 << 16  # BioSemi sets this bit of Status when saving starts or goes on
_BLANK_ONLY = ("",)  # as the idle texts, for a reading in which 0 is a label too


def readings(
    line: Levels, rate: float, status: bool = False, step: tuple[float, float] | None = None, known_bits: int = 0
) -> list[list[Marker]]:
    """Return the ways to read the line as markers, the likeliest first.

    rate: the line's rate in Hz.
    status: whether the line is BioSemi's Status channel.
    step: the (gain, offset) that made the line's values from stored integers.
    known_bits: the bits that the cues are known to use. Live, they tell other bits apart from the first trial on.
    """
    if not line.numeric:
        return _distinct([line.markers(), line.markers(_BLANK_ONLY)])
    is_blank = np.isnan(line.values.astype(float))
    if line.lengths[is_blank].sum() > line.lengths[line.values == 0].sum() > 0:
        return [line.markers(_BLANK_ONLY)]  # blanks are the pauses, so 0 is a label
    found = []
    for codes in _possible_codes(_without_ramps(line), step, status):
        coded = line.recoded(codes & _TRIGGER_BITS if status else codes)
        found += _bit_readings(_without_transients(coded, rate), known_bits)
    if not found or np.nan_to_num(line.values % 1).any():  # the labels may be fractions
        found += [line.markers(), line.markers(_BLANK_ONLY)]
    return _distinct(found)


def _distinct(found: list[list[Marker]]) -> list[list[Marker]]:
    """Return the readings without those that repeat an earlier reading."""
    return [reading for index, reading in enumerate(found) if reading not in found[:index]]


def _without_ramps(line: Levels) -> np.ndarray:
    """Return the runs' values as floats, with 0 for blanks and for the ramps that resampling leaves on each edge."""
    values = np.nan_to_num(line.values.astype(float))
    if not (values % 1).any():
        return values
    for power in (1e3, 1e6, 1e9):
        scaled = values * power
        if 0.5 < np.abs(scaled).max() < _LARGEST_SCALED_CODE and np.abs(scaled - scaled.round()).max() < 1e-3:
            return values  # exact codes in another unit
    is_steady = line.lengths > 2
    is_ramp = ~is_steady & ~np.isin(values, values[is_steady])
    if line.lengths[is_ramp].sum() < line.lengths[is_steady & (values != 0)].sum():
        return np.where(is_ramp, 0, values)
    return values


def _are_codes(values: np.ndarray, tolerance: float) -> bool:
    """Return whether all values are within `tolerance` of whole numbers, and not all near 0."""
    return bool(np.abs(values - values.round()).max() < tolerance and 0.5 < np.abs(values).max() < 2**53)


def _possible_codes(values: np.ndarray, step: tuple[float, float] | None, status: bool) -> list[np.ndarray]:
    """Return the integer codes that the values may stand for once a gain is undone, the likeliest first."""
    if _are_codes(values, 0.2):
        divisor = np.gcd.reduce(values.round().astype(np.int64))
        options = [values, *(values / gain for gain in (1e6, 1e3, 256) if divisor % gain == 0)]
    else:
        options = _undo_fractional_gains(values, step, status)
    return [option.round().astype(np.int64) for option in options]


def _undo_fractional_gains(values: np.ndarray, step: tuple[float, float] | None, status: bool) -> list[np.ndarray]:
    """Return the rescalings that turn fractional values into nearly whole numbers, the likeliest first."""
    largest = np.abs(values).max()
    stored = None if step is None else (values - step[1]) / step[0]
    options = []
    if largest < 0.07:  # taken for EEG, a 16-bit trigger is often scaled from microvolts to volts
        for power in (1e3, 1e6, 1e9):
            if largest * power < _LARGEST_SCALED_CODE and _are_codes(values * power, _ROUNDING_TOLERANCE):
                options.append(values * power)
                break
    if stored is not None and status:
        options.append(stored)
    rescalings = [values * 10, values * 100]
    sizes = np.abs(values[np.abs(values) > 0.01 * largest])
    if len(sizes) and sizes.max() > 1.5 * sizes.min():  # the smallest level may be 1; a single level could be any code
        rescalings.insert(0, values / sizes.min())
    options += [rescaled for rescaled in rescalings if _are_codes(rescaled, _ROUNDING_TOLERANCE)]
    if stored is not None and np.abs(stored).max() < 2**14:
        options.append(stored)
    return options


def _without_transients(line: Levels, rate: float) -> Levels:
    """Return the line without the values that it only passed through on the way from one code to the next."""
    is_brief = line.lengths <= max(1, round(_SETTLING_SECONDS * rate))
    is_on = line.values != 0
    if line.lengths[~is_brief & is_on].sum() < line.lengths[is_brief & is_on].sum():
        return line  # its pulses are that brief themselves
    steady = np.flatnonzero(~is_brief)
    n_steady_before = np.searchsorted(steady, np.arange(len(is_brief)))
    # The steady codes on either side of each run.
    before = line.values[steady[(n_steady_before - 1).clip(0)]]
    after = line.values[steady[n_steady_before.clip(max=len(steady) - 1)]]
    lies_between = (line.values - before) * (after - line.values).astype(float) > 0
    is_half_switched = (line.values ^ before) & ~(before ^ after) == 0  # only bits that will change have changed
    is_transient = is_brief & (before != after) & (is_half_switched | lies_between)
    # Live, a brief value at the very end is not yet known to stay.
    is_transient |= is_brief & (n_steady_before == len(steady)) & (n_steady_before > 0)
    return line.recoded(np.where(is_transient, before, line.values))


def _bit_readings(line: Levels, known_bits: int) -> list[list[Marker]]:
    """Return the readings of a line of integer codes: as it is, with foreign bits split off, and with 0 as a label."""
    codes = line.values
    as_it_is = line.markers()
    if codes.min() < 0 or len(np.unique(codes)) > _MOST_LEVELS:
        return [as_it_is]
    always_on = int(np.bitwise_and.reduce(codes)) if len(codes) > 2 else 0  # unconnected inputs are pulled high
    has_unconnected_inputs = always_on.bit_count() > _MOST_SHARED_BITS
    idle = codes[line.lengths.argmax()]
    is_active_low = has_unconnected_inputs and idle == np.bitwise_or.reduce(codes)  # it rests with all bits high
    cue_codes = codes ^ idle if is_active_low else codes & ~always_on
    foreign_markers = []
    single_bits = [1 << bit for bit in reversed(range(int(codes.max()).bit_length()))]
    for mask in (_HIGH_BYTE, *single_bits):
        if not mask & known_bits and _belongs_to_other_device(cue_codes, mask, bool(known_bits)):
            foreign_markers += line.recoded(cue_codes & mask).markers()
            cue_codes = cue_codes & ~mask
    split = sorted(line.recoded(cue_codes).markers() + foreign_markers)
    with_zero = line.markers(_BLANK_ONLY)
    if foreign_markers or has_unconnected_inputs or always_on > _TRIGGER_BITS:
        return [split, as_it_is, with_zero]
    return [as_it_is, split, with_zero]


def _belongs_to_other_device(codes: np.ndarray, mask: int, cue_bits_are_known: bool) -> bool:
    """Return whether the bits of `mask` come and go whatever the other bits do, as those of a button would."""
    masked = codes & mask
    rest = codes & ~mask
    turns_on = (masked[:-1] == 0) & (masked[1:] != 0)
    turns_off = (masked[:-1] != 0) & (masked[1:] == 0)
    rest_changes = rest[1:] != rest[:-1]
    ends_during_a_code = turns_off & ~rest_changes & (rest[1:] != 0)
    lasts_through_a_change = rest_changes & (masked[1:] != 0) & (masked[1:] == masked[:-1])
    if not (ends_during_a_code | lasts_through_a_change).any():
        return False
    if (turns_on & rest_changes).sum() > 0.25 * turns_on.sum():
        return False  # they often start together with the other bits
    # Labels that follow each other may share bits by chance. A trigger goes back to 0 between its codes.
    n_returns_to_zero = int((rest_changes & (rest[1:] == 0)).sum())
    if cue_bits_are_known:
        return n_returns_to_zero > len(codes) / 12 or (rest[0] == 0 and len(codes) < 12)
    return n_returns_to_zero > 3 and (len(np.unique(rest[rest != 0])) > 1 or mask > 4 * rest.max())


def biosemi_resumes(status: Levels, step: tuple[float, float] | None) -> list[int]:
    """Return the samples at which a BioSemi recording went on after a pause. `step` is as in `readings`."""
    options = _possible_codes(np.nan_to_num(status.values.astype(float)), step, status=True)
    if not options:
        return []
    turns_on = np.diff(options[0] & _NEW_EPOCH_BIT, prepend=_NEW_EPOCH_BIT) > 0
    return list(status.starts[turns_on].tolist())


def switch_readings(
    names: Sequence[str], lines: Sequence[Levels], rate: float, known_bits: int = 0
) -> list[list[Marker]]:
    """Return the readings of several lines that are each off or on.

    They are read as the bits of one code, the first line being the lowest bit. If only one line is on at a time, they
    are also read by the line's number, from 1, and by the line's name.
    """
    starts = np.unique(np.concatenate([line.starts for line in lines]))
    is_on = [np.nan_to_num(line.values)[np.searchsorted(line.starts, starts, "right") - 1] != 0 for line in lines]
    code = Levels(starts, (1 << np.arange(len(lines))) @ np.array(is_on), lines[0].n_samples)
    code_readings = _bit_readings(_without_transients(code, rate), known_bits)
    by_code = code_readings[0]
    if any(int(marker.text).bit_count() > 1 for marker in by_code):
        return _distinct(code_readings)
    by_number = [marker._replace(text=str(int(marker.text).bit_length())) for marker in by_code]
    by_name = [marker._replace(text=marker_text(names[int(marker.text) - 1])) for marker in by_number]
    if all(name[-1:].isdigit() for name in names):
        return _distinct([by_code, by_number, by_name])
    return _distinct([by_name, by_code, by_number])
