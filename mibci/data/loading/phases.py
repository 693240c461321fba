"""`data.split`: dividing one file into a calibration and an online phase."""

from collections import Counter
from dataclasses import replace

from mibci.core.errors import MibciError
from mibci.core.settings.data import Split
from mibci.data.blocks import CALIBRATION, Block
from mibci.data.sources.base import ONLINE
from mibci.data.trials import Cue, Position, TrialRules, marker_positions, marker_set
from mibci.io.meaning.cues import list_markers
from mibci.io.recording import Recording
from mibci.layers.filters.streaming import n_outputs, resampling_ratio


def split_phases(
    block: Block,
    recording: Recording,
    cues: list[Cue],
    left_out: dict[int, str],
    split: Split,
    rules: TrialRules,
    sfreq: float,
) -> list[Block]:
    """Divide a file's block into a calibration block and an online block.

    The calibration's signal ends where the online phase begins. The online block keeps the whole file's signal, so that
    it is filtered as in a replay of that file.

    left_out: the reason for each trial that was left out, by the trial's number.
    sfreq: the working rate.
    """
    segment, sample = _online_start(recording, cues, split, rules)
    n_earlier_cues = sum((cue.segment, cue.sample) < (segment, sample) for cue in cues)
    first_online = segment if block.epoched else n_earlier_cues  # the number of the first online trial
    is_early = block.windows["trial"] < first_online
    early_reasons = Counter(reason for trial, reason in left_out.items() if trial < first_online)
    late_reasons = Counter(reason for trial, reason in left_out.items() if trial >= first_online)
    calibration = replace(block.select(is_early), session=CALIBRATION, left_out=early_reasons)
    online = replace(block.select(~is_early), session=ONLINE, left_out=late_reasons)
    if block.epoched:
        return [replace(calibration, signal=block.signal[:segment]), online]

    before_cue = max(0, -round(rules.window[0] * block.sfreq))  # a window may start before its cue
    up, down = resampling_ratio(block.sfreq, sfreq)
    boundary = n_outputs(sample - before_cue, up, down)  # at the working rate
    calibration = calibration.select(calibration.windows["end"] <= boundary, "reaching into the online phase")
    return [replace(calibration, signal=block.signal[:, :, :boundary]), replace(online, start=boundary / sfreq)]


def _online_start(recording: Recording, cues: list[Cue], split: Split, rules: TrialRules) -> Position:
    """Return the position of the cue, or of the split marker, with which the online phase begins."""
    if split.trials is not None:
        marked_labels = set(rules.labels.values())  # rest that was cut from the pauses does not count
        positions = [(cue.segment, cue.sample) for cue in cues if cue.label in marked_labels]
        n_skipped = split.trials
    else:
        positions = marker_positions(recording, marker_set(split.marker))
        n_skipped = split.blocks
    if len(positions) <= n_skipped:
        raise MibciError(
            f"data.split leaves no online phase: {recording.name} has only {len(positions)} such markers. "
            f"Its markers: {list_markers(recording.marker_counts())}."
        )
    return positions[n_skipped]
