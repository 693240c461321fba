"""Playing a recording through the live chain. `mibci predict` and the offline score of commands are both this."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mibci.core.channels import match_channels
from mibci.decoding.chain import Chain, GuardedDecoder, Step
from mibci.decoding.records import DecoderMetadata
from mibci.decoding.rules import NONE, Policy, rule_for
from mibci.io.recording import Recording


class Replayed(NamedTuple):
    """One stop of the chain in a recording.

    command: the class index that the rule gives there, or NONE.
    cued: the trial's number and class index, if a cued window ends there.
    """

    segment: int
    step: Step
    command: int
    cued: tuple[int, int] | None


def segments(recording: Recording) -> list[Iterable[np.ndarray]]:
    """Return the consecutive pieces (channels, samples) of each segment. A continuous file is read piece by piece."""
    if recording.epoched:
        return [[epoch] for epoch in recording.read(0, recording.n_samples)]
    return [(piece[0] for _, piece in recording.pieces())]


def replay(
    decoder: Any, metadata: DecoderMetadata, recording: Recording, windows: np.ndarray, policy: Policy | None
) -> Iterator[Replayed]:
    """Feed the recording to the decoder, and yield what happens at each hop and at each cued window's end.

    Each file or epoch starts the filters afresh but keeps the decoder's adaptation, so the recordings that are replayed
    through one decoder form one session. A decoder that learns is given each trial's label after its last window.

    windows: the `blocks.WINDOW` rows of the cued windows.
    policy: the hop and the rule, or None to stop at the cued windows alone.
    """
    picks = match_channels(metadata["channels"], recording.ch_names, recording.name)
    rows = windows[["segment", "trial", "label", "end_sample"]].tolist()
    trial_ends = set({trial: (segment, end) for segment, trial, _, end in rows}.values())
    hop = None if policy is None else policy.hop * metadata["sfreq"]
    for segment, pieces in enumerate(segments(recording)):
        due = {end: (trial, label) for in_segment, trial, label, end in rows if in_segment == segment}
        next_due = partial(min, due, default=None)
        decoder.reset(True)
        chain = Chain(GuardedDecoder(decoder, metadata).read, picks, hop)
        rule = rule_for(metadata, policy or Policy())
        for piece in pieces:
            for step in chain.feed(piece, next_due):
                cued = due.pop(step.sample, None)
                yield Replayed(segment, step, rule.push(step.reading) if step.at_hop else NONE, cued)
                if metadata["learns_from_labels"] and cued is not None and (segment, step.sample) in trial_ends:
                    decoder.update(cued[1])
