"""The chain with a rule behind it: samples in, commands out, and a score from any cues."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mibci.core.errors import MibciError, check_number
from mibci.decoding.exported import read_out
from mibci.decoding.rules import NONE, Policy, Votes, decide
from mibci.live.chain import Chain, Step
from mibci.live.cues import CueTracker
from mibci.live.guard import Expected, Guard

FILLING, CATCHING_UP = "filling the window", "catching up"
_LATEST_LABEL_SECONDS = 0.5  # a label that arrives later than this would be paired with the wrong window


class Decision(NamedTuple):
    """sample: how many the decoder has received. withheld: why no command can be given, if so."""

    sample: int
    probabilities: np.ndarray
    command: str | None
    withheld: str | None


class Controller:
    """picks: the decoder's channels among those that it is fed; by default all. hops: False for a chain without."""

    def __init__(
        self,
        decoder: Any,
        metadata: Mapping[str, Any],
        policy: Policy,
        picks: Sequence[int] | None = None,
        check_unit: bool = True,
        hops: bool = True,
    ) -> None:
        self.decoder = decoder
        self.metadata = metadata
        self.classes = metadata["classes"]
        self.sfreq = metadata["sfreq"]
        check_number("--hop", policy.hop, 1 / self.sfreq, 60)
        self.self_paced = "control" in metadata
        if self.self_paced and policy != Policy(policy.hop):
            raise MibciError(
                "This decoder brings its own rule, so --step, --threshold, --timeout, --refractory and --rest do not "
                "apply. control.false_per_minute=N changes how readily it commands."
            )
        self.rule = Votes(self.classes, policy, metadata["window_seconds"])
        self.cues = CueTracker(metadata)
        self.chain = Chain(
            Guard(Expected.of(metadata), check_unit),
            partial(read_out, decoder, metadata),
            range(len(metadata["channels"])) if picks is None else picks,
            policy.hop * self.sfreq if hops else None,
        )

    def feed(self, chunk: np.ndarray, is_stale: Callable[[Step], bool] = lambda step: False) -> Iterator[Decision]:
        """chunk: (channels, samples) in volts. A stale hop is caught up on, and gives no command."""
        for step in self.chain.feed(chunk, self.cues.next_due):
            if step.at_hop:
                yield self.decide(step, is_stale(step))
            while (due := self.cues.next_due()) is not None and due <= step.sample:
                self._close_trial(step, step.sample - due)

    def decide(self, step: Step, stale: bool = False) -> Decision:
        assert step.reading is not None
        probabilities, withheld = (
            step.reading.probabilities,
            self._why_withheld(step) or (CATCHING_UP if stale else None),
        )
        if self.self_paced:
            command = NONE if withheld else step.reading.command
        else:
            command = self.rule.push(probabilities, withheld is None)
        return Decision(step.sample, probabilities, None if command == NONE else self.classes[command], withheld)

    def _why_withheld(self, step: Step) -> str | None:
        return step.fault or (FILLING if step.sample < self.rule.ready * self.sfreq else None)

    def _close_trial(self, step: Step, late: int) -> None:
        """Score first, and only then show the decoder the label."""
        label = self.cues.pop()
        if step.reading is None or self._why_withheld(step) or late > _LATEST_LABEL_SECONDS * self.sfreq:
            return
        self.cues.scored += 1
        self.cues.correct += int(decide(step.reading.probabilities) == label)
        if self.metadata["learns_from_labels"]:
            self.decoder.update(label)
