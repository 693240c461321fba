import os
import zipfile

import numpy as np
import pytest
import torch

import mibci
from mibci.cli.main import main
from mibci.decoding.exported import open_decoder
from tests.helpers import ROOT, decoder_path, exported, read


class Payload:
    def __reduce__(self):
        return os.mkdir, ("ran",)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda checkpoint: checkpoint.update(extra=Payload()), "plain tensors"),
        (
            lambda checkpoint: checkpoint["recipe"]["model"].update(_target_="os.mkdir", path="ran"),
            "not one of the layers",
        ),
        (lambda checkpoint: checkpoint.update(format_version=99), "Upgrade mibci"),
        (lambda checkpoint: checkpoint.pop("recipe"), "not a mibci checkpoint"),
    ],
)
def test_loading_runs_no_code_from_the_checkpoint(change, message, trained, refused, tmp_path):
    checkpoint = torch.load(decoder_path(trained("model=csp")).with_name("model.ckpt"))
    change(checkpoint)
    torch.save(checkpoint, "model.ckpt")
    assert message in refused("export", "model.ckpt") and not (tmp_path / "ran").exists()


def test_an_export_for_another_rate_agrees(trained, study, refused, tmp_path):
    run, raw = trained("model=csp"), read(study / "run-3.fif").crop(0, 20, include_tmax=False)
    arguments = ["export", str(decoder_path(run).with_name("model.ckpt")), "--sfreq", "500", "-o", "fast.pt"]
    assert main(arguments) == 0 and "--force" in refused(*arguments)
    fast, metadata = open_decoder(tmp_path / "fast.pt")
    expected = exported(run)[0](torch.from_numpy(raw.get_data()))
    assert metadata["sfreq"] == 500
    np.testing.assert_allclose(
        fast(torch.from_numpy(raw.resample(500, verbose="error").get_data())), expected, atol=0.05
    )


def test_exports_and_checkpoints_are_not_mixed_up(trained, refused):
    decoder = decoder_path(trained("model=csp"))
    checkpoint = decoder.with_name("model.ckpt")
    assert "is an exported decoder" in refused("export", decoder)
    for name in ("a.onnx", "a.ckpt"):
        assert "wrong name" in refused("export", checkpoint, "-o", name)
    assert mibci.load(checkpoint)(np.zeros((8, 5))).tolist() == [0.5, 0.5]


def test_an_export_holds_no_path_of_this_computer(trained):
    with zipfile.ZipFile(decoder_path(trained("model=csp"))) as archive:
        assert str(ROOT).encode() not in b"".join(map(archive.read, archive.namelist()))


@pytest.mark.slow
@pytest.mark.parametrize("model", ["csp", "adaptive"])
def test_the_export_refuses_bad_shapes_and_survives_nan(model, trained, study):
    (decoder, _), (clean, _) = (exported(trained(f"model={model}")) for _ in range(2))
    signal = torch.from_numpy(read(study / "run-3.fif").get_data(stop=3000))
    for wrong in (signal.T, signal[0], signal[None], signal[:7]):
        with pytest.raises(torch.jit.Error, match="8 channels"):
            decoder(wrong)
    with pytest.raises(torch.jit.Error, match="adapt=supervised"):
        decoder.update(0)
    spoilt = signal.clone()
    spoilt[1, 0], spoilt[2, 950:1010], spoilt[3, 1020] = torch.nan, torch.nan, torch.inf
    assert decoder(spoilt[:, :0]).tolist() == decoder(spoilt[:, :1400]).tolist() == [0.5, 0.5]
    np.testing.assert_allclose(
        decoder(spoilt[:, 1400:].float()), clean(signal), atol=0.1 if model == "adaptive" else 1e-3
    )


def test_the_output_is_uniform_until_a_window_is_full(trained, study):
    decoder, signal = exported(trained("model=csp"))[0], torch.from_numpy(read(study / "run-3.fif").get_data())
    assert decoder(signal[:, :373]).tolist() == [0.5, 0.5] != decoder(signal[:, 373:375]).tolist()
