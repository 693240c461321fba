"""Cohorts: what other people's calibrations have in common. The file holds weights and means, and no signal."""

import hashlib
import pickle
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from mibci.core.channels import canonical
from mibci.core.errors import MibciError
from mibci.core.storage import atomic, check_version
from mibci.data.blocks import Block
from mibci.decoding.pipeline import Pipeline
from mibci.layers.adaptation.supervised import SupervisedRidge
from mibci.layers.features.multiview import MultiView
from mibci.layers.heads.ridge import Prior, RidgeSolution, RidgeViews

COHORT_FORMAT = 1
_FEWEST_CHANNELS = 3


@dataclass(frozen=True)
class Member:
    """One person. recordings: hashes to recognise them by. views: the settings that give features their meaning."""

    classes: list[str]
    channels: list[str]
    recordings: list[str]
    views: dict[str, Any]
    simulated: bool
    solution: RidgeSolution


def recording_hashes(blocks: Sequence[Block]) -> list[str]:
    """Of each file, and of its signal's start for recordings that have no file or were saved again."""
    starts = (block.signal[0, :, :200].float().numpy().tobytes() for block in blocks)
    signals = [hashlib.sha256(start).hexdigest()[:16] for start in starts if any(start)]
    return sorted({*signals, *(block.fingerprint for block in blocks if block.fingerprint)})


def cohort_layers(pipeline: Pipeline) -> tuple[MultiView, RidgeViews]:
    features, head = pipeline.model.features, pipeline.model.head
    head = head.head if isinstance(head, SupervisedRidge) else head
    if not (isinstance(features, MultiView) and isinstance(head, RidgeViews)):
        raise MibciError("A cohort needs model=multiview, with its own head.")
    if not pipeline.spec.ch_names:
        raise MibciError("A cohort is matched by channel names, so keep 31 channels or fewer with data.channels.")
    return features, head


def view_settings(pipeline: Pipeline) -> dict[str, Any]:
    features = cohort_layers(pipeline)[0]
    return {"bands": [list(band) for band in pipeline.bands], "parts": features.parts, "delay": features.delay}


def as_member(pipeline: Pipeline, calibration: Sequence[Block], simulated: bool) -> Member:
    """From a pipeline that was fitted on `calibration` alone."""
    solution, spec = cohort_layers(pipeline)[1].solution, pipeline.spec
    assert solution is not None
    small = RidgeSolution(*(tensor.float().cpu() for tensor in solution))
    return Member(
        list(spec.classes),
        list(spec.ch_names),
        recording_hashes(calibration),
        view_settings(pipeline),
        simulated,
        small,
    )


def fitting_members(members: Sequence[Member], classes: Sequence[str], channels: Sequence[str]) -> list[Member]:
    """Those with these classes and enough of these channels. Raises if there are none."""
    alike = [member for member in members if sorted(member.classes) == sorted(classes)]
    if not alike:
        raise MibciError(
            f"The cohort has the classes {', '.join(members[0].classes)}, and this run has {', '.join(classes)}. "
            "They are matched by name, in data.classes."
        )
    needed = min(_FEWEST_CHANNELS, len(channels))
    if not (fitting := [member for member in alike if len(shared_channels([member], channels)) >= needed]):
        raise MibciError(
            f"The cohort and this subject share {', '.join(shared_channels(alike, channels)) or 'no channel'}, "
            f"and need {needed} in common. It has {', '.join(alike[0].channels)}; "
            f"the subject has {', '.join(channels)}."
        )
    return fitting


def shared_channels(members: Sequence[Member], channels: Sequence[str]) -> list[str]:
    known = {canonical(name) for member in members for name in member.channels}
    return [name for name in channels if canonical(name) in known]


def start_from(pipeline: Pipeline, prior: Prior) -> None:
    head = pipeline.model.head
    (head if isinstance(head, SupervisedRidge) else cohort_layers(pipeline)[1]).start_from(prior)


def common_prior(members: Sequence[Member], pipeline: Pipeline) -> Prior:
    """The mean of the members' solutions, in the pipeline's own order of classes and channels."""
    features, spec = cohort_layers(pipeline)[0], pipeline.spec
    solutions, covered = [], []
    for member in fitting_members(members, spec.classes, spec.ch_names):
        if differing := [key for key, value in view_settings(pipeline).items() if member.views[key] != value]:
            raise MibciError(f"The cohort was made with {differing[0]} {member.views[differing[0]]}. Use the same.")
        places = _places(features, spec.ch_names, member.channels)
        order = [member.classes.index(name) for name in spec.classes]
        weights, centre, shares, offsets, gain = (tensor.double() for tensor in member.solution)
        covered.append(places >= 0)
        solutions.append(
            (weights[order][:, places] * covered[-1], centre[places] * covered[-1], shares, offsets[order], gain)
        )
    weights, centre, shares, offsets, gain = (torch.stack(parts) for parts in zip(*solutions, strict=True))
    counts = torch.stack(covered).sum(0).clamp_min(1)
    solution = RidgeSolution(
        weights.sum(0) / counts, centre.sum(0) / counts, shares.mean(0), offsets.mean(0), gain.median()
    )
    return Prior(solution, trials=gain.new_zeros(()), sides=torch.zeros(0, dtype=torch.long))


def _places(features: MultiView, ours: Sequence[str], theirs: Sequence[str]) -> Tensor:
    """For each of our features, its index among theirs, or -1 if they lack one of its channels."""
    names = [canonical(name) for name in theirs]
    rows = torch.tensor([names.index(key) if (key := canonical(name)) in names else -1 for name in ours])
    rows = torch.cat([rows, torch.where(rows < 0, -1, rows + len(theirs))])  # the delayed copy's
    places, offset, size = [], 0, 2 * len(theirs) + 1
    for wanted, (matrix, row, column) in zip(features.entries(len(ours)), features.entries(len(theirs)), strict=True):
        table = torch.full((int(matrix.max()) + 1, size, size), -1)  # its last row and column stay -1
        table[matrix, row, column] = table[matrix, column, row] = offset + torch.arange(len(matrix))
        places.append(table[wanted[0], rows[wanted[1]], rows[wanted[2]]])
        offset += len(matrix)
    return torch.cat(places)


def save_cohort(members: Sequence[Member], path: Path) -> None:
    entries = [dict(vars(member)) for member in members]
    for entry in entries:
        entry["lesson"] = entry.pop("solution")._asdict()
    with atomic(path) as temporary, temporary.open("wb") as file:
        torch.save({"format_version": COHORT_FORMAT, "members": entries}, file)


def read_cohort(path: Path) -> list[Member]:
    """Only tensors and plain values are unpickled, so no code from the file runs."""
    if not path.is_file():
        raise MibciError(f"cohort={path} is not `builtin`, `others` or a file. Make one with `mibci cohort`.")
    wrong = MibciError(f"{path} is damaged, or is not a cohort. Make one with `mibci cohort`.")
    try:
        with path.open("rb") as file:
            content = torch.load(file, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, KeyError, IndexError, UserWarning) as error:
        raise wrong from error
    if not isinstance(content, Mapping) or "format_version" not in content:
        raise wrong
    check_version(content["format_version"], COHORT_FORMAT, path)
    try:
        return [Member(solution=RidgeSolution(**entry.pop("lesson")), **entry) for entry in content["members"]]
    except (KeyError, TypeError) as error:
        raise wrong from error
