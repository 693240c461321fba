"""`source=brainflow`."""

import difflib
import re
import time
from collections.abc import Mapping
from contextlib import suppress
from importlib.resources import files
from typing import Any

import numpy as np

from mibci.core.channels import guess_type
from mibci.core.errors import MibciError, require
from mibci.core.settings.session import BrainFlowSource
from mibci.decoding.quality import UNITS
from mibci.io.timeline import Batch, Counter, fingerprints
from mibci.sources.base import POLL_SECONDS, Channel, Hardware, in_seconds, renamed

shim: Any = require("brainflow.board_shim", "brainflow")
# It asks for the files of a module, which Python 3.11 refuses, and then needs pkg_resources, which is gone.
shim.files = lambda _: files("brainflow")

_BUFFER_SECONDS = 60  # BrainFlow's ring buffer overwrites what is not fetched in time
_FIRST_SAMPLE_SECONDS = 10
_USUAL_RATE = 2000  # for ANT Neuro's boards, some of which start at 16 kHz
# From the drivers' source, by the start of a board's name. The others count on the host (BrainBit), count other
# packets too (Explore) or have not been checked, so their losses are found by the stamps alone.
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


def board_id(name: object, key: str = "source.board") -> Any:
    """From `cyton`, `CYTON_BOARD` or its number."""
    boards = {re.sub("_board", "", board.name.lower()): board for board in shim.BoardIds if board.name != "NO_BOARD"}
    wanted = re.sub("_board", "", str(name).lower().replace("-", "_"))
    if found := [board for short, board in boards.items() if wanted == short or str(name) == str(board.value)]:
        return found[0]
    close = difflib.get_close_matches(wanted, boards, n=3) if name is not None else []
    advice = f"Did you mean {' or '.join(close)}?" if close else f"Choose from: {', '.join(sorted(boards))}."
    raise MibciError(
        f"source=brainflow needs {key}. {advice}" if name is None else f"{key}={name} is not known. {advice}"
    )


def board_channels(board: Mapping[str, Any], given: tuple[object, ...] | None, in_volts: bool) -> list[Channel]:
    """One for each row. Many boards list the same rows as EEG, EMG and ECG, and there the name decides."""
    channels = [Channel(f"row{row}", "misc", False) for row in range(board["num_rows"])]
    for key, rows in board.items():
        if key.endswith("_channels"):
            for number, row in enumerate(rows, 1):
                channels[row] = Channel(f"{key.removesuffix('_channels')}{number}", "misc", False)
        elif key.endswith("_channel"):
            channels[rows] = Channel(key.removesuffix("_channel"), "misc", False)
    kinds = {row: kind for kind in ("ecg", "eog", "emg", "eeg") for row in board.get(f"{kind}_channels", ())}
    stated = dict(zip(board.get("eeg_channels", ()), board.get("eeg_names", "").split(","), strict=False))
    own = [stated.get(row) or f"{kinds[row].upper()}{number}" for number, row in enumerate(sorted(kinds), 1)]
    for row, name in zip(sorted(kinds), renamed(own, given, "electrodes on the board"), strict=True):
        channels[row] = Channel(name, guess_type(name) if kinds[row] == "eeg" else kinds[row], in_volts)
    return channels


def _by_name(table: Mapping[str, Any], board: Any, default: Any) -> Any:
    return next((value for start, value in table.items() if board.name.startswith(start)), default)


