"""A lab's own cohort for `multiview`: the mean of each member's ridge solution.

Each member is fitted alone, on their own channels. Since every person's windows are whitened by their own mean
covariance, a feature (one entry of a covariance's logarithm, for one pair of channels) means about the same for
everybody. For a new subject, each member's weights are put into the subject's order of classes and of channel pairs,
and each weight is averaged over the members who have that pair. The mean is the prior of the subject's own ridge.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from mibci.cohorts.base import Cohort
from mibci.cohorts.identity import person_of, recording_hashes
from mibci.cohorts.ridge import ViewSettings, cohort_layers, prior_note, start_from, view_settings
from mibci.config.recipe import make_recipe
from mibci.core.channels import canonical
from mibci.core.errors import MibciError
from mibci.core.notes import Note
from mibci.core.settings.run import Settings
from mibci.data.blocks import Subject
from mibci.data.cleaning import fit_cleaning
from mibci.data.loading.loader import load_subject
from mibci.data.sources.base import Source
from mibci.decoding.pipeline import Pipeline
from mibci.jobs.subjects import Progress, all_failed, failure_messages, for_each_subject
from mibci.jobs.workers import Failure
from mibci.layers.features.multiview import MultiView
from mibci.layers.heads.ridge import Prior, RidgeSolution
from mibci.training.closed_form import solve
from mibci.training.method import Method

OTHERS = "others"
_FEWEST_CHANNELS = 3  # that a member must share with the subject, as C3, Cz and C4
_MISSING = -1


@dataclass(frozen=True)
class Member:
    """One person of a cohort. recordings: the hashes by which their recordings are recognised."""

    classes: list[str]
    channels: list[str]
    recordings: list[str]
    views: ViewSettings
    simulated: bool
    solution: RidgeSolution


@dataclass(frozen=True)
class MemberCohort(Cohort):
    """`cohort=others` or `cohort=FILE` for `multiview`. members: each by name, or why it could not be learnt."""

    members: Mapping[str, Member | Failure]
    settings: Settings

    @property
    def usable(self) -> list[Member]:
        """The members that could be learnt."""
        return [member for member in self.members.values() if isinstance(member, Member)]

    def without(self, subject: Subject) -> "MemberCohort":
        own_hashes = set(recording_hashes(subject.calibration + subject.online))
        root = self.settings.data.root
        kept = {}
        for name, member in self.members.items():
            if self.settings.cohort == OTHERS and person_of(name, root) == person_of(subject.name, root):
                continue
            if isinstance(member, Failure):
                subject.notes.append(f"{name} is not in the cohort: {member.message}")
            elif own_hashes.intersection(member.recordings):
                subject.notes.append(
                    "The cohort has a member made from this subject's own recordings, which is left out."
                )
            else:
                kept[name] = member
        if not kept:
            raise MibciError(f"cohort={self.settings.cohort} holds no usable person other than {subject.name}.")
        if any(member.simulated for member in kept.values()):
            subject.notes.append("The cohort is simulated.")
        return replace(self, members=kept)

    def restrict(self, subject: Subject) -> Subject:
        """Without a calibration, drop the channels that no member has: they could only disturb the cohort's weights."""
        if subject.calibration:
            return subject
        names = shared_channels(matching_members(self.usable, subject.classes, subject.ch_names), subject.ch_names)
        picks = [subject.ch_names.index(name) for name in names]
        online = [replace(block, signal=block.signal[:, picks]) for block in subject.online]
        return replace(subject, ch_names=names, online=online)

    def start(self, method: Method) -> None:
        start_from(method.pipeline, common_prior(self.usable, method.pipeline))

    def note(self, pipeline: Pipeline, subject: Subject) -> Note:
        return prior_note(pipeline, subject, len(self.members))


def learn_members(
    settings: Settings, source: Source, names: Sequence[str], progress: Progress
) -> dict[str, Member | Failure]:
    """Fit each of these subjects as a member. Raises if none could be."""
    members = for_each_subject(partial(learn_member, settings, source), names, settings, progress)
    failures = failure_messages(members)
    if len(failures) == len(members):
        raise all_failed(failures)
    return members


