"""Simulated recordings in the shapes of public data sets, whose classes can be told apart without fail."""

from pathlib import Path

import mne
import numpy as np
from scipy.io import savemat

from tests.io import formats

RATE = 128
NAMES = ["C3", "C4", "Cz", "Pz"]


def session(seed, n_trials=16, n_channels=4, n_classes=2, every=7.0, task=4.0, rate=RATE, delay=0.0):
    """Return noise in uV (channels, samples), the markers' samples, and labels from 1. A class weakens its channel.

    delay: the seconds from a marker to its task.
    """
    rng = np.random.default_rng(seed)
    labels = np.concatenate([rng.permutation(n_classes) + 1 for _ in range(n_trials // n_classes)])
    cues = np.round(rate * (4 + every * np.arange(n_trials))).astype(int)
    signal = rng.normal(0, 10, (n_channels, round(rate * (6 + every * n_trials))))
    for start, label in zip(cues + round(delay * rate), labels, strict=True):
        signal[label - 1, start : start + round(task * rate)] *= 0.3
    return signal, cues, labels


def epochs(seed, n_trials=16, mirrored=False):
    """Return (trials, channels, samples) of 4 s, and their labels. mirrored: with the opposite pattern."""
    signal, cues, labels = session(seed, n_trials)
    rows = [1, 0, 2, 3] if mirrored else [0, 1, 2, 3]
    return np.stack([signal[rows, cue : cue + 4 * RATE] for cue in cues]), labels


def as_raw(signal, cues, texts, names=NAMES, rate=RATE):
    raw = mne.io.RawArray(1e-6 * signal, mne.create_info(list(names), rate, "eeg"), verbose="error")
    return raw.set_annotations(mne.Annotations(np.asarray(cues) / rate, 0, [str(text) for text in texts]))


def write_graz(stem, seed, names=NAMES, n_classes=2, mirrored=False, label_folder=None):
    """Write a session of BCI Competition IV, with its file of labels. In one that ends in E, every cue is 783."""
    stem = Path(stem)
    signal, cues, labels = session(seed, n_channels=len(names), n_classes=n_classes)
    if mirrored:
        signal[[0, 1]] = signal[[1, 0]]
    codes = np.full(len(cues), 783) if stem.name.endswith("E") else 768 + labels
    label_file = Path(label_folder or stem.parent) / f"{stem.name}.mat"
    label_file.parent.mkdir(parents=True, exist_ok=True)
    formats.gdf(as_raw(signal, cues, codes, names), stem)
    savemat(label_file, {"classlabel": labels[:, None].astype("u1")})
    return labels
