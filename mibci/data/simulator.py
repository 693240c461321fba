"""`data=simulated`: seeded recordings of simulated people, from a spherical head model.

Three motor sources (both hand areas and the foot area) carry rhythms that imagery suppresses, and a slow potential at
its start. Three posterior sources carry alpha, and many random dipoles a 1/f background. A lead field mixes them into
the EEG, and blinks, sensor noise, mains hum and electrode offsets are added. `sources/virtual.py` builds its live
participant from the same functions.

The simulator exercises the software. Its accuracies are no evidence about any model.
"""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import mne
import numpy as np
from scipy import fft
from scipy.spatial.transform import Rotation

from mibci.core.errors import MibciError
from mibci.core.settings.data import Data, Simulation
from mibci.data.blocks import CALIBRATION
from mibci.data.sources.base import FOLDER_KEYS, LABEL_KEYS, NAME_KEYS, ONLINE, VARIABLE_KEYS, Run, Source
from mibci.io.recording import Marker, Recording, from_array

# How much of each motor source's rhythm a task suppresses: left hemisphere's hand area, right one's, foot area.
TASKS = {"left": (0.25, 1.0, 0.0), "right": (1.0, 0.25, 0.0), "feet": (-0.2, -0.2, 1.0), "rest": (0.0, 0.0, 0.0)}
EXTRA_CHANNELS = {"VEOG": "eog", "HEOG": "eog", "EMG LF": "emg", "EMG LE": "emg", "EMG RF": "emg", "EMG RE": "emg"}
_SUPPRESSION = np.array(list(TASKS.values())).T  # (motor sources, tasks)
_POTENTIALS = _SUPPRESSION.clip(0)  # a source has a slow potential wherever its rhythm is suppressed

# The head. Radii of sources are shares of the head's radius.
_HEAD_RADIUS = 0.095  # metres
_SITES = ("C3", "C4", "Cz", "O1", "O2", "Pz")  # the electrodes above the three motor and the three alpha sources
_SITE_RADIUS = 0.72
_SITE_JITTER = 0.05  # how far a person's sources stray from those sites
_SITE_TILT = 0.15  # how far their dipoles stray from the radial direction
_N_BACKGROUND = 60
_BACKGROUND_RADII = (0.4, 0.8)
_CAP_SLIP = 0.02  # radians about each axis: the cap slips by a degree or two before each online session
_GAIN_DRIFT = 0.05  # how much each electrode's contact differs in an online session

# The amplitudes, in volts.
_MOTOR_VOLTS = 7e-6
_ALPHA_VOLTS = 9e-6
_BACKGROUND_VOLTS = 7e-6
_POTENTIAL_VOLTS = 40e-6
_BLINK_VOLTS = 120e-6
_RESTING_EMG_VOLTS = 4e-6
_ACTIVE_EMG_VOLTS = 60e-6
_SENSOR_NOISE_VOLTS = 1e-6
_MAX_HUM_VOLTS = 4e-6
_MAX_OFFSET_VOLTS = 5e-3

_ALPHA_HZ = 10
_MAINS_HZ = 50
_EMG_LOWEST_HZ = 20
_BUILD_UP_SECONDS = 0.5  # until imagery has its full effect
_POTENTIAL_PEAK_SECONDS = 0.35
_POTENTIAL_WIDTH_SECONDS = 0.15
_SECONDS_PER_BLINK = 12
_BLINK_WIDTH_SECONDS = 0.08
_BLINK_REACH_SECONDS = 2.5  # further from its peak, a blink is exactly zero
_EYES = (0, 0.95, -0.3)  # their direction from the centre of the head
_FIRST_CUE_SECONDS = 3.0
_MOST_VALUES = 5e8  # samples of all channels and sources that are held at once
_WORKING_RATE = 100  # Hz, at which loaded blocks are usually kept


