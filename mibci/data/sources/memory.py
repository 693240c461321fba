"""Recordings that `mibci.train` is handed as MNE objects."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from mibci.core.errors import MibciError
from mibci.core.settings.data import Data
from mibci.data.sources.base import CALIBRATION, LABEL_KEYS, NAME_KEYS, ONLINE, VARIABLE_KEYS, Run, Source
from mibci.io.read import from_raw


class InMemory(Source):
    """The recordings of one subject that are already in memory.

    calibration, online: `mne.io.Raw` objects in time order.
    """

    unused_keys = ("root", "person", *NAME_KEYS, *VARIABLE_KEYS, *LABEL_KEYS)

    def __init__(self, data: Data, calibration: Sequence[Any] = (), online: Sequence[Any] = ()) -> None:
        super().__init__(data)
        if not (calibration or (online and data.calibration_trials == 0)):
            raise MibciError("This run needs its recordings from Python: mibci.train(..., calibration=[raw, ...]).")
        self.phases = {CALIBRATION: calibration, ONLINE: online}
        raws = [*calibration, *online]
        for raw in raws:
            if not hasattr(raw, "first_samp"):  # tells a Raw without importing MNE
                raise MibciError(f"calibration and online take mne.io.Raw objects, not {type(raw).__name__}.")
        if len(set(map(id, raws))) < len(raws):
            raise MibciError("The same recording is given twice. Use each once, or split one with data.split.trials.")

    def subjects(self) -> list[str]:
        return ["sub-01"]

    def runs(self, subject: str) -> list[Run]:
        return [
            Run(phase, partial(from_raw, raw, f"{phase}-{number}", self.data.reading))
            for phase, raws in self.phases.items()
            for number, raw in enumerate(raws, 1)
        ]
