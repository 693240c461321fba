"""Playing one block of a task, a hop at a time. The same readings always give the same block.

The director steps the task's scripts through the block's trials. It also handles all that interrupts them, so that no
task has to. A hold aborts the trial under way, and shows a waiting screen. A trial in which the signal was invalid is
played to its end, and then counts as aborted. An aborted trial is given again at the block's end, up to a limit.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from mibci.data.sources.session_trials import Trial
from mibci.decoding.rules import NONE, Reading
from mibci.session.design import Design
from mibci.session.tasks.base import Block, Script, Task
from mibci.sources.view import View

WAIT = "wait"  # the marker at the start of a hold
GO = "go"  # the marker at its end
WAITING: View = {"scene": "text", "text": "wait"}
_MARGIN_SECONDS = 2.0  # before a block's first trial, after a wait and at the end: for the person and for the filters


class Hop(NamedTuple):
    """What the task did in one hop.

    trials: those that ended in it.
    label: the class of the window that ends here, if a decoder may learn from that window.
    """

    markers: list[str]
    commands: list[str]
    trials: list[Trial]
    label: str | None


class Director:
    """Plays the block of one task instance. Call `advance` at each hop, until `done`."""

    def __init__(self, task: Task[Any]) -> None:
        self.task = task
        drawn = task.targets()  # in any case, so that the later draws do not depend on whether any are owed
        self.upcoming = list(task.block.owed) or drawn  # of the trials that have not ended yet
        self.done = False
        self.held = False
        self._rule = task.rule()
        self._opening_played = False
        self._repeats_left = task.most_repeats(task.keys, task.block.trials)
        self._script = self._play()

    @property
    def view(self) -> View:
        """Return what the participant should see now."""
        return WAITING if self.held else self.task.view

    def advance(self, reading: Reading | None, held: bool = False, valid: bool = True) -> Hop:
        """Move the task on by one hop, and return what it did.

        reading: the decoder's output, or None without a decoder.
        held: whether the task must wait.
        valid: whether the signal can be trusted. A trial with an invalid hop counts as aborted.
        """
        task = self.task
        if held != self.held:
            self.held = held
            if held:
                self.abort()
            task.mark(WAIT if held else GO)
        if not held:
            task.hops += 1
            self._pass_on(reading if valid else None)
            task.spoilt = task.target is not None and (task.spoilt or not valid)
            try:
                next(self._script)
            except StopIteration:
                self.done = True
            else:
                self.done = False
        return self.collect(valid)

    def _pass_on(self, reading: Reading | None) -> None:
        """Set the attributes through which the task's scripts see the decoder."""
        task = self.task
        if reading is None:
            task.decision = NONE
            task.commanded = NONE
            task.evidence = 0.0
        else:
            task.decision = self._rule.push(reading)
            task.commanded = reading.command
            task.evidence = reading.evidence

    def abort(self) -> None:
        """End the trial under way as aborted. A trial that has not shown its cue yet only starts again."""
        if self.task.target is not None:
            self.task.finish("aborted")
        self.task.end_call()
        self.task.label = None
        self._script = self._play()

    def collect(self, valid: bool = False) -> Hop:
        """Take from the task all that it has done since the last call. Unless the signal is `valid`, drop the label."""
        task = self.task
        label = task.label if valid and not task.spoilt else None
        hop = Hop(task.markers, task.commands, task.finished, label)
        task.markers = []
        task.commands = []
        task.finished = []
        task.label = None
        if task.spoilt and hop.trials:
            hop = _as_aborted(hop)
        del self.upcoming[: len(hop.trials)]
        self._repeat_aborted(hop.trials)
        return hop

    def _repeat_aborted(self, trials: list[Trial]) -> None:
        """Add the targets of the aborted trials to the block's end, as far as the limit allows."""
        aborted = [trial.target for trial in trials if trial.outcome == "aborted"]
        repeats = aborted[: self._repeats_left]
        self._repeats_left -= len(repeats)
        if repeats and not self.upcoming:  # the script may have passed its last trial already
            self._script = self._play()
        self.upcoming += repeats

    def _play(self) -> Script:
        """Play what is left of the block: a margin, the opening if it is still due, the trials, and a margin."""
        self.task.stand_by()
        yield from self.task.wait(_MARGIN_SECONDS)
        if not self._opening_played:
            yield from self.task.opening()
            self._opening_played = True
        # A trial that finishes at the very end of its script has not been collected yet, so it is still in `upcoming`.
        while len(self.upcoming) > len(self.task.finished):
            yield from self.task.trial(self.upcoming[len(self.task.finished)])
        self.task.end_call()
        self.task.stand_by()
        yield from self.task.wait(_MARGIN_SECONDS)


def _as_aborted(hop: Hop) -> Hop:
    """Return a hop that ended a trial, with the outcome changed to `aborted` and without its label."""
    trial = hop.trials[0]
    markers = [text for text in hop.markers if text != trial.outcome]
    return Hop([*markers, "aborted"], hop.commands, [trial._replace(outcome="aborted")], None)


def without_decisions(task: Task[Any]) -> Iterator[Hop]:
    """Yield the hops of a block in which the decoder never decides."""
    director = Director(task)
    while not director.done:
        yield director.advance(None)


def longest_seconds(design: Design, block: Block) -> float:
    """Estimate how long a block lasts if every trial that can time out does."""
    task = design.start(block, [0], design.keys.threshold)
    n_hops = sum(1 for _ in without_decisions(task))
    return n_hops * design.keys.hop
