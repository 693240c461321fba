"""`source=brainflow`: reading an amplifier through BrainFlow, which calls it a board."""

import difflib
import re
import time
from collections.abc import Mapping
from contextlib import suppress
from importlib.resources import files
from typing import Any, TypeVar

import numpy as np

from mibci.core.channels import guess_type
from mibci.core.errors import MibciError, require
from mibci.core.settings.session import BrainFlowSource
from mibci.decoding.quality import UNITS
from mibci.io.timeline import Batch, Counter, fingerprints
from mibci.sources.base import POLL_SECONDS, Channel, Hardware, channel_names, in_seconds

shim: Any = require("brainflow.board_shim", "brainflow")
# BrainFlow asks for the files of a module, which Python 3.11 refuses, and then needs pkg_resources, which is gone.
shim.files = lambda _: files("brainflow")

_BUFFER_SECONDS = 60  # BrainFlow's ring buffer overwrites what is not fetched in time
_FIRST_SAMPLE_SECONDS = 10  # how long a newly opened board may take to send
_SLEEP_SECONDS = 0.005  # between two looks at the ring buffer, since BrainFlow cannot wait for samples
_ANT_NEURO_RATE = 2000  # in Hz, for those of ANT Neuro's boards that start far faster, at 16 kHz
# Each board's packet counter, from the drivers' source, by the start of the board's name. The other boards count on
# the host (BrainBit), count other packets too (Explore) or have not been checked, so only stamps show their losses.
_COUNTERS = {
    "CYTON_BOARD": Counter(256),
    "CYTON_WIFI": Counter(256),
    "CYTON_DAISY_BOARD": Counter(256, step=2),
    "GANGLION_BOARD": Counter(100, packet=2),
    "GANGLION_NATIVE": Counter(100, packet=2),
    "MUSE_2": Counter(65536, packet=12),
    "MUSE_S_B": Counter(65536, packet=12),
    "CROWN": Counter(32),
    "NOTION": Counter(32),
    "UNICORN": Counter(2**24),
    "ANT_NEURO": Counter(2**24),
    "SYNTHETIC": Counter(256),
}
_UNITS = {"ANT_NEURO": "V", "GFORCE": None}  # None for counts. All others give microvolts
_ADDRESS_KEYS = ("serial_port", "mac_address", "serial_number", "ip_address", "ip_port")

_Value = TypeVar("_Value")


def board_id(name: object, key: str = "source.board") -> Any:
    """Return BrainFlow's `BoardIds` member for a name such as `cyton` or `CYTON_BOARD`, or for a board's number.

    key: the configuration key that gave the name, for the messages.
    """
    boards = {re.sub("_board", "", board.name.lower()): board for board in shim.BoardIds if board.name != "NO_BOARD"}
    wanted = re.sub("_board", "", str(name).lower().replace("-", "_"))
    for short_name, board in boards.items():
        if wanted == short_name or str(name) == str(board.value):
            return board
    choices = f"Choose from: {', '.join(sorted(boards))}."
    if name is None:
        raise MibciError(f"source=brainflow needs {key}. {choices}")
    similar = difflib.get_close_matches(wanted, boards, n=3)
    advice = f"Did you mean {' or '.join(similar)}?" if similar else choices
    raise MibciError(f"{key}={name} is not known. {advice}")


def board_channels(layout: Mapping[str, Any], given: tuple[object, ...] | None, in_volts: bool) -> list[Channel]:
    """Return a channel for each row of a board's data.

    layout: BrainFlow's description of the board. A key such as `accel_channels` lists rows, and a key such as
        `timestamp_channel` gives one row.
    given: `source.ch_names`, with a name for each electrode.
    in_volts: False if the board gives its electrodes' signal in raw counts.
    """
    channels = [Channel(f"row{row}", "misc", False) for row in range(layout["num_rows"])]
    for key, rows in layout.items():
        if key.endswith("_channels"):
            for number, row in enumerate(rows, 1):
                channels[row] = Channel(f"{key.removesuffix('_channels')}{number}", "misc", False)
        elif key.endswith("_channel"):
            channels[rows] = Channel(key.removesuffix("_channel"), "misc", False)

    # Many boards list the same rows as ECG, EMG and EEG. EEG wins here, and the electrode's name then decides.
    kinds = {row: kind for kind in ("ecg", "eog", "emg", "eeg") for row in layout.get(f"{kind}_channels", ())}
    electrode_rows = sorted(kinds)
    eeg_names = dict(zip(layout.get("eeg_channels", ()), layout.get("eeg_names", "").split(","), strict=False))
    stated = [eeg_names.get(row) or f"{kinds[row].upper()}{number}" for number, row in enumerate(electrode_rows, 1)]
    names = channel_names(stated, given, "electrodes on the board")
    for row, name in zip(electrode_rows, names, strict=True):
        kind = guess_type(name) if kinds[row] == "eeg" else kinds[row]
        channels[row] = Channel(name, kind, in_volts)
    return channels


def _look_up(table: Mapping[str, _Value], board: Any, default: _Value | None) -> _Value | None:
    """Return the first value whose key is the start of the board's name, or else the default."""
    return next((value for start, value in table.items() if board.name.startswith(start)), default)


