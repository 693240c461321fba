"""`source=virtual`: the simulator as a participant. It sees the screen, and knows nothing of the decoder."""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from mibci.core.settings.data import Simulation
from mibci.core.settings.session import VirtualSource
from mibci.data import simulator
from mibci.sources.base import Channel
from mibci.sources.participant import Participant

_PIECE_SECONDS = 16  # of noise at a time
_BLEND_SECONDS = 0.5
_DEEPEST = 0.85  # the share of a rhythm that full skill suppresses
_POTENTIAL = 2.0  # times the cohort's slow potential, so that a short calibration shows it too
_REACTION_SECONDS = (0.15, 0.3)
_FADE_SECONDS = 0.3
_LAPSE_RATE = 0.03
_LAPSE_SECONDS = (2.0, 5.0)
_ROWS = list(simulator.TASKS)
_AT_REST = simulator.muscle_tone(np.zeros((len(_ROWS), 1)))


class VirtualParticipant(Participant):
    """Each block has its own seed, so the breaks' lengths change nothing."""

    imagines = ("left", "right", "feet")
    description = "mibci's virtual participant (simulated)"

    def __init__(self, keys: VirtualSource, intent: Callable[[Any], str | None], seed: int, session: int) -> None:
        super().__init__(keys.sfreq, keys.speed, intent)
        self.keys = keys
        self._seed = [seed, session]
        names, self._directions, self._fields = simulator.head(keys.channels, seed, 0, 1)
        self.channels = [Channel(name, "eeg") for name in names]
        self.channels += [Channel(name, kind) for name, kind in simulator.EXTRA_CHANNELS.items()]
        person, rows = np.random.default_rng([seed, 3]), (len(self.channels), 1)
        self._offset, self._online_alpha = person.uniform(-1, 1), person.uniform(1.2, 2.0, (3, 1))
        self._hum, self._levels = person.uniform(0, 4e-6, rows), person.uniform(-5e-3, 5e-3, rows)
        self.start_block(0, online=False)

    def start_block(self, number: int, online: bool) -> None:
        """Online, the cap has slipped a little, and watching the feedback raises the alpha rhythm."""
        self._noise_rng, self._mind_rng = (np.random.default_rng([*self._seed, number, at]) for at in (4, 5))
        self._field, self._alpha = self._fields[int(online)], self._online_alpha if online else 1.0
        super().start_block(number, online)
        self._noise = self._piece()
        self._efforts: deque[list[Any]] = deque()  # [row, strength, start, stop], in seconds
        self._lapse_ends = 0.0

    def turn_to(self, wanted: str | None) -> None:
        rng = self._mind_rng
        start = self.count / self.sfreq + rng.uniform(*_REACTION_SECONDS)
        if self._efforts:
            self._efforts[-1][3] = min(self._efforts[-1][3], start)
        if wanted is not None and wanted in _ROWS:
            if rng.random() < _LAPSE_RATE:
                self._lapse_ends = start + rng.uniform(*_LAPSE_SECONDS)
            self._efforts.append([_ROWS.index(wanted), rng.uniform(0.8, 1.0), max(start, self._lapse_ends), np.inf])

    def _piece(self) -> np.ndarray:
        """All that imagery does not change: rows for the channels, then 3 motor rhythms and 4 muscles."""
        rng, n = self._noise_rng, round(_PIECE_SECONDS * self.sfreq)
        motor, alpha, background = simulator.brain_rhythms(rng, n, self.sfreq, Simulation.rhythms, self._offset)
        blinks, eog = simulator.blinking(rng, np.arange(n) / self.sfreq, self._directions)
        eeg = self._field[:, 3:] @ np.vstack([self._alpha * alpha, background]) + blinks
        channels = np.vstack([eeg, eog, np.zeros((4, n))])
        channels += 1e-6 * rng.standard_normal(channels.shape, dtype=np.float32)
        return np.vstack([channels, motor, simulator.muscle_noise(rng, n, self.sfreq)])

    def _next_noise(self, n: int) -> np.ndarray:
        blend = round(_BLEND_SECONDS * self.sfreq)
        if self._noise.shape[1] < n + blend:  # pieces are blended at a steady power
            piece, angle = self._piece(), np.linspace(0, np.pi / 2, blend)
            piece[:, :blend] = self._noise[:, -blend:] * np.cos(angle) + piece[:, :blend] * np.sin(angle)
            self._noise = np.hstack([self._noise[:, :-blend], piece])
        taken, self._noise = self._noise[:, :n], self._noise[:, n:]
        return taken

    def generate(self, n: int) -> np.ndarray:
        seconds, noise = (self.count + np.arange(n)) / self.sfreq, self._next_noise(n)
        while self._efforts and self._efforts[0][3] + _FADE_SECONDS < seconds[0]:
            self._efforts.popleft()
        if not self._efforts:
            return self._mix(noise, seconds, noise[-7:-4], _AT_REST)
        active, onsets = np.zeros((2, len(_ROWS), n))
        for row, strength, start, stop in self._efforts:
            build_up, potential = simulator.imagery(seconds - start)
            lasting = strength * (seconds >= start) * (1 - (seconds - stop) / _FADE_SECONDS).clip(0, 1)
            active[row] += lasting * build_up
            onsets[row] += _POTENTIAL * lasting * potential
        active, skill = np.minimum(active, 1), self.keys.skill
        motor = simulator.modulate(noise[-7:-4], _DEEPEST * skill, active, onsets)
        return self._mix(noise, seconds, motor, simulator.muscle_tone(skill * active))

    def _mix(self, noise: np.ndarray, seconds: np.ndarray, motor: np.ndarray, tone: np.ndarray) -> np.ndarray:
        signal = noise[:-7] + self._levels + self._hum * np.sin(2 * np.pi * 50 * seconds)
        signal[: len(self._field)] += self._field[:, :3] @ motor
        signal[-4:] += tone * noise[-4:]
        return signal
