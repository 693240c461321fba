"""One live step on one core: 64 channels at 250 and 500 Hz, a hop at a time, beside the loops that a lab would write.

python benchmarks/live.py [MODEL...]
"""

import itertools
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mne
import numpy as np
import onnxruntime
import torch
from common import print_table
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from scipy import signal
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

from mibci.config.compose import conf_folder, load_settings
from mibci.decoding.exported import hop_stops, open_decoder
from mibci.export.onnx import export_onnx
from mibci.runs.run import run_job
from mibci.training.checkpoint import load_pipeline

COHORT = ["simulator.subjects=1", "simulator.online_blocks=1", "evaluation.conditions=[online]"]
RATES = (250, 500)
EMG_RATE = 1024  # with 4 channels
HOP_SECONDS = 0.0625
TURNS, STEPS_A_TURN, WARMING_STEPS = 10, 200, 100
PEERS = {
    "csp": ("MNE's CSP + LDA", lambda: [mne.decoding.CSP(6), LinearDiscriminantAnalysis()]),
    "multiview": ("pyRiemann's tangent space", lambda: [Covariances("oas"), TangentSpace(), LogisticRegression()]),
}
Step = Callable[[np.ndarray], Any]


def peer_step(estimators: list[Any], n_channels: int, sfreq: int, window_seconds: float, thinning: int) -> Step:
    """SciPy's sosfilt, of whose samples a window keeps every `thinning`th, then the estimators one after another."""
    *transformers, classifier = estimators
    features = np.random.default_rng(0).normal(size=(40, n_channels, round(window_seconds * sfreq / thinning)))
    window, y = features[0], np.arange(40) % 2
    for transformer in transformers:
        features = transformer.fit_transform(features, y)
    classifier.fit(features, y)
    sos = signal.butter(3, [7, 30], "bandpass", fs=sfreq, output="sos")
    state, phase = np.zeros((len(sos), n_channels, 2)), 0

    def step(chunk: np.ndarray) -> Any:
        nonlocal state, window, phase
        filtered, state = signal.sosfilt(sos, chunk, zi=state)
        kept = filtered[:, phase::thinning]
        phase = (phase - chunk.shape[1]) % thinning
        window = np.concatenate([window[:, kept.shape[1] :], kept], 1)
        x = window[None]
        for transformer in transformers:
            x = transformer.transform(x)
        return classifier.predict_proba(x)

    return step


def onnx_step(checkpoint: Path) -> Step:
    export_onnx(load_pipeline(checkpoint), checkpoint.with_name("decoder.onnx"))
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(checkpoint.with_name("decoder.onnx"), options)
    state = np.zeros(session.get_inputs()[1].shape)

    def step(chunk: np.ndarray) -> Any:
        nonlocal state
        probabilities, state = session.run(None, {"chunk": chunk, "state": state})
        return probabilities

    return step


def microseconds(steps: dict[str, Step], n_channels: int, sfreq: int) -> dict[str, np.ndarray]:
    """Of each step once the window is full. They take turns, so that a slow spell of the computer falls on all."""
    stops = hop_stops(round(STEPS_A_TURN * HOP_SECONDS * sfreq), HOP_SECONDS * sfreq)
    rng = np.random.default_rng(0)
    chunks = [rng.normal(0, 1e-5, (n_channels, size)) for size in np.diff([0, *stops])]
    times: dict[str, list[float]] = {name: [] for name in steps}
    for _, (name, step), chunk in itertools.product(range(TURNS), steps.items(), chunks):
        start = time.perf_counter()
        step(chunk)
        times[name].append(time.perf_counter() - start)
    return {name: 1e6 * np.array(seconds[WARMING_STEPS:]) for name, seconds in times.items()}


def eight_hours(path: Path, sfreq: int) -> str:
    decoder, peaks = open_decoder(path)[0], []
    minutes = itertools.cycle(0.01 + 1e-5 * torch.randn(7, 64, 60 * sfreq))
    for _ in range(8):
        assert all(decoder(next(minutes)).isfinite().all() for _ in range(60))
        peaks.append(int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 2**20)
    return f"finite throughout; {peaks[0]:.0f} MB resident after the first hour, {peaks[-1]:.0f} MB after the eighth"


def calibrate(model: str, sfreq: int, folder: Path) -> Path:
    """The folder of a simulated subject's checkpoint and decoder."""
    quick = ["trainer.max_epochs=2"] if load_settings([f"model={model}"]).model.get("training") else []
    run_job(load_settings([f"model={model}", f"simulator.sfreq={sfreq}", *COHORT, *quick]), folder)
    return folder / "sim-01"


def measure(model: str, sfreq: int, subject: Path) -> list[list[object]]:
    """A row of the table for each export, and for each form of the peer."""
    decoder, metadata = open_decoder(subject / "decoder.pt")
    n_channels, ours = len(metadata["channels"]), f"`{model}`, TorchScript"
    steps: dict[str, Step] = {
        ours: lambda chunk: decoder(torch.from_numpy(chunk)),
        f"`{model}`, ONNX": onnx_step(subject / "model.ckpt"),
    }
    if model in PEERS:
        peer, estimators = PEERS[model]
        shape, thinning = (n_channels, sfreq, metadata["window_seconds"]), sfreq // 100
        steps[peer] = peer_step(estimators(), *shape, 1)
        steps[f"the same, thinned to {sfreq / thinning:g} Hz"] = peer_step(estimators(), *shape, thinning)
    times = microseconds(steps, n_channels, sfreq)
    unit = np.median(times[ours])
    return [
        [sfreq, name, f"{np.median(each):.0f}", f"{np.percentile(each, 99):.0f}", f"{np.median(each) / unit:.1f}"]
        for name, each in times.items()
    ]


def main(models: list[str], folder: Path) -> None:
    rows, notes = [], []
    for model in models:
        for sfreq in [EMG_RATE] if model == "emg" else RATES:
            subject = calibrate(model, sfreq, folder / f"{model}-{sfreq}")
            rows += measure(model, sfreq, subject)
        if model in PEERS and sys.platform == "linux" and not sys.argv[1:]:
            notes.append(f"Eight hours through {model}: {eight_hours(subject / 'decoder.pt', sfreq)}.")
    print_table(["Hz", "step", "median, microseconds", "99th percentile", "times TorchScript's"], rows)
    print("", *notes, sep="\n")


if __name__ == "__main__":
    mne.set_log_level("error")
    everything = sorted(
        (path.stem for path in (conf_folder() / "model").glob("*.yaml") if path.stem != "module"),
        key=lambda name: (name not in PEERS, name),
    )
    with tempfile.TemporaryDirectory() as temporary, threadpool_limits(1):
        main(sys.argv[1:] or everything, Path(temporary))
