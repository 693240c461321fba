"""`cohort=builtin` for `multiview`: twelve people's mean features for five movements, from PhysioNet's motor strip.

The means of the subject's classes are mapped to the subject's montage (see `mapping`), and averaged with their mirror
image, in which left and right are exchanged. The nearest-class-mean classifier of those means is the ridge's prior.
"""

import functools
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from importlib.resources import files
from pathlib import Path
from typing import TypedDict

import torch
from torch import Tensor

from mibci.cohorts.base import Cohort
from mibci.cohorts.identity import Identity, SubjectRecordings
from mibci.cohorts.mapping import channel_overlap, map_features
from mibci.cohorts.ridge import ViewSettings, cohort_layers, prior_note, start_from, view_settings
from mibci.core.errors import MibciError
from mibci.core.movements import MOVEMENTS, movement_of
from mibci.core.notes import Note
from mibci.core.storage import check_version
from mibci.data.blocks import Subject
from mibci.data.scalp import uncovered_hand_areas
from mibci.decoding.pipeline import Pipeline
from mibci.layers.heads.ridge import Prior, RidgeSolution
from mibci.training.method import Method
from mibci.training.seen import add_signatures

BUILTIN_FORMAT = 1
_WEIGHT = 3.0  # at the usual penalty, the class means then count as about ten trials each
_EQUAL_SHARE_TRIALS = 6.0  # of each class, at which the person's own fit and the cohort alone weigh the same
_TEMPERATURE = 0.8  # the larger, the less sure the cohort's probabilities are
_LEFT = MOVEMENTS.index("left")
_RIGHT = MOVEMENTS.index("right")


class Builtin(TypedDict):
    """The built-in cohort's file.

    means: (people, MOVEMENTS, features). recordings: each person's hashes, by which they are left out.
    """

    format_version: int
    credit: str
    channels: list[str]
    views: ViewSettings
    means: Tensor
    recordings: list[list[str]]


@dataclass(frozen=True)
class BuiltinCohort(Cohort):
    """The cohort that comes with mibci.

    name: its version, such as `builtin-1`. movements: `data.movements`. left_out: the numbers of people not to use.
    """

    name: str
    movements: Mapping[str, str] | None
    left_out: frozenset[int] = frozenset()

    @property
    def people(self) -> list[int]:
        """The numbers of the people in use."""
        return [person for person in range(len(read_builtin(self.name)["means"])) if person not in self.left_out]

    def check(self, classes: Sequence[str], seconds: float) -> None:
        read_builtin(self.name)
        movement_rows(classes, self.movements)

    def without(self, subject: Subject) -> "BuiltinCohort":
        recordings = SubjectRecordings(subject, subject.calibration + subject.online)
        matches = [person for person, identity in enumerate(_identities(self.name)) if recordings.find([identity])]
        return replace(self, left_out=frozenset(matches))

    def start(self, method: Method) -> None:
        start_from(method.pipeline, self.prior(method.pipeline))
        for person in self.people:
            add_signatures(method.pipeline.recipe, _identities(self.name)[person]["signatures"])

    def notes(self, method: Method, subject: Subject) -> list[Note]:
        origin = "The built-in cohort has PhysioNet's S006 to S017"
        origin += ", less this subject, whose recordings it recognises." if self.left_out else "."
        return [prior_note(method.pipeline, subject, f"the cohort of {len(self.people)}"), Note(origin)]

    def prior(self, pipeline: Pipeline) -> Prior:
        """Return the ridge prior for the pipeline's classes and channels."""
        stored = read_builtin(self.name)
        features, _ = cohort_layers(pipeline)
        channels = pipeline.spec.ch_names
        rows = movement_rows(pipeline.spec.classes, self.movements)
        check_montage(channels)
        _check_views(stored["views"], view_settings(pipeline))

        means = stored["means"][self.people].double().mean(0)
        direct = map_features(means, channel_overlap(channels, stored["channels"]), features)
        exchanged = means.clone()
        exchanged[[_LEFT, _RIGHT]] = means[[_RIGHT, _LEFT]]
        mirrored = map_features(exchanged, channel_overlap(channels, stored["channels"], mirrored=True), features)
        class_means = (direct + mirrored)[rows] / 2

        sides = [rows.index(_LEFT), rows.index(_RIGHT)] if {_LEFT, _RIGHT} <= set(rows) else []
        return Prior(
            _nearest_mean(class_means, features.views),
            trials=class_means.new_tensor(_EQUAL_SHARE_TRIALS),
            sides=torch.tensor(sides, dtype=torch.long),
        )


