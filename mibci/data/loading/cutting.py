"""From a recording's markers to the windows of its blocks."""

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
from mibci.data.trials import Cue, TrialRules, find_cues, held_cues, list_windows, task_ends, window_ends
from mibci.decoding.exported import check_rate, hop_stops, open_decoder, replay
from mibci.io.recording import Recording, Span
from mibci.io.timing import PAUSED
from mibci.layers.filters.losses import LossWatch, too_many_lost
from mibci.layers.filters.streaming import n_outputs, resampling_ratio

_PREDICTION_HOP = 0.0625
LOSSY = "lacking more than preprocess.max_missing"


def rejected_spans(recording: Recording, holes: np.ndarray, watch: LossWatch) -> list[Span]:
    """What no window may touch. holes: (segment, start, stop) of each stretch of NaN."""
    settling, spans = watch.recovery - watch.window, []
    lost = np.zeros((recording.n_segments, watch.window + recording.n_samples * bool(len(holes))), dtype=bool)
    for segment, start, stop in holes.tolist():
        lost[segment, watch.window + start : watch.window + stop] = True
    for segment in np.unique(holes[:, 0]).tolist():
        excess = too_many_lost(torch.from_numpy(lost[segment]), watch.window, watch.allowed).numpy()
        edges = np.flatnonzero(np.diff(excess, prepend=False, append=False)).reshape(-1, 2).tolist()
        spans += [Span(segment, start, stop + settling, LOSSY) for start, stop in edges]
    for span in recording.bad_spans:
        covered = lost[span.segment, watch.window + span.start : watch.window + span.stop]
        if not (len(covered) and covered.all()):  # an annotation that only marks the NaN says nothing more
            spans.append(span._replace(stop=span.stop + settling * (span.reason == PAUSED)))
    return spans


class TrialCutter:
    def __init__(self, data: Data, subject: str, notes: list[str], max_missing: float) -> None:
        self.data, self.subject, self.notes = data, subject, notes
        self.max_missing = max_missing
        self.rules, self.n_moved = TrialRules.of(data), 0

    def n_times(self, sfreq: float) -> int:
        """A window's samples at the working rate."""
        if (n_times := round(self.rules.length * sfreq)) < 4:
            raise MibciError(f"A window of {self.rules.length:g} s has only {n_times} samples. Make it longer.")
        return n_times

    def cut(self, recording: Recording, session: str, signal: Tensor, holes: np.ndarray, sfreq: float) -> list[Block]:
        """One block, or two with `data.split`. signal, holes: from `reduce_recording`, at the working rate `sfreq`."""
        cues = self._cues(recording, session)
        up, down = resampling_ratio(recording.sfreq, sfreq)
        watch = LossWatch((self.n_times(sfreq) - 1) * down // up + 1, self.max_missing, recording.sfreq)
        spans = rejected_spans(recording, holes, watch)
        ends = window_ends(recording, cues, self.rules)
        rows, left_out = list_windows(recording, cues, ends, spans, watch.window)
        windows = np.array([(*row, n_outputs(row[4], up, down)) for row in rows], dtype=WINDOW)
        cued = tuple(
            (cue.sample, max(each, default=cue.sample), cue.label) for cue, each in zip(cues, ends, strict=True)
        )
        block = Block(
            recording.name,
            session,
            recording.sfreq,
            signal,
            windows,
            recording.epoched,
            cued=cued,
            tasks=tuple(
                (cue.sample, stop, cue.label)
                for cue, stop in zip(cues, task_ends(recording, cues, self.rules), strict=True)
            ),
            fingerprint=recording.fingerprint,
            withheld=tuple((span.start, span.stop + watch.window) for span in spans if span.reason == LOSSY),
        )
        self._note_odd_windows(block, cues)
        if not self.data.split.wanted:
            return [replace(block, left_out=Counter(left_out.values()))]
        return split_phases(block, recording, cues, left_out, self.data.split, self.rules, sfreq)

    def _cues(self, recording: Recording, session: str) -> list[Cue]:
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
        """What another exported decoder, or the one in a run folder, says at each hop."""
        decoder, metadata = open_decoder(path / self.subject / "decoder.pt" if path.is_dir() else path)
        check_rate(metadata, recording.sfreq, recording.name)
        picks = match_channels(metadata["channels"], recording.ch_names, recording.name)
        classes = list(self.rules.classes)
        labels = [classes.index(name) if name in classes else -1 for name in metadata["classes"]]
        stops = hop_stops(recording.n_samples, _PREDICTION_HOP * recording.sfreq)
        outputs = replay(decoder, (piece[0, picks] for _, piece in recording.pieces()), stops)
        return [(stop, labels[p.argmax()] if np.ptp(p) else -1) for stop, p in zip(stops, outputs, strict=True)]

    def window_notes(self) -> list[str]:
        notes, (start, stop) = [], self.rules.window
        if (task := self.data.preset.get("window")) and not (start < task[1] and stop > task[0]):
            notes.append(f"data.window=[{start:g},{stop:g}] misses this set's task, which lies at {task} s.")
        if self.rules.rests_in_pauses and not self.rules.end_markers and self.data.rest_after is None:
            notes.append(
                f"Rest is cut as if each task ended {self.rules.rest_after:g} s after its cue. If it lasts longer, "
                "rest holds the task too: set data.rest_after or data.end_markers."
            )
        if self.n_moved:
            notes.append(f"Trials that ended early, and whose window was moved back: {self.n_moved}.")
        return notes

    def _note_odd_windows(self, block: Block, cues: list[Cue]) -> None:
        windows, rules = block.windows, self.rules
        lengths = windows["end_sample"] - windows["onset"]
        if rules.step_length is None:
            self.n_moved += int((lengths < round(rules.window[1] * block.sfreq)).sum())
        if not block.epoched:
            following = np.array([cue.sample for cue in cues[1:]] + [2**62])[windows["trial"]]
            if (windows["end_sample"] > following + 0.1 * block.sfreq).any():
                self.notes.append("Some windows reach past the next cue, into another trial. Check data.window.")
