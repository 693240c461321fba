"""The CSP family against the paper's equations and MNE, on degenerate data, and through its gradients."""

import mne
import numpy as np
import pytest
import scipy.linalg
import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import mibci
from mibci.layers import CCACSP, CSP, CSSP, LDA
from mibci.layers.features import cssp
from mibci.layers.folds import sibling_folds
from mibci.layers.papers.ajd import JointCSP
from tests.helpers import epochs

LAYERS = pytest.mark.parametrize("kind", [CSP, CCACSP, CSSP])


def class_means(matrices, y):
    """Average the trace-normalised matrices (trials, n, n) within each class."""
    normalised = matrices / np.trace(matrices, axis1=1, axis2=2)[:, None, None]
    return [normalised[y == label].mean(0) for label in np.unique(y)]


def by_the_equations(kind, x, y):
    """Compute a layer's features with SciPy, straight from the paper. CSSP gets a delay of 3."""
    if kind is CSSP:
        x = np.concatenate([x[..., 3:], x[..., :-3]], 1)
    first, second = class_means(x @ x.swapaxes(1, 2), y)
    if kind is CCACSP:
        padded = np.pad(x, [(0, 0), (0, 0), (1, 1)])
        shifted = class_means(x @ (padded[..., :-2] + padded[..., 2:]).swapaxes(1, 2), y)
        filters = np.hstack([scipy.linalg.eigh(mean, first + second)[1][:, :-4:-1] for mean in shifted])
    else:
        filters = scipy.linalg.eigh(first, first + second)[1][:, [-1, -2, -3, 0, 1, 2]]
    return np.log((filters.T @ x).var(-1))


@LAYERS
def test_features_follow_the_papers_equations(kind):
    x, y = epochs()
    layer = CSSP(tau=3) if kind is CSSP else kind()
    np.testing.assert_allclose(layer.fit(x, y)(x), by_the_equations(kind, x.numpy(), y.numpy()), atol=1e-8)


def directions(rows):
    """Scale each filter to unit length."""
    rows = np.asarray(rows)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def unit_power(x):
    """Centre each trial and scale it to a trace of 1, since MNE does not normalise the traces itself."""
    x = x - x.mean(-1, keepdim=True)
    return x / x.square().sum((1, 2), keepdim=True).sqrt()


def test_csp_equals_mne():
    x, y = epochs()
    with mne.use_log_level("error"):
        from_mne = mne.decoding.CSP(6, component_order="alternate").fit(unit_power(x).numpy(), y.numpy()).filters_[:6]
    filters = CSP().fit(unit_power(x), y).filters[0]
    np.testing.assert_allclose(np.abs(directions(filters) @ directions(from_mne).T).max(1), 1, atol=1e-6)


def test_joint_csp_equals_mne_in_filters_and_order():
    x, y = epochs(150, 6, 200, n_classes=3)
    x[y == 0] *= torch.linspace(1, 1.5, 6)[:, None]  # so that no two filters are equally informative
    with mne.use_log_level("error"):
        from_mne = mne.decoding.CSP(3).fit(unit_power(x).numpy(), y.numpy()).filters_[:3]
    filters = JointCSP(3).fit(unit_power(x), y).filters[0]
    np.testing.assert_allclose(np.abs((directions(filters) * directions(from_mne)).sum(1)), 1, atol=1e-3)


def average_reference(x):
    """Subtract the mean of the channels, which lowers the rank by one."""
    return x - x.mean(1, keepdim=True)


HARD = {
    "average reference": average_reference,
    "average reference in float32": lambda x: average_reference(x).float(),
    "flat channel": lambda x: torch.cat([x, 0 * x[:, :1]], 1),
    "duplicated channel": lambda x: torch.cat([x, x[:, :2]], 1),
    "more channels than samples": lambda x: x[..., :6],
    "volts": lambda x: 1e-6 * x,
}


@LAYERS
@pytest.mark.parametrize("change", HARD.values(), ids=HARD)
@pytest.mark.parametrize("n_classes", [2, 3])
def test_degenerate_data_is_still_decoded(kind, change, n_classes):
    x, y = epochs(240, n_classes=n_classes)
    x = change(x)
    features = (CSSP(max_tau=1) if kind is CSSP else kind()).fit(x[:180], y[:180])(x).double()
    head = LDA(n_classes)
    head.fit(features[:180], y[:180])
    assert features.shape == (240, 3 * n_classes) and features.isfinite().all()
    assert (head(features[180:]).argmax(1) == y[180:]).double().mean() > (0.9 if x.shape[-1] > 6 else 1.2 / n_classes)


