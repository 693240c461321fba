"""The arguments and help of the commands that take recordings."""

from pathlib import Path

from mibci.cli.arguments.shared import Commands, add_command, add_output, add_reading_keys


def add_commands(commands: Commands) -> None:
    """Declare this module's commands, in the order in which the help lists them."""
    _add_inspect(commands)
    _add_predict(commands)
    _add_play(commands)


def _add_inspect(commands: Commands) -> None:
    """Declare `mibci inspect`."""
    parser = add_command(
        commands,
        "inspect",
        handler="inspect:inspect",
        summary="Show what recordings hold, and how to train on them.",
        examples=["study/sub-01"],
    )
    parser.add_argument("paths", nargs="+", type=Path, metavar="PATH", help="files, or folders to search")
    add_reading_keys(parser)


def _add_predict(commands: Commands) -> None:
    """Declare `mibci predict`."""
    parser = add_command(
        commands,
        "predict",
        handler="predict:predict",
        summary="Replay recordings through a decoder.",
        examples=["decoder.pt run-3.edf -o run-3.csv"],
    )
    parser.add_argument("decoder", type=Path, metavar="DECODER")
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help="the runs of one session, in order")
    parser.add_argument("--hop", type=float, default=0.0625, help="seconds between rows (default: %(default)s)")
    parser.add_argument("--trials", action="store_true", help="write a row for each cued trial instead")
    add_output(parser, "default: replay.csv")
    add_reading_keys(parser)


def _add_play(commands: Commands) -> None:
    """Declare `mibci play`."""
    parser = add_command(
        commands,
        "play",
        handler="play:play",
        summary="Stream a recording over Lab Streaming Layer, as an amplifier would.",
        examples=["run-3.edf"],
    )
    parser.add_argument("file", type=Path, metavar="FILE")
    parser.add_argument("--name", default="mibci-play", help="the stream's name (default: %(default)s)")
    parser.add_argument("--speed", type=float, default=1.0, help="times real time (default: %(default)s)")
    parser.add_argument(
        "--wait", type=float, default=60.0, help="seconds to wait for a listener before starting (default: %(default)s)"
    )
    add_reading_keys(parser)
