"""What every source of recordings offers."""

import pkgutil
import re
from collections.abc import Callable
from typing import NamedTuple

from mibci.core.errors import MibciError
from mibci.core.settings.data import Data, Simulation
from mibci.core.settings.declare import as_tuple
from mibci.io.recording import Recording

CALIBRATION, ONLINE = "calibration", "online"


class Run(NamedTuple):
    """A recording that is opened only when its turn comes. `session` is `calibration` or an online session's name."""

    session: str
    open: Callable[[], Recording]


class Source:
    """`data.source` names the class."""

    simulated = False

    def __init__(self, data: Data) -> None:
        self.data = data

    def subjects(self) -> list[str]:
        raise NotImplementedError

    def runs(self, subject: str) -> list[Run]:
        """In time order, calibration first."""
        raise NotImplementedError

    def cohort(self) -> list[str]:
        """The subjects that one may learn from in `pretrain` and `crossSubject`."""
        return self.subjects()

    def chosen_subjects(self) -> list[str]:
        """Those of `data.subjects`, each given by name or by the number in its name."""
        known, wanted = self.subjects(), self.data.subjects
        if wanted is None:
            return known
        chosen = []
        for entry in map(str, as_tuple(wanted)):
            numbered = [name for name in known if entry.isdigit() and re.search(rf"(?<!\d)0*{int(entry)}$", name)]
            found = [entry] if entry in known else numbered
            if len(found) != 1:
                raise MibciError(f"data.subjects: {entry} is not one of {', '.join(known)}.")
            chosen += found
        return list(dict.fromkeys(chosen))


def open_source(data: Data, simulation: Simulation) -> Source:
    try:
        kind = pkgutil.resolve_name(data.source)
    except (ImportError, AttributeError, ValueError) as error:
        raise MibciError(f"data.source={data.source} names no class ({error}). Choose it with data=.") from error
    source: Source = kind(data, simulation) if kind.simulated else kind(data)
    return source
