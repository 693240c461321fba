"""The interface between a session and its screens. web/pages.py implements it for a browser."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mibci.session.messages import OperatorSetup, ParticipantSetup, Status
from mibci.sources.view import View


class Act(NamedTuple):
    """Something that the operator did: the name of a button, or `threshold` with its new value."""

    name: str
    value: float | None = None


class Cause(NamedTuple):
    """The hop that changed a view, with the markers that the task set in it.

    arrived: when the hop's last sample arrived, on `time.perf_counter`.
    """

    run: str
    sample: int
    markers: list[str]
    arrived: float


class Frame(NamedTuple):
    """A row of frames.csv, which says when a hop's view was drawn.

    frame: by the page's own count.
    delay_ms: from the sample's arrival to the drawing.
    """

    run: str
    sample: int
    markers: str
    frame: int
    delay_ms: float


class Display:
    """A session's screens. This base class shows nothing, and is what `session.display=none` uses."""

    attended = False  # whether an operator starts the blocks and deals with faults
    on_drawn: Callable[[list[str]], None] | None = None  # is called with a hop's markers once its view is on the screen

    @property
    def watched(self) -> bool:
        """Return whether the participant can see the task."""
        return True

    def set_up(self, participant: ParticipantSetup, operator: OperatorSetup) -> None:
        """Give each page what it needs once. The operator's page gets both setups."""

    def show(self, view: View, cause: Cause | None = None) -> None:
        """Put a view on the participant's screen. `cause` is the hop that brought it, if one did."""
        if cause is not None and self.on_drawn is not None:
            self.on_drawn(cause.markers)

    def show_status(self, status: Status) -> None:
        """Update the operator's page."""

    def show_report(self, html: str) -> None:
        """Give the operator's page the finished report, to link to."""

    def trace(self, samples: np.ndarray) -> None:
        """Add samples (electrodes, n), in volts, to the operator's traces."""

    def acts(self) -> list[Act]:
        """Return what the operator has done since the last call."""
        return []

    def frames(self) -> list[Frame]:
        """Return the frames that have been drawn since the last call."""
        return []

    def close(self) -> None:
        """Close the screens."""
