"""scikit-learn estimators. X is an array (trials, channels, samples) or MNE Epochs."""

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
    def _read(self, X: Any, y: Any = "no_validation") -> Any:
        """X as float64 (trials, channels, samples); with `y`, also the class indices. Epochs are matched by name."""
        fitting = not isinstance(y, str)
        if isinstance(X, list) and X and hasattr(X[0], "ch_names"):  # how scikit-learn's splitters index Epochs
            info, X = X[0].info, np.concatenate([part.get_data(verbose="error") for part in X])
        elif hasattr(X, "ch_names"):
            info, X = X.info, X.get_data(verbose="error")
        else:
            info = None
        if fitting:
            self.ch_names_ = None if info is None else data_channels(info)
            self.sfreq_ = None if info is None else float(info["sfreq"])
        else:
            check_is_fitted(self)
        if info is not None:
            if self.sfreq_ not in (None, info["sfreq"]):
                raise MibciError(
                    f"These epochs are at {info['sfreq']:g} Hz, and those of fit were at {self.sfreq_:g} Hz."
                )
            X = X[:, match_channels(self.ch_names_ or data_channels(info), info["ch_names"], "The Epochs object")]
        checked = validate_data(self, X, y, reset=fitting, allow_nd=True, dtype=np.float64, order="C")
        X, y = checked if fitting else (checked, None)
        if X.ndim != 3 or not X.size:
            raise MibciError(f"X must be (trials, channels, samples), not {X.shape}.")
        if not fitting:
            return torch.tensor(X)
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise MibciError("y holds one class, and at least two are needed.")
        return torch.tensor(X), labels

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array, tags.target_tags.required = False, True, True
        return tags


class CSP(TransformerMixin, _OnEpochs):
    """Band-passed epochs -> log-variances (trials, filters). The arguments are those of `mibci.layers.CSP`."""

    _layer: type[layers.CSP] = layers.CSP

    def __init__(self, n_filters: int = 3, shrinkage: float = 0.0) -> None:
        self.n_filters = n_filters
        self.shrinkage = shrinkage

    def fit(self, X: Any, y: Any) -> Self:
        x, labels = self._read(X, y)
        settings = {
            key: value.item() if isinstance(value, np.generic) else value for key, value in self.get_params().items()
        }
        self.layer_ = self._layer(**settings).fit(x, labels)
        self.filters_ = self.layer_.filters[0].numpy()
        return self

    def transform(self, X: Any) -> np.ndarray:
        x = self._read(X)
        return np.asarray(self.layer_(x).numpy())


class CCACSP(CSP):
    """As `CSP`, with `mibci.layers.CCACSP`."""

    _layer = layers.CCACSP


class CSSP(CSP):
    """As `CSP`, with `mibci.layers.CSSP`."""

    _layer = layers.CSSP

    def __init__(self, n_filters: int = 3, shrinkage: float = 0.0, tau: int | None = None, max_tau: int = 15) -> None:
        super().__init__(n_filters, shrinkage)
        self.tau = tau
        self.max_tau = max_tau


class Classifier(ClassifierMixin, _OnEpochs):
    """Any mibci model with its own preprocessing. Each epoch is one window.

    model: a name from conf/model. overrides: as on the command line, such as `["model.n_filters=2"]`.
    sfreq: of an array, in Hz; Epochs know theirs. ch_names: of an array, for models that pick channels.
    A model that adapts treats the epochs of one `predict` call as a session, in time order.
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
        from mibci.config.compose import load_settings
        from mibci.estimators.epochs import fit_epochs

        x, labels = self._read(X, y)
        if (sfreq := self.sfreq_ or self.sfreq) is None:
            raise MibciError("An array does not say its sampling rate. Pass Classifier(sfreq=...), or MNE Epochs.")
        given = self.ch_names_ or self.ch_names
        names = numbered(x.shape[1]) if given is None else [str(name) for name in given]
        if len(names) != x.shape[1]:
            raise MibciError(f"ch_names has {len(names)} names for {x.shape[1]} channels.")
        for override in self.overrides or []:
            if not re.match(r"[+~]*(model|preprocess|adapt|trainer|seed)\b", override):
                raise MibciError(f"Classifier takes model, preprocess, adapt, trainer and seed, and not {override}.")
        settings = load_settings([f"model={self.model}", *(self.overrides or [])])
        self.pipeline_ = fit_epochs(settings, x, labels, [str(name) for name in self.classes_], names, float(sfreq))
        self.n_times_ = x.shape[2]
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        from mibci.estimators.epochs import predict_epochs

        x = self._read(X)
        if x.shape[2] != self.n_times_:
            raise MibciError(f"These epochs have {x.shape[2]} samples, and those of fit had {self.n_times_}.")
        return predict_epochs(self.pipeline_, x)

    def predict(self, X: Any) -> np.ndarray:
        probabilities = self.predict_proba(X)
        return np.asarray(self.classes_[probabilities.argmax(1)])
