"""The order in which a subject's recordings are read, one at a time."""

from dataclasses import replace
from pathlib import Path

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
    """With `calibration_only`, online files are not even opened."""
    data, runs = source.data, source.runs(name)
    _check_phases(data, runs, calibration_only)
    notes: list[str] = []
    montage, units = Montage(data.channels, notes), UnitLedger(data.unit, notes)
    cutter = TrialCutter(data, name, notes, preprocess.max_missing)
    markers, sfreq = MarkerLedger(cutter.rules, notes, data.hold.wanted), 0.0
    parts: dict[Path, tuple[str, str]] = {}
    read: list[tuple[list[str], Block]] = []
    for run in runs:
        calibrating = run.session == CALIBRATION
        if calibration_only and not calibrating:
            continue
        recording = run.open()
        if _is_read_already(recording, run.session, parts, notes):
            continue
        leading = calibrating or not read  # without a calibration, the first online file stands in for it
        sfreq = sfreq or float(preprocess.sfreq or recording.sfreq)
        preprocess.check_rate(min(recording.sfreq, sfreq))
        picks = montage.pick(recording, leading)
        markers.add(recording, calibrating)
        notes += recording.notes
        units.settle(recording, picks, leading)
        work = (recording, picks, sfreq, preprocess.notch)
        signal, holes = reduce_cached(*work, (recording.sfreq, data.reading)) if cache else reduce_recording(*work)
        read += [(montage.names, block) for block in cutter.cut(recording, run.session, signal, holes, sfreq)]
    units.check()
    blocks = [
        block if names == montage.names else replace(block, signal=block.signal[:, montage.among(names)])
        for names, block in read
    ]
    calibration = [block for block in blocks if block.session == CALIBRATION]
    online = [block for block in blocks if block.session != CALIBRATION and not calibration_only]
    classes = list(cutter.rules.classes)
    calibrated = data.calibration_trials != 0
    markers.check(online, calibrated)
    check_enough_trials(calibration, online, classes if calibrated else [], markers.online)
    if not source.simulated:
        refuse_overlap([_own_samples(block, sfreq) for block in calibration + online], sfreq)
    notes = list(dict.fromkeys(notes + cutter.window_notes()))
    n_times = cutter.n_times(sfreq)
    return Subject(
        name, montage.names, classes, sfreq, n_times, units.amplitude, calibration, online, notes, source.simulated
    )


def _is_read_already(recording: Recording, session: str, parts: dict[Path, tuple[str, str]], notes: list[str]) -> bool:
    """MNE saves a long FIF in parts, and the first includes the others. parts: those so far, with the first's."""
    whole, phase = parts.get(recording.files[0], (None, None)) if recording.files else (None, None)
    parts |= dict.fromkeys(recording.files[1:], (recording.name, session))
    if whole is not None and phase != session:
        raise MibciError(
            f"{recording.name} is a part of {whole}, which includes it, so both phases would contain the same samples. "
            f"Name {whole} alone, and split it with data.split.trials or data.split.marker."
        )
    notes += [f"{recording.name} is a part of {whole}, and is read with it."] * (whole is not None)
    return whole is not None


def _own_samples(block: Block, sfreq: float) -> Signal:
    """After a split, the online block's signal begins with the calibration's."""
    first = int(block.windows["segment"].min()) if block.epoched and len(block.windows) else 0
    return Signal(block.name, block.session, block.signal.numpy()[first:, :, round(block.start * sfreq) :])


def _check_phases(data: Data, runs: list[Run], calibration_only: bool) -> None:
    if data.split.wanted and len(runs) > 1:
        raise MibciError("data.split divides one file: name it alone in data.calibration, and leave data.online out.")
    if data.split.wanted and data.hold.wanted:
        raise MibciError("data.hold needs online files of their own, so it cannot be combined with data.split.")
    if not data.split.wanted and all(run.session == CALIBRATION for run in runs) and not calibration_only:
        raise MibciError(
            "There are no online blocks. Set data.online, split one file with data.split.trials or "
            "data.split.marker, or ask for 'evaluation.conditions=[calibCV]' alone."
        )