@LAYERS
def test_channel_order_and_scale_change_nothing_and_signs_are_fixed(kind):
    x, y = epochs()
    layer = kind().fit(x, y)
    other = kind().fit(-1e-5 * x.flip(1), y + 769)
    np.testing.assert_allclose(other(1e-5 * x.flip(1)), layer(x) + np.log(1e-10), atol=1e-7)
    assert (layer.filters.amax(-1) > -layer.filters.amin(-1)).all()


def test_few_channels_give_fewer_filters():
    x, y = epochs(n_channels=3)
    assert CSP().fit(x, y)(x).shape == (40, 3)
    assert CSP().fit(average_reference(x), y)(x).shape == (40, 2)


def test_cssp_finds_a_difference_that_only_one_delay_shows():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(60, 2, 207))
    y = np.arange(60) % 2
    x = noise[..., 7:] + np.where(y, 0.6, -0.6)[:, None, None] * noise[..., :-7]
    assert CSSP().fit(x, y).tau == 7


@pytest.mark.parametrize("name", ["csp", "ccacsp", "cssp"])
@pytest.mark.parametrize("n_classes", [2, 3])
def test_batched_folds_equal_fitting_each_with_scikit_learns_lda(name, n_classes):
    x, y = epochs(60, n_times=12, n_classes=n_classes)
    x = average_reference(x)
    folds = [(np.delete(np.arange(60), test), test) for test in np.split(np.arange(60), 4)]
    expected = []
    for train, test in folds:
        features = getattr(mibci.layers, name.upper())().fit(x[train], y[train])(x).numpy()
        lda = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto").fit(features[train], y[train])
        expected.append(lda.score(features[test], y[test]))
    assert min(expected) < 1
    as_the_layer = {"lag": None} if name == "ccacsp" else {}
    np.testing.assert_allclose(mibci.cross_validate(name, x.numpy(), y.numpy(), folds, **as_the_layer), expected)


def test_cross_validate_refuses_a_fold_that_tests_on_its_training_trials():
    with pytest.raises(mibci.MibciError, match="among its training trials"):
        mibci.cross_validate("csp", *epochs(), [(range(30), range(29, 40))])


def test_labels_may_be_names():
    x, y = epochs()
    assert torch.equal(CSP().fit(x, np.array(["left", "right"])[y])(x), CSP().fit(x, y)(x))


def test_misuse_is_named():
    x, y = epochs()
    for labels in (y + 1, 2 * y - 1):
        with pytest.raises(mibci.MibciError, match="indices from 0"):
            CSP()(x, labels)
    with pytest.raises(mibci.MibciError, match="a trial twice"):
        mibci.cross_validate("csp", x, y, [(range(30), [30, 30, 31])])
    with pytest.raises(mibci.MibciError, match="fit"):
        CSP()(x)
    with pytest.raises(mibci.MibciError, match="number of channels"):
        CSP().fit(x, y)(x[:, :5])
    with pytest.raises(mibci.MibciError, match="NaN"):
        CSP().fit(x * torch.nan, y)


@pytest.mark.slow
@LAYERS
@pytest.mark.parametrize("n_classes", [2, 3])
def test_gradcheck_through_the_solver(kind, n_classes):
    x, y = epochs(6, 3, 10, n_classes)
    assert torch.autograd.gradcheck(lambda x: kind(n_filters=1)(x, y), x.requires_grad_())


@pytest.mark.slow
@LAYERS
def test_gradcheck_on_rank_deficient_input(kind):
    x, y = epochs(6, 4, 10)
    assert torch.autograd.gradcheck(lambda x: kind(n_filters=1)(average_reference(x), y), x.requires_grad_())


