"""A cohort's file. It holds weights and means, and no signal."""

import pickle
from collections.abc import Mapping, Sequence
from pathlib import Path

import torch

from mibci.cohorts.members import Member
from mibci.core.errors import MibciError
from mibci.core.storage import atomic, check_version
from mibci.layers.heads.ridge import RidgeSolution

COHORT_FORMAT = 1
_SOLUTION_KEY = "lesson"  # the file's name for `Member.solution`


def save_cohort(members: Sequence[Member], path: Path) -> None:
    """Write the members as plain tensors and values."""
    entries = [dict(vars(member)) for member in members]
    for entry in entries:
        entry[_SOLUTION_KEY] = entry.pop("solution")._asdict()
    with atomic(path) as temporary, temporary.open("wb") as file:
        torch.save({"format_version": COHORT_FORMAT, "members": entries}, file)


def read_cohort(path: Path) -> list[Member]:
    """Read a cohort's members. Only tensors and plain values are unpickled, so no code from the file runs."""
    if not path.is_file():
        raise MibciError(f"cohort={path} is not `builtin`, `others` or a file. Make one with `mibci cohort`.")
    not_a_cohort = MibciError(f"{path} is damaged, or is not a cohort. Make one with `mibci cohort`.")
    try:
        with path.open("rb") as file:
            content = torch.load(file, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, KeyError, IndexError, UserWarning) as error:
        raise not_a_cohort from error
    if not isinstance(content, Mapping) or "format_version" not in content:
        raise not_a_cohort
    check_version(content["format_version"], COHORT_FORMAT, path)
    try:
        return [Member(solution=RidgeSolution(**entry.pop(_SOLUTION_KEY)), **entry) for entry in content["members"]]
    except (KeyError, TypeError, AttributeError) as error:
        raise not_a_cohort from error
