"""`data.calibration_trials`: shortening a calibration as if its recording had stopped early."""

from collections import Counter
from dataclasses import replace

import numpy as np

from mibci.core.errors import MibciError
from mibci.data.blocks import Block, Subject, WindowIndex, select_windows


def first_trials(subject: Subject, count: int) -> Subject:
    """Return the subject with only the first `count` calibration trials of each class.

    The signal after the last of these trials is dropped too, so that no stage can learn from it without labels.
    """
    if count == 0:
        return replace(subject, calibration=[])
    if count == 1:
        raise MibciError("data.calibration_trials is at least 2, or 0 with a cohort.")
    index = WindowIndex.of(subject.calibration)
    notes = list(subject.notes)
    keep = np.zeros(len(index.groups), dtype=bool)
    for label, name in enumerate(subject.classes):
        trials = np.unique(index.groups[index.labels == label])
        keep |= np.isin(index.groups, trials[:count])
        if len(trials) < count:
            notes.append(f"Class {name} has only {len(trials)} calibration trials, not the {count} asked for.")
    blocks = select_windows(subject.calibration, keep)
    last = index.runs[keep].max()
    return replace(subject, calibration=[*blocks[:last], _cut_after_last_window(blocks[last])], notes=notes)


def _cut_after_last_window(block: Block) -> Block:
    """Return the block with its signal ending where its last window ends, and no trials counted as left out."""
    final = block.windows[-1]
    signal = block.signal[: final["segment"] + 1] if block.epoched else block.signal[..., : final["end"]]
    return replace(block, signal=signal, left_out=Counter())
