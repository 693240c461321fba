"""Loading a subject: reading the recordings one at a time, and checking that they fit together.

Only one recording is held at its own rate at any time. What is kept of it is its blocks, at the working rate.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from mibci.core.errors import MibciError
from mibci.core.settings.data import Data
from mibci.core.settings.decoding import Preprocess
from mibci.data.blocks import CALIBRATION, Block, Subject
from mibci.data.loading.checks import MarkerLedger, check_enough_trials
from mibci.data.loading.cutting import TrialCutter
from mibci.data.loading.montage import Montage
from mibci.data.loading.overlap import Signal, refuse_overlap
from mibci.data.loading.reduce import reduce_cached, reduce_recording
from mibci.data.loading.units import UnitLedger
from mibci.data.sources.base import Run, Source
from mibci.io.recording import Recording


def load_subject(
    source: Source, name: str, preprocess: Preprocess, cache: bool = False, calibration_only: bool = False
) -> Subject:
    """Read the recordings of the subject `name` into blocks with the same channels, unit and working rate.

    cache: keep the resampled signals on disk, and use those that are there.
    calibration_only: do not even open the online files.
    """
    data = source.data
    runs = source.runs(name)
    _check_phases(data, runs, calibration_only)
    reader = _BlockReader(data, name, preprocess, cache)
    for run in runs:
        if run.session == CALIBRATION or not calibration_only:
            reader.read(run)
    reader.units.check()
    reader.notes += source.notes(name)

    blocks = reader.blocks()
    calibration = [block for block in blocks if block.session == CALIBRATION]
    online = [] if calibration_only else [block for block in blocks if block.session != CALIBRATION]
    classes = list(reader.cutter.rules.classes)
    calibrated = data.calibration_trials != 0
    reader.markers.check(online, calibrated)
    check_enough_trials(calibration, online, classes if calibrated else [], reader.markers.online)
    if source.notice:
        reader.notes.append(source.notice)
    elif not source.simulated:
        refuse_overlap([_own_samples(block, reader.sfreq) for block in calibration + online], reader.sfreq)
    return Subject(
        name=name,
        ch_names=reader.montage.names,
        classes=classes,
        sfreq=reader.sfreq,
        n_times=reader.cutter.n_times(reader.sfreq),
        amplitude=reader.units.amplitude,
        calibration=calibration,
        online=online,
        notes=list(dict.fromkeys(reader.notes + reader.cutter.window_notes())),
        simulated=source.simulated,
        sites=reader.montage.sites,
    )


class _BlockReader:
    """Reads one subject's recordings in turn, and keeps track of their channels, units, markers and notes."""

    def __init__(self, data: Data, subject: str, preprocess: Preprocess, cache: bool) -> None:
        self.notes: list[str] = []
        self.montage = Montage(data.channels, self.notes)
        self.units = UnitLedger(data.unit, self.notes)
        self.cutter = TrialCutter(data, subject, self.notes, preprocess.max_missing)
        self.markers = MarkerLedger(self.cutter.rules, self.notes, data.hold.wanted)
        self.sfreq = 0.0  # the working rate, known from the first recording on
        self._data = data
        self._preprocess = preprocess
        self._cache = cache
        self._blocks: list[tuple[list[str], Block]] = []  # each with the channels that it was read with
        self._later_parts: dict[Path, tuple[str, str]] = {}  # file -> name and session of the recording that had it

    def read(self, run: Run) -> None:
        """Open a recording, bring it into volts at the working rate, and cut it into blocks."""
        recording = run.open()
        if self._is_read_already(recording, run.session):
            return
        calibrating = run.session == CALIBRATION
        sets_standard = calibrating or not self._blocks  # without a calibration, the first online file stands in
        self.sfreq = self.sfreq or float(self._preprocess.sfreq or recording.sfreq)
        self._preprocess.check_rate(min(recording.sfreq, self.sfreq))
        picks = self.montage.pick(recording, sets_standard)
        self.markers.add(recording, calibrating)
        self.notes.extend(recording.notes)
        self.units.settle(recording, picks, sets_standard)

        notch = self._preprocess.notch
        if self._cache:
            signal, holes = reduce_cached(recording, picks, self.sfreq, notch, (recording.sfreq, self._data.reading))
        else:
            signal, holes = reduce_recording(recording, picks, self.sfreq, notch)
        reopen = partial(_reopen, run.open, recording.scale)
        for block in self.cutter.cut(recording, run.session, signal, holes, self.sfreq):
            self._blocks.append((self.montage.names, replace(block, reopen=reopen)))

    def blocks(self) -> list[Block]:
        """Return all blocks, without the channels that a later calibration file has shown to be unusable."""
        blocks = []
        for names, block in self._blocks:
            if names != self.montage.names:
                block = replace(block, signal=block.signal[:, self.montage.indices_in(names)])
            blocks.append(block)
        return blocks

    def _is_read_already(self, recording: Recording, session: str) -> bool:
        """Return whether the recording is a later part of a FIF file that has been read.

        MNE saves a long FIF in several files, and reading the first file reads them all.
        """
        earlier = self._later_parts.get(recording.files[0]) if recording.files else None
        for path in recording.files[1:]:
            self._later_parts[path] = (recording.name, session)
        if earlier is None:
            return False
        whole, whole_session = earlier
        if whole_session != session:
            raise MibciError(
                f"{recording.name} is a part of {whole}, which includes it, so both phases would contain the same "
                f"samples. Name {whole} alone, and split it with data.split.trials or data.split.marker."
            )
        self.notes.append(f"{recording.name} is a part of {whole}, and is read with it.")
        return True


def _reopen(open_file: Callable[[], Recording], scale: float | np.ndarray) -> Recording:
    """Open a recording again, with the scale to volts that was settled when it was first read."""
    recording = open_file()
    recording.scale = scale
    return recording


def _own_samples(block: Block, sfreq: float) -> Signal:
    """Return the signal of the block's own phase. After a split, the online block also holds the calibration's."""
    first_sample = round(block.start * sfreq)
    return Signal(block.name, block.session, block.signal.numpy()[block.first_segment :, :, first_sample:])


def _check_phases(data: Data, runs: list[Run], calibration_only: bool) -> None:
    """Refuse runs that give no online phase, and a `data.split` that cannot apply to them."""
    if data.split.wanted and len(runs) > 1:
        raise MibciError("data.split divides one file: name it alone in data.calibration, and leave data.online out.")
    if data.split.wanted and data.hold.wanted:
        raise MibciError("data.hold needs online files of their own, so it cannot be combined with data.split.")
    if not data.split.wanted and all(run.session == CALIBRATION for run in runs) and not calibration_only:
        raise MibciError(
            "There are no online blocks. Set data.online, split one file with data.split.trials or "
            "data.split.marker, or ask for 'evaluation.conditions=[calibCV]' alone."
        )
