"""A lab's own cohort for `multiview`: the mean of each member's ridge solution.

Each member is fitted alone, on their own channels. Since every person's windows are whitened by their own mean
covariance, a feature (one entry of a covariance's logarithm, for one pair of channels) means about the same for
everybody. For a new subject, each member's weights are put into the subject's order of classes, and
are mapped to the subject's montage (see `mapping`). Their mean is the prior of the subject's own ridge.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import torch

from mibci.cohorts.base import Cohort
from mibci.cohorts.classes import find_classes, movements_of, other_classes
from mibci.cohorts.identity import (
    Identity,
    SubjectRecordings,
    identify,
    name_people,
    person_of,
    scored_blocks,
)
from mibci.cohorts.mapping import channel_overlap, check_reach, map_features, reaches
from mibci.cohorts.others import load_labelled
from mibci.cohorts.ridge import ViewSettings, cohort_layers, prior_note, start_from, view_settings
from mibci.config.recipe import make_recipe
from mibci.core.errors import MibciError
from mibci.core.montages import are_makers_names
from mibci.core.notes import Note
from mibci.core.settings.run import Settings
from mibci.data.blocks import Subject
from mibci.data.cleaning import fit_cleaning
from mibci.data.sources.base import Source
from mibci.decoding.pipeline import Pipeline
from mibci.decoding.records import Recipe, Signature, without_sites
from mibci.jobs.subjects import Progress, all_failed, failure_messages, for_each_subject
from mibci.jobs.workers import Failure
from mibci.layers.heads.ridge import Prior, RidgeSolution
from mibci.training.closed_form import solve
from mibci.training.method import Method
from mibci.training.seen import add_signatures

OTHERS = "others"


@dataclass(frozen=True)
class Member:
    """One person of a cohort.

    recordings, signatures: the hashes and signatures by which their recordings are recognised.
    movements: the movement of each class, where it is known. The first release stored neither of the last two.
    """

    classes: list[str]
    channels: list[str]
    recordings: list[str]
    views: ViewSettings
    simulated: bool
    solution: RidgeSolution
    signatures: list[Signature] = field(default_factory=list)
    movements: dict[str, str] = field(default_factory=dict)

    def rows(self, classes: Sequence[str], movements: Mapping[str, str] | None) -> list[int | None]:
        """Return each of these classes' index among the member's, or None. movements: `data.movements`."""
        own_movements = movements_of(self.classes, self.movements)
        return find_classes(classes, movements_of(classes, movements), self.classes, own_movements)


@dataclass(frozen=True)
class MemberCohort(Cohort):
    """`cohort=others` or `cohort=FILE` for `multiview`.

    members: each by a key, or why it could not be learnt. are_named: the keys are the names of the run's subjects.
    """

    members: Mapping[str, Member | Failure]
    settings: Settings
    are_named: bool = False

    @property
    def usable(self) -> list[Member]:
        """The members that could be learnt."""
        return [member for member in self.members.values() if isinstance(member, Member)]

    def check(self, classes: Sequence[str], seconds: float) -> None:
        self._with_classes(classes)

    def without(self, subject: Subject) -> "MemberCohort":
        blocks = subject.calibration + subject.online
        # Among the run's own subjects the names say who is who, and a copy matters only if it would be scored.
        if self.are_named:
            blocks = scored_blocks(subject, self.settings.evaluation)
        recordings = SubjectRecordings(subject, blocks)
        root = self.settings.data.root
        kept = {}
        for name, member in self.members.items():
            if self.are_named and person_of(name, root) == person_of(subject.name, root):
                continue
            if isinstance(member, Failure):
                subject.notes.append(f"{name} is not in the cohort: {member.message}")
            elif recordings.find([Identity(hashes=member.recordings, signatures=member.signatures)]):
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

    def adjust(self, recipe: Recipe) -> Recipe:
        """Return the subject's recipe, without its sites if the members are stored under a maker's channel names."""
        by_name = all(are_makers_names(member.channels) for member in self.usable)
        return without_sites(recipe) if by_name else recipe

    def start(self, method: Method) -> None:
        pipeline = method.pipeline
        start_from(pipeline, common_prior(self._matching(pipeline), pipeline, self.settings.data.movements))
        for member in self.usable:
            add_signatures(pipeline.recipe, member.signatures)

    def notes(self, method: Method, subject: Subject) -> list[Note]:
        matching = self._matching(method.pipeline)
        notes = [prior_note(method.pipeline, subject, f"the cohort of {len(matching)}")]
        if self.are_named:
            names = [name for name, member in self.members.items() if any(member is each for each in matching)]
            notes.append(Note(f"multiview's cohort has {name_people(names)}."))
        return notes

    def _matching(self, pipeline: Pipeline) -> list[Member]:
        """Return the members who have the pipeline's classes, and reach enough of its channels. Raises if none does."""
        cohort_layers(pipeline)
        spec = pipeline.spec
        with_classes = self._with_classes(spec.classes)
        matching = [member for member in with_classes if reaches(spec.ch_names, member.channels)]
        if not matching:
            check_reach(spec.ch_names, with_classes[0].channels)
        return matching

    def _with_classes(self, classes: Sequence[str]) -> list[Member]:
        """Return the members who have all of these classes. Raises if none has."""
        found = [member for member in self.usable if None not in member.rows(classes, self.settings.data.movements)]
        if not found:
            raise other_classes(classes, self.usable[0].classes)
        return found


