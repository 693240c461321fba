"""Whether a subject's recordings hold the markers and the trials that the settings ask for."""

from collections import Counter
from pathlib import Path

import numpy as np

from mibci.core.errors import MibciError
from mibci.data.blocks import Block
from mibci.data.loading.cutting import LOSSY
from mibci.data.trials import TrialRules
from mibci.io.meaning.cues import choose_cues, list_markers
from mibci.io.meaning.lines import AN_OUTPUT
from mibci.io.recording import Recording, Standing


class MarkerLedger:
    """Chooses each recording's cues, and counts the markers of each phase. from_predictions: `data.hold` is set."""

    def __init__(self, rules: TrialRules, notes: list[str], from_predictions: bool = False) -> None:
        self.rules, self.notes, self.from_predictions = rules, notes, from_predictions
        self.calibration: Counter[str] = Counter()
        self.online: Counter[str] = Counter()
        self.elsewhere: dict[str, str] = {}
        self.standing = Standing.IGNORED  # the best that the calibration's cues had
        self.label_files: set[Path | None] = set()

    def add(self, recording: Recording, calibrating: bool) -> None:
        used = choose_cues(recording, self.rules.labels, self.rules.other_markers)
        standing = min((source.standing for source in used), default=None)
        if calibrating and standing is not None:
            self.standing = min(self.standing, standing)
        elif used and used[0].reason == AN_OUTPUT and self.standing < Standing.SPARE and not self.from_predictions:
            raise MibciError(
                f"{recording.name} lacks the calibration's source of cues. {used[0].name} has the classes, but "
                f"{used[0].reason}. If they are the cues, say so with data.markers={used[0].name}."
            )
        for source in recording.marker_sources:
            counts = Counter(marker.text for marker in source.readings[0])
            if source.problem or not set(counts) <= set(recording.marker_counts()):
                self.elsewhere[source.name] = f" {source.name} has {list_markers(counts, 8)}; data.markers chooses it."
        (self.calibration if calibrating else self.online).update(recording.marker_counts())
        if recording.label_file is not None and recording.label_file in self.label_files:
            raise MibciError(f"{recording.label_file.name} would label two recordings. Put {{stem}} in data.labels.")
        self.label_files.add(recording.label_file)

    def check(self, online: list[Block], calibrated: bool = True) -> None:
        seen = self.calibration + self.online
        for key, texts in (
            ("data.end_markers", self.rules.end_markers),
            ("data.steps.markers", self.rules.step_markers),
        ):
            if texts and not texts & set(seen):
                raise MibciError(f"No file has any of {key}. The markers: {list_markers(seen)}.")
        for label, (name, texts) in enumerate(self.rules.classes.items()):
            if calibrated and texts and not texts & set(self.calibration):
                raise MibciError(
                    f"Class {name} has no trials: no calibration file has the marker {' or '.join(sorted(texts))}. "
                    f"Set data.classes from the markers there: {list_markers(self.calibration)}."
                    + "".join(list(self.elsewhere.values())[:4])
                )
            if unknown := sorted(texts - set(seen)):
                self.notes.append(f"No file has the marker {', '.join(unknown)} of class {name}.")
            if online and not any((block.windows["label"] == label).any() for block in online):
                self.notes.append(f"Class {name} has no online trials.")


def check_enough_trials(
    calibration: list[Block], online: list[Block], classes: list[str], online_markers: Counter[str] | None = None
) -> None:
    for label, name in enumerate(classes):
        count = sum(len(np.unique(block.windows["trial"][block.windows["label"] == label])) for block in calibration)
        if count < 2:
            raise MibciError(f"Class {name} has {count} usable calibration trials, and needs 2. {_why(calibration)}")
    for session in dict.fromkeys(block.session for block in online):
        blocks = [block for block in online if block.session == session]
        if not any(block.n_trials for block in blocks):
            hint = f" The online markers: {list_markers(online_markers)}." if online_markers else ""
            raise MibciError(f"Session {session} has no usable trials. {_why(blocks)}{hint}")


def _why(blocks: list[Block]) -> str:
    reasons = sum((block.left_out for block in blocks), Counter[str]())
    if not reasons:
        return "Check data.classes, and data.labels if the labels are in another file."
    text = f"Left out: {', '.join(f'{count} {reason}' for reason, count in reasons.items())}."
    if LOSSY in reasons:
        return f"{text} Raise that key, to at most 0.5, to bridge more."
    return f"{text} Check that data.window lies within the recording." if "cut off" in text or "short" in text else text
