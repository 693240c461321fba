"""Pipelines of a lab's own, for `model=sklearn`."""

import numpy as np
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression, RidgeClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer


def log_variance(windows):
    return np.log(windows.var(-1))


def riemann(C=1.0):
    from pyriemann.estimation import Covariances
    from pyriemann.tangentspace import TangentSpace

    return make_pipeline(Covariances("oas"), TangentSpace(), LogisticRegression(C=C))


def ridge():
    return make_pipeline(FunctionTransformer(log_variance), RidgeClassifier())


def forest(sfreq):
    assert sfreq == 100
    return make_pipeline(FunctionTransformer(log_variance), RandomForestClassifier(10))


def flat():
    return LogisticRegression()
