"""`cohort=others` for a trained model: each group of people starts from a model that was pre-trained on all others."""

import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from filelock import FileLock

from mibci.cohorts.base import Cohort
from mibci.cohorts.file import CohortFile, read_cohort_file, save_cohort_file
from mibci.cohorts.identity import person_of
from mibci.cohorts.people import People
from mibci.cohorts.pretrained import PretrainedCohort, pretraining_key
from mibci.core.cache import cohorts_folder
from mibci.core.errors import MibciError
from mibci.core.notes import Note
from mibci.core.settings.run import Settings
from mibci.core.storage import atomic, write_csv
from mibci.data.blocks import Subject
from mibci.training.method import Method

_MOST_GROUPS = 8  # each costs a pre-training; with up to this many people, each is a group of their own


@dataclass(frozen=True)
class GroupCohort(PretrainedCohort):
    """The cohort of one group, which was pre-trained for this run or for an earlier one. path: its file."""

    group: int
    path: Path

    def keep(self, run: Path) -> None:
        """Copy the cohort into the run's `cohorts` folder, with its loss as a table."""
        target = run / "cohorts" / f"group-{self.group}.cohort"
        with atomic(target) as temporary:
            shutil.copyfile(self.path, temporary)
        losses = self.pretrained["history"]["train_loss"]
        rows = [{"epoch": epoch, "train_loss": loss} for epoch, loss in enumerate(losses)]
        write_csv(target.with_suffix(".csv"), ["epoch", "train_loss"], rows)


@dataclass(frozen=True)
class Others(Cohort):
    """All of a run's people. A group's model is pre-trained when its first subject asks, and then kept."""

    people: People
    settings: Settings

    def without(self, subject: Subject) -> PretrainedCohort:
        own = person_of(subject.name, self.settings.data.root)
        persons = list(dict.fromkeys([*(person.who for person in self.people.all), own]))
        group = persons.index(own) % _MOST_GROUPS
        in_group = persons[group::_MOST_GROUPS]
        others = [person for person in self.people.all if person.who not in in_group]
        if not others:
            raise MibciError(f"There is no usable person other than {subject.name} under data.root to learn from.")
        subject.notes += [f"{name} is not in the cohort: {why}" for name, why in self.people.left_out.items()]

        settings = _for_pretraining(self.settings)
        path = self._folder() / f"{pretraining_key(settings, others)}.cohort"
        with FileLock(path.with_suffix(".lock")):  # another worker, or another job of a sweep, may be at it
            if not _is_readable(path):
                from mibci.cohorts.pretraining import pretrain

                with torch.random.fork_rng(devices=[]):
                    save_cohort_file(CohortFile([], pretrain(settings, others, validate=False)), path)
            pretrained = read_cohort_file(path).pretrained
        assert pretrained is not None
        return GroupCohort(pretrained, self.settings, "The cohort of the others", group + 1, path).without(subject)

    def start(self, method: Method) -> None:
        raise AssertionError("Only the result of `without` can start a model.")

    def notes(self, method: Method, subject: Subject) -> list[Note]:
        return []

    def _folder(self) -> Path:
        """Return where pre-trained models are kept: beside the cache, or with `cache=false` only for this run."""
        if not self.settings.cache or not self.people.folder.is_relative_to(cohorts_folder().parent):
            return self.people.folder
        cohorts_folder().mkdir(exist_ok=True)
        return cohorts_folder()


def _for_pretraining(settings: Settings) -> Settings:
    """Return the settings of a run's pre-training. Its seed is fixed, so that it serves all seeds of a sweep."""
    # `trainer.max_epochs` is the subject's own, but with pretrain=true both phases have always shared it.
    max_epochs = settings.trainer.get("max_epochs") if settings.pretrain else None
    return replace(settings, seed=0, checkpoint=None, trainer={**settings.trainer, "max_epochs": max_epochs})


def _is_readable(path: Path) -> bool:
    """Tell whether the cache holds a whole cohort at this path."""
    try:
        read_cohort_file(path)
    except MibciError:
        return False
    return True
