"""Opening what `source=` names, for a session or for `mibci run`."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

from mibci.core.movements import movement_of
from mibci.core.settings.session import LslSource, RecordedSource, SourceKeys, VirtualSource
from mibci.live.amplifiers.base import Amplifier
from mibci.live.cues import CueTracker

_REST_SECONDS, _IMAGERY_SECONDS = 6, 4


def open_amplifier(
    keys: SourceKeys, intent: Callable[[Any], str | None], seed: int = 0, session: int = 1, wanted: Sequence[str] = ()
) -> Amplifier:
    """Each is imported only when chosen, as two of them need an extra.

    intent: a view -> what a simulated participant then imagines. wanted: the channels to decode from, if known.
    """
    if isinstance(keys, VirtualSource):
        from mibci.session.virtual import VirtualParticipant

        return VirtualParticipant(keys, intent, seed, session)
    if isinstance(keys, RecordedSource):
        from mibci.session.recorded import RecordedParticipant

        return RecordedParticipant(keys, intent)
    if isinstance(keys, LslSource):
        from mibci.live.amplifiers.lsl import LslAmplifier

        return LslAmplifier(keys, wanted)
    from mibci.live.amplifiers.brainflow import BrainFlowAmplifier

    return BrainFlowAmplifier(keys)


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
