"""The heads against scikit-learn, the votes of Wang et al., and supervised adaptation."""

import numpy as np
import pytest
import torch
from scipy.special import softmax
from sklearn import discriminant_analysis, ensemble, linear_model, neural_network, svm
from sklearn.preprocessing import scale

from mibci.decoding.rules import NONE, decide
from mibci.layers import LDA
from mibci.layers.adaptation.supervised import Supervised
from mibci.layers.base import WindowSpec
from mibci.layers.heads.logistic import LogisticRegression
from mibci.layers.heads.ridge import RidgeViews
from mibci.layers.papers.scikit import MLP, SVM, RandomForest
from mibci.layers.papers.voting import PairwiseVote

CLASSES = ("left", "right", "feet")
PAIRS = {
    "lda": (LDA, lambda: discriminant_analysis.LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")),
    "logistic": (
        lambda: LogisticRegression(0.3),
        lambda: linear_model.LogisticRegression(C=0.3, tol=1e-10, max_iter=999),
    ),
    "forest": (lambda: RandomForest(20, 4), lambda: ensemble.RandomForestClassifier(20, max_depth=4, random_state=0)),
    "mlp": (
        lambda: MLP(8, epochs=30),
        lambda: neural_network.MLPClassifier((8,), alpha=1, max_iter=30, random_state=0),
    ),
}


def problem(n_classes, n_features):
    """Draw 50 trials of correlated, unevenly scaled features, and their labels."""
    rng = np.random.default_rng(0)
    y = rng.integers(n_classes, size=50)
    mixed = (rng.normal(size=(50, n_features)) + np.eye(n_classes, n_features)[y]) @ rng.normal(size=(n_features,) * 2)
    return mixed * rng.uniform(0.1, 10, n_features) - 20, y


def prepared(head, n_classes=3):
    """Set a head up for this many classes."""
    head.setup(WindowSpec(2, 100, 100, CLASSES[:n_classes]))
    return head


def logits(head, features, y):
    """Fit a head to NumPy features, and return its logits for the same trials."""
    prepared(head, y.max() + 1).fit(torch.from_numpy(features), torch.from_numpy(y))
    return head(torch.from_numpy(features)).numpy()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", PAIRS)
@pytest.mark.parametrize(("n_classes", "n_features"), [(2, 6), (3, 6), (2, 80), (3, 80)])
def test_probabilities_equal_scikit_learns(name, n_classes, n_features):
    make_head, make_reference = PAIRS[name]
    features, y = problem(n_classes, n_features)
    given = features if name == "lda" else scale(features)
    expected = make_reference().fit(given, y).predict_proba(given)
    np.testing.assert_allclose(softmax(logits(make_head(), features, y), 1), expected, atol=1e-5)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_the_svm_gives_scikit_learns_decision_values(n_classes):
    features, y = problem(n_classes, 6)
    expected = svm.SVC(C=2, gamma=0.5 / 6).fit(scale(features), y).decision_function(scale(features))
    values = logits(SVM(2, 0.5), features, y)
    np.testing.assert_allclose(values[:, 1] if n_classes == 2 else values + 1, expected, atol=1e-8)


def test_the_svm_search_rejects_a_useless_width():
    head = SVM([1, 10], [1e4, 1])
    logits(head, *problem(2, 6))
    assert float(head.width) == pytest.approx(1 / 6)


TABLE_I = {
    (+1, +1, -1): 0,
    (+1, +1, +1): 0,
    (-1, +1, +1): 1,
    (-1, -1, +1): 1,
    (+1, -1, -1): 2,
    (-1, -1, -1): 2,
    (+1, -1, +1): NONE,
    (-1, +1, -1): NONE,
}


def test_votes_follow_wangs_table():
    scores = torch.tensor(list(TABLE_I), dtype=torch.float64) * torch.tensor([0.1, 5, 2])
    assert decide(prepared(PairwiseVote()).vote(scores).softmax(1).numpy()).tolist() == list(TABLE_I.values())


def test_the_coadaptive_start_keeps_the_fixed_weights_until_each_class_has_five_trials():
    head = prepared(Supervised(PairwiseVote(), start="fixed", min_trials=5))
    power = torch.tensor([[1.0, -1], [-1, 1], [1, 1]], dtype=torch.float64) - 23  # at C3 and C4: left, right, feet
    head.fit(power, torch.tensor([2, 0, 1]))  # the calibration's labels play no part
    torch.manual_seed(0)
    for trial in range(15):
        assert head.head.weight.tolist() == [[1, -1], [0, -1], [-1, 0]]
        assert head(power).argmax(1).tolist() == [0, 1, 2]
        head.update(power[[trial % 3]] + 0.1 * torch.randn(1, 2), (trial + 1) % 3)
    assert head(power).argmax(1).tolist() == [1, 2, 0]
    head.reset()
    assert head(power).argmax(1).tolist() == [0, 1, 2]


def test_supervised_updates_equal_a_fit_on_the_calibration_and_the_newest_trials():
    features, y = map(torch.from_numpy, problem(2, 6))
    head = prepared(Supervised(LDA(), memory=10), 2)
    expected = LDA()
    head.fit(features[:20], y[:20])
    for row, label in zip(features[20:], y[20:], strict=True):
        head.update(row[None], int(label))
    kept = [*range(20), *range(40, 50)]
    expected.fit(features[kept], y[kept])
    np.testing.assert_allclose(head(features), expected(features))


def test_a_supervised_update_keeps_the_windows_of_one_trial_together():
    features, y = map(torch.from_numpy, problem(2, 6))
    windows, labels, trials = (each.repeat_interleave(3, 0) for each in (features[:20], y[:20], torch.arange(20)))
    head = prepared(Supervised(RidgeViews()), 2)
    head.fit(windows, labels, trials)
    head.update(features[20:21], int(y[20]))

    expected = prepared(RidgeViews(), 2)
    expected.fit(
        torch.cat([windows, features[20:21]]), torch.cat([labels, y[20:21]]), torch.cat([trials, trials[-1:] + 1])
    )
    np.testing.assert_allclose(head(features), expected(features))
