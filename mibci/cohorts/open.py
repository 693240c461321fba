"""Opening what `cohort=` names, for whichever parts of the model can learn from it."""

from pathlib import Path

from mibci.cohorts.base import Cohort, Joined
from mibci.cohorts.builtin import BuiltinCohort
from mibci.cohorts.file import CohortFile, read_cohort_file
from mibci.cohorts.groups import Others
from mibci.cohorts.learners import Learners, learners
from mibci.cohorts.members import OTHERS, MemberCohort, learn_members
from mibci.cohorts.people import People
from mibci.cohorts.pretrained import PretrainedCohort
from mibci.core.errors import MibciError
from mibci.core.settings.run import Settings
from mibci.data.sources.base import Source
from mibci.jobs.subjects import Progress, no_progress


def open_cohort(settings: Settings, source: Source, progress: Progress = no_progress) -> Cohort | None:
    """Return the run's cohort, if it has one. For `cohort=others` and `pretrain=true`, everybody is read here, once."""
    if settings.cohort == OTHERS or (settings.pretrain and settings.checkpoint is None):
        # A search chooses settings, which the others' online trials must not, since each of them is scored too.
        online = bool(settings.model.get("training")) and not (settings.search or settings.pretrain)
        return open_others(settings, source, online, progress)
    return None if settings.cohort is None else open_stored(settings)


def open_others(settings: Settings, source: Source, online: bool, progress: Progress = no_progress) -> Cohort:
    """Return the cohort of the source's own subjects. online: learn from their online recordings too."""
    ridge, trained = learners(settings)
    names = source.cohort()
    parts: list[Cohort] = []
    if ridge is not None:
        parts.append(MemberCohort(learn_members(ridge, source, names, online, progress), ridge, are_named=True))
    if trained is not None:
        people = People()
        people.add(trained, source, names, online, progress)
        parts.append(Others(people, trained))
    return Joined(tuple(parts))


def open_stored(settings: Settings) -> Joined:
    """Return the built-in cohort, or the cohort in the file that `cohort=` names."""
    parts = learners(settings)
    if settings.builtin:
        return _open_builtin(settings.builtin, parts)
    path = Path(str(settings.cohort)).expanduser()
    return _from_file(read_cohort_file(path), path.name, parts)


def _open_builtin(name: str, parts: Learners) -> Joined:
    """Return the cohort that comes with mibci."""
    if parts.ridge is None or parts.trained is not None:
        raise MibciError(
            "cohort=builtin is for model=multiview. For a trained model, take cohort=others, or make a file with "
            "mibci cohort."
        )
    return Joined((BuiltinCohort(name, parts.ridge.data.movements),))


def _from_file(stored: CohortFile, name: str, parts: Learners) -> Joined:
    """Return the parts of a cohort's file that the model can use. Raises if the file lacks one."""
    cohorts: list[Cohort] = []
    if parts.ridge is not None:
        if not stored.members:
            raise MibciError(f"{name} has nothing for multiview. Make it with model=multiview or model=ensemble.")
        members = {str(number): member for number, member in enumerate(stored.members)}
        cohorts.append(MemberCohort(members, parts.ridge))
    if parts.trained is not None:
        if stored.pretrained is None:
            raise MibciError(f"{name} is a cohort for model=multiview alone. Make one with this run's model.")
        cohorts.append(PretrainedCohort(stored.pretrained, parts.trained, name))
    return Joined(tuple(cohorts))
