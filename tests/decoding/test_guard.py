"""The guard: what it finds, what it lets pass, and that nothing adapts to a fault."""

import itertools

import mne
import numpy as np
import pytest
import torch

import mibci
from mibci.decoding.chain import ask_guard
from mibci.decoding.exported import open_decoder
from mibci.decoding.guard import WRONG_AMPLITUDE, Fault
from mibci.decoding.rules import Policy
from mibci.live.control import Controller
from tests.decoding.faults import cap_off, noisy, with_every_fault
from tests.helpers import ROOT, copy_study, decoder_path, exported, on_files, read, train
from tests.training.test_onnx import onnx_of

ONLINE = "evaluation.conditions=[online]"
PACED = ("model=multiview", "control=self_paced", ONLINE)


@pytest.fixture(scope="module")
def signal(study):
    return read(study / "run-3.fif").get_data()


def verdicts(decoder, channels, signal, size=25):
    """List the guard's verdict in words after each chunk."""
    found = []
    for start in range(0, signal.shape[1], size):
        decoder(torch.from_numpy(signal[:, start : start + size]))
        found.append(ask_guard(decoder, channels))
    return found


def stretches(found):
    return [verdict for verdict, _ in itertools.groupby(found)]


@pytest.mark.slow
@pytest.mark.parametrize("model", ["csp", "multiview"])
def test_each_fault_is_named_once_and_is_over_within_seconds(model, trained, signal):
    decoder, metadata = exported(trained(f"model={model}", ONLINE))
    found = verdicts(decoder, metadata["channels"], with_every_fault(signal))
    # When the cap is back, so are the electrodes' offsets of millivolts.
    names = [
        "the cap seems off",
        WRONG_AMPLITUDE,
        "flat or saturated signal in C3",
        "noise in C3",
        "a gap in the signal",
    ]
    assert [verdict for verdict in stretches(found) if verdict] == ["filling the window", *names]
    for start, stop in [(15, 21), (38, 38.15), (54, 58), (74, 75)]:
        assert all(found[round(5 * (start + 2.4)) : round(5 * (stop + 3))]) and not found[round(5 * (stop + 5.2))]


def test_a_host_that_asks_seldom_gets_the_same_verdicts(trained, signal):
    often, seldom = (exported(trained("model=csp", ONLINE))[0] for _ in range(2))
    spoilt = torch.from_numpy(with_every_fault(signal))
    for number, chunk in enumerate(spoilt.split(25, 1)):
        often(chunk)
        seldom(chunk)
        verdict = (often.fault(), often.faulty_channels())
        if number % 95 == 0:
            assert (seldom.fault(), seldom.faulty_channels()) == verdict


@pytest.mark.parametrize("change", ["gains", "shift", "alpha", "blinks", "hum"])
def test_a_day_that_differs_is_no_fault(change, trained, signal):
    decoder, metadata = exported(trained("model=csp", ONLINE))
    rng = np.random.default_rng(0)
    time = np.arange(signal.shape[1]) / 125
    topography = np.linspace(0.2, 1, 8)[:, None]
    changed = {
        "gains": signal * rng.uniform(0.6, 1.6, (8, 1)),
        "shift": (np.eye(8) + rng.normal(0, 0.1, (8, 8))) @ signal,
        "alpha": signal + 50e-6 * topography * np.sin(2 * np.pi * 10 * time),
        "blinks": signal + 300e-6 * topography[::-1] ** 4 * np.exp(-((((time % 2) - 1) / 0.08) ** 2)),
        "hum": signal + rng.uniform(0, 300e-6, (8, 1)) * np.sin(2 * np.pi * 50 * time),
    }[change]
    assert stretches(verdicts(decoder, metadata["channels"], changed)) == ["filling the window", None]


@pytest.mark.slow
def test_an_electrode_that_the_model_does_not_use_is_not_watched(tmp_path):
    run = train(
        tmp_path,
        "model=multiview",
        "simulator.subjects=1",
        "simulator.trials=8",
        "simulator.online_blocks=1",
        "simulator.calibration_blocks=1",
        ONLINE,
    )
    decoder, metadata = exported(run)
    samples = 1e-5 * torch.randn(1, 1000) + 1e-6 * torch.randn(len(metadata["channels"]), 1000)
    for name, expected in [("O1", Fault.NONE), ("C3", Fault.FLAT)]:
        decoder.reset()
        decoder(samples.index_fill(0, torch.tensor(metadata["channels"].index(name)), 0))
        assert decoder.fault() == expected


