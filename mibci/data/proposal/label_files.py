"""Matching files that hold only labels to their recordings."""

import os
from collections.abc import Sequence
from pathlib import Path


def label_setting(recordings: Sequence[Path], label_files: Sequence[Path]) -> str | None:
    """Return the `data.labels` that names these recordings' files of labels, or None if none seems to be theirs."""
    for label_file in label_files:
        for recording in recordings:
            stem = recording.name.partition(".")[0]
            relative = Path(os.path.relpath(label_file, recording.parent))
            if stem in relative.name:
                return relative.with_name(relative.name.replace(stem, "{stem}")).as_posix()
    if len(label_files) == 1 and recordings:
        return Path(os.path.relpath(label_files[0], recordings[0].parent)).as_posix()
    return None
