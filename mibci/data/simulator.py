"""A seeded cohort from a sphere head model. It exercises the software; its accuracies are not evidence."""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import mne
import numpy as np
from scipy import fft
from scipy.spatial.transform import Rotation

from mibci.core.settings.data import Data, Simulation
from mibci.data.blocks import CALIBRATION
from mibci.data.sources.base import ONLINE, Run, Source
from mibci.io.recording import Marker, Recording, from_array

# How much of each motor source's rhythm a task suppresses: left hemisphere's hand area, right one's, foot area.
TASKS = {"left": (0.25, 1.0, 0.0), "right": (1.0, 0.25, 0.0), "feet": (-0.2, -0.2, 1.0), "rest": (0.0, 0.0, 0.0)}
_EFFECTS = np.array(list(TASKS.values())).T
_POTENTIALS = _EFFECTS.clip(0)
_SITES = ("C3", "C4", "Cz", "O1", "O2", "Pz")  # three motor sources, then three of alpha
_N_BACKGROUND = 60
_HEAD_RADIUS = 0.095
EXTRA_CHANNELS = {"VEOG": "eog", "HEOG": "eog", "EMG LF": "emg", "EMG LE": "emg", "EMG RF": "emg", "EMG RE": "emg"}


@lru_cache(maxsize=2)
def head(n_channels: int, seed: int, subject: int, n_sessions: int) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Channel names, their directions (channels, 3) and each session's lead field (sessions, channels, sources)."""
    rng = np.random.default_rng([seed, subject, 0])
    places = mne.channels.make_standard_montage(f"biosemi{n_channels}", head_size=_HEAD_RADIUS).get_positions()[
        "ch_pos"
    ]
    info = mne.create_info(list(places), 100.0, "eeg")
    info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"), verbose="error")
    background = rng.normal(size=(_N_BACKGROUND, 3))
    background[:, 2] = np.abs(background[:, 2])
    outward = np.r_[[places[site] / _HEAD_RADIUS + rng.normal(0, 0.05, 3) for site in _SITES], background]
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    positions = (
        outward * _HEAD_RADIUS * np.r_[np.full(len(_SITES), 0.72), rng.uniform(0.4, 0.8, _N_BACKGROUND)][:, None]
    )
    moments = outward + rng.normal(size=outward.shape) * np.r_[[0.15] * len(_SITES), [1.0] * _N_BACKGROUND][:, None]
    moments /= np.linalg.norm(moments, axis=1, keepdims=True)
    # The cap slips by a degree or two before each online session.
    slips = [Rotation.identity(), *(Rotation.from_rotvec(rng.normal(0, 0.02, 3)) for _ in range(n_sessions))]
    dipoles = {"rr": np.vstack([s.apply(positions) for s in slips]), "nn": np.vstack([s.apply(moments) for s in slips])}
    sphere = mne.make_sphere_model((0.0, 0.0, 0.0), _HEAD_RADIUS, verbose="error")
    space = mne.setup_volume_source_space(pos=dipoles, verbose="error")
    gain = mne.make_forward_solution(info, None, space, sphere, verbose="error")["sol"]["data"]
    field = (gain.reshape(len(places), -1, 3) * dipoles["nn"]).sum(-1).reshape(len(places), len(slips), -1)
    field = field.swapaxes(0, 1) / np.abs(field[:, 0, : len(_SITES)]).max()
    field[1:] *= rng.normal(1, 0.05, (n_sessions, len(places), 1))  # electrode contact drifts
    return list(places), np.array(list(places.values())) / _HEAD_RADIUS, field


def _noise(rng: np.random.Generator, rows: int, n: int, spectrum: np.ndarray) -> np.ndarray:
    """(rows, n) of unit variance, with the amplitude `spectrum` at the frequencies of `rfftfreq`."""
    white = rng.standard_normal((rows, 2 * len(spectrum)), dtype=np.float32).view(np.complex64)
    white *= spectrum.astype(np.float32)
    signal = fft.irfft(white, n)
    signal /= signal.std()
    return signal


