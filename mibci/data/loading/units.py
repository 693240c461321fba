"""Bringing a subject's recordings into volts, and checking that they agree on their unit."""

import numpy as np

from mibci.io.recording import Recording
from mibci.io.units import AMBIGUOUS, check_agreement, settle_unit


class UnitLedger:
    """Settles the unit of each recording of a subject, and keeps their amplitudes to compare them.

    unit: `data.unit`, or None to go by each file's header and amplitude.
    notes: the subject's notes, which this adds to.
    """

    def __init__(self, unit: str | None, notes: list[str]) -> None:
        self.unit = unit
        self.notes = notes
        self._outcomes: set[str | None] = set()  # the different results of `settle_unit`; None if nothing was guessed
        self._amplitudes: list[tuple[str, float]] = []  # each recording's name, and its amplitude in volts
        self._calibration_amplitudes: list[float] = []

    def settle(self, recording: Recording, picks: list[int], calibrating: bool) -> None:
        """Set the recording's scale so that it reads in volts, judging by the channels in `picks`."""
        note = settle_unit(recording, picks, self.unit)
        self._outcomes.add(note)
        if note:
            self.notes.append(note)
        self._amplitudes.append((recording.name, recording.amplitude))
        if calibrating:
            self._calibration_amplitudes.append(recording.amplitude)

    def check(self) -> None:
        """Refuse recordings whose amplitudes are too far apart for one unit, more strictly if a unit was in doubt."""
        in_doubt = AMBIGUOUS in self._outcomes or len(self._outcomes) > 1
        check_agreement(self._amplitudes, in_doubt)

    @property
    def amplitude(self) -> float:
        """Return the calibration's typical RMS at 5-35 Hz, in volts."""
        return float(np.median(self._calibration_amplitudes))
