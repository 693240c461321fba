"""Turning a live signal into commands: the chain, the rule behind it, and a running score on any cued trials."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mibci.core.errors import MibciError, check_number
from mibci.decoding.exported import read_out
from mibci.decoding.records import DecoderMetadata
from mibci.decoding.rules import NONE, Policy, Votes, decide
from mibci.live.chain import Chain, Step
from mibci.live.cues import CueTracker
from mibci.live.guard import Expected, Guard

# The two reasons for withholding commands that are no fault of the signal.
FILLING = "filling the window"
CATCHING_UP = "catching up"
_LONGEST_HOP_SECONDS = 60
_LATEST_LABEL_SECONDS = 0.5  # a label that arrives later than this would be paired with the wrong window


class Decision(NamedTuple):
    """The outcome of one hop.

    sample: the number of samples that the decoder has received.
    probabilities: (classes,).
    command: the name of the class that is commanded at this hop, or None.
    withheld: why no command can be given just now, or None if one can.
    """

    sample: int
    probabilities: np.ndarray
    command: str | None
    withheld: str | None


class Controller:
    """Runs an exported decoder on a signal, and gives commands by its own self-paced rule or else by votes.

    policy: the hop, and how votes become commands.
    picks: the indices of the decoder's channels among the channels that are fed; by default all.
    check_unit: refuse a signal whose first second has the amplitude of a wrong unit.
    hops: False to decode only where the caller stops the chain.
    """

    def __init__(
        self,
        decoder: Any,
        metadata: DecoderMetadata,
        policy: Policy,
        picks: Sequence[int] | None = None,
        check_unit: bool = True,
        hops: bool = True,
    ) -> None:
        self.decoder = decoder
        self.metadata = metadata
        self.classes = metadata["classes"]
        self.sfreq = metadata["sfreq"]
        check_number("--hop", policy.hop, 1 / self.sfreq, _LONGEST_HOP_SECONDS)
        self.self_paced = "control" in metadata
        if self.self_paced and policy != Policy(policy.hop):
            raise MibciError(
                "This decoder brings its own rule, so --step, --threshold, --timeout, --refractory and --rest do not "
                "apply. control.false_per_minute=N changes how readily it commands."
            )
        self.rule = Votes(self.classes, policy, metadata["window_seconds"])
        self.cues = CueTracker(metadata)
        self.chain = Chain(
            guard=Guard(Expected.of(metadata), check_unit),
            decode=partial(read_out, decoder, metadata),
            picks=range(len(metadata["channels"])) if picks is None else picks,
            hop=policy.hop * self.sfreq if hops else None,
        )

    def feed(self, chunk: np.ndarray, is_stale: Callable[[Step], bool] = lambda step: False) -> Iterator[Decision]:
        """Take the next samples, yield a decision at each hop, and score each cued trial that ends within them.

        chunk: (channels, samples) in volts.
        is_stale: tells whether a hop is too old to act on. Such a hop is still decoded, but gives no command.
        """
        for step in self.chain.feed(chunk, self.cues.next_due):
            if step.at_hop:
                yield self.decide(step, is_stale(step))
            while (due := self.cues.next_due()) is not None and due <= step.sample:
                self._close_trial(step, step.sample - due)

    def decide(self, step: Step, stale: bool = False) -> Decision:
        """Apply the rule to the step of one hop. Call it once for each hop, in order, because the rule has a state."""
        assert step.reading is not None
        probabilities = step.reading.probabilities
        withheld = self._why_withheld(step)
        if stale and not withheld:
            withheld = CATCHING_UP
        if self.self_paced:
            label = NONE if withheld else step.reading.command
        else:
            label = self.rule.push(probabilities, withheld is None)
        command = None if label == NONE else self.classes[label]
        return Decision(step.sample, probabilities, command, withheld)

    def _why_withheld(self, step: Step) -> str | None:
        """Return the fault at this step, FILLING if too little signal has come yet, or else None."""
        return step.fault or (FILLING if step.sample < self.rule.ready * self.sfreq else None)

    def _close_trial(self, step: Step, late: int) -> None:
        """Score the cued trial that is due, and only then give its label to a decoder that learns.

        late: the samples between the end of the trial's window and this step.
        """
        label = self.cues.pop()
        if step.reading is None or self._why_withheld(step) or late > _LATEST_LABEL_SECONDS * self.sfreq:
            return
        self.cues.scored += 1
        self.cues.correct += int(decide(step.reading.probabilities) == label)
        if self.metadata["learns_from_labels"]:
            self.decoder.update(label)