class BrainFlowAmplifier(Hardware):
    """One of BrainFlow's boards, which streams from the moment that this is constructed."""

    reopen_after = 5.0  # a radio that only stalls still delivers, and releasing the board would lose that

    def __init__(self, keys: BrainFlowSource) -> None:
        shim.BoardShim.disable_board_logger()
        self.keys = keys
        self._board: Any = None
        self._first_stamp: float | None = None
        try:
            self._board = self._open()
        except shim.BrainFlowError as error:
            raise MibciError(
                f"BrainFlow cannot open source.board={keys.board} ({error}). Check that it is on and that no "
                "other program has it, and give what its manual asks for, such as source.serial_port."
            ) from error
        try:
            self._read_layout()
            if not self._wait_for_samples(self._board, _FIRST_SAMPLE_SECONDS):
                raise MibciError("The board is connected, but sends no signal. Check its battery and its switch.")
        except BaseException:
            self.close()
            raise
        self._last_arrival = self.now()

    def _open(self) -> Any:
        """Connect to the board, send it `source.commands`, start its stream, and return its `BoardShim`."""
        wanted = board_id(self.keys.board)
        board = shim.BoardShim(wanted, _parameters(self.keys))
        try:
            board.prepare_session()
            commands = list(self.keys.commands)
            if wanted.name.startswith("ANT_NEURO") and board.get_board_sampling_rate() > 4 * _ANT_NEURO_RATE:
                commands.insert(0, f"sampling_rate:{_ANT_NEURO_RATE}")
            for command in commands:
                _configure(board, command)
            board.start_stream(_BUFFER_SECONDS * int(board.get_board_sampling_rate()))
        except BaseException:
            _release(board)
            raise
        return board

    def _read_layout(self) -> None:
        """Initialise the `Hardware` with the open board's rate, channels, unit and packet counter."""
        actual = shim.BoardIds(self._board.get_board_id())  # for a file or a relay, the board behind it
        layout = shim.BoardShim.get_board_descr(actual)
        driver_unit = _look_up(_UNITS, actual, "uV")
        unit = self.keys.unit or driver_unit
        channels = board_channels(layout, self.keys.ch_names, unit is not None)
        counter = _look_up(_COUNTERS, actual, None)
        super().__init__(int(self._board.get_board_sampling_rate()), channels, self.keys.wait, counter)
        self.description = f"BrainFlow, {layout['name']}"
        self.simulated = actual.name == "SYNTHETIC_BOARD"
        self._counter_row = layout["package_num_channel"]
        self._time_row = layout["timestamp_channel"]
        self._electrode_rows = [row for key in ("eeg_channels", "emg_channels") for row in layout.get(key, ())]
        volts_per_unit = 1.0 if unit is None else UNITS[unit]
        self._scales = np.array([volts_per_unit if channel.in_volts else 1.0 for channel in channels])[:, None]

    @staticmethod
    def _wait_for_samples(board: Any, seconds: float) -> bool:
        """Return whether the board has samples to fetch within so many seconds."""
        deadline = time.perf_counter() + seconds
        while time.perf_counter() < deadline:
            time.sleep(_SLEEP_SECONDS)
            if board.get_board_data_count():
                return True
        return False

    def read(self) -> Batch | None:
        """Return all that is in BrainFlow's buffer, or None if nothing comes within POLL_SECONDS."""
        rows = None
        board = self._board  # `reopen` may replace it meanwhile, from its own thread
        with suppress(shim.BrainFlowError):  # a board that fails is silent, and so is opened again
            if board is None:
                time.sleep(POLL_SECONDS)
            elif self._wait_for_samples(board, POLL_SECONDS):
                rows = board.get_board_data()
        if rows is None or not rows.shape[1]:
            return None
        samples = rows * self._scales
        stamps = in_seconds(rows[self._time_row])
        self._first_stamp = self._first_stamp or float(stamps[0])
        samples[self._time_row] = stamps - self._first_stamp  # the date is not stored, and would not fit 32 bits
        return Batch(samples, stamps, rows[self._counter_row], fingerprints(rows[self._electrode_rows]))

    def reopen(self) -> None:
        """Release the board, and try once to open it again."""
        board = self._board
        self._board = None
        _release(board)
        with suppress(shim.BrainFlowError, MibciError):
            board = self._open()
            self.note_reopened()
            self._board = board
        if self.closed:
            _release(self._board)
        else:
            time.sleep(self.reopen_after)  # for its first samples, or before the next attempt

    def close(self) -> None:
        """Release the board."""
        self.closed = True
        _release(self._board)


def _configure(board: Any, command: str) -> None:
    """Send one of the board's own commands."""
    try:
        board.config_board(command)
    except UnicodeDecodeError:  # the command was sent, and only the board's answer cannot be read
        return
    except shim.BrainFlowError as error:
        raise MibciError(f"The board refuses {command!r} of source.commands ({error}).") from error


def _release(board: Any) -> None:
    """End the session of a `BoardShim`, if there is one. Errors are ignored."""
    with suppress(shim.BrainFlowError):
        if board is not None and board.is_prepared():
            board.release_session()  # which stops the stream too


def _parameters(keys: BrainFlowSource) -> Any:
    """Return the `BrainFlowInputParams` that the address keys and `source.parameters` describe."""
    parameters = shim.BrainFlowInputParams()
    values = {name: getattr(keys, name) for name in _ADDRESS_KEYS if getattr(keys, name) is not None}
    for name, value in {**values, **keys.parameters}.items():
        if name not in vars(parameters):
            raise MibciError(f"source.parameters.{name} is not known. Choose from: {', '.join(vars(parameters))}.")
        if name == "master_board":
            value = board_id(value, "source.parameters.master_board").value
        takes_text = isinstance(getattr(parameters, name), str)
        setattr(parameters, name, str(value) if takes_text else value)
    return parameters
