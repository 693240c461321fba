"""Decoding text whose encoding the file does not state."""

import re
from contextlib import suppress

_CODE_PAGES = ("cp1252", "cp1251", "cp1250", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp932", "gbk", "cp949")
_RARER_PAGES = ("cp950", "cp874", "cp850", "cp866", "koi8_r", "mac_roman", "utf-8")


def guess_encoding(content: bytes) -> str:
    """Return `utf-8` if the bytes are valid UTF-8, or else the likeliest code page of Windows."""
    with suppress(UnicodeDecodeError):
        content.decode()
        return "utf-8"
    # Only the words count: among columns of numbers they are too few for a detector to notice.
    all_words = re.findall(rb"[A-Za-z\x80-\xff]+", content)
    words = b" ".join(dict.fromkeys(word for word in all_words if not word.isascii()))
    if not re.search(rb"[\x80-\xff]{3}|[\x80-\x9f].[\x80-\x9f]", words):
        return "cp1252"  # single accents among Latin letters
    from charset_normalizer import from_bytes

    best = from_bytes(b" ".join([words[:4096]] * 8), cp_isolation=list(_CODE_PAGES)).best()
    return best.encoding if best else "cp1252"


def decode(content: bytes) -> str:
    """Decode the bytes in their likeliest encoding."""
    return content.decode(guess_encoding(content), errors="replace")


def misreadings(text: str) -> set[str]:
    """Return the ways that `text` can look after it was saved in one code page and read in another.

    A few words can fool any detector of encodings, so a class's marker is also matched under these spellings.
    """
    if text.isascii():
        return set()
    spellings = set()
    for saved_in in (*_CODE_PAGES, *_RARER_PAGES):
        with suppress(UnicodeEncodeError):
            content = text.encode(saved_in)
            spellings |= {content.decode(page, errors="replace") for page in _CODE_PAGES}
    legible = {spelling for spelling in spellings if spelling.count("\ufffd") < len(spelling) / 3}
    return legible - {text}
