"""The entry point: finds the command, and turns its errors into a message and a status."""

import argparse
import atexit
import gc
import io
import os
import pkgutil
import sys
from collections.abc import Sequence

import mibci
from mibci.cli.arguments import live, recordings, training
from mibci.core.errors import MibciError
from mibci.core.stopping import exit_status

_GC_THRESHOLD = 100_000  # allocations between collections: importing torch makes many objects and no garbage


def _parser() -> argparse.ArgumentParser:
    """Build the parser of all commands."""
    parser = argparse.ArgumentParser(
        prog="mibci", description=mibci.__doc__, epilog="example: mibci train model=ccacsp", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"mibci {mibci.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for group in (training, recordings, live):
        group.add_commands(commands)
    return parser


def _without_single_quotes(word: str) -> str:
    """Take the quotes off `'key=value'`, which Windows' cmd leaves on."""
    return word[1:-1] if word.startswith("'") and word.endswith("'") and "=" in word else word


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Parse the command line. KEY=VALUE words may also follow a flag, which argparse alone would refuse."""
    words = [_without_single_quotes(word) for word in (sys.argv[1:] if argv is None else argv)]
    arguments, leftover = _parser().parse_known_args(words)
    if leftover:
        if "overrides" not in arguments or any(word.startswith("-") for word in leftover):
            arguments.parser.error(f"unrecognized arguments: {' '.join(leftover)}")
        arguments.overrides += leftover
    return arguments


def _error_message(error: Exception, arguments: argparse.Namespace) -> str:
    """Return an error's text. If it advises `data.` keys, add how to give them to a command that needs `--set`."""
    message = str(error)
    if "set" in arguments and "data." in message and "--set" not in message:
        message += " Give such keys as --set data.KEY=VALUE."
    return message


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command that `argv` names, by default that of the command line, and return its exit status.

    An error of the user's or the system's is printed as a message. With MIBCI_DEBUG set, it is raised instead.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a pipe on Windows has a code page, which lacks most names
    arguments = _parse(argv)
    gc.set_threshold(_GC_THRESHOLD)
    atexit.register(gc.freeze)  # a last collection over all those objects would take seconds
    try:
        handler = pkgutil.resolve_name(f"mibci.cli.{arguments.handler}")
        return int(handler(arguments) or 0)
    except KeyboardInterrupt as interrupt:
        print("Interrupted.", *getattr(interrupt, "__notes__", ()), file=sys.stderr)
        return exit_status(interrupt)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again as it exits
        return 1
    except MemoryError:
        print("Error: The memory ran out. Try workers=1, or fewer or shorter recordings.", file=sys.stderr)
        return 1
    except (MibciError, OSError) as error:
        if os.environ.get("MIBCI_DEBUG"):
            raise
        print(f"Error: {_error_message(error, arguments)}", file=sys.stderr)
        return 1
