"""Reading the other people that a subject may learn from."""

from dataclasses import replace

from mibci.cohorts.identity import person_of
from mibci.core.channels import match_channels
from mibci.core.errors import MibciError
from mibci.core.settings.run import Settings
from mibci.data.blocks import Block, Subject
from mibci.data.loading.loader import load_subject
from mibci.data.sources.base import CALIBRATION, Source


def load_labelled(settings: Settings, source: Source, name: str, online: bool) -> Subject:
    """Read a subject's whole calibration, whatever `data.calibration_trials` is. online: and any online recordings."""
    has_online = online and (source.data.split.wanted or any(run.session != CALIBRATION for run in source.runs(name)))
    subject = load_subject(source, name, settings.preprocess, settings.cache, calibration_only=not has_online)
    if not subject.calibration:
        raise MibciError("It has no calibration.")
    return subject


def other_blocks(settings: Settings, source: Source, subject: Subject) -> list[Block]:
    """Load the other people's calibration, on this subject's channels and at its working rate, to fit on in one go.

    Each other subject becomes a session of its own, so that re-centring starts afresh for it.
    """
    preprocess = replace(settings.preprocess, sfreq=subject.sfreq)
    person = person_of(subject.name, settings.data.root)
    blocks = []
    for name in source.cohort():
        if person_of(name, settings.data.root) == person:
            continue
        try:
            other = load_subject(source, name, preprocess, settings.cache, calibration_only=True)
            picks = match_channels(subject.ch_names, other.ch_names, name)
        except MibciError as error:
            subject.notes.append(f"{name} is not among the subjects that others learn from: {error}")
            continue
        blocks += [replace(block, session=name, signal=block.signal[:, picks]) for block in other.calibration]
    return blocks