@lru_cache(maxsize=2)
def head(n_channels: int, seed: int, subject: int, n_sessions: int) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Build one person's head, with a BioSemi cap of `n_channels`.

    Returns the channels' names, their directions from the centre (channels, 3), and the lead fields
    (1 + n_sessions, channels, sources) of the calibration and of each online session.
    """
    rng = np.random.default_rng([seed, subject, 0])
    montage = mne.channels.make_standard_montage(f"biosemi{n_channels}", head_size=_HEAD_RADIUS)
    electrodes = montage.get_positions()["ch_pos"]
    positions, moments = _draw_dipoles(rng, electrodes)
    slips = [Rotation.identity()]
    slips += [Rotation.from_rotvec(rng.normal(0, _CAP_SLIP, 3)) for _ in range(n_sessions)]
    fields = _lead_field(
        electrodes,
        np.vstack([slip.apply(positions) for slip in slips]),
        np.vstack([slip.apply(moments) for slip in slips]),
    ).reshape(len(electrodes), len(slips), -1)
    strongest_gain = np.abs(fields[:, 0, : len(_SITES)]).max()
    fields = fields.swapaxes(0, 1) / strongest_gain
    fields[1:] *= rng.normal(1, _GAIN_DRIFT, (n_sessions, len(electrodes), 1))
    return list(electrodes), np.array(list(electrodes.values())) / _HEAD_RADIUS, fields


def _draw_dipoles(rng: np.random.Generator, electrodes: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Draw the positions in metres and the unit moments, each (sources, 3), of the `_SITES` and then the background."""
    background = rng.normal(size=(_N_BACKGROUND, 3))
    background[:, 2] = np.abs(background[:, 2])  # in the upper half of the head
    sites = [electrodes[site] / _HEAD_RADIUS + rng.normal(0, _SITE_JITTER, 3) for site in _SITES]
    outward = np.r_[sites, background]
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    radii = np.r_[np.full(len(_SITES), _SITE_RADIUS), rng.uniform(*_BACKGROUND_RADII, _N_BACKGROUND)]
    positions = outward * _HEAD_RADIUS * radii[:, None]
    tilts = np.r_[np.full(len(_SITES), _SITE_TILT), np.ones(_N_BACKGROUND)]
    moments = outward + rng.normal(size=outward.shape) * tilts[:, None]
    moments /= np.linalg.norm(moments, axis=1, keepdims=True)
    return positions, moments


