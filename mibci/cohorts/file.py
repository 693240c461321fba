"""A cohort's file. It holds weights and means, and no signal."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch

from mibci.cohorts.members import Member
from mibci.cohorts.pretrained import Pretrained
from mibci.core.errors import MibciError
from mibci.core.storage import atomic, check_version
from mibci.layers.heads.ridge import RidgeSolution
from mibci.training.checkpoint import LOAD_ERRORS

COHORT_FORMAT = 2  # which adds `pretrained`; a file without that is still written as version 1
_SOLUTION_KEY = "lesson"  # the file's name for `Member.solution`
_LATER_FIELDS = ("signatures", "movements")  # of a member. They stand apart, where the first release passes over them


class CohortFile(NamedTuple):
    """What a cohort holds: members for `multiview`, a pre-trained model, or for an ensemble both."""

    members: Sequence[Member]
    pretrained: Pretrained | None = None


def save_cohort_file(cohort: CohortFile, path: Path) -> None:
    """Write a cohort as plain tensors and values."""
    entries = [dict(vars(member)) for member in cohort.members]
    for entry in entries:
        entry[_SOLUTION_KEY] = entry.pop("solution")._asdict()
    details = [{field: entry.pop(field) for field in _LATER_FIELDS} for entry in entries]
    content: dict[str, Any] = {"format_version": 1, "members": entries, "member_details": details}
    if cohort.pretrained is not None:
        content.update(format_version=COHORT_FORMAT, pretrained=cohort.pretrained)
    with atomic(path) as temporary, temporary.open("wb") as file:
        torch.save(content, file)


def read_cohort_file(path: Path) -> CohortFile:
    """Read a cohort. Only tensors and plain values are unpickled, so no code from the file runs."""
    if not path.is_file():
        raise MibciError(f"cohort={path} is not `builtin`, `others` or a file. Make one with `mibci cohort`.")
    not_a_cohort = MibciError(f"{path} is damaged, or is not a cohort. Make one with `mibci cohort`.")
    try:
        with path.open("rb") as file:
            content = torch.load(file, map_location="cpu", weights_only=True)
    except (*LOAD_ERRORS, UserWarning) as error:
        raise not_a_cohort from error
    if not isinstance(content, Mapping) or "format_version" not in content:
        raise not_a_cohort
    check_version(content["format_version"], COHORT_FORMAT, path)
    try:
        entries = content["members"]
        details = content.get("member_details") or [{}] * len(entries)
        members = [
            Member(solution=RidgeSolution(**entry.pop(_SOLUTION_KEY)), **entry, **later)
            for entry, later in zip(entries, details, strict=True)
        ]
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise not_a_cohort from error
    return CohortFile(members, content.get("pretrained"))
