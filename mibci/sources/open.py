"""Opening what `source=` names, for a session or for `mibci run`."""

from collections.abc import Sequence

from mibci.core.settings.session import LslSource, RecordedSource, SourceKeys, VirtualSource
from mibci.sources.base import Amplifier
from mibci.sources.view import Intent


def open_amplifier(
    keys: SourceKeys, intent: Intent, seed: int = 0, session: int = 1, wanted: Sequence[str] = ()
) -> Amplifier:
    """Open the source that `keys` describe. Its module is imported only now, as two sources need an extra.

    intent: tells a simulated participant what to imagine on seeing a view.
    seed, session: decide the virtual participant's head and signal.
    wanted: the channels that will be decoded from, if they are known.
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