def learn_member(settings: Settings, source: Source, name: str) -> Member:
    """Fit `multiview` on a subject's whole calibration, whatever `data.calibration_trials` is."""
    subject = load_subject(source, name, settings.preprocess, settings.cache, calibration_only=True)
    if not subject.calibration:
        raise MibciError("It has no calibration.")
    pipeline = Pipeline(make_recipe(settings, subject))
    _, head = cohort_layers(pipeline)
    solve(pipeline, fit_cleaning(pipeline, subject).calibration)
    assert head.solution is not None
    return Member(
        classes=list(pipeline.spec.classes),
        channels=list(pipeline.spec.ch_names),
        recordings=recording_hashes(subject.calibration),
        views=view_settings(pipeline),
        simulated=source.simulated,
        solution=RidgeSolution(*(tensor.float().cpu() for tensor in head.solution)),
    )


def matching_members(members: Sequence[Member], classes: Sequence[str], channels: Sequence[str]) -> list[Member]:
    """Return the members with exactly these classes and enough of these channels. Raises if there are none."""
    same_classes = [member for member in members if sorted(member.classes) == sorted(classes)]
    if not same_classes:
        raise MibciError(
            f"The cohort has the classes {', '.join(members[0].classes)}, and this run has {', '.join(classes)}. "
            "They are matched by name, in data.classes."
        )
    needed = min(_FEWEST_CHANNELS, len(channels))
    matching = [member for member in same_classes if len(shared_channels([member], channels)) >= needed]
    if not matching:
        raise MibciError(
            f"The cohort and this subject share {', '.join(shared_channels(same_classes, channels)) or 'no channel'}, "
            f"and need {needed} in common. It has {', '.join(same_classes[0].channels)}; "
            f"the subject has {', '.join(channels)}."
        )
    return matching


def shared_channels(members: Sequence[Member], channels: Sequence[str]) -> list[str]:
    """Return those of `channels` that at least one member has."""
    known = {canonical(name) for member in members for name in member.channels}
    return [name for name in channels if canonical(name) in known]


def common_prior(members: Sequence[Member], pipeline: Pipeline) -> Prior:
    """Average the members' solutions, in the pipeline's own order of classes and channels."""
    features, _ = cohort_layers(pipeline)
    spec = pipeline.spec
    solutions = []
    coverage = []
    for member in matching_members(members, spec.classes, spec.ch_names):
        _check_views(member.views, view_settings(pipeline))
        indices = _feature_indices(features, spec.ch_names, member.channels)
        covered = indices != _MISSING
        order = [member.classes.index(name) for name in spec.classes]
        weights, centre, shares, offsets, gain = (tensor.double() for tensor in member.solution)
        solutions.append(
            (weights[order][:, indices] * covered, centre[indices] * covered, shares, offsets[order], gain)
        )
        coverage.append(covered)
    weights, centre, shares, offsets, gain = (torch.stack(parts) for parts in zip(*solutions, strict=True))
    counts = torch.stack(coverage).sum(0).clamp_min(1)
    mean = RidgeSolution(
        weights.sum(0) / counts, centre.sum(0) / counts, shares.mean(0), offsets.mean(0), gain.median()
    )
    return Prior(mean, trials=gain.new_zeros(()), sides=torch.zeros(0, dtype=torch.long))


def _check_views(stored: Mapping[str, object], wanted: Mapping[str, object]) -> None:
    """Raise if a member's features were made with other `ViewSettings` than the subject's."""
    for key, value in wanted.items():
        if stored[key] != value:
            raise MibciError(f"The cohort was made with {key} {stored[key]}. Use the same.")


def _feature_indices(features: MultiView, channels: Sequence[str], member_channels: Sequence[str]) -> Tensor:
    """Return (features,): where each of the subject's features is among the member's, or _MISSING."""
    positions = {canonical(name): index for index, name in reversed(list(enumerate(member_channels)))}
    rows = torch.tensor([positions.get(canonical(name), _MISSING) for name in channels])
    delayed_rows = torch.where(rows == _MISSING, _MISSING, rows + len(member_channels))
    rows = torch.cat([rows, delayed_rows])
    size = 2 * len(member_channels) + 1  # the last row and column stay _MISSING, which is their index too
    indices = []
    offset = 0
    views = zip(features.entries(len(channels)), features.entries(len(member_channels)), strict=True)
    for wanted, (matrix, row, column) in views:
        numbers = offset + torch.arange(len(matrix))
        table = torch.full((int(matrix.max()) + 1, size, size), _MISSING)
        table[matrix, row, column] = numbers
        table[matrix, column, row] = numbers
        indices.append(table[wanted[0], rows[wanted[1]], rows[wanted[2]]])
        offset += len(matrix)
    return torch.cat(indices)
