"""Declaring a command, and the arguments that several commands have."""

from argparse import ArgumentParser, RawDescriptionHelpFormatter, _SubParsersAction
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

Commands: TypeAlias = "_SubParsersAction[ArgumentParser]"
"""What `ArgumentParser.add_subparsers` returns."""


def add_command(
    commands: Commands, name: str, *, handler: str, summary: str, examples: Sequence[str], keys: str = ""
) -> ArgumentParser:
    """Declare a command, and return its parser.

    handler: `module:function` within mibci.cli, which is imported only when the command runs.
    examples: for the help, each without the `mibci NAME` that starts it.
    keys: help on the configuration's keys, which stands above the examples.
    """
    epilog = keys + "\nexample:\n" + "\n".join(f"  mibci {name} {example}" for example in examples)
    parser = commands.add_parser(
        name, help=summary, description=summary, epilog=epilog, formatter_class=RawDescriptionHelpFormatter
    )
    parser.set_defaults(handler=handler, parser=parser)
    return parser


def add_overrides(parser: ArgumentParser, help_text: str) -> None:
    """Let a command take KEY=VALUE words, and a folder of the user's own configuration files."""
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help=help_text)
    parser.add_argument(
        "--config-dir",
        "-cd",
        type=Path,
        metavar="DIR",
        help="a folder with your own experiment/, model/ and data/ files",
    )


def add_print_config(parser: ArgumentParser) -> None:
    """Add `--cfg`, which may be followed by `job` as in Hydra."""
    parser.add_argument(
        "-c", "--cfg", nargs="?", const="job", choices=["job"], help="print every key with its value, and stop"
    )


def add_output(parser: ArgumentParser, help_text: str) -> None:
    """Add `--output` for the file that a command writes, and `--force` to replace it."""
    parser.add_argument("-o", "--output", type=Path, help=help_text)
    parser.add_argument("--force", action="store_true", help="replace the output if it exists")


def add_reading_keys(parser: ArgumentParser) -> None:
    """Add `--set`, for the `data.` keys that say how to read a file."""
    parser.add_argument(
        "--set", action="append", default=[], metavar="data.KEY=VALUE", help="how to read, as in mibci train"
    )
