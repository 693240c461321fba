import mne
import numpy as np
import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

import mibci
from mibci.estimators import CCACSP, CSP, CSSP, Classifier
from tests.helpers import CHANNELS, epochs

X, Y = (tensor.numpy() for tensor in epochs(60))
NAMES = np.array(["left", "right"])[Y]


def as_epochs(x, names=CHANNELS, kinds="eeg"):
    return mne.EpochsArray(x, mne.create_info(list(names), 100, kinds), verbose="error")


def as_three_axes(estimator):
    """scikit-learn's checks make 2-D data. Each value becomes the amplitude of a fixed waveform."""
    waves = np.random.default_rng(0).normal(size=(100, 24))

    class Lifted(type(estimator)):
        def _read(self, X, *y):
            X = X if hasattr(X, "toarray") else np.asarray(X)
            if isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype.kind in "fiuO" and X.size:
                X = (5 + X[..., None].astype(float)) * waves[: X.shape[1]]
            return super()._read(X, *y)

        def __sklearn_tags__(self):
            tags = super().__sklearn_tags__()
            tags.input_tags.two_d_array = True
            return tags

    Lifted.__name__ = Lifted.__qualname__ = f"Lifted{type(estimator).__name__}"
    globals()[Lifted.__name__] = Lifted  # so that it can be pickled
    return Lifted(**estimator.get_params())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "estimator",
    [CSP(), CCACSP(), CSSP(max_tau=1), pytest.param(Classifier(sfreq=100), marks=pytest.mark.slow)],
    ids=repr,
)
def test_scikit_learns_checks(estimator):
    results = estimator_checks.check_estimator(as_three_axes(estimator), on_fail=None)
    assert len(results) > 40
    assert {result["check_name"]: result["exception"] for result in results if result["status"] == "failed"} == {}


@pytest.mark.parametrize("kind", [CSP, CCACSP, CSSP])
def test_in_a_grid_search_on_epochs(kind):
    pipeline = make_pipeline(kind(), LinearDiscriminantAnalysis())
    search = GridSearchCV(pipeline, {f"{kind.__name__.lower()}__n_filters": np.array([1, 2])}, cv=2).fit(
        as_epochs(X), NAMES
    )
    assert search.best_score_ > 0.9


def test_epochs_are_matched_by_name_and_their_trigger_is_not_used():
    with_trigger = as_epochs(
        np.concatenate([X, X[:, :1] * Y[:, None, None]], 1), [*CHANNELS, "STI"], ["eeg"] * 8 + ["stim"]
    )
    fitted = CSP().fit(with_trigger, Y)
    np.testing.assert_allclose(fitted.transform(as_epochs(X[:, ::-1], CHANNELS[::-1])), CSP().fit_transform(X, Y))
    with pytest.raises(mibci.MibciError, match="no channel O2"):
        fitted.transform(as_epochs(X[:, :7], CHANNELS[:7]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "overrides"), [("adaptive", None), ("fbcsp", None), ("shallow", ["trainer.max_epochs=40"])]
)
def test_the_classifier_wraps_any_model(model, overrides):
    assert cross_val_score(Classifier(model, overrides=overrides), as_epochs(X), NAMES, cv=2).mean() > 0.75


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_inside_a_moabb_evaluation(tmp_path, monkeypatch):
    from moabb.datasets.fake import FakeDataset
    from moabb.evaluations import WithinSessionEvaluation
    from moabb.paradigms import LeftRightImagery

    monkeypatch.setenv("MNE_DATA", str(tmp_path))
    dataset = FakeDataset(["left_hand", "right_hand"], n_subjects=1, n_sessions=1, n_runs=1, paradigm="imagery")
    evaluation = WithinSessionEvaluation(
        paradigm=LeftRightImagery(), datasets=[dataset], hdf5_path=str(tmp_path), return_epochs=True
    )
    results = evaluation.process(
        {"ccacsp": make_pipeline(CCACSP(), LinearDiscriminantAnalysis()), "whole": Classifier("csp")}
    )
    assert sorted(results.pipeline) == ["ccacsp", "whole"] and results.score.between(0, 1).all()


def test_an_override_that_would_be_ignored_is_refused():
    with pytest.raises(mibci.MibciError, match=r"and not data\.channels"):
        Classifier(sfreq=100, overrides=["data.channels=[ch4]"]).fit(X, Y)


def test_channel_names_reach_the_models_that_pick_channels():
    leaky = as_epochs(np.concatenate([X[:, ::-1], X[:, :1] * Y[:, None, None]], 1), [*CHANNELS[::-1], "Trigger"])
    folds, settings = [(np.arange(40), np.arange(40, 60))], {"channels": ["Fp1", "F4"]}
    named = mibci.cross_validate("bandpower", X, Y, folds, ch_names=CHANNELS, **settings)
    assert named == mibci.cross_validate("bandpower", leaky, Y, folds, **settings) > 0.8
    assert CSP().fit(leaky, Y).ch_names_ == CHANNELS[::-1]
    fitted = Classifier("bandpower", 100, ["model.channels=[Fp1,F4]"], np.array(CHANNELS)).fit(X, Y)
    assert fitted.score(X, Y) > 0.7
