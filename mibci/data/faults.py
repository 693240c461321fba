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
from mibci.decoding.contact import N_FRAMES
from mibci.decoding.guard import Guard
from mibci.decoding.pipeline import Pipeline
from mibci.io.recording import Span

_FRAMES_PER_BATCH = 256  # bounds the memory of their covariances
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


def _verdicts(guard: Guard, pieces: Iterable[np.ndarray], channels: list[str]) -> Iterator[str | None]:
    """Yield the fault at the end of each frame, or None. Asking is slow, so it is spared where none can be."""
    history = None
    samples_to_ask = 0
    for frames in _in_frames(pieces, guard.frame):
        context = torch.cat([frames[:1].expand(N_FRAMES - 1, -1, -1) if history is None else history, frames])
        history = context[1 - N_FRAMES :]
        for frame, is_marked in zip(frames, guard.screen(context).tolist(), strict=True):
            guard.take(frame)
            samples_to_ask = guard.recovery if is_marked else samples_to_ask - guard.frame
            yield None if samples_to_ask <= 0 or guard.is_sound() else ask_guard(guard, channels)


def _in_frames(pieces: Iterable[np.ndarray], frame: int) -> Iterator[torch.Tensor]:
    """Cut consecutive pieces (channels, samples) into batches (frames, channels, frame). A last part is left out."""
    left_over = torch.empty(0, dtype=torch.float64)
    for piece in pieces:
        samples = torch.cat([left_over, torch.from_numpy(piece)], 1)
        n_whole = samples.shape[1] // frame * frame
        left_over = samples[:, n_whole:]
        if n_whole:
            yield from samples[:, :n_whole].unflatten(1, (-1, frame)).transpose(0, 1).split(_FRAMES_PER_BATCH)
