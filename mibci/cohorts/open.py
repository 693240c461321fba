"""Opening what `cohort=` names."""

from pathlib import Path

from mibci.cohorts.base import Cohort
from mibci.cohorts.builtin import BuiltinCohort
from mibci.cohorts.file import read_cohort
from mibci.cohorts.members import OTHERS, MemberCohort, learn_members
from mibci.core.settings.run import Settings
from mibci.data.sources.base import Source
from mibci.jobs.subjects import Progress, no_progress


def open_cohort(settings: Settings, source: Source, progress: Progress = no_progress) -> Cohort | None:
    """Return the run's cohort, if it has one. `cohort=others` is learnt here, once for all subjects."""
    if settings.cohort is None:
        return None
    if settings.builtin:
        return BuiltinCohort(settings.builtin, settings.data.movements)
    if settings.cohort == OTHERS:
        return MemberCohort(learn_members(settings, source, source.cohort(), progress), settings)
    members = read_cohort(Path(settings.cohort).expanduser())
    return MemberCohort({str(number): member for number, member in enumerate(members)}, settings)