class BrainFlowAmplifier(Hardware):
    reopen_after = 5.0  # a radio that only stalls still delivers, and releasing the board would lose that

    def __init__(self, keys: BrainFlowSource) -> None:
        shim.BoardShim.disable_board_logger()
        self.keys = keys
        self._board: Any = None
        self._start: float | None = None
        try:
            self._board = self._open()
        except shim.BrainFlowError as error:
            raise MibciError(
                f"BrainFlow cannot open source.board={keys.board} ({error}). Check that it is on and that no "
                "other program has it, and give what its manual asks for, such as source.serial_port."
            ) from error
        try:
            self._describe()
            if not self._wait_for_samples(self._board, _FIRST_SAMPLE_SECONDS):
                raise MibciError("The board is connected, but sends no signal. Check its battery and its switch.")
        except BaseException:
            self.close()
            raise
        self._heard = self.now()

    def _open(self) -> Any:
        """A board that is prepared, configured and streaming."""
        wanted = board_id(self.keys.board)
        board = shim.BoardShim(wanted, _parameters(self.keys))
        try:
            board.prepare_session()
            too_fast = wanted.name.startswith("ANT_NEURO") and board.get_board_sampling_rate() > 4 * _USUAL_RATE
            for command in [f"sampling_rate:{_USUAL_RATE}"] * too_fast + list(self.keys.commands):
                _configure(board, command)
            board.start_stream(_BUFFER_SECONDS * int(board.get_board_sampling_rate()))
        except BaseException:
            _release(board)
            raise
        return board

    def _describe(self) -> None:
        actual = shim.BoardIds(self._board.get_board_id())  # for a file or a relay, the board behind it
        layout, unit = shim.BoardShim.get_board_descr(actual), self.keys.unit or _by_name(_UNITS, actual, "uV")
        channels = board_channels(layout, self.keys.ch_names, unit is not None)
        counter = _by_name(_COUNTERS, actual, None)
        super().__init__(int(self._board.get_board_sampling_rate()), channels, self.keys.wait, counter)
        self.description = f"BrainFlow, {layout['name']}"
        self.simulated = actual.name == "SYNTHETIC_BOARD"
        self._counter_row = layout["package_num_channel"]
        self._time_row = layout["timestamp_channel"]
        self._electrodes = [row for key in ("eeg_channels", "emg_channels") for row in layout.get(key, ())]
        self._scales = np.array([UNITS[unit] if channel.in_volts else 1.0 for channel in channels])[:, None]

    @staticmethod
    def _wait_for_samples(board: Any, seconds: float) -> bool:
        deadline = time.perf_counter() + seconds
        while time.perf_counter() < deadline:
            time.sleep(0.005)  # BrainFlow cannot wait for samples
            if board.get_board_data_count():
                return True
        return False

    def read(self) -> Batch | None:
        rows = None
        with suppress(shim.BrainFlowError):  # a board that fails is silent, and so is opened again
            if (board := self._board) is None:
                time.sleep(POLL_SECONDS)
            elif self._wait_for_samples(board, POLL_SECONDS):
                rows = board.get_board_data()
        if rows is None or not rows.shape[1]:
            return None
        samples, stamps = rows * self._scales, in_seconds(rows[self._time_row])
        self._start = self._start or float(stamps[0])
        samples[self._time_row] = stamps - self._start  # the date is not stored, and would not fit 32 bits
        return Batch(samples, stamps, rows[self._counter_row], fingerprints(rows[self._electrodes]))

    def reopen(self) -> None:
        board, self._board = self._board, None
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
        self.closed = True
        _release(self._board)


def _configure(board: Any, command: str) -> None:
    try:
        board.config_board(command)
    except UnicodeDecodeError:  # only of the board's answer
        return
    except shim.BrainFlowError as error:
        raise MibciError(f"The board refuses {command!r} of source.commands ({error}).") from error


def _release(board: Any) -> None:
    with suppress(shim.BrainFlowError):
        if board is not None and board.is_prepared():
            board.release_session()  # which stops the stream too


def _parameters(keys: BrainFlowSource) -> Any:
    parameters = shim.BrainFlowInputParams()
    values = {name: getattr(keys, name) for name in _ADDRESS_KEYS if getattr(keys, name) is not None}
    for name, value in {**values, **keys.parameters}.items():
        if name not in vars(parameters):
            raise MibciError(f"source.parameters.{name} is not known. Choose from: {', '.join(vars(parameters))}.")
        value = board_id(value, "source.parameters.master_board").value if name == "master_board" else value
        setattr(parameters, name, str(value) if isinstance(getattr(parameters, name), str) else value)
    return parameters
