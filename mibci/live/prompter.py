"""Giving cues to a simulated participant during `mibci run`, which has no task to give them."""

import itertools
from typing import Any

from mibci.core.movements import movement_of
from mibci.live.cues import CueTracker
from mibci.sources.base import Amplifier

_REST_SECONDS = 6
_IMAGERY_SECONDS = 4


class Prompter:
    """Asks a simulated participant for each class in turn, with rest between, and reports each cue to the tracker.

    With a real amplifier it does nothing, because `Amplifier.imagines` is empty.
    """

    def __init__(self, amplifier: Amplifier, cues: CueTracker) -> None:
        self._amplifier = amplifier
        self._cues = cues
        self._markers: dict[str, str] = {}  # the cue's marker for each movement that can be asked for
        for name, texts in cues.markers.items():
            movement = name if name in amplifier.imagines else movement_of(name)
            if texts and movement is not None and movement in amplifier.imagines:
                self._markers[movement] = texts[0]
        amplifier.start_block(1, online=True)
        requests: list[str | None] = []  # None is rest
        for movement in self._markers:
            requests += [None, movement]
        self._requests = itertools.cycle(requests or [None])
        self._due = 0  # the sample count of the next request

    @staticmethod
    def intent(view: Any) -> str | None:
        """Return the class that the participant imagines on seeing `view`, or None for rest."""
        return str(view["cue"]) if view["cue"] else None

    def advance(self, sample: int) -> None:
        """Show the next request if it is due, now that `sample` samples have come."""
        if sample < self._due:
            return
        name = next(self._requests)
        self._amplifier.see({"scene": "imagine", "cue": name})
        seconds = _IMAGERY_SECONDS if name else _REST_SECONDS
        self._due = sample + round(seconds * self._amplifier.sfreq)
        if name is not None:
            self._cues.add(sample, self._markers[name])