def _lead_field(electrodes: dict[str, np.ndarray], positions: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Return the gain (channels, dipoles) from each dipole to each electrode, by MNE's sphere model."""
    info = mne.create_info(list(electrodes), 100.0, "eeg")  # the rate does not matter here
    info.set_montage(mne.channels.make_dig_montage(electrodes, coord_frame="head"), verbose="error")
    sphere = mne.make_sphere_model((0.0, 0.0, 0.0), _HEAD_RADIUS, verbose="error")
    space = mne.setup_volume_source_space(pos={"rr": positions, "nn": moments}, verbose="error")
    gain = mne.make_forward_solution(info, None, space, sphere, verbose="error")["sol"]["data"]
    return (gain.reshape(len(electrodes), -1, 3) * moments).sum(-1)


def _noise(rng: np.random.Generator, rows: int, n: int, spectrum: np.ndarray) -> np.ndarray:
    """Draw noise (rows, n) of unit variance, whose amplitude is `spectrum` at the frequencies of `rfftfreq`."""
    white = rng.standard_normal((rows, 2 * len(spectrum)), dtype=np.float32).view(np.complex64)
    white *= spectrum.astype(np.float32)
    signal = fft.irfft(white, n)
    signal /= signal.std()
    return signal


def brain_rhythms(
    rng: np.random.Generator, n: int, sfreq: float, bands: Sequence[tuple[float, float]], offset: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Draw the motor, the alpha and the background sources at rest, each (sources, n) in volts.

    bands: the motor rhythms in Hz. The second has half the amplitude of the first, the third a third, and so on.
    offset: how many Hz this person's rhythms lie above the usual.
    """
    frequencies = fft.rfftfreq(n, 1 / sfreq)
    motor: Any = 0
    for number, (low, high) in enumerate(bands, 1):
        in_band = (frequencies >= low + offset) & (frequencies <= high + offset)
        motor = motor + _MOTOR_VOLTS / number * _noise(rng, 3, n, in_band)
    alpha = _ALPHA_VOLTS * _noise(rng, 3, n, np.exp(-((frequencies - _ALPHA_HZ - offset) ** 2)))
    background = _BACKGROUND_VOLTS * _noise(rng, _N_BACKGROUND, n, 1 / np.sqrt(np.maximum(frequencies, 1.0)))
    return motor, alpha, background


def imagery(since: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how far imagery has built up, and the shape of its slow potential, both from 0 to 1.

    since: the seconds since the imagery began, for each sample.
    """
    build_up = np.clip(since / _BUILD_UP_SECONDS, 0, 1)
    potential = np.exp(-(((since - _POTENTIAL_PEAK_SECONDS) / _POTENTIAL_WIDTH_SECONDS) ** 2))
    return build_up, potential


def modulate(rhythms: np.ndarray, skill: float, active: np.ndarray, onsets: np.ndarray) -> np.ndarray:
    """Return the motor sources (3, n) during imagery: their resting `rhythms` suppressed, plus the slow potentials.

    skill: the share of a rhythm that full imagery suppresses.
    active, onsets: (TASKS, n), the build-up and the slow potential of each task, from `imagery`.
    """
    return rhythms * (1 - skill * _SUPPRESSION @ active) - _POTENTIAL_VOLTS * skill * _POTENTIALS @ onsets


def blinking(rng: np.random.Generator, time: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Draw blinks, and return them in volts as the EEG (channels, n) and the EOG (2, n) show them.

    time: (n,) in seconds.
    directions: (channels, 3), from `head`.
    """
    blinks = np.zeros(len(time))
    for moment in rng.uniform(0, time[-1], round(time[-1] / _SECONDS_PER_BLINK)):
        near = slice(*np.searchsorted(time, [moment - _BLINK_REACH_SECONDS, moment + _BLINK_REACH_SECONDS]))
        blinks[near] += _BLINK_VOLTS * np.exp(-(((time[near] - moment) / _BLINK_WIDTH_SECONDS) ** 2))
    eeg_gains = np.exp(-2.5 * np.linalg.norm(directions - _EYES, axis=1))  # falling with the distance from the eyes
    vertical_eog = 2 * blinks
    horizontal_eog = 0.1 * blinks
    return eeg_gains[:, None] * blinks, np.vstack([vertical_eog, horizontal_eog])


def muscle_noise(rng: np.random.Generator, n: int, sfreq: float) -> np.ndarray:
    """Draw the four EMG channels (4, n) with unit variance, to be scaled by `muscle_tone`."""
    return _noise(rng, 4, n, fft.rfftfreq(n, 1 / sfreq) > _EMG_LOWEST_HZ)


def muscle_tone(active: np.ndarray) -> np.ndarray:
    """Return the amplitude (4, n) in volts of two muscles in each arm, given the build-up of each task (TASKS, n)."""
    left, right = active[:2]
    return _RESTING_EMG_VOLTS + _ACTIVE_EMG_VOLTS * np.array([left, 0.4 * left, right, 0.4 * right])


def _add_amplifier_noise(
    data: np.ndarray, time: np.ndarray, rng: np.random.Generator, person: np.random.Generator
) -> None:
    """Add sensor noise, mains hum and an offset to each row of `data`, in place. `person` draws hum and offset."""
    mains = np.sin(2 * np.pi * _MAINS_HZ * time)
    hums = person.uniform(0, _MAX_HUM_VOLTS, len(data))
    offsets = person.uniform(-_MAX_OFFSET_VOLTS, _MAX_OFFSET_VOLTS, len(data))
    for row, hum, offset in zip(data, hums, offsets, strict=True):  # one row stays in the processor's cache
        row += _SENSOR_NOISE_VOLTS * rng.standard_normal(len(time), dtype=np.float32)
        row += hum * mains
        row += offset


def _refuse_too_large(settings: Simulation) -> None:
    """Refuse a block that would not fit into memory while it is made, or a subject that would not once it is loaded."""
    block_seconds = settings.trials * (settings.trial_seconds + settings.pause_seconds + 1)
    n_blocks = settings.calibration_blocks + settings.sessions * settings.online_blocks
    block_values = (settings.channels + _N_BACKGROUND) * block_seconds * settings.sfreq
    subject_values = settings.channels * block_seconds * n_blocks * min(settings.sfreq, _WORKING_RATE)
    for what, values, keys in (
        ("A block", block_values, "trials, trial_seconds, pause_seconds or sfreq"),
        ("A subject", subject_values, "sessions, online_blocks, calibration_blocks or trials"),
    ):
        if values > _MOST_VALUES:
            raise MibciError(
                f"{what} of the simulation would take {8e-9 * values:.3g} GB, and the limit is "
                f"{8e-9 * _MOST_VALUES:g} GB. Lower simulator.{keys}."
            )


class Simulator(Source):
    """The source of simulated recordings, as the `simulator.` keys describe them."""

    simulated = True
    unused_keys = (
        *("root", "calibration", "online", "sfreq", "ch_names", "markers"),
        *(*FOLDER_KEYS, *NAME_KEYS, *VARIABLE_KEYS, *LABEL_KEYS),
    )

    def __init__(self, data: Data, settings: Simulation) -> None:
        super().__init__(data)
        self.settings = settings
        _refuse_too_large(settings)

    def subjects(self) -> list[str]:
        return [f"sim-{number + 1:02d}" for number in range(self.settings.subjects)]

    def runs(self, subject: str) -> list[Run]:
        """Return a run for each block, which is simulated when it is opened."""
        settings = self.settings
        n_blocks = {CALIBRATION: settings.calibration_blocks}
        for number in range(1, settings.sessions + 1):
            name = ONLINE if settings.sessions == 1 else f"{ONLINE}{number}"
            n_blocks[name] = settings.online_blocks
        person = self.subjects().index(subject)
        return [
            Run(name, partial(self.record, person, session, block, f"{name}-{block + 1}"))
            for session, (name, count) in enumerate(n_blocks.items())
            for block in range(count)
        ]

    def record(self, subject: int, session: int, block: int, name: str) -> Recording:
        """Simulate one block, and call it `name`. The three numbers count from 0, and session 0 is the calibration."""
        settings = self.settings
        sfreq = settings.sfreq
        person = np.random.default_rng([settings.seed, subject, 1])  # for what all of a person's blocks share
        rng = np.random.default_rng([settings.seed, subject, 2, session, block])
        eeg_names, directions, fields = head(settings.channels, settings.seed, subject, settings.sessions)
        markers, cues, n = self._schedule(rng)
        time = np.arange(n) / sfreq
        active, onsets = self._imagine(rng, cues, n)

        skill = person.uniform(0.3, 0.7)
        offset_hz = person.uniform(-1, 1)
        rhythms, alpha, background = brain_rhythms(rng, n, sfreq, settings.rhythms, offset_hz)
        if session:  # watching real feedback changes posterior alpha, most of all during trials
            alpha *= person.uniform(1.2, 2.0, (3, 1)) * (1 + 0.5 * active.sum(0))
        motor = modulate(rhythms, skill, active, onsets)
        eeg = fields[session].astype(np.float32) @ np.vstack([motor, alpha, background], dtype=np.float32)
        blinks, eog = blinking(rng, time, directions)
        emg = muscle_tone(active) * muscle_noise(rng, n, sfreq)

        names = [*eeg_names, *EXTRA_CHANNELS]
        types = ["eeg"] * len(eeg_names) + list(EXTRA_CHANNELS.values())
        data = np.empty((len(names), n))
        np.add(eeg, blinks, out=data[: len(eeg_names)])
        data[len(eeg_names) :] = np.vstack([eog, emg])
        _add_amplifier_noise(data, time, rng, person)
        return from_array(name, data[None], sfreq, names, ch_types=types, markers=markers, header_scale=1.0)

    def _schedule(self, rng: np.random.Generator) -> tuple[list[Marker], list[tuple[int, str]], int]:
        """Draw the order and the times of a block's trials.

        Returns all markers (a cue, a cursor step each second, and an end), the (sample, task) of each cue, and the
        block's length in samples.
        """
        settings = self.settings
        sfreq = settings.sfreq
        markers = []
        cues = []
        clock = _FIRST_CUE_SECONDS
        for task in rng.permutation(np.resize(settings.tasks, settings.trials)).tolist():
            cues.append((round(clock * sfreq), task))
            first_step = rng.integers(2)  # so that trials differ in their number of steps
            steps = np.arange(0.5, settings.trial_seconds, 1.0)[first_step:]
            events = [(0.0, task), *((step, "step") for step in steps), (settings.trial_seconds, "end")]
            markers += [Marker(0, round((clock + delay) * sfreq), text) for delay, text in events]
            clock += settings.trial_seconds + settings.pause_seconds + rng.uniform(0, 1)
        return markers, cues, fft.next_fast_len(round(clock * sfreq), real=True)

    def _imagine(self, rng: np.random.Generator, cues: list[tuple[int, str]], n: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each task's build-up and slow potential (TASKS, n) in a block, with a random effort in each trial."""
        sfreq = self.settings.sfreq
        trial_length = round(self.settings.trial_seconds * sfreq)
        build_up, potential = imagery(np.arange(trial_length) / sfreq)
        active, onsets = np.zeros((2, len(TASKS), n))
        for sample, task in cues:
            effort = rng.uniform(0.5, 1.0)
            row = list(TASKS).index(task)
            active[row, sample : sample + trial_length] = effort * build_up
            onsets[row, sample : sample + trial_length] = effort * potential
        return active, onsets
