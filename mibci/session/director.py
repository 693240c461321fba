"""Playing a block's trials in order, and holding them. The same hops always give the same block."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from mibci.decoding.exported import Reading
from mibci.decoding.rules import NONE
from mibci.session.tasks.base import Block, Design, Script, Task, Trial, View

WAIT, GO = "wait", "go"
WAITING: View = {"scene": "text", "text": "wait"}
_MARGIN_SECONDS = 2.0  # before a block's first trial, after a wait and at the end: for the person and for the filters


class Hop(NamedTuple):
    """What a hop brought. label: the class of the window that ends here, for a decoder that learns."""

    markers: list[str]
    commands: list[str]
    trials: list[Trial]
    label: str | None


class Director:
    def __init__(self, task: Task[Any]) -> None:
        self.task, self.upcoming = task, task.targets()
        self.done = self.held = self._opened = self._spoilt = False
        self._repeats_left = task.most_repeats(task.keys, task.block.trials)
        self._script = self._play()

    @property
    def view(self) -> View:
        return WAITING if self.held else self.task.view

    def advance(self, reading: Reading | None, held: bool = False, valid: bool = True) -> Hop:
        """reading: None without a decoder. A trial in which a hop was not `valid` is aborted."""
        task = self.task
        if held != self.held:
            self.held = held
            if held:
                self.abort()
            task.mark(WAIT if held else GO)
        if not held:
            task.hops += 1
            usable = reading if valid else None
            task.decision = NONE if usable is None else task.decide(usable.probabilities)
            task.commanded, task.evidence = (NONE, 0.0) if usable is None else usable[1:]
            self._spoilt = task.target is not None and (self._spoilt or not valid)
            self.done = next(self._script, True) is not None
        return self.collect(valid)

    def abort(self) -> None:
        """End the trial under way. One that has not shown its cue yet starts again."""
        if self.task.target is not None:
            self.task.finish("aborted")
        self.task.release()
        self.task.label = None
        self._script = self._play()

    def collect(self, valid: bool = False) -> Hop:
        task = self.task
        hop = Hop(task.markers, task.commands, task.finished, task.label if valid and not self._spoilt else None)
        task.markers, task.commands, task.finished, task.label = [], [], [], None
        if self._spoilt and hop.trials:
            markers = [text for text in hop.markers if text != hop.trials[0].outcome] + ["aborted"]
            hop = Hop(markers, [], [hop.trials[0]._replace(outcome="aborted")], None)
        del self.upcoming[: len(hop.trials)]
        again = [trial.target for trial in hop.trials if trial.outcome == "aborted"][: self._repeats_left]
        self._repeats_left -= len(again)
        if again and len(self.upcoming) == 0:  # the script may have passed its last trial already
            self._script = self._play()
        self.upcoming += again
        return hop

    def _play(self) -> Script:
        self.task.stand_by()
        yield from self.task.wait(_MARGIN_SECONDS)
        if not self._opened:
            yield from self.task.opening()
            self._opened = True
        # A trial that ends its script at once has not been collected yet.
        while len(self.upcoming) > len(self.task.finished):
            yield from self.task.trial(self.upcoming[len(self.task.finished)])
        self.task.release()
        self.task.stand_by()
        yield from self.task.wait(_MARGIN_SECONDS)


def without_decisions(task: Task[Any]) -> Iterator[Hop]:
    """The block as it goes when the decoder never decides."""
    director = Director(task)
    while not director.done:
        yield director.advance(None)


def longest_seconds(design: Design, block: Block) -> float:
    """About how long a block lasts if every trial that can time out does."""
    return sum(1 for _ in without_decisions(design.start(block, [0], design.keys.threshold))) * design.keys.hop
