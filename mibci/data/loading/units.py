"""Bringing a subject's recordings into volts, and checking that they agree on their unit."""

import numpy as np

from mibci.io.recording import Recording, UnitOrigin
from mibci.io.units import check_agreement, settle_unit


class UnitLedger:
    """Settles the unit of each recording of a subject, and keeps their amplitudes to compare them.

    unit: `data.unit`, or None to go by each file's header and amplitude.
    notes: the subject's notes, which this adds to.
    """

    def __init__(self, unit: str | None, notes: list[str]) -> None:
        self.unit = unit
        self.notes = notes
        self._outcomes: set[tuple[UnitOrigin, float | None]] = set()  # with the unit in volts, where it was guessed
        self._amplitudes: list[tuple[str, float]] = []  # each recording's name, and its amplitude in volts
        self._calibration_amplitudes: list[float] = []

    def settle(self, recording: Recording, picks: list[int], calibrating: bool) -> None:
        """Set the recording's scale so that it reads in volts, judging by the channels in `picks`."""
        before = float(np.mean(recording.scale))
        note = settle_unit(recording, picks, self.unit)
        guessed_unit = None
        if recording.unit_origin == UnitOrigin.GUESSED:
            guessed_unit = float(f"{(recording.header_scale or 1.0) * np.mean(recording.scale) / before:.6g}")
        self._outcomes.add((recording.unit_origin, guessed_unit))
        if note:
            self.notes.append(note)
        self._amplitudes.append((recording.name, recording.amplitude))
        if calibrating:
            self._calibration_amplitudes.append(recording.amplitude)

    def check(self) -> None:
        """Refuse recordings whose amplitudes are too far apart for one unit, more strictly if a unit was in doubt."""
        in_doubt = (UnitOrigin.UNCLEAR, None) in self._outcomes or len(self._outcomes) > 1
        check_agreement(self._amplitudes, in_doubt)

    @property
    def amplitude(self) -> float:
        """Return the calibration's typical RMS at 5-35 Hz, in volts."""
        return float(np.median(self._calibration_amplitudes))
