"""Turning a live signal into commands: the chain, the rule behind it, and a running score on any cued trials."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from mibci.core.errors import MibciError, check_number
from mibci.decoding.chain import Chain, GuardedDecoder, Step
from mibci.decoding.guard import FILLING, WRONG_AMPLITUDE
from mibci.decoding.quality import band_amplitude, typical_amplitude
from mibci.decoding.records import DecoderMetadata
from mibci.decoding.rules import NONE, Policy, Reading, decide, rule_for
from mibci.live.cues import CueTracker

CATCHING_UP = "catching up"  # a reason for withholding commands that is no fault of the signal
WRONG_UNIT_FACTOR = 100.0  # between any change from session to session and the factor of 1000 between two units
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
    """

    def __init__(self, decoder: Any, metadata: DecoderMetadata, policy: Policy) -> None:
        self.decoder = decoder
        self.metadata = metadata
        self.classes = metadata["classes"]
        self.sfreq = metadata["sfreq"]
        check_number("--hop", policy.hop, 1 / self.sfreq, _LONGEST_HOP_SECONDS)
        self.rule = rule_for(metadata, policy)
        self.cues = CueTracker(metadata)
        n_channels = len(metadata["channels"])
        self.chain = Chain(self._read, range(n_channels), policy.hop * self.sfreq)
        self._guarded = GuardedDecoder(decoder, metadata)
        self._last_second = np.empty((n_channels, 0))  # of valid samples
        self._unit_checked = metadata["amplitude"] is None

    @property
    def amplitude(self) -> float:
        """The typical channel's amplitude over the last second, in volts RMS at 5-35 Hz; NaN until that has come."""
        samples = self._last_second
        if samples.shape[1] < round(self.sfreq):
            return float("nan")
        return typical_amplitude(band_amplitude(samples[None], self.sfreq))

    def _read(self, samples: np.ndarray) -> Reading:
        """Decode the next samples (channels, n), and refuse a signal whose first second shows a wrong unit."""
        valid = samples[:, np.isfinite(samples).all(0)]
        self._last_second = np.hstack([self._last_second, valid])[:, -round(self.sfreq) :]
        reading = self._guarded.read(samples)
        if not self._unit_checked and reading.withheld in (None, FILLING, WRONG_AMPLITUDE):
            self._check_unit()
        return reading

    def _check_unit(self) -> None:
        """Compare the amplitude with the calibration's, if it can be measured yet."""
        amplitude = self.amplitude
        usual = self.metadata["amplitude"]
        if usual is None or np.isnan(amplitude):
            return
        if not 1 / WRONG_UNIT_FACTOR < amplitude / usual < WRONG_UNIT_FACTOR:
            raise MibciError(
                f"The stream's amplitude is {amplitude * 1e6:.3g} uV, {amplitude / usual:.3g} times the calibration's "
                f"{usual * 1e6:.3g} uV. Its unit is probably wrong: state it with --unit."
            )
        self._unit_checked = True

    def feed(self, chunk: np.ndarray, is_stale: Callable[[Step], bool] = lambda step: False) -> Iterator[Decision]:
        """Take the next samples, yield a decision at each hop, and score each cued trial that ends within them.

        chunk: (channels, samples) in volts.
        is_stale: tells whether a hop is too old to act on. Such a hop is still decoded, but gives no command.
        """
        for step in self.chain.feed(chunk, self.cues.next_due):
            if step.at_hop:
                yield self._decide(step, is_stale(step))
            while (due := self.cues.next_due()) is not None and due <= step.sample:
                self._close_trial(step, step.sample - due)

    def _decide(self, step: Step, stale: bool) -> Decision:
        """Apply the rule to the step of one hop."""
        reading = step.reading
        if stale and not reading.withheld:
            reading = reading._replace(withheld=CATCHING_UP)
        label = self.rule.push(reading)
        return Decision(
            step.sample, reading.probabilities, None if label == NONE else self.classes[label], reading.withheld
        )

    def _close_trial(self, step: Step, late: int) -> None:
        """Score the cued trial that is due, and only then give its label to a decoder that learns.

        late: the samples between the end of the trial's window and this step.
        """
        label = self.cues.pop()
        if step.reading.withheld or late > _LATEST_LABEL_SECONDS * self.sfreq:
            return
        self.cues.scored += 1
        self.cues.correct += int(decide(step.reading.probabilities) == label)
        if self.metadata["learns_from_labels"]:
            self.decoder.update(label)
