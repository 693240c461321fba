"""Matching a subject's classes with a cohort's: by name, or else by the movement that they are."""

from collections.abc import Mapping, Sequence

from mibci.core.errors import MibciError
from mibci.core.movements import movement_of


def movements_of(classes: Sequence[str], movements: Mapping[str, str] | None) -> list[str | None]:
    """Return each class's movement. It is None where that is unknown, or would not tell two classes apart."""
    found = [movement_of(name, movements) for name in classes]
    return [movement if found.count(movement) == 1 else None for movement in found]


def find_classes(
    classes: Sequence[str], movements: Sequence[str | None], known: Sequence[str], known_movements: Sequence[str | None]
) -> list[int | None]:
    """Return each class's index among the `known` ones, or None. Each list of classes comes with its movements."""
    rows: list[int | None] = []
    for name, movement in zip(classes, movements, strict=True):
        if movement is not None and movement in known_movements:
            rows.append(known_movements.index(movement))
        elif name in known and None in (movement, known_movements[known.index(name)]):
            rows.append(known.index(name))
        else:
            rows.append(None)
    return rows


def other_classes(classes: Sequence[str], known: Sequence[str]) -> MibciError:
    """Return the error for a run with a class that the cohort lacks."""
    return MibciError(
        f"The cohort has the classes {', '.join(known)}, and this run has {', '.join(classes)}. They are matched by "
        "name, or by their movement, which you can give as in 'data.movements={grasp:right}'."
    )
