"""Opening what `source=` names, for a session or for `mibci run`."""

from collections.abc import Callable, Sequence
from typing import Any

from mibci.core.settings.session import LslSource, RecordedSource, SourceKeys, VirtualSource
from mibci.sources.base import Amplifier


def open_amplifier(
    keys: SourceKeys, intent: Callable[[Any], str | None], seed: int = 0, session: int = 1, wanted: Sequence[str] = ()
) -> Amplifier:
    """Each is imported only when chosen, as two of them need an extra.

    intent: a view -> what a simulated participant then imagines. wanted: the channels to decode from, if known.
    """
    if isinstance(keys, VirtualSource):
        from mibci.sources.virtual import VirtualParticipant

        return VirtualParticipant(keys, intent, seed, session)
    if isinstance(keys, RecordedSource):
        from mibci.sources.recorded import RecordedParticipant

        return RecordedParticipant(keys, intent)
    if isinstance(keys, LslSource):
        from mibci.sources.lsl import LslAmplifier

        return LslAmplifier(keys, wanted)
    from mibci.sources.brainflow import BrainFlowAmplifier

    return BrainFlowAmplifier(keys)
