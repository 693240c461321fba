"""`mibci cohort`: learning a cohort from one or several data sets, once."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from mibci.cohorts.file import CohortFile
from mibci.cohorts.learners import learners
from mibci.cohorts.members import Member, learn_members
from mibci.cohorts.people import People
from mibci.cohorts.pretrained import Pretrained
from mibci.core.settings.run import Settings
from mibci.data.sources.base import open_source
from mibci.jobs.subjects import Progress, failure_messages


class Learnt(NamedTuple):
    """What was learnt. left_out: why each subject that is not in it could not be read."""

    cohort: CohortFile
    left_out: dict[str, str]
    simulated: bool


Pretrainer = Callable[[Settings, People], Pretrained | None]


def learn_cohort(data_sets: Sequence[Settings], pretrainer: Pretrainer, progress: Progress) -> Learnt | None:
    """Learn all that the model can from these data sets. Under DDP, every process but the first returns None.

    data_sets: settings with the same model, and each with its own `data.` keys.
    pretrainer: pre-trains the trained part of the model on the people.
    """
    sources = [open_source(settings.data, settings.simulator) for settings in data_sets]
    # Reading happens on the CPU, whichever devices pre-training takes.
    parts = [learners(replace(settings, trainer={})) for settings in data_sets]
    pretrained = None
    left_out: dict[str, str] = {}
    if (trained := learners(data_sets[0]).trained) is not None:
        people = People()
        for part, source in zip(parts, sources, strict=True):
            assert part.trained is not None
            people.add(part.trained, source, source.chosen_subjects(), True, progress)
        left_out.update(people.left_out)
        pretrained = pretrainer(trained, people)
        if pretrained is None:
            return None
    members: list[Member] = []
    for part, source in zip(parts, sources, strict=True):
        if part.ridge is not None:
            results = learn_members(part.ridge, source, source.chosen_subjects(), trained is not None, progress)
            members += [member for member in results.values() if isinstance(member, Member)]
            left_out.update(failure_messages(results))
    return Learnt(CohortFile(members, pretrained), left_out, any(source.simulated for source in sources))
