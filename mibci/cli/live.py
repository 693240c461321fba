"""`mibci run`."""

import json
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, suppress
from dataclasses import fields, replace
from importlib.util import find_spec
from typing import Any

import torch
import yaml
from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from mibci.cli.console import Printer
from mibci.core.channels import match_channels
from mibci.core.errors import MibciError, check_number
from mibci.core.settings.control import Control
from mibci.core.settings.declare import parse
from mibci.core.settings.session import LslSource, OutputKeys, SourceKeys, VirtualSource
from mibci.core.stopping import terminate_as_interrupt
from mibci.decoding.exported import check_rate, open_decoder, save_decoder
from mibci.decoding.rules import NONE, Policy
from mibci.live.control import CATCHING_UP, FILLING, Controller, Decision
from mibci.live.outputs import Output, open_output
from mibci.live.prompter import Prompter
from mibci.live.runner import LiveRunner
from mibci.sources.open import open_amplifier

Tell = Callable[[str], None]
_BUDGET = "control.false_per_minute="
_FLAGS = {"stream": "stream", "channels": "ch_names", "unit": "unit", "wait": "wait"}  # each is also a `source.` key


def _keys(arguments: Namespace, metadata: Mapping[str, Any]) -> tuple[SourceKeys, OutputKeys]:
    source: SourceKeys = LslSource()
    output = OutputKeys()
    if words := [word for word in arguments.overrides if not word.startswith(_BUDGET)]:
        from mibci.config.session import load_run_keys  # and with it Hydra, which is not needed otherwise

        source, output = load_run_keys(words, metadata["sfreq"])
    for flag, key in _FLAGS.items():
        if (value := getattr(arguments, flag)) is not None:
            if key not in [entry.name for entry in fields(source)] or (
                flag == "channels" and isinstance(source, VirtualSource)
            ):
                raise MibciError(f"--{flag} does not apply to source={source.name}.")
            source = replace(source, **{key: value})
    published = output.name == "lsl" and output.prefix in (
        OutputKeys.prefix,
        arguments.name,
    )  # always, as NAME-commands
    return source, OutputKeys() if published else output


def _set_budget(arguments: Namespace, decoder: Any, metadata: Mapping[str, Any]) -> None:
    for text in (word.removeprefix(_BUDGET) for word in arguments.overrides if word.startswith(_BUDGET)):
        if "control" not in metadata:
            raise MibciError(f"{arguments.decoder} has no budget to set. Train it with control=self_paced.")
        budget = parse(Control, {"false_per_minute": yaml.safe_load(text)}, "control.")
        decoder.set_budget(float(budget.false_per_minute))


def _in_flags(error: MibciError, arguments: Namespace) -> MibciError:
    """The amplifiers' advice names the keys. Whoever gave none knows the flags."""
    message = str(error)
    for flag, key in _FLAGS.items() if not any(word.startswith("source") for word in arguments.overrides) else ():
        message = message.replace(f"source.{key}", f"--{flag}")
    return MibciError(message)


def _connect(
    arguments: Namespace, source: SourceKeys, decoder: Any, metadata: Mapping[str, Any], stack: ExitStack, tell: Tell
) -> LiveRunner:
    policy = Policy(**{entry.name: getattr(arguments, entry.name) for entry in fields(Policy)})
    controller = Controller(decoder, metadata, policy)
    if not controller.self_paced and controller.rule.rest == NONE:
        tell(
            "Warning: this decoder cannot tell rest, so it also gives commands while the person rests. "
            "Before it controls anything, train it with control=self_paced."
        )
    amplifier = stack.enter_context(closing(open_amplifier(source, Prompter.intent, wanted=metadata["channels"])))
    where = f"Stream {amplifier.name}" if hasattr(amplifier, "name") else "The source"
    check_rate(dict(metadata), amplifier.sfreq, where)
    controller.chain.picks = match_channels(metadata["channels"], [c.name for c in amplifier.channels], where)
    cue_inlet = None
    if isinstance(source, LslSource) or (find_spec("pylsl") and not amplifier.simulated):
        from mibci.live import streams
        from mibci.sources import lsl_streams as lsl

        cue_inlet = streams.CueInlet(arguments.markers, controller.cues, tell)
        cue_inlet.connect(lsl.look_around())  # before the signal is read, so that no cue is missed
    tell(f"Reading {getattr(amplifier, 'name', amplifier.description)}.")
    return LiveRunner(amplifier, controller, tell, arguments.markers, cue_inlet)


def _forward(runner: LiveRunner, output: Output, outlets: Any, tell: Tell) -> Iterator[Decision]:
    """Send each command on, before anything is printed."""
    problem, prompter = None, Prompter(runner.amplifier, runner.controller.cues)
    for decision in runner.decisions():
        output.allow(decision.withheld is None)
        if decision.command:
            output.send(decision.command)
        if outlets is not None:
            outlets.publish(decision, runner.age)
        if (now := output.problem) != problem:
            tell(now or "The output works again.")
        problem = now
        prompter.advance(decision.sample)
        yield decision


