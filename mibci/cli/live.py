"""`mibci run`: connecting an exported decoder to a live signal and to its outputs."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import fields, replace
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import torch
import yaml

from mibci.cli.console import Printer
from mibci.cli.live_display import Tell, show_decisions, show_summary
from mibci.core.channels import match_channels
from mibci.core.errors import MibciError, check_number
from mibci.core.settings.control import Control
from mibci.core.settings.declare import parse
from mibci.core.settings.session import LslSource, OutputKeys, SourceKeys
from mibci.core.stopping import terminate_as_interrupt
from mibci.decoding.exported import check_rate, open_decoder, save_decoder
from mibci.decoding.records import DecoderMetadata, resting_classes
from mibci.decoding.rules import Policy
from mibci.live.control import Controller, Decision
from mibci.live.outputs import Output, open_output
from mibci.live.prompter import Prompter
from mibci.live.runner import LiveRunner
from mibci.sources.open import open_amplifier

if TYPE_CHECKING:
    from mibci.live.streams import DecisionOutlets

_BUDGET_PREFIX = "control.false_per_minute="
_SOURCE_KEY_OF_FLAG = {"stream": "stream", "channels": "ch_names", "unit": "unit", "wait": "wait"}
_MAX_HOP_SECONDS = 60


def run(arguments: Namespace) -> None:
    """Decode a live signal until it ends or the user stops it, and send the commands on."""
    decoder, metadata = open_decoder(arguments.decoder)
    _check_state_file(arguments)
    source, output_keys = _source_and_output(arguments, metadata)
    torch.set_num_threads(1)
    decoder.reset(arguments.resume)
    _set_budget(arguments, decoder, metadata)
    runner = None
    with closing(Printer(lambda: sys.stderr)) as tell:
        if metadata.get("saved_state") and not arguments.resume:
            tell(f"Note: {arguments.decoder} holds an adapted state, which only --resume uses. This is a new session.")
        if "control" in metadata:
            tell(_budget_sentence(metadata, arguments))
        try:
            with ExitStack() as stack, suppress(KeyboardInterrupt), terminate_as_interrupt():
                outlets = _open_outlets(arguments, source, metadata)
                output = stack.enter_context(closing(open_output(output_keys)))
                runner = _connect(arguments, source, decoder, metadata, stack, tell)
                show_decisions(runner, _send_on(runner, output, outlets, tell), arguments, stack, tell)
        except MibciError as error:
            raise _reworded_with_flags(error, arguments) from error
        finally:
            if arguments.save_state is not None and runner is not None and runner.controller.chain.received:
                decoder.reset(True)  # keeps what it has adapted
                save_decoder(decoder, {**metadata, "saved_state": True}, arguments.save_state)
                tell(f"Saved the adapted decoder. Go on with: mibci run {arguments.save_state} --resume")
        if runner is None:
            tell("Stopped before any signal.")
        else:
            show_summary(runner.controller, arguments.markers, tell)


def _check_state_file(arguments: Namespace) -> None:
    """Refuse a `--save-state` file that exists, unless it is the very decoder that is being resumed."""
    state = arguments.save_state
    if state is not None and state.exists() and not (arguments.resume and state.samefile(arguments.decoder)):
        raise MibciError(f"{state} exists. Choose another name for --save-state, or go on from it with --resume.")


def _source_and_output(arguments: Namespace, metadata: DecoderMetadata) -> tuple[SourceKeys, OutputKeys]:
    """Return the `source.` and `output.` keys that the command line gives, as words or as flags."""
    source: SourceKeys = LslSource()
    output = OutputKeys()
    words = [word for word in arguments.overrides if not word.startswith(_BUDGET_PREFIX)]
    if words:
        from mibci.config.session import load_run_keys  # and with it Hydra, which is not needed otherwise

        source, output = load_run_keys(words, metadata["sfreq"])
    # The outlets publish NAME-commands in any case, so `output=lsl` would only duplicate that stream.
    if output.name == "lsl" and output.prefix in (OutputKeys.prefix, arguments.name):
        output = OutputKeys()
    return _with_flags(source, arguments), output


def _with_flags(source: SourceKeys, arguments: Namespace) -> SourceKeys:
    """Set the `source.` keys that were given as flags, and refuse a flag that this kind of source lacks."""
    known_keys = {entry.name for entry in fields(source)}
    for flag, key in _SOURCE_KEY_OF_FLAG.items():
        value = getattr(arguments, flag)
        if value is None:
            continue
        if key not in known_keys:
            raise MibciError(f"--{flag} does not apply to source={source.name}.")
        source = replace(source, **{key: value})
    return source


def _set_budget(arguments: Namespace, decoder: Any, metadata: DecoderMetadata) -> None:
    """Give a self-paced decoder the budget of false commands that the command line names, if it names one."""
    for word in arguments.overrides:
        if not word.startswith(_BUDGET_PREFIX):
            continue
        if "control" not in metadata:
            raise MibciError(f"{arguments.decoder} has no budget to set. Train it with control=self_paced.")
        value = yaml.safe_load(word.removeprefix(_BUDGET_PREFIX))
        control = parse(Control, {"false_per_minute": value}, "control.")
        decoder.set_budget(float(control.false_per_minute))
        metadata["control"]["false_per_minute"] = control.false_per_minute


def _budget_sentence(metadata: DecoderMetadata, arguments: Namespace) -> str:
    """State a self-paced decoder's budget."""
    sentence = f"The budget is {metadata['control']['false_per_minute']:g} false commands in a minute of rest."
    is_named = any(word.startswith(_BUDGET_PREFIX) for word in arguments.overrides)
    if "faults" not in metadata and metadata.get("saved_state") and not is_named:
        sentence += f" An early release saved this decoder, perhaps with another; {_BUDGET_PREFIX}N makes sure."
    return sentence


