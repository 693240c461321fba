"""Writing a command that the user can paste into their shell."""

import os
import re
import shlex

_PLAIN_EVERYWHERE = re.compile(r"[\w=./:+-]+")
_ACTIVE_IN_DOUBLE_QUOTES = re.compile(r"[\"$`!]|\\\\|\\$")  # for a POSIX shell


def quoted(word: str) -> str:
    """Quote a word if it needs that. Double quotes work in bash, zsh, cmd and PowerShell alike, so they come first."""
    if _PLAIN_EVERYWHERE.fullmatch(word):
        return word
    if os.name != "nt" and _ACTIVE_IN_DOUBLE_QUOTES.search(word):
        return shlex.quote(word)
    return f'"{word}"'
