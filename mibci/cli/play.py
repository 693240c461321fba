"""`mibci play`."""

import sys
from argparse import Namespace
from contextlib import suppress

from mibci.cli.reading import read_options
from mibci.core.errors import check_number


def _tell(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def play(arguments: Namespace) -> None:
    from mibci.io.read import read_recording
    from mibci.io.units import settle_unit
    from mibci.live.play import play_recording

    check_number("--speed", arguments.speed, 1, 1000)
    options = read_options(arguments.set)
    recording = read_recording(arguments.file, options)
    eeg = [at for at, kind in enumerate(recording.ch_types) if kind == "eeg"] or list(range(len(recording.ch_names)))
    for note in filter(None, [settle_unit(recording, eeg, options.unit), *recording.notes]):
        _tell(f"Note: {note}")
    with suppress(KeyboardInterrupt):
        play_recording(recording, arguments.name, arguments.speed, arguments.wait, _tell)
