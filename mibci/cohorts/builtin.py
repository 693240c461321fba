"""`cohort=builtin`: each of twelve people's mean features for five classes, carried over to any montage by position."""

import functools
from collections.abc import Collection, Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any, TypedDict

import torch
from torch import Tensor

from mibci.cohorts.members import cohort_layers
from mibci.core.errors import MibciError
from mibci.core.storage import check_version
from mibci.data.movements import MOVEMENTS, movement_of
from mibci.data.scalp import place, uncovered_hand_areas
from mibci.decoding.pipeline import Pipeline
from mibci.layers.features.multiview import MultiView
from mibci.layers.heads.ridge import Prior, RidgeSolution
from mibci.linalg.spd import roots

BUILTIN_FORMAT = 1
_CORRELATION_STEPS = 6.0  # how far over the scalp two electrodes' signals stay alike
_WEIGHT = 3.0  # at the usual penalty, the class means then count as about ten trials each
_TRIALS = 6.0  # of each class, at which the person's own fit and the cohort alone have an equal say
_SPREAD = 0.8  # the larger, the less sure its probabilities are


class Builtin(TypedDict):
    """The file. means: (people, MOVEMENTS, features). recordings: each person's hashes, to leave them out by."""

    format_version: int
    credit: str
    channels: list[str]
    views: dict[str, Any]
    means: Tensor
    recordings: list[list[str]]


@functools.cache
def read_builtin(name: str) -> Builtin:
    path = files("mibci") / "cohorts" / f"{name}.pt"
    if not path.is_file():
        raise MibciError(f"This mibci has no cohort {name}. Upgrade it, or take cohort=builtin.")
    with path.open("rb") as file:
        content: Builtin = torch.load(file, weights_only=True)
    check_version(content["format_version"], BUILTIN_FORMAT, Path(name))
    return content


def movement_rows(classes: Sequence[str], movements: Mapping[str, str] | None) -> list[int]:
    """Each class's index in MOVEMENTS."""
    found = [movement_of(name, movements) for name in classes]
    if unknown := [name for name, movement in zip(classes, found, strict=True) if movement is None]:
        example = next((movement for movement in ("right", "rest", *MOVEMENTS) if movement not in found), "right")
        raise MibciError(
            f"cohort=builtin knows {', '.join(MOVEMENTS)}, and cannot tell which of them {unknown[0]} is. "
            f"Say so, as in 'data.movements={{{unknown[0]}:{example}}}', or leave that class or the cohort out."
        )
    if len(set(found)) < len(found):
        raise MibciError(f"Two of the classes {', '.join(classes)} are the same movement to cohort=builtin.")
    return [MOVEMENTS.index(str(movement)) for movement in found]


def check_montage(channels: Sequence[str]) -> None:
    if missing := uncovered_hand_areas(channels):
        raise MibciError(
            f"cohort=builtin reads the motor cortex, and none of {', '.join(channels)} lies near "
            f"{' or '.join(missing)}. If these are not the electrodes' real 10-20 names, give those with "
            "data.ch_names or source.ch_names."
        )


def _overlap(ours: Sequence[str], theirs: Tensor) -> Tensor:
    """(ours, theirs): how much of each of their whitened channels is in each of ours. theirs: places (channels, 2).

    A sparse montage's channel stands for the area around it. One off the motor strip gets nothing.
    """
    known = {each: at for at, name in enumerate(ours) if (each := place(name)) is not None}
    places = torch.tensor(list(known), dtype=torch.float64)

    def alike(first: Tensor, second: Tensor) -> Tensor:
        return (-torch.cdist(first, second) / _CORRELATION_STEPS).exp()

    shared = roots(alike(places, places))[1] @ alike(places, theirs) @ roots(alike(theirs, theirs))[1]
    overlap = theirs.new_zeros(len(ours), len(theirs))
    overlap[list(known.values())] = shared * (torch.cdist(places, theirs).amin(1, keepdim=True) < 0.9)
    return overlap


def _carried_over(vectors: Tensor, overlap: Tensor, features: MultiView) -> Tensor:
    """Feature vectors (rows, theirs) -> (rows, ours)."""
    theirs, ours = features.entries(overlap.shape[1]), features.entries(overlap.shape[0])
    parts, views = vectors.split([entries.shape[1] for entries in theirs], 1), []
    for part, (matrix, row, column), wanted in zip(parts, theirs, ours, strict=True):
        size = int(row.max()) + 1
        mapping = torch.block_diag(*[overlap] * (size // overlap.shape[1]))  # twice beside a delayed copy
        matrices = part.new_zeros(len(part), int(matrix.max()) + 1, size, size)
        matrices[:, matrix, row, column] = matrices[:, matrix, column, row] = part / 2 ** ((row != column) / 2)
        mapped = mapping @ matrices @ mapping.T
        views.append(mapped[:, wanted[0], wanted[1], wanted[2]] * 2 ** ((wanted[1] != wanted[2]) / 2))
    return torch.cat(views, 1)


def builtin_prior(
    name: str, pipeline: Pipeline, movements: Mapping[str, str] | None, own: Collection[str]
) -> tuple[Prior, int]:
    """For this pipeline's classes and channels, and from how many people. own: the subject's hashes."""
    cohort, features, spec = read_builtin(name), cohort_layers(pipeline)[0], pipeline.spec
    rows = movement_rows(spec.classes, movements)
    check_montage(spec.ch_names)
    # A low rate may have lowered a band's upper edge.
    views = {"bands": [band[0] for band in pipeline.bands], "parts": features.parts, "delay": features.delay}
    if views != {**cohort["views"], "bands": [band[0] for band in cohort["views"]["bands"]]}:
        raise MibciError("cohort=builtin needs multiview's own bands, model.parts and model.delay.")
    strangers = [at for at, hashes in enumerate(cohort["recordings"]) if set(hashes).isdisjoint(own)]
    people = cohort["means"][strangers].double().mean(0)
    places, mirrored = torch.tensor(list(map(place, cohort["channels"]))).double(), [1, 0, 2, 3, 4]
    seen = _carried_over(people, _overlap(spec.ch_names, places), features)
    in_a_mirror = _carried_over(people[mirrored], _overlap(spec.ch_names, places * torch.tensor([-1, 1])), features)
    means = (seen + in_a_mirror)[rows] / 2
    sides = [rows.index(0), rows.index(1)] if {0, 1} <= set(rows) else []
    prior = Prior(_as_solution(means, features.views), means.new_tensor(_TRIALS), torch.tensor(sides, dtype=torch.long))
    return prior, len(strangers)


def _as_solution(means: Tensor, views: Sequence[int]) -> RidgeSolution:
    """The nearest class mean wins. A ridge on everybody's trials did no better."""
    centre, shares = means.mean(0), means.new_full([len(views)], 1 / len(views))
    weights = _WEIGHT * (means - centre)
    offsets = -(weights * (means - centre)).sum(1) / len(views) / 2
    # A view has unit length, and its spread along any one direction falls slowly with its size.
    spreads = [
        part.square().sum(1).mean().sqrt() / size**0.25
        for size, part in zip(views, weights.split(list(views), 1), strict=True)
    ]
    return RidgeSolution(weights, centre, shares, offsets, 1 / (_SPREAD * torch.stack(spreads).mean()))