@pytest.mark.slow
@LAYERS
@pytest.mark.parametrize("case", ["repeated", "missing class", "all zero", *HARD])
def test_gradients_are_finite_in_hard_cases(kind, case):
    for seed in range(15):
        x, y = epochs(12, 6, 30, seed=seed)
        if case == "repeated":  # white, and the same in both classes: every eigenvalue is equal
            x = torch.linalg.qr(x[:6].mT)[0].mT.repeat_interleave(2, 0)
        x = HARD.get(case, lambda x: x * (case != "all zero"))(x).contiguous().requires_grad_()
        y = 0 * y if case == "missing class" else y
        features = kind()(x, y).double()
        head = LDA()
        head.fit(features, y)
        torch.nn.functional.cross_entropy(head(features), y).add(features.mean()).backward()
        assert x.grad.isfinite().all() and (case == "all zero" or x.grad.abs().max() > 0)


@LAYERS
def test_cutting_the_gradient_through_the_solver_changes_it(kind):
    x, y = epochs()
    layer = kind()
    (through,) = torch.autograd.grad(layer(x.requires_grad_(), y)[y == 0].sum(), x)
    (cut,) = torch.autograd.grad(layer(x)[y == 0].sum(), x)
    assert (through - cut).norm() > 0.1 * cut.norm()


@LAYERS
@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
def test_cuda_equals_the_cpu(kind):
    x, y = epochs()
    features = kind().fit(x.cuda(), y.cuda())(x.cuda())
    assert features.is_cuda
    np.testing.assert_allclose(features.cpu(), kind().fit(x, y)(x), atol=1e-6)


def test_shared_inner_folds_solve_each_set_once_and_never_see_their_outer_test(monkeypatch):
    x, y = epochs(50)
    fold = torch.arange(50) // 2 % 5
    train = fold != torch.arange(5)[:, None]
    layer = CSSP(max_tau=1, share_folds=True)
    solved = []
    inner, test = sibling_folds(train, 5)
    assert ((inner | test) == train[:, None]).all() and (test.sum(1) == train).all()
    assert sibling_folds(train & (torch.arange(50) % 5 != torch.arange(5)[:, None]), 5) is None
    original = layer._solve
    monkeypatch.setattr(layer, "_solve", lambda *a: solved.append(len(a[2])) or original(*a))
    layer.fold_features(x, y, train, torch.arange(50))
    assert solved[:2] == [10, 10] and sum(solved[2:]) == 5


@pytest.mark.parametrize("tau", [0, 1, 9])
def test_cssp_folds_from_shared_moments_equal_a_fit_on_the_stacked_signals(tau):
    x, y = epochs(60, 30, 50)
    x = x + 3
    train = torch.arange(60) % 3 != torch.arange(3)[:, None]
    for rows, features in zip(train, CSSP(tau=tau).fold_features(x, y, train, torch.arange(60)), strict=True):
        stacked = torch.cat([x[..., tau:], x[..., :-tau]], 1) if tau else x
        np.testing.assert_allclose(features, CSP().fit(stacked[rows], y[rows])(stacked), atol=1e-7)


@pytest.mark.parametrize(
    "change, precisions",
    [
        (lambda x: 1e-6 * average_reference(x + 300 * x[:, :1]) * torch.logspace(0, 1, 26)[:, None], {32, 64}),
        (lambda x: x[..., :3].repeat(1, 1, 4), {64}),  # a delay of 3 repeats the signal, which float32 cannot tell
        (lambda x: 0 * x, {64}),
    ],
    ids=["alike channels", "singular", "flat"],
)
def test_delays_are_ranked_in_single_precision_as_in_double(change, precisions, monkeypatch):
    x, y = epochs(50, 26, 40)
    x = change(x)
    train = torch.arange(50) // 2 % 5 != torch.arange(5)[:, None]
    rankings = []
    rank = cssp.nested_accuracy

    def watched(candidates, **arguments):
        accuracy = rank(candidates, **arguments)
        rankings.append(
            (torch.finfo(candidates[0].args[0].for_delay(0).moments.dtype).bits, accuracy, candidates[2](train))
        )
        return accuracy

    monkeypatch.setattr(cssp, "nested_accuracy", watched)
    for shrinkage in (0, 1e-300):  # any shrinkage takes double precision
        CSSP(max_tau=3, share_folds=True, shrinkage=shrinkage).fold_features(x, y, train, torch.arange(50))
    assert {bits for bits, *_ in rankings} == precisions
    assert torch.equal(rankings[0][1], rankings[1][1])
    first, second = (features - features[:, :1] for *_, features in rankings)
    np.testing.assert_allclose(first, second, atol=5e-3)
