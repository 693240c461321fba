"""What a session needs from its screens."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mibci.session.tasks.base import View


class Act(NamedTuple):
    """What the operator did."""

    name: str
    value: float | None = None


class Cause(NamedTuple):
    """The hop that changed a view. arrived: when its last sample did, on `time.perf_counter`."""

    run: str
    sample: int
    markers: list[str]
    arrived: float


class Frame(NamedTuple):
    """A row of frames.csv. frame: by the page's count. delay_ms: from the sample's arrival to the drawing."""

    run: str
    sample: int
    markers: str
    frame: int
    delay_ms: float


class Display:
    """As it is, `session.display=none`. attended: an operator decides. watched: the participant can see the task."""

    attended = False
    on_drawn: Callable[[list[str]], None] | None = None  # hears a hop's markers once its view is on the screen

    @property
    def watched(self) -> bool:
        return True

    def set_up(self, participant: dict[str, Any], operator: dict[str, Any]) -> None:
        """What each page needs once. The operator's gets both."""

    def show(self, view: View, cause: Cause | None = None) -> None:
        if cause is not None and self.on_drawn is not None:
            self.on_drawn(cause.markers)

    def tell(self, status: dict[str, Any]) -> None:
        """To the operator alone."""

    def trace(self, samples: np.ndarray) -> None:
        """(electrodes, samples) in volts."""

    def acts(self) -> list[Act]:
        return []

    def frames(self) -> list[Frame]:
        return []

    def close(self) -> None:
        pass
