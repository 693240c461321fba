"""Telling from the names of files or variables whose recordings they are.

A pattern is the part of a name that stands for a person, as `data.subject_files` takes it: `#` is a number, `?` one
letter or digit, and `*` several of those. So `A#` finds A01 in A01T.gdf, and `B??` finds B01 in B0104E.gdf.
"""

import re
from collections.abc import Sequence

_WILDCARDS = {"#": r"\d+", "?": r"[^\W_]", "*": r"[^\W_]+"}
_PERSON_WORD = r"(?i:sub(?:ject|j)?|participant|patient|person|user)"
# How people are usually named, the surest way first: what comes before their label, and the label as a pattern.
_USUAL_NAMES = (
    (rf"({_PERSON_WORD}[-_ ]?)\d", "#"),
    (r"(sub-)[^\W_]", "*"),  # BIDS
    (r"(Subject)[A-Z](?![a-z])", "?"),
    (r"(B)\d{4}[TE](?![a-z])", "??"),  # BCI Competition IV 2b: the person, the session and the phase
    (r"([AB])\d\d[TE](?![a-z])", "#"),  # 2a
    (r"(IVa_)a[a-z]", "??"),  # BCI Competition III, set IVa
    (r"(ds1)[a-g](?![a-z])", "?"),  # BCI Competition IV, set 1
    (r"([SPsp])\d\d", "#"),
)
_DOUBTFUL_NAMES = ((r"([SPsp])\d", "#"),)  # S1 and S2 may as well be sessions


def person_in(name: str, pattern: str) -> str | None:
    """Return the first part of a name that matches the pattern and starts a word, or None."""
    expression = "".join(_WILDCARDS.get(character, re.escape(character)) for character in pattern)
    match = re.search(rf"(?<![A-Za-z0-9]){expression}", name)
    return match[0].strip("-_ ./") if match else None


def people_pattern(names: Sequence[str], doubtful: bool = False) -> str | None:
    """Return the pattern by which these names belong to two or more people, or None if they do not.

    doubtful: also accept a naming that could mean something else.
    """
    for expression, label in (*_USUAL_NAMES, *(_DOUBTFUL_NAMES if doubtful else ())):
        match = re.search(rf"(?<![A-Za-z0-9]){expression}", names[0]) if names else None
        if match is None:
            continue
        pattern = match[1] + label
        people = {person_in(name, pattern) for name in names}
        if None not in people:
            return pattern if len(people) > 1 else None
    return None


def labels_people(name: str) -> bool:
    """Return whether a column or variable of this name says whose each row or trial is, as `subject_id` does."""
    return bool(re.fullmatch(rf"{_PERSON_WORD}s?[-_ ]?(?i:ids?|no|nr|num(ber)?|name|idx|index|labels?)?", name))
