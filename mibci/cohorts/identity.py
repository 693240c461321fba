"""Recognising a person by name, and a recording by its content, so that nobody is in their own cohort."""

import hashlib
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TypedDict

from mibci.core.settings.evaluation import Evaluation
from mibci.data.blocks import Block, Subject
from mibci.data.signature import Recogniser, signatures
from mibci.decoding.records import Signature

_PERSON_LABEL = re.compile(r"(?<![a-z])sub(ject|j)?[-_]?[a-z0-9]+", re.IGNORECASE)
_SESSION_LABEL = re.compile(
    r"[-_. ]*(?<![a-z])(ses(s|sion)?|day|visit|week|run)[-_ ]?(\d+|(?<=[-_])[a-z0-9]+)", re.IGNORECASE
)
_MOST_NAMED = 16  # people in one note
_HASHED_SAMPLES = 200  # released cohorts hold hashes of this many


class Identity(TypedDict):
    """What a person's recordings are recognised by: exact hashes, and signatures that survive preprocessing."""

    hashes: list[str]
    signatures: list[Signature]


class SubjectRecordings:
    """Some of a subject's blocks, ready to be looked for among other people's recordings."""

    def __init__(self, subject: Subject, blocks: Sequence[Block]) -> None:
        self._hashes = [(block, set(recording_hashes([block]))) for block in blocks if block.is_whole]
        self._recogniser = Recogniser(blocks, subject.ch_names, subject.sfreq)

    def find(self, identities: Sequence[Identity]) -> Block | None:
        """Return a block that is among these people's recordings, or None."""
        known = {each for identity in identities for each in identity["hashes"]}
        for block, hashes in self._hashes:
            if not known.isdisjoint(hashes):
                return block
        return self._recogniser.find(each for identity in identities for each in identity["signatures"])


def identify(subject: Subject) -> Identity:
    """Return what all of a subject's blocks are recognised by."""
    blocks = subject.calibration + subject.online
    return Identity(hashes=recording_hashes(blocks), signatures=signatures(blocks, subject.ch_names, subject.sfreq))


def scored_blocks(subject: Subject, evaluation: Evaluation) -> list[Block]:
    """Return the blocks that the evaluation scores, which no model may have learnt from beforehand."""
    scores_calibration = {"calibCV", "pooledCV"} & set(evaluation.conditions) or evaluation.accumulate == "evidence"
    return subject.calibration + subject.online if scores_calibration else subject.online


def name_people(names: Sequence[str]) -> str:
    """Count and name people, as in `2 people (S006, S007)`. A long list is cut short."""
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return f"{len(names)} {'person' if len(names) == 1 else 'people'} ({', '.join(names[:_MOST_NAMED])}{more})"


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
