"""`mibci play`: streaming a recording over Lab Streaming Layer, as an amplifier would."""

import sys
from argparse import Namespace
from contextlib import suppress

from mibci.cli.reading import read_options
from mibci.core.errors import check_number

_MAX_SPEED = 1000  # times real time


def _tell(message: str) -> None:
    """Print a message for the user at once, on standard error."""
    print(message, file=sys.stderr, flush=True)


def play(arguments: Namespace) -> None:
    """Read the file, and stream it until it ends or the user stops it."""
    from mibci.io.read import read_recording
    from mibci.io.units import settle_unit
    from mibci.live.play import play_recording

    check_number("--speed", arguments.speed, 1, _MAX_SPEED)
    options = read_options(arguments.set)
    recording = read_recording(arguments.file, options)
    eeg = [index for index, kind in enumerate(recording.ch_types) if kind == "eeg"]
    all_channels = list(range(len(recording.ch_names)))
    unit_note = settle_unit(recording, eeg or all_channels, options.unit)
    for note in filter(None, [unit_note, *recording.notes]):
        _tell(f"Note: {note}")
    with suppress(KeyboardInterrupt):
        play_recording(recording, arguments.name, arguments.speed, arguments.wait, _tell)
