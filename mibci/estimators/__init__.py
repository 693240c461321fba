"""mibci's models as scikit-learn estimators. X is an array (trials, channels, samples) or MNE Epochs."""

import re
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from mibci import layers
from mibci.core.channels import match_channels
from mibci.core.errors import MibciError
from mibci.io.contents import numbered
from mibci.io.selection import data_channels

__all__ = ["CCACSP", "CSP", "CSSP", "Classifier"]


class _OnEpochs(BaseEstimator):
    """The base class of estimators that take epochs, as an array (trials, channels, samples) or as MNE Epochs."""

    def _read(self, X: Any, y: Any = "no_validation") -> Any:
        """Validate X, and return it as a float64 tensor (trials, channels, samples).

        `fit` passes `y`, and gets the tensor and the class indices. The default is scikit-learn's word for "no y",
        because None must be refused as missing labels.
        """
        fitting = not isinstance(y, str)
        X, info = _array_and_info(X)
        if fitting:
            self.ch_names_ = None if info is None else data_channels(info)
            self.sfreq_ = None if info is None else float(info["sfreq"])
        else:
            check_is_fitted(self)
        if info is not None:
            X = X[:, self._match_epochs(info)]
        validated = validate_data(self, X, y, reset=fitting, allow_nd=True, dtype=np.float64, order="C")
        if not fitting:
            return _as_tensor(validated)
        X, y = validated
        return _as_tensor(X), self._learn_classes(y)

    def _match_epochs(self, info: Any) -> list[int]:
        """Check that Epochs have the rate of `fit`, and return the indices of its channels, matched by name."""
        if self.sfreq_ not in (None, info["sfreq"]):
            raise MibciError(f"These epochs are at {info['sfreq']:g} Hz, and those of fit were at {self.sfreq_:g} Hz.")
        return match_channels(self.ch_names_ or data_channels(info), info["ch_names"], "The Epochs object")

    def _learn_classes(self, y: np.ndarray) -> np.ndarray:
        """Set `classes_`, and return the index of each label in it."""
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise MibciError("y holds one class, and at least two are needed.")
        return labels

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        tags.input_tags.three_d_array = True
        tags.target_tags.required = True
        return tags


def _array_and_info(X: Any) -> tuple[Any, Any]:
    """Return the samples and the `info` of MNE Epochs. Anything else is returned as it is, with None."""
    if isinstance(X, list) and X and hasattr(X[0], "ch_names"):  # scikit-learn's splitters make a list of Epochs
        return np.concatenate([part.get_data(verbose="error") for part in X]), X[0].info
    if hasattr(X, "ch_names"):
        return X.get_data(verbose="error"), X.info
    return X, None


def _as_tensor(X: np.ndarray) -> torch.Tensor:
    """Copy an array to a tensor, and refuse any shape but (trials, channels, samples)."""
    if X.ndim != 3 or not X.size:
        raise MibciError(f"X must be (trials, channels, samples), not {X.shape}.")
    return torch.tensor(X)


class CSP(TransformerMixin, _OnEpochs):
    """A transformer from band-passed epochs to their log-variances (trials, filters) after common spatial patterns.

    The arguments are those of `mibci.layers.CSP`.
    """

    _layer: type[layers.CSP] = layers.CSP

    def __init__(self, n_filters: int = 3, shrinkage: float = 0.0) -> None:
        self.n_filters = n_filters
        self.shrinkage = shrinkage

    def fit(self, X: Any, y: Any) -> Self:
        """Learn the filters from band-passed epochs `X` and their labels `y`."""
        x, labels = self._read(X, y)
        # A grid search passes NumPy numbers, and the layer takes only Python's.
        settings = {
            key: value.item() if isinstance(value, np.generic) else value for key, value in self.get_params().items()
        }
        self.layer_ = self._layer(**settings).fit(x, labels)
        self.filters_ = self.layer_.filters[0].numpy()
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Return the log-variances (trials, filters) of band-passed epochs."""
        x = self._read(X)
        return np.asarray(self.layer_(x).numpy())


class CCACSP(CSP):
    """A transformer like `CSP`, whose filters are those of `mibci.layers.CCACSP`."""

    _layer = layers.CCACSP


class CSSP(CSP):
    """A transformer like `CSP`, whose filters and arguments are those of `mibci.layers.CSSP`."""

    _layer = layers.CSSP

    def __init__(self, n_filters: int = 3, shrinkage: float = 0.0, tau: int | None = None, max_tau: int = 15) -> None:
        super().__init__(n_filters, shrinkage)
        self.tau = tau
        self.max_tau = max_tau


class Classifier(ClassifierMixin, _OnEpochs):
    """A classifier made of any mibci model, with that model's own preprocessing.

    Each epoch is one window. A model that adapts treats the epochs of one `predict` call as a session, in time order.

    model: the name of a file in conf/model.
    sfreq: the sampling rate of an array, in Hz. Epochs know their rate.
    overrides: settings as on the command line, such as `["model.n_filters=2"]`.
    ch_names: the channel names of an array, for models that pick channels.
    """

    def __init__(
        self,
        model: str = "csp",
        sfreq: float | None = None,
        overrides: Sequence[str] | None = None,
        ch_names: Sequence[str] | None = None,
    ) -> None:
        self.model = model
        self.sfreq = sfreq
        self.overrides = overrides
        self.ch_names = ch_names

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the preprocessing and the model on unfiltered epochs `X`, in volts, and their labels `y`."""
        from mibci.config.compose import load_settings
        from mibci.estimators.epochs import fit_epochs

        x, labels = self._read(X, y)
        sfreq = self.sfreq_ or self.sfreq
        if sfreq is None:
            raise MibciError("An array does not say its sampling rate. Pass Classifier(sfreq=...), or MNE Epochs.")
        given = self.ch_names_ or self.ch_names
        names = numbered(x.shape[1]) if given is None else [str(name) for name in given]
        if len(names) != x.shape[1]:
            raise MibciError(f"ch_names has {len(names)} names for {x.shape[1]} channels.")
        for override in self.overrides or []:
            if not re.match(r"[+~]*(model|preprocess|adapt|trainer|seed)\b", override):
                raise MibciError(f"Classifier takes model, preprocess, adapt, trainer and seed, and not {override}.")
        settings = load_settings([f"model={self.model}", *(self.overrides or [])])
        classes = [str(name) for name in self.classes_]
        self.pipeline_ = fit_epochs(settings, x, labels, classes, names, float(sfreq))
        self.n_times_ = x.shape[2]
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the probabilities (trials, classes), in the order of `classes_`."""
        from mibci.estimators.epochs import predict_epochs

        x = self._read(X)
        if x.shape[2] != self.n_times_:
            raise MibciError(f"These epochs have {x.shape[2]} samples, and those of fit had {self.n_times_}.")
        return predict_epochs(self.pipeline_, x)

    def predict(self, X: Any) -> np.ndarray:
        """Return the most probable class of each epoch."""
        probabilities = self.predict_proba(X)
        return np.asarray(self.classes_[probabilities.argmax(1)])