def learn_members(
    settings: Settings, source: Source, names: Sequence[str], online: bool, progress: Progress
) -> dict[str, Member | Failure]:
    """Fit each of these subjects as a member. online: on their online recordings too. Raises if none could be."""
    members = for_each_subject(partial(_learn_member, settings, source, online), names, settings, progress)
    failures = failure_messages(members)
    if len(failures) == len(members):
        raise all_failed(failures)
    return members


def _learn_member(settings: Settings, source: Source, online: bool, name: str) -> Member:
    """Fit `multiview` on one subject's labelled recordings."""
    subject = load_labelled(settings, source, name, online)
    pipeline = Pipeline(make_recipe(settings, subject))
    _, head = cohort_layers(pipeline)
    subject = fit_cleaning(pipeline, subject)
    solve(pipeline, subject.calibration + subject.online)
    assert head.solution is not None
    identity = identify(subject)
    return Member(
        classes=list(pipeline.spec.classes),
        channels=list(pipeline.spec.ch_names),
        recordings=identity["hashes"],
        views=view_settings(pipeline),
        simulated=source.simulated,
        solution=RidgeSolution(*(tensor.float().cpu() for tensor in head.solution)),
        signatures=identity["signatures"],
        movements=dict(settings.data.movements or {}),
    )


def common_prior(members: Sequence[Member], pipeline: Pipeline, movements: Mapping[str, str] | None) -> Prior:
    """Average the members' solutions, on the pipeline's own classes and channels. movements: `data.movements`."""
    features, _ = cohort_layers(pipeline)
    spec = pipeline.spec
    solutions = []
    for member in members:
        _check_views(member.views, view_settings(pipeline))
        rows = member.rows(spec.classes, movements)
        overlap = channel_overlap(spec.ch_names, member.channels)
        weights, centre, shares, offsets, gain = (tensor.double() for tensor in member.solution)
        mapped = map_features(torch.cat([weights[rows], centre[None]]), overlap, features)
        solutions.append((mapped[:-1], mapped[-1], shares, offsets[rows], gain))
    weights, centre, shares, offsets, gain = (torch.stack(parts) for parts in zip(*solutions, strict=True))
    mean = RidgeSolution(weights.mean(0), centre.mean(0), shares.mean(0), offsets.mean(0), gain.median())
    return Prior(mean, trials=gain.new_zeros(()), sides=torch.zeros(0, dtype=torch.long))


def _check_views(stored: Mapping[str, object], wanted: Mapping[str, object]) -> None:
    """Raise if a member's features were made with other `ViewSettings` than the subject's."""
    for key, value in wanted.items():
        if stored[key] != value:
            raise MibciError(f"The cohort was made with {key} {stored[key]}. Use the same.")
