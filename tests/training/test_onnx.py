"""ONNX against TorchScript where the signal is hard. tests/test_contract.py has every model on a clean signal."""

import numpy as np
import pytest
import torch

from mibci.cli.main import main
from tests.helpers import decoder_path, exported, read, train
from tests.onnx_decoder import OnnxDecoder

ONLINE = "evaluation.conditions=[online]"


def onnx_of(run):
    """Export a run's checkpoint to ONNX, and open the result."""
    assert main(["export", str(decoder_path(run).with_name("model.ckpt")), "--format", "onnx", "-o", "a.onnx"]) == 0
    return OnnxDecoder("a.onnx")


def largest_difference(onnx, torchscript, signal, sizes):
    """Compare both exports from a reset. ONNX gets chunks of random sizes, and TorchScript each in two parts."""
    onnx.reset()
    torchscript.reset()
    stops = np.random.default_rng(0).choice(sizes, signal.shape[1]).cumsum()
    from_onnx = []
    from_torchscript = []
    for chunk in np.split(signal, stops[stops < signal.shape[1]], axis=1):
        from_onnx.append(onnx(chunk))
        torchscript(torch.from_numpy(chunk[:, :3]))
        from_torchscript.append(torchscript(torch.from_numpy(chunk[:, 3:])).numpy())
    assert np.ptp(from_torchscript, axis=0).max() > 0.05
    return np.abs(np.subtract(from_onnx, from_torchscript)).max()


def faults(signal, channel):
    """The signal with each fault in turn: in its middle third, unless the name says otherwise."""
    third = signal.shape[1] // 3
    middle = slice(third, 2 * third)
    changes = {
        "dead electrode": (np.s_[channel, middle], 0.0),
        "electrode at the rail": (np.s_[channel, middle], 0.187),
        "bridged electrodes": (np.s_[channel, middle], signal[channel + 1, middle]),
        "average reference": (np.s_[:, middle], (signal - signal.mean(0))[:, middle]),
        "loose electrode": (np.s_[channel, middle], 1000 * signal[channel, middle]),
        "microvolts": (np.s_[:, middle], 1e6 * signal[:, middle]),
        "silence": (np.s_[:, middle], 0.0),
        "silent start": (np.s_[:, :third], 0.0),
        "NaN": (np.s_[:, middle], np.nan),
        "single NaNs": (np.s_[channel, ::997], np.nan),
        "infinity": (np.s_[channel, third], np.inf),
    }
    for name, (where, values) in changes.items():
        spoilt = signal.copy()
        spoilt[where] = values
        yield name, spoilt


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        ("model=multiview",),
        ("model=multiview", "preprocess.reference=average"),
        ("model=multiview", "adapt.recenter.prior=0", "adapt.recenter.anchor=0"),
        ("model=multiview", "adapt.recenter.block=0.2"),
        ("model=multiview", "adapt=none"),
        ("model=adaptive",),
        ("model=tangent",),
        ("model=tangent", "preprocess.reference=average", "model.shrinkage=0"),
    ],
    ids=" ".join,
)
def test_onnx_follows_torchscript_through_faults(case, trained, study):
    run = trained(*case, ONLINE)
    onnx = onnx_of(run)
    torchscript = exported(run)[0]
    signal = read(study / "run-3.fif").get_data(stop=6000)
    differences = {
        name: largest_difference(onnx, torchscript, spoilt, [0, 1, 64, 300]) for name, spoilt in faults(signal, 3)
    }
    assert not {name: each for name, each in differences.items() if not each < 1e-3}


@pytest.mark.slow
@pytest.mark.parametrize("model", ["ccacsp", "multiview"])
def test_onnx_follows_torchscript_over_ten_real_minutes(model, real_data, tmp_path):
    data = ["data=physionet", f"data.root={real_data / 'physionet'}", "data.subjects=1"]
    run = train(tmp_path / "run", f"model={model}", *data, ONLINE)
    torchscript, metadata = exported(run)
    signal = np.hstack([read(path).get_data() for path in sorted((real_data / "physionet").rglob("S001R*.edf"))])
    assert signal.shape[0] == len(metadata["channels"]) == 64 and signal.shape[1] > 600 * metadata["sfreq"]
    assert largest_difference(onnx_of(run), torchscript, signal, [1, 2, 10, 10, 10, 63, 65, 400]) < 1e-3
