"""The arguments of `mibci.train` and `mibci.lightning.build`: the command's words, and recordings in memory."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from mibci.config.compose import load_settings
from mibci.config.repeat import repeat_settings
from mibci.core.errors import MibciError
from mibci.core.settings.run import Settings
from mibci.data.sources.base import Source, open_source

_IN_MEMORY = "mibci.data.sources.memory:InMemory"


class Words(NamedTuple):
    """A command's words, sorted into Hydra's overrides and the folders of `--config-dir` and `--repeat`."""

    overrides: list[str]
    config_dir: Path | None
    repeat: Path | None

    @property
    def search(self) -> bool:
        """Whether the words ask for a search with `sweep=`."""
        return any(word.startswith("sweep=") for word in self.overrides)


def split_words(words: Sequence[Any]) -> Words:
    """Sort the words that a Python caller gave. Flags that only the command line takes are refused."""
    overrides = []
    folders = {}
    remaining = iter(words)
    for word in remaining:
        if not isinstance(word, str):
            raise MibciError(f'Give each override as its own text, as in train("model=csp", "seed=1"), not {word!r}.')
        flag, equals, value = word.partition("=")
        if flag in ("--config-dir", "--repeat"):
            folder = value if equals else next(remaining, None)
            if not folder:
                raise MibciError(f"{flag} needs a folder.")
            folders[flag] = Path(folder)
        elif word.startswith("-"):
            raise MibciError(f"From Python, mibci makes one run, and does not take {word}. Call it for each setting.")
        else:
            overrides.append(word)
    return Words(overrides, folders.get("--config-dir"), folders.get("--repeat"))


def read_words(words: Words, calibration: Any, online: Any) -> tuple[Settings, Source]:
    """Return the settings that the words give, and the source of the recordings.

    calibration, online: None, or one subject's `mne.io.Raw` objects in place of files.
    """
    in_memory = calibration is not None or online is not None
    overrides = ["data=files", *words.overrides] if in_memory else words.overrides
    if words.repeat:
        settings = repeat_settings(words.repeat, overrides, words.config_dir)
    else:
        settings = load_settings(overrides, words.config_dir)
    if not in_memory:
        return settings, open_source(settings.data, settings.simulator)
    from mibci.data.sources.memory import InMemory

    settings = replace(settings, data=replace(settings.data, source=_IN_MEMORY))
    return settings, InMemory(settings.data, _as_list(calibration), _as_list(online))


def _as_list(raws: Any) -> list[Any]:
    """Return no, one or several recordings as a list."""
    if raws is None:
        return []
    return list(raws) if isinstance(raws, list | tuple) else [raws]
