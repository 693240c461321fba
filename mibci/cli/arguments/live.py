"""The arguments and help of the commands that read an amplifier."""

from pathlib import Path

from mibci.cli.arguments.shared import Commands, add_command, add_overrides, add_print_config

_SESSION_KEYS = """\
groups (one YAML file each in conf/):
  task=     graz (default), cursor, bars, evidence, driving, menu, free
  source=   virtual (default), lsl, brainflow, recorded (with source.root and the data keys)
  output=   none (default), lsl, osc, mqtt; with output.host and output.port
  model=, adapt=, control=   as in mibci train; each task has its paper's model

common keys:
  session.participant session.display session.decoder output_dir resume seed
  task.calibration_blocks task.online_blocks task.trials
  source.skill source.speed (virtual)   source.stream (lsl)   source.board source.serial_port (brainflow)
"""


def add_commands(commands: Commands) -> None:
    """Declare this module's commands, in the order in which the help lists them."""
    _add_session(commands)
    _add_run(commands)


def _add_session(commands: Commands) -> None:
    """Declare `mibci session`."""
    parser = add_command(
        commands,
        "session",
        handler="session:session",
        summary="Take a person from the signal check through calibration and training to control, and record it all.",
        examples=[
            "source.speed=4",
            "task=cursor source=lsl session.participant=p01 output_dir=study",
            "source=brainflow source.board=cyton source.serial_port=COM3",
        ],
        keys=_SESSION_KEYS,
    )
    add_overrides(parser, "Hydra overrides")
    add_print_config(parser)


def _add_run(commands: Commands) -> None:
    """Declare `mibci run`."""
    parser = add_command(
        commands,
        "run",
        handler="live:run",
        summary="Run a decoder on a live signal, and publish probabilities and commands.",
        examples=[
            "decoder.pt",
            "decoder.pt --stream BrainAmp --unit uV --jsonl",
            "decoder.pt source=brainflow source.board=cyton source.serial_port=COM3 output=osc",
        ],
    )
    add = parser.add_argument
    add("decoder", type=Path, metavar="DECODER")
    add(
        "overrides",
        nargs="*",
        metavar="KEY=VALUE",
        help="source= (default: lsl), output= and their keys; control.false_per_minute",
    )
    add("--stream", help="the EEG stream's name (default: the only one)")
    add("--markers", help="the stream, or the EEG stream's channel, with the cues (default: the likeliest)")
    add("--channels", type=lambda text: text.split(","), help="comma-separated names, for a stream that has none")
    add("--unit", choices=["V", "mV", "uV", "nV"], help="default: the stream's own, or else uV")
    add("--name", default="mibci", help="publish NAME-probabilities and NAME-commands (default: %(default)s)")
    add("--hop", type=float, default=0.0625, help="seconds between decisions (default: %(default)s)")
    add("--step", type=float, default=0.05, help="evidence that a decision adds (default: %(default)s)")
    add("--threshold", type=float, default=0.6, help="evidence that makes a command (default: %(default)s)")
    add("--timeout", type=float, default=5.0, help="seconds until evidence is forgotten (default: %(default)s)")
    add("--refractory", type=float, default=1.0, help="seconds of silence after a command (default: %(default)s)")
    add("--rest", help="the class that gives no command (default: rest, if there is one)")
    add("--rest-threshold", type=float, help="decide on rest where its probability exceeds this")
    add("--jsonl", action="store_true", help="print each decision as a line of JSON")
    add("--save-state", type=Path, metavar="FILE", help="on exit, save the decoder with what it has adapted")
    add("--resume", action="store_true", help="DECODER is a saved state: go on from it")
    add("--wait", type=float, help="seconds to wait for a missing or lost signal (default: 60)")
    add("--duration", type=float, help="stop after this many seconds of signal")
