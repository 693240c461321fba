"""Turning a recording into blocks: finding its trials, and the windows that lost or bad samples leave usable."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from mibci.core.channels import match_channels
from mibci.core.errors import MibciError
from mibci.core.settings.data import Data
from mibci.data.blocks import CALIBRATION, WINDOW, Block
from mibci.data.loading.phases import split_phases
from mibci.data.loading.reduce import true_stretches
from mibci.data.trials import Cue, TrialRules, find_cues, held_cues, list_windows, task_ends, window_ends
from mibci.decoding.exported import check_rate, hop_stops, open_decoder, replay
from mibci.decoding.rules import NONE
from mibci.io.recording import Recording, Span
from mibci.io.timing import PAUSED
from mibci.layers.filters.losses import LossWatch, too_many_lost
from mibci.layers.filters.streaming import n_outputs, resampling_ratio

LOSSY = "lacking more than preprocess.max_missing"  # the reason for leaving out a trial with too many lost samples
_PREDICTION_HOP = 0.0625  # seconds between the predictions of `data.hold.decoder`
_MIN_WINDOW_SAMPLES = 4
_OVERRUN_SECONDS = 0.1  # how far a window may reach past the next cue without a note


def rejected_spans(recording: Recording, holes: np.ndarray, watch: LossWatch) -> list[Span]:
    """Return the spans that no window may touch: where too many samples were lost, and the recording's bad spans.

    A loss or a pause is extended by the time that the filters need to settle after it.

    holes: (holes, 3), the segment, start and stop of each stretch of NaN.
    watch: the live decoder's rule for lost samples.
    """
    settling = watch.recovery - watch.window
    padding = watch.window  # valid samples before the recording, so that its first sample ends a whole window
    n_samples = recording.n_samples if len(holes) else 0  # without holes, no memory is spent on the mask
    lost = np.zeros((recording.n_segments, padding + n_samples), dtype=bool)
    for segment, start, stop in holes.tolist():
        lost[segment, padding + start : padding + stop] = True

    spans = []
    for segment in np.unique(holes[:, 0]).tolist():
        excess = too_many_lost(torch.from_numpy(lost[segment]), watch.window, watch.allowed).numpy()
        spans += [Span(segment, start, stop + settling, LOSSY) for start, stop in true_stretches(excess)]
    for span in recording.bad_spans:
        lost_in_span = lost[span.segment, padding + span.start : padding + span.stop]
        if len(lost_in_span) and lost_in_span.all():
            continue  # the annotation only marks the NaN, which were judged above
        if span.reason == PAUSED:
            span = span._replace(stop=span.stop + settling)
        spans.append(span)
    return spans


class TrialCutter:
    """Cuts each recording of one subject into blocks, as the `data.` keys say.

    subject: the subject's name, by which `data.hold.decoder` is found in a run folder.
    notes: the subject's notes, which this adds to.
    max_missing: the share of a window's samples that may be lost.
    """

    def __init__(self, data: Data, subject: str, notes: list[str], max_missing: float) -> None:
        self.data = data
        self.subject = subject
        self.notes = notes
        self.max_missing = max_missing
        self.rules = TrialRules.of(data)
        self._n_moved = 0  # trials so far whose window was moved back to an early end marker

    def n_times(self, sfreq: float) -> int:
        """Return a window's length in samples at the working rate `sfreq`."""
        n_times = round(self.rules.length * sfreq)
        if n_times < _MIN_WINDOW_SAMPLES:
            raise MibciError(f"A window of {self.rules.length:g} s has only {n_times} samples. Make it longer.")
        return n_times

    def cut(self, recording: Recording, session: str, signal: Tensor, holes: np.ndarray, sfreq: float) -> list[Block]:
        """Return the recording as one block, or with `data.split` as a calibration and an online block.

        signal, holes: the results of `reduce_recording`.
        sfreq: the working rate.
        """
        cues = self._find_cues(recording, session)
        up, down = resampling_ratio(recording.sfreq, sfreq)
        length = (self.n_times(sfreq) - 1) * down // up + 1  # of a window, in the recording's own samples
        spans = rejected_spans(recording, holes, LossWatch(length, self.max_missing, recording.sfreq))
        all_ends = window_ends(recording, cues, self.rules)
        windows, left_out = list_windows(recording, cues, all_ends, spans, length)
        rows = [(*window, n_outputs(window.end_sample, up, down)) for window in windows]
        last_ends = [max(ends, default=cue.sample) for cue, ends in zip(cues, all_ends, strict=True)]
        block = Block(
            name=recording.name,
            session=session,
            sfreq=recording.sfreq,
            signal=signal,
            windows=np.array(rows, dtype=WINDOW),
            epoched=recording.epoched,
            cued=_trials_until(cues, last_ends),
            tasks=_trials_until(cues, task_ends(recording, cues, self.rules)),
            fingerprint=recording.fingerprint,
            withheld=tuple((span.start, span.stop + length) for span in spans if span.reason == LOSSY),
        )
        self._note_odd_windows(block, cues)
        if self.data.split.wanted:
            return split_phases(block, recording, cues, left_out, self.data.split, self.rules, sfreq)
        return [replace(block, left_out=Counter(left_out.values()))]

    def _find_cues(self, recording: Recording, session: str) -> list[Cue]:
        """Return the cues from the markers, or for an online file with `data.hold`, from held predictions."""
        hold = self.data.hold
        if session == CALIBRATION or not hold.wanted:
            return find_cues(recording, self.rules)
        if hold.seconds is None:
            raise MibciError("data.hold.decoder needs data.hold.seconds, how long a prediction must hold.")
        if recording.epoched:
            raise MibciError(f"data.hold needs continuous recordings, and {recording.name} holds epochs.")
        if hold.decoder is None:
            labels = self.rules.labels
            predictions = [
                (marker.sample, labels[marker.text]) for marker in recording.markers if marker.text in labels
            ]
        else:
            self.notes.append("The online labels are the output of data.hold.decoder: accuracy is agreement with it.")
            predictions = self._predict(recording, Path(hold.decoder))
        return held_cues(predictions, recording, self.rules, hold.seconds)

    def _predict(self, recording: Recording, path: Path) -> list[tuple[int, int]]:
        """Replay the recording through another decoder, and return (sample, class index or NONE) at each hop.

        path: an exported decoder, or a run folder that has one for this subject.
        """
        if path.is_dir():
            path = path / self.subject / "decoder.pt"
        decoder, metadata = open_decoder(path)
        check_rate(metadata, recording.sfreq, recording.name)
        picks = match_channels(metadata["channels"], recording.ch_names, recording.name)
        classes = list(self.rules.classes)
        labels = [classes.index(name) if name in classes else NONE for name in metadata["classes"]]
        stops = hop_stops(recording.n_samples, _PREDICTION_HOP * recording.sfreq)
        outputs = replay(decoder, (piece[0, picks] for _, piece in recording.pieces()), stops)
        predictions = []
        for stop, probabilities in zip(stops, outputs, strict=True):
            undecided = not np.ptp(probabilities)  # all classes are equally probable
            predictions.append((stop, NONE if undecided else labels[probabilities.argmax()]))
        return predictions

    def window_notes(self) -> list[str]:
        """Return the notes on doubtful window settings. Call this once all recordings are cut."""
        notes = []
        start, stop = self.rules.window
        task = self.data.preset.get("window")
        if task and not (start < task[1] and stop > task[0]):
            notes.append(f"data.window=[{start:g},{stop:g}] misses this set's task, which lies at {task} s.")
        if self.rules.rests_in_pauses and not self.rules.end_markers and self.data.rest_after is None:
            notes.append(
                f"Rest is cut as if each task ended {self.rules.rest_after:g} s after its cue. If it lasts longer, "
                "rest holds the task too: set data.rest_after or data.end_markers."
            )
        if self._n_moved:
            notes.append(f"Trials that ended early, and whose window was moved back: {self._n_moved}.")
        return notes

    def _note_odd_windows(self, block: Block, cues: list[Cue]) -> None:
        """Count the windows that were moved back, and add a note if any reaches into the next trial."""
        windows = block.windows
        if self.rules.step_length is None:
            since_cue = windows["end_sample"] - windows["onset"]
            self._n_moved += int((since_cue < round(self.rules.window[1] * block.sfreq)).sum())
        if not block.epoched:
            next_cues = np.array([*(cue.sample for cue in cues[1:]), np.inf])
            if (windows["end_sample"] > next_cues[windows["trial"]] + _OVERRUN_SECONDS * block.sfreq).any():
                self.notes.append("Some windows reach past the next cue, into another trial. Check data.window.")


def _trials_until(cues: list[Cue], ends: list[int]) -> tuple[tuple[int, int, int], ...]:
    """Return (cue's sample, end, label) for each trial, as `Block.cued` and `Block.tasks` hold them."""
    return tuple((cue.sample, end, cue.label) for cue, end in zip(cues, ends, strict=True))
