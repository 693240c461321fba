"""Finding where the guard would keep a decoder from adapting, so that the evaluation adapts as the export does."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import torch

from mibci.core.channels import match_channels
from mibci.data.blocks import Block, Subject, by_session
from mibci.data.replay import segments
from mibci.decoding.chain import ask_guard
from mibci.decoding.guard import Guard
from mibci.decoding.pipeline import Pipeline
from mibci.io.recording import Span

NOTEWORTHY_SHARE = 0.05  # of a session's time: if the guard withholds for longer, the user is told


def mark_faults(pipeline: Pipeline, subject: Subject) -> Subject:
    """Return the subject with `faults` in its online blocks, and with a note on each session that has many.

    A pipeline that does not adapt needs none.
    """
    if pipeline.adapt.recenter is None and pipeline.adapt.supervised is None:
        return subject
    online = [replace(block, faults=_find_faults(pipeline, block)) for block in subject.online]
    for session, blocks in by_session(online).items():
        seconds: Counter[str] = Counter()
        for block in blocks:
            for fault in block.faults:
                seconds[fault.reason] += (fault.stop - fault.start) / block.sfreq  # type: ignore[assignment]
        duration = sum(block.signal.shape[0] * block.signal.shape[2] for block in blocks) / subject.sfreq
        if seconds.total() > NOTEWORTHY_SHARE * duration and not pipeline.control.self_paced:
            subject.notes.append(withholding_note(session, seconds.total() / duration, seconds.most_common(1)[0][0]))
    return replace(subject, online=online)


def withholding_note(session: str, share: float, reason: str) -> str:
    """Say for which share of a session the guard withholds, and for which reason most of the time."""
    return (
        f"Live, the guard would withhold commands for {100 * share:.0f} % of session {session}, mostly for: {reason}."
    )


def _find_faults(pipeline: Pipeline, block: Block) -> tuple[Span, ...]:
    """Run the guard over the block's file. A verdict holds from the end of one frame to the end of the next."""
    if block.reopen is None:
        return ()
    recording = block.reopen()
    channels = pipeline.recipe["channels"]
    picks = match_channels(channels, recording.ch_names, recording.name)
    guard = Guard(pipeline.expected_signal(recording.sfreq))
    faults = []
    for segment, pieces in enumerate(segments(recording)):
        guard.reset()
        start = guard.frame
        for reason, frames in itertools.groupby(_verdicts(guard, (piece[picks] for piece in pieces), channels)):
            stop = start + guard.frame * len(list(frames))
            if reason is not None:
                faults.append(Span(segment, start, stop, reason))
            start = stop
    return tuple(faults)


@torch.inference_mode()
def _verdicts(guard: Guard, pieces: Iterable[np.ndarray], channels: list[str]) -> Iterator[str | None]:
    """Yield the fault at the end of each frame, or None."""
    for piece in pieces:
        samples = torch.from_numpy(piece)
        while samples.shape[1]:
            n_samples = guard.until_frame_end()
            guard.take(samples[:, :n_samples])
            if samples.shape[1] >= n_samples:
                yield None if guard.is_sound() else ask_guard(guard, channels)
            samples = samples[:, n_samples:]
