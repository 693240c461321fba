"""What `mibci run` shows while it runs: a panel in a terminal, or else lines that another program can read."""

import json
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from mibci.decoding.guard import FILLING
from mibci.live.control import CATCHING_UP, Controller, Decision
from mibci.live.runner import LiveRunner

Tell = Callable[[str], None]
"""Prints a message for the operator."""

_BAR_WIDTH = 40  # characters
_REFRESHES_PER_SECOND = 8
_MAX_MARKERS_NAMED = 20


class _Panel:
    """The latest probabilities, command and signal quality. Rich draws the panel from a thread of its own."""

    def __init__(self, runner: LiveRunner) -> None:
        self.runner = runner
        self.decision: Decision | None = None
        self.last_command = "none"

    def __rich__(self) -> Group:
        decision = self.decision  # read once, because the other thread replaces it
        if decision is None:
            return Group()
        return Group(self._bars(decision), self._status(decision), self._quality(decision))

    def _bars(self, decision: Decision) -> Table:
        """Draw a bar for each class's probability."""
        bars = Table.grid(padding=(0, 1))
        for name, probability in zip(self.runner.controller.classes, decision.probabilities, strict=True):
            bars.add_row(Text(name), ProgressBar(1.0, probability, width=_BAR_WIDTH), f"{probability:.2f}")
        return bars

    def _status(self, decision: Decision) -> Text:
        """Write the time, the lag, the last command, and the score on cued trials if there were any."""
        controller = self.runner.controller
        seconds = decision.sample / controller.sfreq
        status = f"{seconds:.1f} s   lag {self.runner.amplifier.lag * 1e3:.0f} ms   last command: {self.last_command}"
        if controller.cues.scored:
            status += f"   score {controller.cues.correct}/{controller.cues.scored}"
        return Text(status)

    def _quality(self, decision: Decision) -> Text:
        """Write the signal's amplitude, or why commands are withheld, and the share of samples that were lost."""
        lost = f"{self.runner.amplifier.loss:.1%} lost"
        if decision.withheld:
            return Text(f"signal withheld: {decision.withheld}, {lost}", style="yellow")
        microvolts = self.runner.controller.amplitude * 1e6
        return Text(f"signal good, {microvolts:.1f} uV, {lost}", style="green")


def show_decisions(
    runner: LiveRunner, decisions: Iterator[Decision], arguments: Namespace, stack: ExitStack, tell: Tell
) -> None:
    """Show each decision as it comes, until the signal ends or `--duration` is reached.

    stack: takes the panel off the screen when the command ends.
    """
    controller = runner.controller
    screen = Console()
    panel = _Panel(runner)
    shows_panel = screen.is_terminal and not arguments.jsonl
    if shows_panel:
        stack.enter_context(Live(panel, console=screen, refresh_per_second=_REFRESHES_PER_SECOND))
    told_fault = None
    for decision in decisions:
        seconds = decision.sample / controller.sfreq
        if decision.withheld not in (told_fault, FILLING, CATCHING_UP):
            told_fault = decision.withheld
            news = f"commands are withheld: {told_fault}" if told_fault else "the signal is good again"
            tell(f"{seconds:.2f} s: {news}.")
        panel.decision = decision
        panel.last_command = decision.command or panel.last_command
        # Another program may read these lines. They are not queued, so that it never gets an old command.
        if arguments.jsonl:
            probabilities = dict(zip(controller.classes, decision.probabilities.tolist(), strict=True))
            print(json.dumps({**decision._asdict(), "seconds": seconds, "probabilities": probabilities}), flush=True)
        elif decision.command and not shows_panel:
            print(f"{seconds:.2f} s: {decision.command}", flush=True)
        if arguments.duration is not None and seconds >= arguments.duration:
            break


def show_summary(controller: Controller, markers: str | None, tell: Tell) -> None:
    """Say how long the decoder ran and how it scored, and help to find the cause if expected cues never came.

    markers: the value of `--markers`.
    """
    cues = controller.cues
    expects_cues = controller.metadata["learns_from_labels"] or markers
    if expects_cues and not cues.scored:
        expected = ", ".join(list(cues.labels)[:_MAX_MARKERS_NAMED]) or "none"
        seen = ", ".join(list(cues.seen)[:_MAX_MARKERS_NAMED]) or "none"
        tell(f"No cued trial was scored or learnt from. The decoder's cues: {expected}. Markers received: {seen}.")
    score = f" Score: {cues.correct} of {cues.scored} cued trials." if cues.scored else ""
    tell(f"Stopped after {controller.chain.received / controller.sfreq:.1f} s of signal.{score}")