def brain_rhythms(
    rng: np.random.Generator, n: int, sfreq: float, bands: Sequence[tuple[float, float]], offset: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The motor, alpha and background sources at rest, each (sources, n) in volts. offset: the person's, in Hz."""
    frequencies = fft.rfftfreq(n, 1 / sfreq)
    motor: Any = sum(
        7e-6 / (1 + at) * _noise(rng, 3, n, (frequencies >= low + offset) & (frequencies <= high + offset))
        for at, (low, high) in enumerate(bands)
    )
    alpha = 9e-6 * _noise(rng, 3, n, np.exp(-((frequencies - 10 - offset) ** 2)))
    return motor, alpha, 7e-6 * _noise(rng, _N_BACKGROUND, n, 1 / np.sqrt(np.maximum(frequencies, 1.0)))


def imagery(since: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Seconds since imagery began -> how far it has built up, and the shape of its slow potential, both up to 1."""
    return np.clip(since / 0.5, 0, 1), np.exp(-(((since - 0.35) / 0.15) ** 2))


def modulate(rhythms: np.ndarray, skill: float, active: np.ndarray, onsets: np.ndarray) -> np.ndarray:
    """The motor sources (3, n) during imagery. active, onsets: (TASKS, n), from `imagery`."""
    return rhythms * (1 - skill * _EFFECTS @ active) - 40e-6 * skill * _POTENTIALS @ onsets


def blinking(rng: np.random.Generator, time: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Blinks in volts, as the EEG (channels, n) and the EOG (2, n) have them."""
    blinks = np.zeros(len(time))
    for moment in rng.uniform(0, time[-1], round(time[-1] / 12)):
        near = slice(*np.searchsorted(time, [moment - 2.5, moment + 2.5]))  # further away, it is exactly zero
        blinks[near] += 120e-6 * np.exp(-(((time[near] - moment) / 0.08) ** 2))
    near_eyes = np.exp(-2.5 * np.linalg.norm(directions - [0, 0.95, -0.3], axis=1))
    return near_eyes[:, None] * blinks, np.vstack([2 * blinks, 0.1 * blinks])


def muscle_noise(rng: np.random.Generator, n: int, sfreq: float) -> np.ndarray:
    """(4, n) of unit variance, for `muscle_tone` to scale."""
    return _noise(rng, 4, n, fft.rfftfreq(n, 1 / sfreq) > 20)


def muscle_tone(active: np.ndarray) -> np.ndarray:
    """(TASKS, n) -> the EMG's amplitude (4, n) in volts."""
    left, right = active[:2]
    return 4e-6 + 60e-6 * np.array([left, 0.4 * left, right, 0.4 * right])


class Simulator(Source):
    """Configured by the `simulator.` keys."""

    simulated = True

    def __init__(self, data: Data, settings: Simulation) -> None:
        super().__init__(data)
        self.settings = settings

    def subjects(self) -> list[str]:
        return [f"sim-{number + 1:02d}" for number in range(self.settings.subjects)]

    def runs(self, subject: str) -> list[Run]:
        sessions = self.settings.sessions
        names = [CALIBRATION, *([ONLINE] if sessions == 1 else [f"{ONLINE}{at + 1}" for at in range(sessions)])]
        counts = [self.settings.calibration_blocks, *[self.settings.online_blocks] * sessions]
        number = self.subjects().index(subject)
        return [
            Run(name, partial(self.record, number, session, block, f"{name}-{block + 1}"))
            for session, (name, count) in enumerate(zip(names, counts, strict=True))
            for block in range(count)
        ]

    def record(self, subject: int, session: int, block: int, name: str) -> Recording:
        """One block. Session 0 is the calibration."""
        settings, rate = self.settings, self.settings.sfreq
        person = np.random.default_rng([settings.seed, subject, 1])
        rng = np.random.default_rng([settings.seed, subject, 2, session, block])
        names, directions, field = head(settings.channels, settings.seed, subject, settings.sessions)
        markers, cues, n = self._schedule(rng)
        time = np.arange(n) / rate

        active, onsets = np.zeros((2, len(TASKS), n))
        build_up, potential = imagery(np.arange(round(settings.trial_seconds * rate)) / rate)
        for sample, task in cues:
            effort, during = rng.uniform(0.5, 1.0), (list(TASKS).index(task), slice(sample, sample + len(build_up)))
            active[during], onsets[during] = effort * build_up, effort * potential

        skill, offset = person.uniform(0.3, 0.7), person.uniform(-1, 1)
        rhythms, alpha, background = brain_rhythms(rng, n, rate, settings.rhythms, offset)
        if session:  # watching real feedback changes posterior alpha, most of all during trials
            alpha *= person.uniform(1.2, 2.0, (3, 1)) * (1 + 0.5 * active.sum(0))
        motor = modulate(rhythms, skill, active, onsets)
        eeg = field[session].astype(np.float32) @ np.vstack([motor, alpha, background], dtype=np.float32)
        blinks, eog = blinking(rng, time, directions)
        data = np.empty((len(names) + len(EXTRA_CHANNELS), n))
        np.add(eeg, blinks, out=data[: len(names)])
        data[len(names) :] = np.vstack([eog, muscle_tone(active) * muscle_noise(rng, n, rate)])
        mains, hums = np.sin(2 * np.pi * 50 * time), person.uniform(0, 4e-6, len(data))
        for row, hum, level in zip(data, hums, person.uniform(-5e-3, 5e-3, len(data)), strict=True):
            row += 1e-6 * rng.standard_normal(n, dtype=np.float32)  # one row stays in the processor's cache
            row += hum * mains
            row += level
        kinds = ["eeg"] * len(names) + list(EXTRA_CHANNELS.values())
        return from_array(
            name, data[None], rate, [*names, *EXTRA_CHANNELS], ch_types=kinds, markers=markers, header_scale=1.0
        )

    def _schedule(self, rng: np.random.Generator) -> tuple[list[Marker], list[tuple[int, str]], int]:
        """The markers (cue, a cursor step each second, end), the cues alone, and the block's length."""
        settings, rate = self.settings, self.settings.sfreq
        markers, cues, clock = [], [], 3.0
        for task in rng.permutation(np.resize(settings.tasks, settings.trials)).tolist():
            cues.append((round(clock * rate), task))
            steps = np.arange(0.5, settings.trial_seconds, 1.0)[rng.integers(2) :]
            moments = [(0.0, task), *((step, "step") for step in steps), (settings.trial_seconds, "end")]
            markers += [Marker(0, round((clock + delay) * rate), text) for delay, text in moments]
            clock += settings.trial_seconds + settings.pause_seconds + rng.uniform(0, 1)
        return markers, cues, fft.next_fast_len(round(clock * rate), real=True)
