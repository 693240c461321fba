"""Small simulated recordings, and shortcuts for running the product on them."""

import subprocess
import sys
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import torch

from mibci.config.compose import load_settings
from mibci.data.loading.loader import load_subject
from mibci.data.simulator import Simulator
from mibci.data.sources.base import open_source
from mibci.decoding.exported import open_decoder
from mibci.runs.run import run_job

ROOT = Path(__file__).parent.parent
# All that export; tests/test_own_pipeline.py has the contract of `sklearn`.
MODELS = sorted(path.stem for path in (ROOT / "conf" / "model").glob("*.yaml") if path.stem != "sklearn")
NETWORKS = [name for name in MODELS if "training.network." in (ROOT / f"conf/model/{name}.yaml").read_text()]
CODES = {"left": "769", "right": "770", "feet": "771", "rest": "772"}
SMALL_COHORT = [
    "simulator.subjects=2",
    "simulator.channels=16",
    "simulator.calibration_blocks=2",
    "simulator.online_blocks=1",
]
CHANNELS = ["Fp1", "F4", "Fz", "C3", "Cz", "C4", "P3", "O2"]
QUICK = ["model=csp", "trainer=none", "report=false", "evaluation.conditions=[online]"]


def simulate(session, block, *overrides, channels=CHANNELS):
    """One simulated block as an MNE Raw, with the cues as GDF codes."""
    settings = load_settings(
        ["model=csp", "simulator.channels=16", "simulator.sfreq=125", "simulator.trials=16", *overrides]
    )
    recording = Simulator(settings.data, settings.simulator).record(1, session, block, "block")
    info = mne.create_info(recording.ch_names, recording.sfreq, recording.ch_types)
    raw = mne.io.RawArray(recording.read(0, recording.n_samples)[0], info, verbose="error").pick(channels)
    onsets = [marker.sample / recording.sfreq for marker in recording.markers]
    texts = [CODES.get(marker.text, marker.text) for marker in recording.markers]
    return raw.set_annotations(mne.Annotations(onsets, 0, texts))


def save(raw, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    raw.save(path, fmt="double", overwrite=True, verbose="error")


def read(path):
    return mne.io.read_raw(path, preload=True, verbose="error")


def write_study(folder, *overrides, channels=CHANNELS):
    for number, (session, block) in enumerate([(0, 0), (0, 1), (1, 0), (1, 1)]):
        save(simulate(session, block, *overrides, channels=channels), folder / f"run-{number + 1}.fif")
    return folder


def copy_study(study, folder, change, runs=(3, 4)):
    """The study, with `change(raw)` applied to some runs."""
    for number in range(1, 5):
        raw = read(study / f"run-{number}.fif")
        save((change(raw) or raw) if number in runs else raw, folder / f"run-{number}.fif")
    return folder


def on_files(root, ending=".fif"):
    return [
        "data=files",
        f"data.root={root}",
        f"data.calibration=[run-1{ending},run-2{ending}]",
        f"data.online=[run-3{ending},run-4{ending}]",
        "data.classes={left:769,right:770}",
    ]


def train(folder, *overrides):
    model = [] if any(word.startswith(("model=", "experiment=")) for word in overrides) else ["model=csp"]
    run = run_job(load_settings([*model, *overrides]), Path(folder))
    assert not run.failures
    return run


def loaded(*overrides):
    """The first subject, as training would get it."""
    settings = load_settings(overrides)
    source = open_source(settings.data, settings.simulator)
    return load_subject(source, source.subjects()[0], settings.preprocess, settings.cache)


def predictions(run):
    return pd.read_csv(run.folder / "predictions.csv")


def probabilities(run):
    return predictions(run).filter(regex="^p_").to_numpy()


def decoder_path(run):
    return run.folder / next(iter(run.subjects)) / "decoder.pt"


def exported(run):
    return open_decoder(decoder_path(run))


def epochs(n_trials=40, n_channels=8, n_times=100, n_classes=2, seed=0):
    """Mixed, slightly autocorrelated sources, of which one for each class is stronger in that class."""
    rng = np.random.default_rng(seed)
    y = np.arange(n_trials) % n_classes
    noise = rng.normal(size=(n_trials, n_channels, n_times + 1))
    sources = noise[..., 1:] + 0.7 * noise[..., :-1]
    sources[np.arange(n_trials), y % n_channels] *= 1.6
    return torch.from_numpy(
        (np.eye(n_channels) + 0.3 * rng.normal(size=(n_channels, n_channels))) @ sources
    ), torch.from_numpy(y)


def command(*words):
    return [sys.executable, "-m", "mibci", *map(str, words)]


def python(code, *arguments):
    result = subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)], capture_output=True, text=True, timeout=300
    )
    assert result.returncode == 0, result.stderr
    return result.stdout
