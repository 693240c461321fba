"""The interface of every source of recordings, and opening the source that `data.source` names."""

import pkgutil
import re
from collections.abc import Callable
from typing import NamedTuple

from mibci.core.errors import MibciError
from mibci.core.settings.data import Data, Simulation
from mibci.core.settings.declare import as_tuple
from mibci.io.recording import Recording

CALIBRATION = "calibration"  # the session of the calibration blocks
ONLINE = "online"  # the online session, unless there are several with names of their own
# Groups of `data.` keys, for `Source.unused_keys`.
FOLDER_KEYS = ("subject_folders", "subject_files", "person")
NAME_KEYS = ("name", "arguments")
VARIABLE_KEYS = ("signal", "positions", "positions_in", "axes", "tmin")
LABEL_KEYS = ("labels", "label_marker", "label_variable")


class Run(NamedTuple):
    """A recording that is opened only when its turn comes.

    session: `calibration`, or the name of an online session.
    """

    session: str
    open: Callable[[], Recording]


class Source:
    """The base class of the sources, which list the subjects and each subject's recordings.

    simulated: the recordings are not of real people. `open_source` also gives such a class the `simulator.` keys.
    notice: a note on recordings that were put together from a real person's, and so may repeat themselves.
    online_is_baseline: the online recordings are only rest from before the decoder's use, which the guard may learn.
    unused_keys: the `data.` keys that mean nothing to this source, and which `open_source` therefore refuses.
    """

    simulated = False
    notice: str | None = None
    online_is_baseline = False
    unused_keys: tuple[str, ...] = ()

    def __init__(self, data: Data) -> None:
        self.data = data

    def subjects(self) -> list[str]:
        """Return the names of all subjects."""
        raise NotImplementedError

    def runs(self, subject: str) -> list[Run]:
        """Return a subject's recordings in time order, the calibration first."""
        raise NotImplementedError

    def notes(self, subject: str) -> list[str]:
        """Return what the user should know of how a subject's recordings were chosen. Call `runs` first."""
        return []

    def check_scorable(self, subject: str) -> None:
        """Refuse a subject whose online recordings can teach a cohort, but cannot score a decoder."""

    def cohort(self) -> list[str]:
        """Return the subjects that `pretrain` and `crossSubject` may learn from."""
        return self.subjects()

    def chosen_subjects(self) -> list[str]:
        """Return the subjects that `data.subjects` asks for, by name or by the number that ends the name."""
        known = self.subjects()
        if self.data.subjects is None:
            return known
        chosen = [_find_subject(str(wanted), known) for wanted in as_tuple(self.data.subjects)]
        return list(dict.fromkeys(chosen))


def _find_subject(wanted: str, known: list[str]) -> str:
    """Return the subject that has this name, or else the only subject whose name ends with this number."""
    if wanted in known:
        return wanted
    if wanted.isdigit():
        numbered = [name for name in known if re.search(rf"(?<!\d)0*{int(wanted)}$", name)]
        if len(numbered) == 1:
            return numbered[0]
    raise MibciError(f"data.subjects: {wanted} is not one of {', '.join(known)}.")


def open_source(data: Data, simulation: Simulation) -> Source:
    """Build the source whose class `data.source` names."""
    try:
        kind = pkgutil.resolve_name(data.source)
    except (ImportError, AttributeError, ValueError) as error:
        raise MibciError(f"data.source={data.source} names no class ({error}). Choose it with data=.") from error
    _refuse_unused_keys(data, kind)
    source: Source = kind(data, simulation) if kind.simulated else kind(data)
    return source


def _refuse_unused_keys(data: Data, kind: type[Source]) -> None:
    """Refuse a key that was set although the source would ignore it."""
    for name in kind.unused_keys:
        if getattr(data, name) != getattr(Data(), name):
            advice = "For your own recordings, add data=files." if kind.simulated else "Remove it."
            raise MibciError(f"data.{name} has no meaning for the data source {kind.__name__}. {advice}")