@pytest.mark.slow
@pytest.mark.parametrize("keys", [(), ("cohort=builtin", "data.calibration_trials=0")], ids=["calibrated", "blind"])
def test_recentring_learns_nothing_from_a_fault(keys, trained, signal):
    decoder, _ = exported(trained("model=multiview", *keys, ONLINE))

    def after(seconds):
        spoilt = np.zeros((8, 125 * seconds))
        cap_off(spoilt)
        decoder.reset()
        for part in (signal[:, :2500], spoilt * (100 if keys else 1), signal[:, 2500:3500]):
            probabilities = decoder(torch.from_numpy(part))
        return probabilities

    np.testing.assert_allclose(after(60), after(4), atol=1e-3)


def test_a_label_during_a_fault_is_not_learnt(trained, signal):
    decoder = mibci.load(decoder_path(trained("model=csp", "adapt=supervised", ONLINE)).with_name("model.ckpt"))
    n_known = len(decoder.learner.labels)
    spoilt = with_every_fault(signal)
    for part in (spoilt[:, :1500], spoilt[:, 1500:2500]):
        decoder(part)
        decoder.update(0)
        assert len(decoder.learner.labels) == n_known + 1


@pytest.mark.slow
def test_a_cap_that_comes_back_sends_no_command(trained, signal):
    for start in range(1500, 6000, 900):
        spoilt = signal[:, : start + 1600].copy()
        cap_off(spoilt[:, start : start + 1000])
        decisions = Controller(*exported(trained(*PACED)), Policy(0.125)).feed(spoilt)
        assert not [decision for decision in decisions if decision.command and decision.sample > start + 125]


@pytest.mark.slow
def test_a_run_says_what_the_guard_would_withhold(study, tmp_path):
    def flatten(raw):
        raw["C3", :] = 0

    files = on_files(copy_study(study, tmp_path / "sub-01", flatten))
    run = train(tmp_path / "run", *files, "model=multiview", "cohort=builtin", "data.calibration_trials=0", ONLINE)
    assert "for 100 % of session online, mostly for: flat or saturated signal in C3" in " ".join(run.note_texts())


@pytest.mark.slow
@pytest.mark.parametrize("keys", [("model=csp", ONLINE), PACED], ids=["csp", "self_paced"])
def test_onnx_gives_the_same_verdicts_and_commands(keys, trained, signal):
    run = trained(*keys)
    torchscript, metadata = exported(run)
    onnx = onnx_of(run)
    spoilt = with_every_fault(signal)
    stops = np.random.default_rng(0).choice([0, 1, 9, 31, 64, 300], 1000).cumsum()
    faults = set()
    commands = []
    for chunk in np.split(spoilt, stops[stops < spoilt.shape[1]], axis=1):
        np.testing.assert_allclose(onnx(chunk), torchscript(torch.from_numpy(chunk)), atol=1e-3)
        assert (onnx.fault(), onnx.faulty_channels()) == (torchscript.fault(), torchscript.faulty_channels())
        faults.add(metadata["faults"][onnx.fault()])
        if "control" in metadata:
            assert onnx.commands() == torchscript.commands()
            commands += onnx.commands()
    assert faults == {"none", "filling", "cap_off", "amplitude", "flat", "noise", "lost"}
    assert len(onnx.more) == bool(commands) == ("control" in metadata)
    assert np.isfinite(onnx.state).all()


def test_a_released_decoder_gets_a_guard_beside_it():
    decoder, metadata = open_decoder(ROOT / "tests/released/1/multiview-self_paced/sim-01/decoder.pt")
    sfreq = round(metadata["sfreq"])
    signal = np.random.default_rng(0).normal(0, 1e-5, (len(metadata["channels"]), 30 * sfreq))
    signal[1, 10 * sfreq : 11 * sfreq] = 0
    found = [decision.withheld for decision in Controller(decoder, metadata, Policy()).feed(signal)]
    assert stretches(found) == [
        "filling the window",
        None,
        f"flat or saturated signal in {metadata['channels'][1]}",
        None,
    ]


@pytest.mark.slow
def test_real_rest_with_open_or_closed_eyes_is_no_fault_and_a_bad_electrode_is(real_data, tmp_path):
    data = ["data=physionet", f"data.root={real_data / 'physionet'}", "data.subjects=1"]
    decoder, metadata = exported(train(tmp_path / "run", "model=multiview", *data, ONLINE))
    for path in sorted((real_data / "physionet-rest").glob("S001*.edf")):
        rest = mne.io.read_raw(path, verbose="error").get_data(stop=60 * 160)
        decoder.reset()
        assert stretches(verdicts(decoder, metadata["channels"], rest)) == ["filling the window", None]
    noisy(rest[8:9])
    assert verdicts(decoder, metadata["channels"], rest)[-1] == f"noise in {metadata['channels'][8]}"
