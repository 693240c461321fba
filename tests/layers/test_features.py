"""The feature extractors beyond CSP, against their reference libraries and on planted effects."""

import numpy as np
import pyriemann.tangentspace
import pytest
import torch
from scipy import signal
from sklearn.decomposition import PCA

from mibci.core.errors import MibciError
from mibci.layers.base import WindowSpec
from mibci.layers.build import build
from mibci.layers.features.fbcsp import FilterBankCSP, mutual_information
from mibci.layers.features.tangent import TangentSpace
from mibci.layers.networks.convolutional import EEGNet, ShallowConvNet, SharedTemporal
from mibci.layers.papers.cnn6 import SixLayerCNN
from mibci.layers.papers.pca import WindowPCA
from mibci.layers.papers.search import SearchedCSP
from mibci.layers.papers.spectral import BandPower, FourierCoefficients, Welch
from tests.helpers import epochs


def prepared(layer, n_channels=8, n_times=100, sfreq=100, **spec):
    """Set a layer up for two classes and windows of this shape."""
    layer.setup(WindowSpec(n_channels, n_times, sfreq, ("a", "b"), **spec))
    return layer


def test_the_tangent_space_equals_pyriemanns():
    x, y = epochs()
    expected = pyriemann.tangentspace.TangentSpace().fit_transform(np.array([np.cov(trial, bias=True) for trial in x]))
    np.testing.assert_allclose(TangentSpace(0.0).fit(1e-6 * x, y)(1e-6 * x), expected, atol=1e-4)


def test_welch_equals_scipy():
    x, _ = epochs()
    frequencies, power = signal.welch(x.numpy() + 3, 100, nperseg=50)
    expected = np.log(power[..., (frequencies >= 4) & (frequencies <= 30)]).reshape(40, -1)
    np.testing.assert_allclose(prepared(Welch())(x + 3), expected, atol=1e-9)


def test_fourier_coefficients_equal_numpy():
    x, _ = epochs(n_times=85)
    spectrum = np.fft.rfft(x)[..., :5]  # steps of 1.18 Hz, up to 4.7
    expected = np.concatenate([spectrum.real, spectrum.imag[..., 1:]], -1).reshape(40, -1)
    np.testing.assert_allclose(prepared(FourierCoefficients(), n_times=85)(x), expected, atol=1e-10)


@pytest.mark.parametrize("third", ["FCZ", "Pz"])
def test_band_power_is_against_fcz_where_there_is_one(third):
    x, _ = epochs(n_channels=3)
    layer = prepared(BandPower(["C3", "C4"], "FCz"), 3, ch_names=("C4..", "c3", third))
    np.testing.assert_allclose(layer(x), np.log((x[:, [1, 0]] - (third == "FCZ") * x[:, 2:]).numpy().var(-1)))


@pytest.mark.parametrize("n_times", [4, 100])
def test_pca_equals_scikit_learns(n_times):
    x, y = epochs(n_times=n_times)
    expected = PCA(5, svd_solver="full").fit_transform(x.flatten(1))
    np.testing.assert_allclose(WindowPCA([5]).fit(x, y)(x).abs(), np.abs(expected), atol=1e-7)


def test_pca_keeps_enough_components_to_reach_a_weak_class_difference():
    torch.manual_seed(0)
    y = torch.arange(200) % 2
    x = torch.randn(200, 1, 12, dtype=torch.float64) * torch.tensor([9.0] * 5 + [0.3] * 7)
    x[:, 0, 5] += 3 * y
    assert WindowPCA([2, 8]).fit(x, y).describe() == {"components": 8}


def test_the_filter_bank_selects_from_the_informative_band():
    x, y = epochs(80)
    noise, _ = epochs(80, n_classes=1, seed=1)
    layer = prepared(FilterBankCSP(2, 2), n_bands=3).fit(torch.cat([noise, x, noise.flip(0)], 1), y)
    assert (layer.selected // 4).tolist() == [1, 1]


def test_the_search_finds_the_band_and_the_window():
    x, y = epochs(60, n_times=30)
    noise, _ = epochs(60, n_times=60, n_classes=1, seed=1)
    windows = torch.cat([noise, torch.cat([10 * noise[..., :30], x], -1)], 1)
    layer = prepared(SearchedCSP([[0, 1], [0, 0.5], [0.5, 1]], n_repeats=2), n_times=60, n_bands=2).fit(windows, y)
    assert (layer.crop.band, layer.crop.start, layer.crop.stop) == (1, 30, 60)


@pytest.mark.parametrize("kind", [EEGNet, ShallowConvNet, SixLayerCNN])
@pytest.mark.parametrize(("n_channels", "n_times", "sfreq"), [(1, 8, 100), (3, 85, 100), (64, 768, 256)])
def test_networks_fit_any_shape_and_ignore_the_unit(kind, n_channels, n_times, sfreq):
    x, y = epochs(4, n_channels, n_times)
    network = prepared(kind(), n_channels, n_times, sfreq)
    assert network.fit(x, y)(x).shape == (4, network.n_features)
    torch.testing.assert_close(network.eval()(x), network.fit(1e-6 * x, y)(1e-6 * x))


def test_the_training_convolution_equals_the_exported_one():
    layer = SharedTemporal(4, 2, 51)
    x = epochs()[0].float()
    torch.testing.assert_close(layer.train()(x), layer.eval()(x), atol=1e-4, rtol=0)


@pytest.mark.parametrize("target", ["os.system", "mibci.layers.build.inspect", "mibci.layers.features.csp.partial"])
def test_only_layers_are_built(target):
    with pytest.raises(MibciError, match="not a subclass of Stage"):
        build({"_target_": target})


def test_mutual_information_is_scikit_learns_and_does_not_turn_on_rounding():
    from sklearn.feature_selection import mutual_info_classif

    y = torch.arange(90) % 3
    features = (
        torch.randn(90, 20, generator=torch.Generator().manual_seed(0)).double() + y[:, None] * torch.arange(20) / 10
    )
    np.testing.assert_allclose(
        mutual_information(features, y), mutual_info_classif(features, y, n_neighbors=10), atol=1e-9
    )
    few = mutual_information(features[:12], y[:12])
    assert few.max() > 0.3 and few.equal(mutual_information(features[:12] * (1 + 1e-13) + 1e-13, y[:12]))