@functools.cache
def read_builtin(name: str) -> Builtin:
    """Read the built-in cohort of this version."""
    path = files("mibci") / "cohorts" / f"{name}.pt"
    if not path.is_file():
        raise MibciError(f"This mibci has no cohort {name}. Upgrade it, or take cohort=builtin.")
    with path.open("rb") as file:
        content: Builtin = torch.load(file, weights_only=True)
    check_version(content["format_version"], BUILTIN_FORMAT, Path(name))
    return content


@functools.cache
def _identities(name: str) -> list[Identity]:
    """Return what each person of this built-in cohort is recognised by. Their signatures are in a file beside it."""
    hashes = read_builtin(name)["recordings"]
    signatures = json.loads((files("mibci") / "cohorts" / f"{name}.json").read_text(encoding="utf-8"))
    return [Identity(hashes=own, signatures=signed) for own, signed in zip(hashes, signatures, strict=True)]


def movement_rows(classes: Sequence[str], movements: Mapping[str, str] | None) -> list[int]:
    """Return each class's index in MOVEMENTS. Raises for a class that is no known movement. movements: the key."""
    found = [movement_of(name, movements) for name in classes]
    for name, movement in zip(classes, found, strict=True):
        if movement is None:
            example = next((unused for unused in ("right", "rest", *MOVEMENTS) if unused not in found), "right")
            raise MibciError(
                f"cohort=builtin knows {', '.join(MOVEMENTS)}, and cannot tell which of them {name} is. "
                f"Say so, as in 'data.movements={{{name}:{example}}}', or leave that class or the cohort out."
            )
    if len(set(found)) < len(found):
        raise MibciError(f"Two of the classes {', '.join(classes)} are the same movement to cohort=builtin.")
    return [MOVEMENTS.index(str(movement)) for movement in found]


def check_montage(channels: Sequence[str]) -> None:
    """Raise unless the channels cover both hand areas, which is what the cohort reads."""
    if missing := uncovered_hand_areas(channels):
        raise MibciError(
            f"cohort=builtin reads the motor cortex, and none of {', '.join(channels)} lies near "
            f"{' or '.join(missing)}. If these are not the electrodes' real 10-20 names, give those with "
            "data.ch_names or source.ch_names."
        )


def _check_views(stored: ViewSettings, wanted: ViewSettings) -> None:
    """Raise if the subject's features are not the cohort's. A band's upper edge may differ, as a low rate lowers it."""
    same_bands = [band[0] for band in stored["bands"]] == [band[0] for band in wanted["bands"]]
    if not same_bands or (stored["parts"], stored["delay"]) != (wanted["parts"], wanted["delay"]):
        raise MibciError("cohort=builtin needs multiview's own bands, model.parts and model.delay.")


def _nearest_mean(means: Tensor, views: Sequence[int]) -> RidgeSolution:
    """Return the linear classifier by which the nearest of `means` (classes, features) wins. views: their sizes."""
    centre = means.mean(0)
    shares = means.new_full([len(views)], 1 / len(views))
    weights = _WEIGHT * (means - centre)
    offsets = -(weights * (means - centre)).sum(1) / len(views) / 2
    # A view has unit length, and its spread along any one direction falls slowly with its size.
    spreads = [
        view.square().sum(1).mean().sqrt() / size**0.25
        for size, view in zip(views, weights.split(list(views), 1), strict=True)
    ]
    return RidgeSolution(weights, centre, shares, offsets, 1 / (_TEMPERATURE * torch.stack(spreads).mean()))
