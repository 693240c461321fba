"""The other people that a subject may learn from. Only their calibration is ever opened."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from mibci.cohorts.members import Member, as_member, cohort_layers, recording_hashes
from mibci.config.recipe import make_recipe
from mibci.core.channels import match_channels
from mibci.core.errors import MibciError
from mibci.core.settings.run import Settings
from mibci.data.blocks import Block, Subject
from mibci.data.cleaning import fit_cleaning
from mibci.data.loading.loader import load_subject
from mibci.data.sources.base import Source
from mibci.decoding.pipeline import Pipeline
from mibci.training.closed_form import solve

OTHERS = "others"
_LABEL = re.compile(r"(?<![a-z])sub(ject|j)?[-_]?[a-z0-9]+", re.IGNORECASE)
_SESSION = re.compile(
    r"[-_. ]*(?<![a-z])(ses(s|sion)?|day|visit|week|run)[-_ ]?(\d+|(?<=[-_])[a-z0-9]+)", re.IGNORECASE
)


def person_of(subject: str, root: str | None) -> str:
    """A glob such as `sub-*/ses-*` makes a subject of each session, and those are one person."""
    if label := _LABEL.search(subject):
        return label[0].casefold()
    if _SESSION.search(subject):
        return _SESSION.sub("", subject).casefold()
    nested = sum("*" in part or "?" in part for part in Path(root or "").parts) > 1
    return subject.partition("_")[0] if nested else subject


def other_blocks(settings: Settings, source: Source, subject: Subject) -> list[Block]:
    """Their calibration blocks, on this subject's channels and at its working rate. Each person is a session."""
    preprocess, blocks = replace(settings.preprocess, sfreq=subject.sfreq), []
    for name in source.cohort():
        if person_of(name, settings.data.root) != person_of(subject.name, settings.data.root):
            try:
                other = load_subject(source, name, preprocess, settings.cache, calibration_only=True)
                picks = match_channels(subject.ch_names, other.ch_names, name)
            except MibciError as error:
                subject.notes.append(f"{name} is not among the subjects that others learn from: {error}")
                continue
            blocks += [replace(block, session=name, signal=block.signal[:, picks]) for block in other.calibration]
    return blocks


def learn_member(settings: Settings, source: Source, name: str) -> Member:
    """From the subject's whole calibration, whatever `data.calibration_trials` is."""
    subject = load_subject(source, name, settings.preprocess, settings.cache, calibration_only=True)
    if not subject.calibration:
        raise MibciError("It has no calibration.")
    pipeline = Pipeline(make_recipe(settings, subject))
    cohort_layers(pipeline)
    solve(pipeline, fit_cleaning(pipeline, subject).calibration)
    return as_member(pipeline, subject.calibration, source.simulated)


def strangers(cohort: Mapping[str, Member | str], subject: Subject, settings: Settings) -> list[Member]:
    """The members that are not this subject. cohort: each member by name, or why it could not be learnt."""
    own, person = (
        set(recording_hashes(subject.calibration + subject.online)),
        person_of(subject.name, settings.data.root),
    )
    members = []
    for name, member in cohort.items():
        if settings.cohort == OTHERS and person_of(name, settings.data.root) == person:
            continue
        if isinstance(member, str):
            subject.notes.append(f"{name} is not in the cohort: {member}")
        elif own & set(member.recordings):
            subject.notes.append("The cohort has a member made from this subject's own recordings, which is left out.")
        else:
            members.append(member)
    if not members:
        raise MibciError(f"cohort={settings.cohort} holds no usable person other than {subject.name}.")
    if any(member.simulated for member in members):
        subject.notes.append("The cohort is simulated.")
    return members
