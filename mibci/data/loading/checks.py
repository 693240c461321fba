"""Checking that a subject's recordings hold the markers and the trials that the settings ask for."""

from collections import Counter
from pathlib import Path

import numpy as np

from mibci.core.errors import MibciError
from mibci.data.blocks import Block, by_session
from mibci.data.loading.cutting import LOSSY
from mibci.data.trials import CUT_OFF, TOO_SHORT, TrialRules
from mibci.io.meaning.class_variables import contradicted_classes
from mibci.io.meaning.cues import choose_cues, list_markers
from mibci.io.meaning.lines import AN_OUTPUT
from mibci.io.recording import MarkerSource, Priority, Recording

_MIN_TRIALS = 2  # of each class in the calibration
# How much an error message lists of the marker sources that were not used.
_LISTED_SOURCES = 4
_LISTED_MARKERS = 8


class MarkerLedger:
    """Chooses the cues of each recording of a subject, and counts the markers for the checks that need all files.

    notes: the subject's notes, which this adds to.
    from_predictions: `data.hold` is set, so a decoder's output may serve as the online cues.
    """

    def __init__(self, rules: TrialRules, notes: list[str], from_predictions: bool = False) -> None:
        self.rules = rules
        self.notes = notes
        self.from_predictions = from_predictions
        self.calibration: Counter[str] = Counter()  # how often each marker occurs in that phase
        self.online: Counter[str] = Counter()
        self._unused_source_hints: dict[str, str] = {}
        self._calibration_rank = Priority.IGNORED  # of the best source of cues in the calibration; lower is better
        self._label_files: set[Path] = set()

    def add(self, recording: Recording, calibrating: bool) -> None:
        """Choose the recording's cues, and count its markers. Add the calibration's recordings first."""
        used = choose_cues(recording, self.rules.labels, self.rules.other_markers)
        if used and calibrating:
            self._calibration_rank = min(self._calibration_rank, *(source.priority for source in used))
        elif used:
            self._refuse_outputs_as_cues(recording, used[0])
        self._remember_unused_sources(recording)
        if contradictions := contradicted_classes(self.rules.classes, recording.class_names):
            self.notes.append(f"data.classes may be swapped: by the files' own names, {'; '.join(contradictions)}.")
        counts = self.calibration if calibrating else self.online
        counts.update(recording.marker_counts())
        if recording.label_file is not None:
            if recording.label_file in self._label_files:
                raise MibciError(
                    f"{recording.label_file.name} would label two recordings. Put {{stem}} in data.labels."
                )
            self._label_files.add(recording.label_file)

    def _refuse_outputs_as_cues(self, recording: Recording, source: MarkerSource) -> None:
        """Refuse online cues that look like a decoder's output, if the calibration had a proper source of cues."""
        had_proper_cues = self._calibration_rank < Priority.SPARE
        if source.reason == AN_OUTPUT and had_proper_cues and not self.from_predictions:
            raise MibciError(
                f"{recording.name} lacks the calibration's source of cues. {source.name} has the classes, but "
                f"{source.reason}. If they are the cues, say so with data.markers={source.name}."
            )

    def _remember_unused_sources(self, recording: Recording) -> None:
        """Keep a hint for each source whose markers were not taken, in case a class turns out to have no trials."""
        taken = set(recording.marker_counts())
        for source in recording.marker_sources:
            counts = Counter(marker.text for marker in source.readings[0])
            if source.problem or not set(counts) <= taken:
                listing = list_markers(counts, _LISTED_MARKERS)
                self._unused_source_hints[source.name] = f" {source.name} has {listing}; data.markers chooses it."

    def check(self, online: list[Block], calibrated: bool = True) -> None:
        """Refuse, or note, the configured markers that no file has. Call this once all recordings are added.

        calibrated: False if the run has no calibration, so that none of the classes can be expected there.
        """
        seen = self.calibration + self.online
        for key, texts in (
            ("data.end_markers", self.rules.end_markers),
            ("data.steps.markers", self.rules.step_markers),
        ):
            if texts and texts.isdisjoint(seen):
                raise MibciError(f"No file has any of {key}. The markers: {list_markers(seen)}.")
        for label, (name, texts) in enumerate(self.rules.classes.items()):
            if calibrated and texts and texts.isdisjoint(self.calibration):
                hints = "".join(list(self._unused_source_hints.values())[:_LISTED_SOURCES])
                raise MibciError(
                    f"Class {name} has no trials: no calibration file has the marker {' or '.join(sorted(texts))}. "
                    f"Set data.classes from the markers there: {list_markers(self.calibration)}.{hints}"
                )
            if unknown := sorted(texts - set(seen)):
                self.notes.append(f"No file has the marker {', '.join(unknown)} of class {name}.")
            if online and not any((block.windows["label"] == label).any() for block in online):
                self.notes.append(f"Class {name} has no online trials.")


def check_enough_trials(
    calibration: list[Block], online: list[Block], classes: list[str], online_markers: Counter[str] | None = None
) -> None:
    """Refuse a class with too few calibration trials, and an online session with no trials at all.

    online_markers: the markers of the online files, for the error message.
    """
    for label, name in enumerate(classes):
        count = sum(len(np.unique(block.windows["trial"][block.windows["label"] == label])) for block in calibration)
        if count < _MIN_TRIALS:
            raise MibciError(
                f"Class {name} has {count} usable calibration trials, and needs {_MIN_TRIALS}. "
                f"{_explain_missing_trials(calibration)}"
            )
    for session, blocks in by_session(online).items():
        if not any(block.n_trials for block in blocks):
            hint = f" The online markers: {list_markers(online_markers)}." if online_markers else ""
            raise MibciError(f"Session {session} has no usable trials. {_explain_missing_trials(blocks)}{hint}")


def _explain_missing_trials(blocks: list[Block]) -> str:
    """Return the sentences that say why trials of these blocks were left out, and what to try."""
    reasons = sum((block.left_out for block in blocks), Counter[str]())
    if not reasons:
        return "Check data.classes, and data.labels if the labels are in another file."
    text = f"Left out: {', '.join(f'{count} {reason}' for reason, count in reasons.items())}."
    if LOSSY in reasons:
        return f"{text} Raise that key, to at most 0.5, to bridge more."
    if CUT_OFF in reasons or TOO_SHORT in reasons:
        return f"{text} Check that data.window lies within the recording."
    return text