class _Panel:
    """Rich draws it from a thread of its own."""

    def __init__(self, runner: LiveRunner) -> None:
        self.runner = runner
        self.decision: Decision | None = None
        self.last_command = "none"

    def __rich__(self) -> Group:
        if (decision := self.decision) is None:
            return Group()
        controller, amplifier, bars = self.runner.controller, self.runner.amplifier, Table.grid(padding=(0, 1))
        for name, p in zip(controller.classes, decision.probabilities, strict=True):
            bars.add_row(Text(name), ProgressBar(1.0, p, width=40), f"{p:.2f}")
        sound = f"good, {controller.chain.guard.amplitude * 1e6:.1f} uV"
        quality = (
            f"signal {f'withheld: {decision.withheld}' if decision.withheld else sound}, {amplifier.loss:.1%} lost"
        )
        score = f"   score {controller.cues.correct}/{controller.cues.scored}" if controller.cues.scored else ""
        seconds = decision.sample / controller.sfreq
        status = f"{seconds:.1f} s   lag {amplifier.lag * 1e3:.0f} ms   last command: {self.last_command}{score}"
        return Group(bars, Text(status), Text(quality, style="yellow" if decision.withheld else "green"))


def _show(
    runner: LiveRunner, decisions: Iterator[Decision], arguments: Namespace, stack: ExitStack, tell: Tell
) -> None:
    controller, screen, panel, fault = runner.controller, Console(), _Panel(runner), None
    drawing = screen.is_terminal and not arguments.jsonl
    if drawing:
        stack.enter_context(Live(panel, console=screen, refresh_per_second=8))
    for decision in decisions:
        seconds = decision.sample / controller.sfreq
        if decision.withheld != fault and decision.withheld not in (None, FILLING, CATCHING_UP):
            tell(f"{seconds:.2f} s: commands are withheld: {decision.withheld}.")
        fault = decision.withheld
        panel.decision = decision
        panel.last_command = decision.command or panel.last_command
        # Another program may read these lines. They are not queued, so that it never gets an old command.
        if arguments.jsonl:
            probabilities = dict(zip(controller.classes, decision.probabilities.tolist(), strict=True))
            print(json.dumps({**decision._asdict(), "seconds": seconds, "probabilities": probabilities}), flush=True)
        elif decision.command and not drawing:
            print(f"{seconds:.2f} s: {decision.command}", flush=True)
        if arguments.duration is not None and seconds >= arguments.duration:
            break


def _sum_up(controller: Controller, markers: str | None, tell: Tell) -> None:
    cues = controller.cues
    if not cues.scored and (controller.metadata["learns_from_labels"] or markers):
        expected, seen = (", ".join(list(texts)[:20]) or "none" for texts in (cues.labels, cues.seen))
        tell(f"No cued trial was scored or learnt from. The decoder's cues: {expected}. Markers received: {seen}.")
    score = f" Score: {cues.correct} of {cues.scored} cued trials." if cues.scored else ""
    tell(f"Stopped after {controller.chain.received / controller.sfreq:.1f} s of signal.{score}")


def run(arguments: Namespace) -> None:
    decoder, metadata = open_decoder(arguments.decoder)
    state = arguments.save_state
    if state is not None and state.exists() and not (arguments.resume and state.samefile(arguments.decoder)):
        raise MibciError(f"{state} exists. Choose another name for --save-state, or go on from it with --resume.")
    source, output_keys = _keys(arguments, metadata)
    torch.set_num_threads(1)
    decoder.reset(arguments.resume)
    _set_budget(arguments, decoder, metadata)
    runner = outlets = None
    with closing(Printer(lambda: sys.stderr)) as tell:
        if metadata.get("saved_state") and not arguments.resume:
            tell(f"Note: {arguments.decoder} holds an adapted state, which only --resume uses. This is a new session.")
        try:
            with ExitStack() as stack, suppress(KeyboardInterrupt), terminate_as_interrupt():
                if isinstance(source, LslSource) or find_spec("pylsl") or "output=lsl" in arguments.overrides:
                    from mibci.live.streams import DecisionOutlets

                    check_number("--hop", arguments.hop, 1 / metadata["sfreq"], 60)
                    outlets = DecisionOutlets(arguments.name, metadata["classes"], 1 / arguments.hop)
                output = stack.enter_context(closing(open_output(output_keys)))
                runner = _connect(arguments, source, decoder, metadata, stack, tell)
                _show(runner, _forward(runner, output, outlets, tell), arguments, stack, tell)
        except MibciError as error:
            raise _in_flags(error, arguments) from error
        finally:
            if state is not None and runner is not None and runner.controller.chain.received:
                decoder.reset(True)
                save_decoder(decoder, {**metadata, "saved_state": True}, state)
                tell(f"Saved the adapted decoder. Go on with: mibci run {state} --resume")
        _sum_up(runner.controller, arguments.markers, tell) if runner else tell("Stopped before any signal.")
