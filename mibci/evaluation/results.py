"""A subject's result, and its file result.json. Tables and reports are made from it alone. It needs no torch."""

import json
from pathlib import Path
from typing import Any, NotRequired, TypedDict

from mibci.core.errors import MibciError
from mibci.core.notes import Note, NoteKind
from mibci.core.storage import check_version, write_json

RESULT_FORMAT = 1

# The first releases stored no kinds. Their wording is fixed for good, so these phrases recover them.
_KINDS_OF_RELEASED_NOTES = {
    "significantly below chance": NoteKind.BELOW_CHANCE,
    "gives no useful control": NoteKind.NO_USEFUL_CONTROL,
    "Left and right are the other way round": NoteKind.SIDES_SWAPPED,
}


class SubjectResult(TypedDict):
    """All that is known of one subject once its decoder is fitted and scored."""

    rows: list[dict[str, Any]]
    predictions: list[dict[str, Any]]
    runs: list[dict[str, Any]]
    maps: list[dict[str, Any]]
    notes: list[Note]
    verdict: NotRequired[Any]
    learning_curve: NotRequired[dict[str, list[float]]]
    classes: list[str]
    channels: list[str]
    simulated: bool
    fitted: dict[str, Any]  # what fitting chose; each model has keys of its own
    failure: NotRequired[str]  # why no decoder could be exported


def write_result(path: Path, result: SubjectResult) -> None:
    """Write result.json. The notes' texts and kinds are two lists of equal length."""
    texts = [note.text for note in result["notes"]]
    kinds = [note.kind for note in result["notes"]]
    write_json(path, {"format_version": RESULT_FORMAT, **result, "notes": texts, "note_kinds": kinds})


def read_result(path: Path) -> SubjectResult:
    """Read a result.json of this or any earlier release."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except ValueError as error:
        raise MibciError(f"{path} is damaged. Delete it, and run again with resume=true.") from error
    check_version(content.get("format_version"), RESULT_FORMAT, path)
    texts = content["notes"]
    kinds = content.pop("note_kinds", None) or map(_kind_of_released_note, texts)
    content["notes"] = [Note(text, NoteKind(kind)) for text, kind in zip(texts, kinds, strict=True)]
    result: SubjectResult = content
    return result


def _kind_of_released_note(text: str) -> NoteKind:
    """Recover the kind of a note that a release stored without one."""
    kinds = (kind for phrase, kind in _KINDS_OF_RELEASED_NOTES.items() if phrase in text)
    return next(kinds, NoteKind.INFO)
