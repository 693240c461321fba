"""Recognising the headset behind a table without a header, in order to name its columns.

The evidence is the number of columns, and which of them behave as a packet counter or as a clock.
"""

import re
from typing import NamedTuple

import numpy as np

from mibci.io.contents import numbered
from mibci.io.meaning.clocks import UNIX_SECONDS, is_clock, is_counter

# From BrainFlow's board descriptions (version 5.24): for each number of columns, how many are EEG at each rate.
_BRAINFLOW = {
    4: {250: 1},
    5: {500: 2},
    6: {250: 2},
    7: {250: 4, 256: 4},
    8: {250: 4, 256: 4},
    11: {250: 8, 256: 4, 500: 8},
    12: {250: 8, 256: 8},
    13: {125: 8, 500: 8},
    14: {512: 8, 2000: 8},
    15: {200: 4},
    17: {50: 8, 250: 8},
    22: {125: 8, 2000: 16, 16000: 16},
    24: {250: 8, 1000: 8},
    25: {250: 8, 1600: 4},
    27: {500: 23},
    29: {250: 16},
    32: {125: 16, 250: 16, 1000: 16},
    34: {4096: 24},
    35: {512: 32},
    36: {250: 32},
    38: {2000: 32, 16000: 32},
    62: {2000: 32, 16000: 32},
    70: {2000: 64, 16000: 64},
    94: {2000: 64, 16000: 64},
    131: {256: 128},
}
UNICORN_RATE = 250.0
# The columns that follow a Unicorn's 8 EEG channels.
_UNICORN_COLUMNS = [
    *("Accelerometer X", "Accelerometer Y", "Accelerometer Z", "Gyroscope X", "Gyroscope Y", "Gyroscope Z"),
    *("Battery Level", "Counter", "Validation Indicator"),
]
_RATE_RANGE = (0.85, 1.015)  # the measured rate over a board's usual rate, for that rate to be believed


class Layout(NamedTuple):
    """A recognised device, the names of its columns, and its rate in Hz if the layout settles that."""

    device: str
    names: list[str]
    sfreq: float | None = None


def recognise(columns: np.ndarray, preamble: str) -> Layout | None:
    """Return the layout of the device that wrote the table, or None if it is not a known one.

    columns: (columns, rows), with NaN for text.
    preamble: the lines above the table.
    """
    if "openbci" in preamble.casefold():
        return _openbci(columns, preamble)
    return _unicorn(columns) or _brainflow(columns)


def _aux_names(count: int) -> list[str]:
    """Return names for columns that are not EEG."""
    return [f"Aux {number + 1}" for number in range(count)]


def _is_unix_time(column: np.ndarray) -> bool:
    """Return whether the column's numbers are large enough to be Unix time."""
    return bool(np.isfinite(column).any() and np.nanmedian(column) > UNIX_SECONDS)


def _is_packet_number(column: np.ndarray) -> bool:
    """Return whether the column holds whole numbers that count up, or that hardly change."""
    known = column[np.isfinite(column)]
    return len(known) > 0 and bool((known % 1 == 0).all()) and (is_counter(known) or len(np.unique(known)) < 3)


def _unicorn(columns: np.ndarray) -> Layout | None:
    """Recognise a Unicorn, as saved by its own recorder or by BrainFlow, which adds a timestamp and a marker."""
    width = len(columns)
    if width not in (17, 18, 19):
        return None
    stamped = _is_unix_time(columns[-2])
    has_counter_and_flag = is_counter(columns[15]) and np.isin(columns[16], (0, 1)).mean() > 0.9
    from_brainflow = stamped and width == 19
    if not (has_counter_and_flag or (from_brainflow and not _is_packet_number(columns[0]))):
        return None
    tail = ["Timestamp", "Marker"] if from_brainflow else _aux_names(width - 17)
    return Layout("a Unicorn", [*numbered(8), *_UNICORN_COLUMNS, *tail], None if stamped else UNICORN_RATE)


def _brainflow(columns: np.ndarray) -> Layout | None:
    """Recognise BrainFlow's layout: a packet number, the EEG, other inputs, a timestamp and a marker."""
    width = len(columns)
    if width not in _BRAINFLOW:
        return None
    marker_first = width == 17 and _is_unix_time(columns[-1])  # as BrainAlive has it
    if not (marker_first or _is_unix_time(columns[-2])) or not _is_packet_number(columns[0]):
        return None
    times = columns[-1 if marker_first else -2]
    span = max(1, min(2048, len(times) // 4))
    measured_rate = span / max(float(np.nanmedian(times[span:] - times[:-span])), 1e-9)
    rate = min(_BRAINFLOW[width], key=lambda rate: abs(np.log(rate / measured_rate)))
    n_eeg = _count_brainflow_eeg(columns, rate)
    n_before_eeg = 8 if width == 29 else 0  # Galea starts with EMG and EOG
    aux = _aux_names(width - 3 - n_eeg)
    tail = ["Marker", "Timestamp"] if marker_first else ["Timestamp", "Marker"]
    names = ["Sample Index", *aux[:n_before_eeg], *numbered(n_eeg), *aux[n_before_eeg:], *tail]
    # Many boards can be set to other rates.
    has_usual_rate = _RATE_RANGE[0] < measured_rate / rate < _RATE_RANGE[1]
    return Layout("a board of BrainFlow", names, float(rate) if has_usual_rate else None)


def _count_brainflow_eeg(columns: np.ndarray, rate: int) -> int:
    """Return the number of EEG columns. Where two boards have one width and a similar rate, the values decide."""
    width = len(columns)
    if width == 12 and rate == 250:
        battery = columns[9]
        if 1 < np.nanmin(battery) <= np.nanmax(battery) <= 100 and np.mean(np.diff(battery) == 0) > 0.9:
            return 4  # BrainBit, whose next four columns are resistances
    if width == 11 and np.mean(np.diff(columns[5:9]) == 0) < 0.5 and np.ptp(np.log(columns[1:9].std(1) + 1e-9)) < 1:
        return 8  # eight columns move alike and have one size, which a Muse's EEG and other inputs would not
    return _BRAINFLOW[width][rate]


def _openbci(columns: np.ndarray, preamble: str) -> Layout:
    """Name the OpenBCI GUI's columns: a counter, 4, 8 or 16 channels, other inputs, and in later versions the time."""
    width = len(columns)
    clocks = [index for index in range(1, width) if _is_unix_time(columns[index]) or is_clock(columns[index])]
    n_inputs = sum(bool(np.isfinite(column).any()) for column in columns) - 1 - len(clocks)
    if stated := re.search(r"number of channels\W+(\d+)", preamble, re.IGNORECASE):
        n_eeg = int(stated[1])
    else:
        n_eeg = max((count for count in (4, 8, 16) if count <= n_inputs), default=n_inputs)
    names = ["Sample Index", *numbered(n_eeg), *_aux_names(width - 1 - n_eeg)]
    if clocks and clocks[-1] > n_eeg:
        names[clocks[-1]] = "Timestamp"
    return Layout("OpenBCI's program", names)
