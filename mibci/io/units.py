"""Getting every recording into volts.

Headers often name no unit, or a wrong one. The amplitudes of scalp EEG span less than the factor of 1000 between two
units, so the amplitude usually shows which unit is meant.
"""

import math
from collections.abc import Sequence

from mibci.core.errors import MibciError
from mibci.decoding.quality import PLAUSIBLE_RANGE, TYPICAL_RANGE, UNITS, band_amplitude, typical_amplitude
from mibci.io.recording import Recording, UnitOrigin

AMBIGUOUS = (
    "The amplitude does not make the unit plain, so the numbers are taken as they are. "
    "Set data.unit to V, mV, uV or nV: a decoder run live in another unit performs at chance."
)
_SPELLINGS = {"volt": "V", "milliv": "mV", "microv": "uV", "nanov": "nV"}
_MAX_AMPLITUDE_RATIO = 200  # between two files of one subject
_MAX_RATIO_IF_GUESSED = 8  # the same, if the files' units are in doubt


def unit_scale(unit: str | None) -> float | None:
    """Return the volts in one `unit`, in any of its usual spellings, or None if it is no unit of voltage."""
    text = (unit or "").strip().casefold().replace("\u03bc", "u")
    text = next((short.casefold() for long, short in _SPELLINGS.items() if text.startswith(long)), text)
    return {name.casefold(): scale for name, scale in UNITS.items()}.get(text)


def settle_unit(recording: Recording, picks: Sequence[int], unit: str | None) -> str | None:
    """Set the recording's `scale`, `amplitude` and `unit_origin`. Return a note if the amplitude had to decide.

    picks: the channels whose amplitude counts.
    unit: `data.unit`, which overrides both the header and the amplitude.
    """
    amplitude = typical_amplitude(band_amplitude(recording.probe()[:, picks], recording.sfreq))
    header_is_believable = bool(recording.header_scale) and PLAUSIBLE_RANGE[0] <= amplitude <= PLAUSIBLE_RANGE[1]
    factor = 1.0
    note = None
    if unit is not None:
        scale = unit_scale(unit)
        if scale is None:
            raise MibciError(f"data.unit={unit} is not known. Choose from: {', '.join(UNITS)}.")
        factor = scale / (recording.header_scale or 1.0)
        recording.unit_origin = UnitOrigin.SET
    elif header_is_believable or math.isnan(amplitude):
        recording.unit_origin = UnitOrigin.STATED
    elif guess := _guess_factor(amplitude, recording.header_scale):
        factor, note = guess
        recording.unit_origin = UnitOrigin.GUESSED
    else:
        note = AMBIGUOUS
        recording.unit_origin = UnitOrigin.UNCLEAR
    recording.scale = recording.scale * factor
    recording.amplitude = amplitude * factor
    return note


def _guess_factor(amplitude: float, header_scale: float | None) -> tuple[float, str] | None:
    """Return the factor that gives the signal the size of scalp EEG, with a note. None if no unit does that.

    amplitude: the typical RMS at 5-35 Hz, with `header_scale` applied.
    """
    low, high = TYPICAL_RANGE
    applied = header_scale or 1.0
    fault = "name no unit" if header_scale is None else "name a wrong unit"
    for name, scale in UNITS.items():
        if low <= amplitude / applied * scale <= high:
            note = f"The files {fault}; by their amplitude they are read as {name}. data.unit overrides this."
            return scale / applied, note
    # Numbers already in volts that were then scaled as microvolts, or the reverse, are off by a power of 1000 too.
    power = 1000.0 ** round(math.log(math.sqrt(low * high) / amplitude, 1000))
    if low <= amplitude * power <= high:
        note = f"The files {fault}; by their amplitude they are multiplied by {power:g}. data.unit overrides this."
        return power, note
    return None


def check_agreement(amplitudes: list[tuple[str, float]], doubtful: bool) -> None:
    """Refuse files whose amplitudes are too far apart to be in one unit.

    amplitudes: (file name, volts) for each file.
    doubtful: whether some units were guessed or stayed unclear. A smaller difference is then refused.
    """
    known = sorted((value, name) for name, value in amplitudes if not math.isnan(value))
    if not known:
        return
    smallest, smallest_file = known[0]
    largest, largest_file = known[-1]
    if largest / smallest > (_MAX_RATIO_IF_GUESSED if doubtful else _MAX_AMPLITUDE_RATIO):
        raise MibciError(
            f"{largest_file} is {largest / smallest:.0f} times as large as {smallest_file} ({largest * 1e6:.3g} "
            f"against {smallest * 1e6:.3g} uV), so the files disagree on their unit, and it is not clear which is "
            "right. Save them in one unit and name it with data.unit."
        )
