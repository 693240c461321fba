"""Heads that scikit-learn fits, and that are stored and run as tensors."""

import itertools
import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mibci.core.errors import check_number
from mibci.layers.base import Head
from mibci.layers.folds import all_rows, each_its_own, inner_folds
from mibci.layers.heads.logistic import feature_scale


class _Standardized(Head):
    mean: Tensor
    scale: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.declare("mean", "scale")

    def fit(self, features: Tensor, y: Tensor, groups: Tensor | None = None) -> None:
        self.mean, self.scale = features.mean(0), feature_scale(features)
        standard = ((features - self.mean) / self.scale).cpu().numpy()
        for name, array in self.learn(standard, y.cpu(), each_its_own(y, groups).cpu()).items():
            setattr(self, name, torch.tensor(np.asarray(array), device=features.device))

    def forward(self, features: Tensor) -> Tensor:
        return self.logits((features - self.mean) / self.scale)

    def learn(self, features: np.ndarray, y: Tensor, groups: Tensor) -> dict[str, np.ndarray]:
        """The value of each buffer."""
        raise NotImplementedError

    def logits(self, features: Tensor) -> Tensor:
        raise NotImplementedError


class SVM(_Standardized):
    """An RBF support vector machine. Its logits are scikit-learn's decision values, so they are not calibrated.

    C, gamma: a value, or a list to choose from by cross-validation. gamma is divided by the number of features.
    """

    vectors: Tensor
    weight: Tensor  # (pairs of classes, vectors)
    bias: Tensor
    pairs: Tensor  # (pairs, classes)
    width: Tensor

    def __init__(
        self, C: float | Sequence[float] = 1.0, gamma: float | Sequence[float] = 1.0, n_folds: int = 5
    ) -> None:
        super().__init__()
        self.grid = {"C": np.ravel(C).tolist(), "gamma": np.ravel(gamma).tolist()}
        for name, values in self.grid.items():
            for value in values:
                check_number(f"model.head.{name}", value, 1e-9)
        self.n_folds = n_folds
        self.declare("vectors", "weight", "bias", "pairs", "width")

    def learn(self, features: np.ndarray, y: Tensor, groups: Tensor) -> dict[str, np.ndarray]:
        from sklearn.model_selection import GridSearchCV
        from sklearn.svm import SVC

        grid = {"C": self.grid["C"], "gamma": [gamma / features.shape[1] for gamma in self.grid["gamma"]]}
        best = {name: values[0] for name, values in grid.items()}
        if len(grid["C"]) * len(grid["gamma"]) > 1:
            train, test = (masks[0].numpy() for masks in inner_folds(y, all_rows(y), groups, self.n_folds))
            splits = [(np.flatnonzero(a), np.flatnonzero(b)) for a, b in zip(train, test, strict=True) if b.any()]
            best = GridSearchCV(SVC(), grid, cv=splits, refit=False).fit(features, y.numpy()).best_params_
        svm = SVC(**best).fit(features, y.numpy())
        owner, identity = np.repeat(np.arange(self.n_classes), svm.n_support_), np.eye(self.n_classes)
        pairs = list(itertools.combinations(range(self.n_classes), 2))
        weight = np.array([svm.dual_coef_[b - 1] * (owner == a) + svm.dual_coef_[a] * (owner == b) for a, b in pairs])
        sign = -1 if self.n_classes == 2 else 1  # scikit-learn turns the binary case around
        return {
            "vectors": svm.support_vectors_,
            "weight": sign * weight,
            "bias": sign * svm.intercept_,
            "pairs": np.array([identity[a] - identity[b] for a, b in pairs]),
            "width": np.array(best["gamma"]),
        }

    def logits(self, features: Tensor) -> Tensor:
        norms = (features * features).sum(1, keepdim=True) + (self.vectors * self.vectors).sum(1)
        scores = torch.exp(self.width * (2 * features @ self.vectors.T - norms)) @ self.weight.T + self.bias
        confidence = scores @ self.pairs
        if self.n_classes == 2:
            return confidence
        return (2 * (scores > 0).to(scores.dtype) - 1) @ self.pairs / 2 + confidence / (3 * (confidence.abs() + 1))


class RandomForest(_Standardized):
    """All trees' nodes in flat tables. A leaf leads to itself, so every tree can take the same number of steps."""

    roots: Tensor
    feature: Tensor
    threshold: Tensor
    successors: Tensor  # two for each node
    shares: Tensor

    def __init__(self, n_trees: int = 100, max_depth: int = 12) -> None:
        super().__init__()
        check_number("model.head.n_trees", n_trees, 1, whole=True)
        check_number("model.head.max_depth", max_depth, 1, 64, whole=True)
        self.n_trees, self.max_depth = n_trees, max_depth
        self.declare("roots", "feature", "threshold", "successors", "shares")

    def learn(self, features: np.ndarray, y: Tensor, groups: Tensor) -> dict[str, np.ndarray]:
        from sklearn.ensemble import RandomForestClassifier

        forest = RandomForestClassifier(self.n_trees, max_depth=self.max_depth, random_state=0).fit(features, y.numpy())
        trees = [estimator.tree_ for estimator in forest.estimators_]
        sizes = [tree.node_count for tree in trees]
        roots = np.cumsum([0, *sizes[:-1]])
        below = np.concatenate([np.c_[tree.children_left, tree.children_right] for tree in trees])
        successors = np.where(below < 0, np.arange(len(below))[:, None], below + np.repeat(roots, sizes)[:, None])
        return {
            "roots": roots,
            "feature": np.concatenate([tree.feature for tree in trees]).clip(0),
            "threshold": np.concatenate([tree.threshold for tree in trees]),
            "successors": successors.ravel(),
            "shares": np.concatenate([tree.value[:, 0] for tree in trees]),
        }

    def logits(self, features: Tensor) -> Tensor:
        features = features.float().double()  # the trees were grown on float32
        nodes = self.roots.expand(features.shape[0], -1)
        for _ in range(self.max_depth):
            right = features.gather(1, self.feature[nodes]) > self.threshold[nodes]
            nodes = self.successors[2 * nodes + right.long()]
        return self.shares[nodes].mean(1).clamp_min(1e-9).log()


class MLP(_Standardized):
    """One hidden layer of ReLUs. alpha: the L2 penalty."""

    hidden_weight: Tensor
    hidden_bias: Tensor
    weight: Tensor
    bias: Tensor

    def __init__(self, n_hidden: int = 100, alpha: float = 1.0, epochs: int = 200) -> None:
        super().__init__()
        check_number("model.head.n_hidden", n_hidden, 1, whole=True)
        self.n_hidden, self.alpha, self.epochs = n_hidden, alpha, epochs
        self.declare("hidden_weight", "hidden_bias", "weight", "bias")

    def learn(self, features: np.ndarray, y: Tensor, groups: Tensor) -> dict[str, np.ndarray]:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.neural_network import MLPClassifier

        mlp = MLPClassifier((self.n_hidden,), alpha=self.alpha, max_iter=self.epochs, random_state=0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the limit on epochs is meant as regularisation
            mlp.fit(features, y.numpy())
        weight, bias = mlp.coefs_[1], mlp.intercepts_[1]
        if self.n_classes == 2:  # it has a single output then
            weight, bias = np.c_[0 * weight, weight], np.r_[0.0, bias]
        return {"hidden_weight": mlp.coefs_[0], "hidden_bias": mlp.intercepts_[0], "weight": weight, "bias": bias}

    def logits(self, features: Tensor) -> Tensor:
        return (features @ self.hidden_weight + self.hidden_bias).relu() @ self.weight + self.bias
