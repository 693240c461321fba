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


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mibci", description=mibci.__doc__, epilog="example: mibci train model=ccacsp", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"mibci {mibci.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for group in (training, recordings, live):
        group.add_commands(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a pipe on Windows has a code page, which lacks most names
    arguments, extra = _parser().parse_known_args(argv)
    if extra and (not hasattr(arguments, "overrides") or any(word.startswith("-") for word in extra)):
        arguments.parser.error(f"unrecognized arguments: {' '.join(extra)}")
    if extra:
        arguments.overrides += extra  # those after a flag
    gc.set_threshold(100_000)  # importing torch and Lightning makes many objects and no garbage
    atexit.register(gc.freeze)  # and walking them all on exit takes seconds
    try:
        return int(pkgutil.resolve_name(f"mibci.cli.{arguments.handler}")(arguments) or 0)
    except KeyboardInterrupt as interrupt:
        print("Interrupted.", *getattr(interrupt, "__notes__", ()), file=sys.stderr)
        return exit_status(interrupt)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again as it exits
        return 1
    except (MibciError, OSError) as error:
        if os.environ.get("MIBCI_DEBUG"):
            raise
        message = str(error)
        if "set" in arguments and "data." in message and "--set" not in message:
            message += " Give such keys as --set data.KEY=VALUE."
        print(f"Error: {message}", file=sys.stderr)
        return 1
