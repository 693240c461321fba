"""The views and the ridge head of `multiview`, CCACSP's lag, and the selected spectrum."""

import numpy as np
import pytest
import torch
from scipy.linalg import logm
from sklearn.covariance import shrunk_covariance
from sklearn.linear_model import Ridge

from mibci.layers.base import WindowSpec
from mibci.layers.features.csp import CCACSP
from mibci.layers.features.multiview import MultiView
from mibci.layers.heads.ridge import RidgeViews
from mibci.layers.papers.spectral import SelectedSpectrum
from mibci.linalg.ridge import ridge_path
from tests.helpers import epochs


@pytest.mark.parametrize("n_features", [5, 60])
def test_held_out_predictions_equal_refitting_without_each_group(n_features):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, n_features))
    targets = rng.normal(size=(30, 2))
    groups = np.sort(rng.integers(0, 9, 30))
    x = x - x.mean(0)
    targets = targets - targets.mean(0)
    weights, held_out = ridge_path(*map(torch.from_numpy, (x, targets, groups, np.array([0.5, 20.0]))))
    for index, penalty in enumerate([0.5, 20.0]):
        np.testing.assert_allclose(weights[index].T, Ridge(penalty).fit(x, targets).coef_, atol=1e-9)
        for group in np.unique(groups):
            out = groups == group
            expected = Ridge(penalty).fit(x[~out], targets[~out]).predict(x[out]) - targets[~out].mean(0)
            np.testing.assert_allclose(held_out[index, out], expected, atol=1e-9)


def gaussians(counts, distance, seed):
    """Draw features in two views, of which only the first tells the classes apart, and their labels."""
    y = torch.arange(len(counts)).repeat_interleave(torch.tensor(counts))
    x = torch.randn(len(y), 40, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    x[:, 0] += distance * y
    return x, y


def fitted(x, y, groups=None):
    """Fit a ridge head to the two views of `gaussians`."""
    head = RidgeViews()
    head.setup(WindowSpec(1, 1, 100, tuple("abc"[: y.max() + 1]), views=(10, 30)))
    head.fit(x, y, groups)
    return head


@pytest.mark.parametrize("distance", [0.0, 1.0, 2.5])
def test_probabilities_are_calibrated(distance):
    x, y = gaussians([3000, 3000], distance, 1)
    errors = []
    for seed in range(2, 8):
        confidence, predicted = fitted(*gaussians([40, 40], distance, seed))(x).softmax(1).max(1)
        errors.append(confidence.mean() - (predicted == y).double().mean())
    assert abs(np.mean(errors)) < 0.08


def test_repeating_each_trials_window_adds_no_confidence():
    x, y = gaussians([20, 20], 1.0, 0)
    test = gaussians([20, 20], 1.0, 1)[0]
    rows = torch.arange(40).repeat(5)
    torch.testing.assert_close(fitted(x[rows], y[rows], rows)(test), fitted(x, y)(test))


@pytest.mark.parametrize("counts", [[120, 30], [60, 60, 60]])
def test_neither_a_rare_nor_a_middle_class_is_passed_over(counts):
    head = fitted(*gaussians(counts, 3.0, 0))
    x, y = gaussians([500] * len(counts), 3.0, 1)
    assert head.solution.shares[0] > 0.6
    assert min((head(x).argmax(1)[y == label] == label).double().mean() for label in y.unique()) > 0.7


def test_views_have_unit_length_and_entries_name_their_features():
    layer = MultiView()
    x = epochs(n_channels=6)[0]
    layer.setup(WindowSpec(3, 100, 100, ("a", "b"), n_bands=2))
    assert layer.views == (6, 6, 18, 18, 21)
    for view in layer(x).split(layer.views, 1):
        torch.testing.assert_close(view.norm(dim=1), torch.ones(40, dtype=torch.float64))
    x = torch.randn(50, 6, 100, dtype=torch.float64)
    x[:, 4, 67:] *= 0.1  # the second band's second channel, in the last third
    weakest = layer(x).split(layer.views, 1)[3].mean(0).argmin()
    assert layer.entries(3)[3][:, weakest].tolist() == [2, 1, 1]


def test_a_dense_cap_is_cut_to_the_motor_strip():
    rim = [f"E{number}" for number in range(25)]
    strip = ["Fc3.", "FCz", "FC4", "EEG C3", "Cz", "C4", "CP3", "CP4"]
    assert MultiView().pick_channels([*rim, *strip]) == list(range(25, 33))
    assert MultiView().pick_channels(rim[:9] + strip) is None and MultiView().pick_channels(rim * 2) is None


def test_ccacsps_lag_weights_a_rhythm_alike_at_any_rate():
    for sfreq in (100, 160, 250, 1000):
        layer = CCACSP(lag=0.004)
        time = torch.arange(20 * sfreq, dtype=torch.float64) / sfreq
        layer.setup(WindowSpec(2, len(time), sfreq, ("a", "b")))
        signals = torch.stack([(2 * np.pi * hz * time).sin() for hz in (10, 28)])
        slow, fast = layer._matrices(signals, signals @ signals.T / len(time))[1].diagonal()
        assert float(fast / slow) == pytest.approx(np.cos(2 * np.pi * 0.112) / np.cos(2 * np.pi * 0.04), abs=0.06)


def test_the_selected_spectrum_finds_the_planted_pair_in_each_fold():
    x = torch.randn(60, 4, 100, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    y = torch.arange(60) % 2
    x[y == 1, 2] += (2 * np.pi * 12 * torch.arange(100) / 100).sin()
    layer = SelectedSpectrum(n_features=3)
    train = torch.arange(60) // 20 != torch.arange(3)[:, None]
    layer.setup(WindowSpec(4, 100, 100, ("a", "b"), ("Fz", "Cz", "C3", "C4")))
    for fold, rows in zip(layer.fold_features(x, y, train, torch.arange(60)), train, strict=True):
        torch.testing.assert_close(fold, layer.fit(x[rows], y[rows])(x))
    found = layer.describe()
    row, column = divmod(found["selected"][0], len(found["frequencies"]))
    assert (found["fisher_rows"][row], found["frequencies"][column]) == ("C3", 12)


@pytest.mark.parametrize(("parts", "n_times"), [(1, 100), (3, 99), (3, 101)])
def test_the_views_equal_their_definition(parts, n_times):
    layer = MultiView(parts=parts, delay=0)
    x = epochs(2, 4, n_times)[0]
    layer.setup(WindowSpec(4, n_times, 100, ("a", "b")))
    for window, features in zip(x.numpy(), layer(x), strict=True):
        power = [np.mean(window[:, max(0, index - 12) : index + 13] ** 2) for index in range(n_times)]
        calmed = window / np.sqrt(np.maximum(np.divide(power, 2), 1))
        pieces = np.split(calmed[:, n_times % parts :], parts, axis=1)
        expected = []
        for view in [[calmed], pieces][: 1 + (parts > 1)]:
            logs = np.array([logm(shrunk_covariance(part @ part.T / part.shape[1], 0.01)) for part in view])
            logs -= 0.5 * np.trace(logs, axis1=1, axis2=2)[:, None, None] / 4 * np.eye(4)
            entries = (logs * np.where(np.eye(4), 1.5, 2**0.5))[:, *np.triu_indices(4)].ravel()
            expected += list(entries / np.linalg.norm(entries))
        np.testing.assert_allclose(features, expected, atol=1e-9)
