"""Recognising a person by name, and a recording by its content, so that nobody is in their own cohort."""

import hashlib
import re
from collections.abc import Sequence
from pathlib import Path

from mibci.data.blocks import Block

_PERSON_LABEL = re.compile(r"(?<![a-z])sub(ject|j)?[-_]?[a-z0-9]+", re.IGNORECASE)
_SESSION_LABEL = re.compile(
    r"[-_. ]*(?<![a-z])(ses(s|sion)?|day|visit|week|run)[-_ ]?(\d+|(?<=[-_])[a-z0-9]+)", re.IGNORECASE
)
_HASHED_SAMPLES = 200  # released cohorts hold hashes of this many


def person_of(subject: str, root: str | None) -> str:
    """Return the part of a subject's name that stands for the person.

    A glob such as `sub-*/ses-*` makes a subject of each session, and those are one person.
    root: `data.root`. Where it has globs on several levels, the first level is the person.
    """
    if label := _PERSON_LABEL.search(subject):
        return label[0].casefold()
    if _SESSION_LABEL.search(subject):
        return _SESSION_LABEL.sub("", subject).casefold()
    n_globs = sum("*" in part or "?" in part for part in Path(root or "").parts)
    return subject.partition("_")[0] if n_globs > 1 else subject


def recording_hashes(blocks: Sequence[Block]) -> list[str]:
    """Return hashes of each block's file, and of its first samples for a recording in memory or saved again."""
    hashes = {block.fingerprint for block in blocks if block.fingerprint}
    for block in blocks:
        start = block.signal[0, :, :_HASHED_SAMPLES].float().numpy().tobytes()
        if any(start):  # a start of zeros would match any other
            hashes.add(hashlib.sha256(start).hexdigest()[:16])
    return sorted(hashes)
