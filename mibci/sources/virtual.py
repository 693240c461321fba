"""`source=virtual`: the simulator as a participant. It sees the screen, and knows nothing of the decoder.

All that imagery does not change is drawn ahead in long pieces, here called noise: the background EEG, the blinks, and
the motor rhythms and muscle activity at rest. Each chunk takes its share of that noise, weakens the motor rhythms and
raises the muscle tone as the current imagery demands, and projects the rhythms to the electrodes.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from mibci.core.settings.data import Simulation
from mibci.core.settings.session import VirtualSource
from mibci.data import simulator
from mibci.sources.base import Channel
from mibci.sources.participant import Participant
from mibci.sources.view import Intent

_PIECE_SECONDS = 16  # of noise that are drawn at a time
_BLEND_SECONDS = 0.5  # over which one piece fades into the next
_SENSOR_NOISE = 1e-6  # volts RMS
_MAINS_HZ = 50
_FULL_SUPPRESSION = 0.85  # the share of a rhythm that full skill suppresses
_POTENTIAL_GAIN = 2.0  # times the simulator's slow potential, so that a short calibration shows it too
_STRENGTHS = (0.8, 1.0)  # the range of an effort's strength
_REACTION_SECONDS = (0.15, 0.3)  # the range of the delay from the screen to the imagery
_FADE_SECONDS = 0.3  # over which imagery dies away
_LAPSE_RATE = 0.03  # the share of calls at which attention lapses
_LAPSE_SECONDS = (2.0, 5.0)  # the range of a lapse's length
_MOVEMENTS = list(simulator.TASKS)
_RESTING_TONE = simulator.muscle_tone(np.zeros((len(_MOVEMENTS), 1)))

# The rows of the noise: the channels, of which the last are the EMG, then the motor rhythms, then the muscles.
_N_MOTOR = 3
_N_MUSCLES = 4
_CHANNEL_ROWS = slice(None, -_N_MOTOR - _N_MUSCLES)
_MOTOR_ROWS = slice(-_N_MOTOR - _N_MUSCLES, -_N_MUSCLES)
_MUSCLE_ROWS = slice(-_N_MUSCLES, None)


@dataclass
class _Effort:
    """One spell of imagery. `movement` is an index into _MOVEMENTS, and the times are seconds into the block."""

    movement: int
    strength: float
    start: float
    stop: float = np.inf


class VirtualParticipant(Participant):
    """A simulated person with EEG, EOG and EMG, who reacts with a delay and now and then has a lapse of attention.

    seed: decides the person's head and traits.
    session: with `seed` and the block's number, decides a block's signal. So the breaks' lengths change nothing.
    """

    imagines = ("left", "right", "feet")
    description = "mibci's virtual participant (simulated)"

    def __init__(self, keys: VirtualSource, intent: Intent, seed: int, session: int) -> None:
        super().__init__(keys.sfreq, keys.speed, intent)
        self.keys = keys
        self._seed = [seed, session]
        names, self._directions, self._lead_fields = simulator.head(keys.channels, seed, 0, 1)
        self.channels = [Channel(name, "eeg") for name in names]
        self.channels += [Channel(name, kind) for name, kind in simulator.EXTRA_CHANNELS.items()]
        traits = np.random.default_rng([seed, 3])
        per_channel = (len(self.channels), 1)
        self._frequency_offset = traits.uniform(-1, 1)  # of the person's rhythms, in Hz
        self._online_alpha_gain = traits.uniform(1.2, 2.0, (3, 1))  # for each alpha source
        self._hum_volts = traits.uniform(0, 4e-6, per_channel)
        self._offset_volts = traits.uniform(-5e-3, 5e-3, per_channel)
        self.start_block(0, online=False)

    def start_block(self, number: int, online: bool) -> None:
        """Start a run. Online, the cap has slipped a little, and watching the feedback raises the alpha rhythm."""
        self._noise_rng = np.random.default_rng([*self._seed, number, 4])
        self._behaviour_rng = np.random.default_rng([*self._seed, number, 5])
        self._lead_field = self._lead_fields[int(online)]  # (EEG channels, sources), with the motor sources first
        self._alpha_gain = self._online_alpha_gain if online else 1.0
        super().start_block(number, online)
        self._noise = self._draw_noise()
        self._efforts: deque[_Effort] = deque()
        self._lapse_end = 0.0

    def imagine(self, wanted: str | None) -> None:
        """After a reaction time, end the current imagery and start that of the wanted movement, if it is one."""
        rng = self._behaviour_rng
        start = self.count / self.sfreq + rng.uniform(*_REACTION_SECONDS)
        if self._efforts:
            latest = self._efforts[-1]
            latest.stop = min(latest.stop, start)
        if wanted is not None and wanted in _MOVEMENTS:
            if rng.random() < _LAPSE_RATE:
                self._lapse_end = start + rng.uniform(*_LAPSE_SECONDS)
            strength = rng.uniform(*_STRENGTHS)
            self._efforts.append(_Effort(_MOVEMENTS.index(wanted), strength, max(start, self._lapse_end)))

    def _draw_noise(self) -> np.ndarray:
        """Return a new piece of noise, as (channels + motor rhythms + muscles, samples)."""
        rng = self._noise_rng
        n = round(_PIECE_SECONDS * self.sfreq)
        motor, alpha, background = simulator.brain_rhythms(
            rng, n, self.sfreq, Simulation.rhythms, self._frequency_offset
        )
        blinks, eog = simulator.blinking(rng, np.arange(n) / self.sfreq, self._directions)
        eeg = self._lead_field[:, _N_MOTOR:] @ np.vstack([self._alpha_gain * alpha, background]) + blinks
        channels = np.vstack([eeg, eog, np.zeros((_N_MUSCLES, n))])
        channels += _SENSOR_NOISE * rng.standard_normal(channels.shape, dtype=np.float32)
        return np.vstack([channels, motor, simulator.muscle_noise(rng, n, self.sfreq)])

    def _take_noise(self, n: int) -> np.ndarray:
        """Return the next `n` samples of noise, and draw a further piece when the current one runs out."""
        blend = round(_BLEND_SECONDS * self.sfreq)
        if self._noise.shape[1] < n + blend:
            piece = self._draw_noise()
            angle = np.linspace(0, np.pi / 2, blend)  # a cosine and a sine keep the power steady
            piece[:, :blend] = self._noise[:, -blend:] * np.cos(angle) + piece[:, :blend] * np.sin(angle)
            self._noise = np.hstack([self._noise[:, :-blend], piece])
        taken = self._noise[:, :n]
        self._noise = self._noise[:, n:]
        return taken

    def generate(self, n: int) -> np.ndarray:
        """Return the next `n` samples as (channels, n), in volts."""
        seconds = (self.count + np.arange(n)) / self.sfreq
        noise = self._take_noise(n)
        while self._efforts and self._efforts[0].stop + _FADE_SECONDS < seconds[0]:
            self._efforts.popleft()
        if not self._efforts:
            return self._mix(noise, seconds, noise[_MOTOR_ROWS], _RESTING_TONE)
        activity, potentials = self._imagery_at(seconds)
        skill = self.keys.skill
        motor = simulator.modulate(noise[_MOTOR_ROWS], _FULL_SUPPRESSION * skill, activity, potentials)
        return self._mix(noise, seconds, motor, simulator.muscle_tone(skill * activity))

    def _imagery_at(self, seconds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each movement's activity, from 0 to 1, and its slow potential. Both are (movements, samples)."""
        activity = np.zeros((len(_MOVEMENTS), len(seconds)))
        potentials = np.zeros_like(activity)
        for effort in self._efforts:
            build_up, potential = simulator.imagery(seconds - effort.start)
            fade = (1 - (seconds - effort.stop) / _FADE_SECONDS).clip(0, 1)
            envelope = effort.strength * (seconds >= effort.start) * fade
            activity[effort.movement] += envelope * build_up
            potentials[effort.movement] += _POTENTIAL_GAIN * envelope * potential
        return np.minimum(activity, 1), potentials

    def _mix(self, noise: np.ndarray, seconds: np.ndarray, motor: np.ndarray, tone: np.ndarray) -> np.ndarray:
        """Return the channels (channels, n): their noise, offsets and mains hum, with the motor rhythms and the EMG.

        motor: the motor rhythms (3, n) in volts, as the imagery has changed them.
        tone: each muscle's amplitude in volts.
        """
        hum = self._hum_volts * np.sin(2 * np.pi * _MAINS_HZ * seconds)
        signal = noise[_CHANNEL_ROWS] + self._offset_volts + hum
        signal[: len(self._lead_field)] += self._lead_field[:, :_N_MOTOR] @ motor
        signal[-_N_MUSCLES:] += tone * noise[_MUSCLE_ROWS]
        return signal
