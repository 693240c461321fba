"""One live step on one core: 64 channels at 250 and 500 Hz, a hop at a time, beside the loops that a lab would write.

At 500 Hz it also measures irregular chunks of 24 to 39 samples, as a real amplifier's driver delivers them.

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
IRREGULAR_RATE = 500
IRREGULAR_SIZES = range(24, 40)  # samples; on average a hop at that rate
TURNS = 10
STEPS_A_TURN = 200
WARMING_STEPS = 100  # not counted: they fill the window
PEERS = {
    "csp": ("MNE's CSP + LDA", lambda: [mne.decoding.CSP(6), LinearDiscriminantAnalysis()]),
    "multiview": ("pyRiemann's tangent space", lambda: [Covariances("oas"), TangentSpace(), LogisticRegression()]),
}
Step = Callable[[np.ndarray], Any]


def peer_step(estimators: list[Any], n_channels: int, sfreq: int, window_seconds: float, thinning: int) -> Step:
    """Build the step that a lab would write: SciPy's sosfilt, a sliding window, then the estimators in turn.

    thinning: the window keeps every so many filtered samples.
    """
    *transformers, classifier = estimators
    features = np.random.default_rng(0).normal(size=(40, n_channels, round(window_seconds * sfreq / thinning)))
    window = features[0]
    y = np.arange(40) % 2
    for transformer in transformers:
        features = transformer.fit_transform(features, y)
    classifier.fit(features, y)
    sos = signal.butter(3, [7, 30], "bandpass", fs=sfreq, output="sos")
    state = np.zeros((len(sos), n_channels, 2))
    phase = 0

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
    """Export a checkpoint to ONNX, and build a step that carries its state along."""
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


def chunk_sizes(sfreq: int) -> dict[str, np.ndarray]:
    """Return, for each way of cutting the stream at this rate, the chunks' sizes (turns, steps) in samples."""
    stops = hop_stops(round(STEPS_A_TURN * HOP_SECONDS * sfreq), HOP_SECONDS * sfreq)
    sizes = {"a hop": np.tile(np.diff([0, *stops]), (TURNS, 1))}
    if sfreq == IRREGULAR_RATE:
        name = f"{IRREGULAR_SIZES[0]} to {IRREGULAR_SIZES[-1]} samples"
        sizes[name] = np.random.default_rng(0).choice(IRREGULAR_SIZES, (TURNS, STEPS_A_TURN))
    return sizes


def microseconds(steps: dict[str, Step], n_channels: int, sizes: np.ndarray) -> dict[str, np.ndarray]:
    """Time every call of each step on the same chunks of noise, with the `sizes` (turns, steps).

    The steps take turns, so that a slow spell of the computer falls on all of them.
    """
    rng = np.random.default_rng(0)
    times: dict[str, list[float]] = {name: [] for name in steps}
    for turn in sizes:
        # The channels share a source, or the guard would take them for a cap that is off.
        chunks = [rng.normal(0, 1e-5, size) + rng.normal(0, 3e-6, (n_channels, size)) for size in turn]
        for (name, step), chunk in itertools.product(steps.items(), chunks):
            start = time.perf_counter()
            step(chunk)
            times[name].append(time.perf_counter() - start)
    return {name: 1e6 * np.array(seconds[WARMING_STEPS:]) for name, seconds in times.items()}


def eight_hours(path: Path, sfreq: int) -> str:
    """Feed a decoder eight hours of noise on an offset, check that it stays finite, and report the memory in use."""
    decoder, _ = open_decoder(path)
    minutes = itertools.cycle(0.01 + 1e-5 * torch.randn(7, 64, 60 * sfreq))
    megabytes = []
    for _ in range(8):
        assert all(decoder(next(minutes)).isfinite().all() for _ in range(60))
        resident_pages = int(Path("/proc/self/statm").read_text().split()[1])
        megabytes.append(resident_pages * resource.getpagesize() / 2**20)
    first, *_, last = megabytes
    return f"finite throughout; {first:.0f} MB resident after the first hour, {last:.0f} MB after the eighth"


def calibrate(model: str, sfreq: int, folder: Path) -> Path:
    """Train a model on one simulated subject, and return the folder of its checkpoint and decoder."""
    quick = ["trainer.max_epochs=2"] if load_settings([f"model={model}"]).model.get("training") else []
    run_job(load_settings([f"model={model}", f"simulator.sfreq={sfreq}", *COHORT, *quick]), folder)
    return folder / "sim-01"


def measure(model: str, sfreq: int, subject: Path) -> list[list[object]]:
    """Return a row of the table for each export and each form of the peer, on each kind of chunk."""
    decoder, metadata = open_decoder(subject / "decoder.pt")
    guarded, _ = open_decoder(subject / "decoder.pt")
    n_channels = len(metadata["channels"])
    torchscript = f"`{model}`, TorchScript"
    steps: dict[str, Step] = {
        torchscript: lambda chunk: decoder(torch.from_numpy(chunk)),
        f"`{model}`, TorchScript with fault()": lambda chunk: (guarded(torch.from_numpy(chunk)), guarded.fault()),
        f"`{model}`, ONNX": onnx_step(subject / "model.ckpt"),
    }
    if model in PEERS:
        peer, estimators = PEERS[model]
        shape = (n_channels, sfreq, metadata["window_seconds"])
        thinning = sfreq // 100  # to about mibci's working rate
        steps[peer] = peer_step(estimators(), *shape, 1)
        steps[f"the same, thinned to {sfreq / thinning:g} Hz"] = peer_step(estimators(), *shape, thinning)
    rows: list[list[object]] = []
    for chunks, sizes in chunk_sizes(sfreq).items():
        times = microseconds(steps, n_channels, sizes)
        for name, durations in times.items():
            median = np.median(durations)
            ratio = median / np.median(times[torchscript])
            rows.append([sfreq, chunks, name, f"{median:.0f}", f"{np.percentile(durations, 99):.0f}", f"{ratio:.1f}"])
    return rows


def main(models: list[str], folder: Path) -> None:
    """Print the table for these models. With no models on the command line, also run the eight hours."""
    rows = []
    notes = []
    for model in models:
        for sfreq in [EMG_RATE] if model == "emg" else RATES:
            subject = calibrate(model, sfreq, folder / f"{model}-{sfreq}")
            rows += measure(model, sfreq, subject)
        if model in PEERS and sys.platform == "linux" and not sys.argv[1:]:
            notes.append(f"Eight hours through {model}: {eight_hours(subject / 'decoder.pt', sfreq)}.")
    print_table(["Hz", "chunk", "step", "median, microseconds", "99th percentile", "times TorchScript's"], rows)
    print("", *notes, sep="\n")


if __name__ == "__main__":
    mne.set_log_level("error")
    everything = sorted(
        (path.stem for path in (conf_folder() / "model").glob("*.yaml") if path.stem not in ("module", "sklearn")),
        key=lambda name: (name not in PEERS, name),
    )
    with tempfile.TemporaryDirectory() as temporary, threadpool_limits(1):
        main(sys.argv[1:] or everything, Path(temporary))