def _reworded_with_flags(error: MibciError, arguments: Namespace) -> MibciError:
    """Return the error with flags in place of the `source.` keys that it advises, unless the user gave such keys."""
    message = str(error)
    if not any(word.startswith("source") for word in arguments.overrides):
        for flag, key in _SOURCE_KEY_OF_FLAG.items():
            message = message.replace(f"source.{key}", f"--{flag}")
    return MibciError(message)


def _open_outlets(arguments: Namespace, source: SourceKeys, metadata: DecoderMetadata) -> "DecisionOutlets | None":
    """Open the LSL streams of probabilities and commands. Return None if pylsl is neither installed nor needed."""
    needs_lsl = isinstance(source, LslSource) or "output=lsl" in arguments.overrides
    if not needs_lsl and not find_spec("pylsl"):
        return None
    from mibci.live.streams import DecisionOutlets

    check_number("--hop", arguments.hop, 1 / metadata["sfreq"], _MAX_HOP_SECONDS)
    return DecisionOutlets(arguments.name, metadata["classes"], 1 / arguments.hop)


def _connect(
    arguments: Namespace, source: SourceKeys, decoder: Any, metadata: DecoderMetadata, stack: ExitStack, tell: Tell
) -> LiveRunner:
    """Open the amplifier and the stream of cues, check that the signal fits the decoder, and return their runner.

    stack: closes the amplifier when the command ends.
    """
    policy = Policy(**{entry.name: getattr(arguments, entry.name) for entry in fields(Policy)})
    controller = Controller(decoder, metadata, policy)
    if "control" not in metadata and not resting_classes(metadata) and policy.rest is None:
        tell(
            "Warning: this decoder cannot tell rest, so it also gives commands while the person rests. "
            "Before it controls anything, train it with control=self_paced."
        )
    amplifier = stack.enter_context(closing(open_amplifier(source, Prompter.intent, wanted=metadata["channels"])))
    where = f"Stream {amplifier.name}" if hasattr(amplifier, "name") else "The source"
    check_rate(metadata, amplifier.sfreq, where)
    available = [channel.name for channel in amplifier.channels]
    controller.chain.picks = match_channels(metadata["channels"], available, where)
    cue_inlet = None
    if isinstance(source, LslSource) or (find_spec("pylsl") and not amplifier.simulated):
        from mibci.live import streams
        from mibci.sources import lsl_streams as lsl

        cue_inlet = streams.CueInlet(arguments.markers, controller.cues, tell)
        cue_inlet.connect(lsl.find_streams())  # before the signal is read, so that no cue is missed
    tell(f"Reading {getattr(amplifier, 'name', amplifier.description)}.")
    return LiveRunner(amplifier, controller, tell, arguments.markers, cue_inlet)


def _send_on(runner: LiveRunner, output: Output, outlets: "DecisionOutlets | None", tell: Tell) -> Iterator[Decision]:
    """Yield each decision once it has gone to the output and the outlets, so that printing never delays a command."""
    prompter = Prompter(runner.amplifier, runner.controller.cues)
    reported_problem = None
    output.announce(runner.controller.classes)
    for decision in runner.decisions():
        output.allow(decision.withheld is None)
        output.stream(decision.probabilities, decision.withheld is None)
        if decision.command:
            output.send(decision.command)
        if outlets is not None:
            outlets.publish(decision, runner.age)
        problem = output.problem
        if problem != reported_problem:
            tell(problem or "The output works again.")
            reported_problem = problem
        prompter.advance(decision.sample)
        yield decision
