"""The commands that take recordings."""

from pathlib import Path
from typing import Any

from mibci.cli.arguments.shared import command, output, reading


def add_commands(commands: Any) -> None:
    add = command(
        commands, "inspect", "inspect:inspect", "Show what recordings hold, and how to train on them.", "study/sub-01"
    )
    add("paths", nargs="+", type=Path, metavar="PATH", help="files, or folders to search")
    reading(add)

    add = command(
        commands,
        "predict",
        "predict:predict",
        "Replay recordings through a decoder.",
        "decoder.pt run-3.edf -o run-3.csv",
    )
    add("decoder", type=Path, metavar="DECODER")
    add("files", nargs="+", type=Path, metavar="FILE", help="the runs of one session, in order")
    add("--hop", type=float, default=0.0625, help="seconds between rows (default: %(default)s)")
    add("--trials", action="store_true", help="write a row for each cued trial instead")
    output(add, "default: replay.csv")
    reading(add)

    add = command(
        commands,
        "play",
        "play:play",
        "Stream a recording over Lab Streaming Layer, as an amplifier would.",
        "run-3.edf",
    )
    add("file", type=Path, metavar="FILE")
    add("--name", default="mibci-play", help="the stream's name (default: %(default)s)")
    add("--speed", type=float, default=1.0, help="times real time (default: %(default)s)")
    add(
        "--wait", type=float, default=60.0, help="seconds to wait for a listener before starting (default: %(default)s)"
    )
    reading(add)
