"""The chain with a rule behind it: samples in, commands out, and a score from any cues."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from mibci.core.errors import check_number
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
        self.rule = Votes(self.classes, policy, metadata["window_seconds"])
        self.cues = CueTracker(metadata)
        self.chain = Chain(
            Guard(Expected.of(metadata), check_unit),
            lambda samples: decoder(torch.from_numpy(samples)).numpy(),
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
        assert step.probabilities is not None
        withheld = self._why_withheld(step) or (CATCHING_UP if stale else None)
        command = self.rule.push(step.probabilities, withheld is None)
        return Decision(step.sample, step.probabilities, None if command == NONE else self.classes[command], withheld)

    def _why_withheld(self, step: Step) -> str | None:
        return step.fault or (FILLING if step.sample < self.rule.ready * self.sfreq else None)

    def _close_trial(self, step: Step, late: int) -> None:
        """Score first, and only then show the decoder the label."""
        label = self.cues.pop()
        if step.probabilities is None or self._why_withheld(step) or late > _LATEST_LABEL_SECONDS * self.sfreq:
            return
        self.cues.scored += 1
        self.cues.correct += int(decide(step.probabilities) == label)
        if self.metadata["learns_from_labels"]:
            self.decoder.update(label)
