"""The streaming filters against SciPy, however the signal is cut into chunks."""

import numpy as np
import pytest
import torch
from scipy import signal

from mibci.layers.filters import streaming
from mibci.layers.filters.learnable import LearnableBands

NOISE = np.random.default_rng(0).normal(size=(3, 3000))


def in_chunks(stage, x, groups=1):
    """Run a filter over x (rows, samples) in chunks of random sizes."""
    x = torch.from_numpy(x).expand(groups, -1, -1)
    stage.start(x[:, :, :1])
    cuts = np.cumsum(np.random.default_rng(1).integers(1, 65, x.shape[-1]))
    return torch.cat([stage(part) for part in x.tensor_split(cuts[cuts < x.shape[-1]].tolist(), -1)], -1).numpy()


def steady_sosfilt(sos, x):
    """Run SciPy's filter as if the first sample had always been there."""
    return signal.sosfilt(sos, x, zi=signal.sosfilt_zi(sos)[:, None] * x[:, :1])[0]


def test_the_bank_equals_scipy():
    designs = [signal.butter(3, [7, 30], "bandpass", fs=100, output="sos"), signal.butter(6, 5, fs=100, output="sos")]
    output = in_chunks(streaming.butterworth_bank([[7, 30], [None, 5], [None, None]], 6, 100), NOISE, 3)
    np.testing.assert_allclose(output, [*(steady_sosfilt(sos, NOISE) for sos in designs), NOISE], atol=1e-10)


def test_the_notch_equals_scipy():
    expected = steady_sosfilt(signal.tf2sos(*signal.iirnotch(50, 30, fs=250)), NOISE)
    np.testing.assert_allclose(in_chunks(streaming.Intake(250, 250, 50), NOISE)[0], expected, atol=1e-10)


@pytest.mark.parametrize("sfreq", [64, 125, 160, 499.7, 512, 5000])
def test_resampling_equals_scipy(sfreq):
    intake = streaming.Intake(sfreq, 100, None)
    x = NOISE - NOISE[:, :1]
    output = in_chunks(intake, x)[0]
    expected = signal.upfirdn(streaming.resampling_taps(intake.up, intake.down), x, intake.up, intake.down)
    assert abs(output.shape[1] - 3000 * 100 / sfreq) < 3
    np.testing.assert_allclose(output, expected[:, : output.shape[1]], atol=1e-10)


@pytest.mark.parametrize(("frequency", "low", "high"), [(10, 0.99, 1.01), (30, 0.97, 1.02), (80, 0, 0.01)])
def test_resampling_keeps_the_band_and_stops_aliases(frequency, low, high):
    output = in_chunks(streaming.Intake(512, 100, None), np.sin(2 * np.pi * frequency * np.arange(5632) / 512)[None])
    assert low <= output[..., 100:].std() * np.sqrt(2) <= high


@pytest.mark.parametrize(
    "band", [streaming.butterworth_bank([[7, 30]], 6, 100), streaming.minimum_phase_fir([1, 35], 100)]
)
def test_an_offset_of_10_mv_causes_no_transient(band):
    def path(x):
        return in_chunks(band, in_chunks(streaming.Intake(512, 100, 50), x)[0])

    np.testing.assert_allclose(path(1e-5 * NOISE + 0.01), path(1e-5 * NOISE), atol=1e-11)


def test_the_fir_passes_its_band_with_little_delay():
    impulse = in_chunks(streaming.minimum_phase_fir([1, 35], 100), np.eye(1, 401, 1))[0, 0, 1:]
    np.testing.assert_allclose(np.abs(np.fft.rfft(impulse))[[0, 12, 40, 120, 160]], [0, 1, 1, 1, 0], atol=0.02)
    assert np.abs(impulse).argmax() < 10


def test_learnable_bands_are_the_filters_that_run_live():
    bands = [[7.0, 30.0], [18.0, 22.0]]
    learnable = LearnableBands(torch.tensor(bands, dtype=torch.float64), 6, 100)
    expected = in_chunks(streaming.butterworth_bank(bands, 6, 100), NOISE, 2)
    np.testing.assert_allclose(learnable(torch.from_numpy(NOISE)[None])[0].detach(), expected, atol=1e-4)


def test_hold_repeats_the_last_usable_sample():
    x = torch.tensor([[[np.nan, 1, 2, np.inf, 4], [0, 5, np.nan, 7, 8]]])
    held = streaming.hold(x, streaming.usable_samples(x), torch.tensor([[[-1.0], [-2]]]))
    assert held.tolist() == [[[-1, 1, 1, 1, 4], [-2, 5, 5, 5, 8]]]


@pytest.mark.parametrize(
    "make",
    [
        lambda: streaming.butterworth_bank([[0.5, None], [8, 9]], 8, 100),
        lambda: streaming.Intake(125, 100, 50, groups=2),
        lambda: streaming.Intake(499.7, 100, None),
        lambda: streaming.Intake(64, 100, None),
        lambda: streaming.minimum_phase_fir([1, 35], 100),
    ],
)
def test_a_whole_recording_at_once_equals_its_chunks(make):
    stage = make()
    x = torch.from_numpy(NOISE + 1000).expand(2, -1, -1)
    stage.start(x[:, :, :1])
    at_once = torch.cat([stage.run(part) for part in x.tensor_split([3, 3 + 640, 1500], 2)], 2)
    np.testing.assert_allclose(at_once, in_chunks(make(), NOISE + 1000, 2), atol=1e-8)
