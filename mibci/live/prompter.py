"""Cues for a simulated participant, where there is no task to give them."""

import itertools
from typing import Any

from mibci.data.movements import movement_of
from mibci.live.cues import CueTracker
from mibci.sources.base import Amplifier

_REST_SECONDS = 6
_IMAGERY_SECONDS = 4


class Prompter:
    """`mibci run` has no task, so this asks a simulated participant for each class in turn, with rest between."""

    def __init__(self, amplifier: Amplifier, cues: CueTracker) -> None:
        self._amplifier = amplifier
        self._cues = cues
        self._markers = {
            name if name in amplifier.imagines else movement_of(name): texts[0]
            for name, texts in cues.markers.items()
            if texts
        }
        names = [name for name in self._markers if name in amplifier.imagines]
        amplifier.start_block(1, online=True)
        self._requests = itertools.cycle([request for name in names for request in (None, name)] or [None])
        self._due = 0

    @staticmethod
    def intent(view: Any) -> str | None:
        return str(view["cue"]) if view["cue"] else None

    def advance(self, sample: int) -> None:
        if sample < self._due:
            return
        name = next(self._requests)
        self._amplifier.see({"scene": "imagine", "cue": name})
        self._due = sample + round((_IMAGERY_SECONDS if name else _REST_SECONDS) * self._amplifier.sfreq)
        if name is not None:
            self._cues.add(sample, self._markers[name])
