"""The wrapper behind `model=sklearn`, which scores the user's own scikit-learn or pyRiemann pipeline."""

import inspect
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from mibci.core.errors import MibciError
from mibci.core.imports import find_callable, working_directory_on_path
from mibci.layers.base import Features, Head, WindowSpec

_SMALLEST_PROBABILITY = 1e-12  # so that a certain answer has a finite logit


class ScikitPipeline(Features):
    """A whole classifier of windows (trials, channels, samples) in volts, whose features are its logits.

    estimator: the path of a class or function that returns it unfitted, as in `my_lab.make_pipeline`. That is given
        whichever of `n_chans`, `n_outputs`, `n_times` and `sfreq` it names.
    arguments: its other arguments.
    """

    exportable = False

    def __init__(self, estimator: str | None, arguments: Mapping[str, Any] | None = None) -> None:
        super().__init__()
        if estimator is None:
            raise MibciError("model=sklearn needs your pipeline, as in model.estimator=my_lab.make_pipeline.")
        self.name = str(estimator)
        self.arguments = dict(arguments or {})
        self.make = find_callable(self.name)
        self.fitted: Any = None

    def setup(self, spec: WindowSpec) -> None:
        """Keep what the estimator may ask for, and build it once so that a mistake shows early."""
        self.n_classes = len(spec.classes)
        self.seed = torch.initial_seed() % 2**32
        n_rows = spec.n_bands * spec.n_channels
        offered = {"n_chans": n_rows, "n_outputs": self.n_classes, "n_times": spec.n_times, "sfreq": spec.sfreq}
        wanted = inspect.signature(self.make).parameters
        self.from_data = {name: value for name, value in offered.items() if name in wanted}
        self._new_estimator()

    def _new_estimator(self) -> Any:
        """Build an unfitted estimator. Each `random_state` that it leaves open gets the run's seed."""
        from sklearn.base import clone

        with self._blaming("be built"):
            estimator = self.make(**self.from_data | self.arguments)
        if not all(hasattr(estimator, method) for method in ("fit", "predict", "get_params")):
            raise MibciError(f"{self.name} gives a {type(estimator).__name__}, which is no scikit-learn classifier.")
        with self._blaming("be cloned"):
            estimator = clone(estimator)  # the function may return one object, which all folds would then share
        parameters = estimator.get_params()
        unseeded = [name for name in parameters if name.endswith("random_state") and parameters[name] is None]
        return estimator.set_params(**dict.fromkeys(unseeded, self.seed))

    @contextmanager
    def _blaming(self, action: str) -> Iterator[None]:
        """Turn any error of the user's code into a message that names it."""
        try:
            with working_directory_on_path():
                yield
        except Exception as error:
            raise MibciError(f"{self.name} could not {action}: {error!r}") from error

    def fit(self, x: Tensor, y: Tensor, groups: Tensor | None = None) -> Self:
        estimator = self._new_estimator()
        with self._blaming(f"be fitted to windows {tuple(x.shape)}"):
            estimator.fit(_own_copy(x), _own_copy(y))
        self.fitted = estimator
        self.labels = y.unique().tolist()
        return self

    def forward(self, x: Tensor) -> Tensor:
        if self.fitted is None:
            raise MibciError(
                "A checkpoint does not hold a scikit-learn estimator, so model=sklearn must be fitted again."
            )
        logits = np.full((len(x), self.n_classes), np.log(_SMALLEST_PROBABILITY))
        with self._blaming("predict"):
            logits[:, self.labels] = self._scores(_own_copy(x))
        return torch.as_tensor(logits, device=x.device)

    def _scores(self, windows: np.ndarray) -> np.ndarray:
        """Return (trials, classes seen): log probabilities, or else decision values, or else 1 for the prediction."""
        if hasattr(self.fitted, "predict_proba"):
            return np.asarray(np.log(self.fitted.predict_proba(windows).clip(_SMALLEST_PROBABILITY)))
        if hasattr(self.fitted, "decision_function"):
            values = np.asarray(self.fitted.decision_function(windows))
            return np.c_[-values, values] / 2 if values.ndim == 1 else values
        return np.asarray(self.fitted.predict(windows)[:, None] == np.array(self.labels), dtype=float)

    def describe(self) -> Mapping[str, object]:
        """Return the estimator as scikit-learn prints it, and the versions of the other packages in it."""
        steps = [self.fitted, *self.fitted.get_params().values()]
        names = {type(step).__module__.partition(".")[0] for step in steps if hasattr(step, "fit")} - {"sklearn"}
        versions = {name: getattr(sys.modules.get(name), "__version__", None) for name in sorted(names)}
        return {
            "estimator": " ".join(repr(self.fitted).split()),
            "packages": [f"{name} {version}" for name, version in versions.items() if version],
        }


def _own_copy(tensor: Tensor) -> np.ndarray:
    """Return an array that an estimator may change in place."""
    return np.array(tensor.detach().cpu().numpy())


class AsTheyAre(Head):
    """The head for features that are logits already."""

    def fit(self, features: Tensor, y: Tensor, groups: Tensor | None = None) -> None:
        """Learn nothing."""

    def forward(self, features: Tensor) -> Tensor:
        return features
