"""The command's words, and recordings in memory, as Python's functions take them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from mibci.config.compose import load_settings, repeat_settings
from mibci.core.errors import MibciError
from mibci.core.settings.run import Settings
from mibci.data.sources.base import Source, open_source

_IN_MEMORY = "mibci.data.sources.memory:InMemory"


class Words(NamedTuple):
    overrides: list[str]
    config_dir: Path | None
    repeat: Path | None

    @property
    def search(self) -> bool:
        return any(word.startswith("sweep=") for word in self.overrides)


def split_words(words: Sequence[Any]) -> Words:
    overrides, flags, remaining = [], {}, iter(words)
    for word in remaining:
        if not isinstance(word, str):
            raise MibciError(f'Give each override as its own text, as in train("model=csp", "seed=1"), not {word!r}.')
        flag, equals, value = word.partition("=")
        if flag in ("--config-dir", "--repeat"):
            if not (path := value if equals else next(remaining, None)):
                raise MibciError(f"{flag} needs a folder.")
            flags[flag] = Path(path)
        elif word.startswith("-"):
            raise MibciError(f"From Python, mibci makes one run, and does not take {word}. Call it for each setting.")
        else:
            overrides.append(word)
    return Words(overrides, flags.get("--config-dir"), flags.get("--repeat"))


def read_words(words: Words, calibration: Any, online: Any) -> tuple[Settings, Source]:
    """calibration, online: None, or one subject's `mne.io.Raw` objects in place of files."""
    in_memory = calibration is not None or online is not None
    overrides = ["data=files"] * in_memory + words.overrides
    if words.repeat:
        settings = repeat_settings(words.repeat, overrides, words.config_dir)
    else:
        settings = load_settings(overrides, words.config_dir)
    if not in_memory:
        return settings, open_source(settings.data, settings.simulator)
    from mibci.data.sources.memory import InMemory

    settings = replace(settings, data=replace(settings.data, source=_IN_MEMORY))
    return settings, InMemory(settings.data, _listed(calibration), _listed(online))


def _listed(raws: Any) -> list[Any]:
    return [] if raws is None else list(raws) if isinstance(raws, list | tuple) else [raws]
