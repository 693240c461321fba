"""Heads that scikit-learn fits: an SVM, a random forest and a small MLP.

The fitted estimator's arrays are copied into buffers, and its prediction is written again in torch. So a checkpoint
holds no pickled estimator, and an exported decoder does not need scikit-learn.
"""

import itertools
import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from mibci.core.errors import check_number
from mibci.layers.base import Head
from mibci.layers.folds import all_rows, groups_or_singletons, inner_folds
from mibci.layers.heads.logistic import feature_scale


class _ScikitHead(Head):
    """A head that standardises the features, fits them by `learn`, and predicts by `logits`."""

    mean: Tensor
    scale: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.declare("mean", "scale")

    def fit(self, features: Tensor, y: Tensor, groups: Tensor | None = None) -> None:
        self.mean = features.mean(0)
        self.scale = feature_scale(features)
        standardised = ((features - self.mean) / self.scale).cpu().numpy()
        buffers = self.learn(standardised, y.cpu(), groups_or_singletons(y, groups).cpu())
        for name, array in buffers.items():
            setattr(self, name, torch.tensor(np.asarray(array), device=features.device))

    def forward(self, features: Tensor) -> Tensor:
        return self.logits((features - self.mean) / self.scale)

    def learn(self, features: np.ndarray, y: Tensor, groups: Tensor) -> dict[str, np.ndarray]:
        """Fit the estimator to standardised features (trials, n), and return each buffer's value by its name."""
        raise NotImplementedError

    def logits(self, features: Tensor) -> Tensor:
        """Compute the logits (trials, classes) of standardised features from the buffers."""
        raise NotImplementedError


class SVM(_ScikitHead):
    """An RBF support vector machine. Its logits are scikit-learn's decision values, so they are not calibrated.

    C, gamma: a value, or a list to choose from by cross-validation. gamma is divided by the number of features.
    """

    vectors: Tensor  # (vectors, features): the support vectors
    weight: Tensor  # (pairs of classes, vectors)
    bias: Tensor  # (pairs,)
    pairs: Tensor  # (pairs, classes): +1 for the class that a positive score votes for, -1 for the other
    width: Tensor  # (): the kernel's gamma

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

    def _choose_parameters(self, features: np.ndarray, y: Tensor, groups: Tensor) -> dict[str, float]:
        """Return `C` and `gamma` for scikit-learn, chosen by cross-validation if there is more than one pair."""
        from sklearn.model_selection import GridSearchCV
        from sklearn.svm import SVC

        grid = {"C": self.grid["C"], "gamma": [gamma / features.shape[1] for gamma in self.grid["gamma"]]}
        if len(grid["C"]) * len(grid["gamma"]) <= 1:
            return {name: values[0] for name, values in grid.items()}
        train_masks, test_masks = inner_folds(y, all_rows(y), groups, self.n_folds)
        splits = [
            (np.flatnonzero(train), np.flatnonzero(test))
            for train, test in zip(train_masks[0].numpy(), test_masks[0].numpy(), strict=True)
            if test.any()
        ]
        return GridSearchCV(SVC(), grid, cv=splits, refit=False).fit(features, y.numpy()).best_params_

    def learn(self, features: np.ndarray, y: Tensor, groups: Tensor) -> dict[str, np.ndarray]:
        """Fit the SVM, and unpack scikit-learn's coefficients into one row for each pair of classes."""
        from sklearn.svm import SVC

        parameters = self._choose_parameters(features, y, groups)
        svm = SVC(**parameters).fit(features, y.numpy())
        vector_class = np.repeat(np.arange(self.n_classes), svm.n_support_)
        pairs = list(itertools.combinations(range(self.n_classes), 2))
        # A support vector's column of `dual_coef_` has a row for each class other than its own.
        weight = np.array(
            [svm.dual_coef_[b - 1] * (vector_class == a) + svm.dual_coef_[a] * (vector_class == b) for a, b in pairs]
        )
        identity = np.eye(self.n_classes)
        sign = -1 if self.n_classes == 2 else 1  # scikit-learn turns the binary case around
        return {
            "vectors": svm.support_vectors_,
            "weight": sign * weight,
            "bias": sign * svm.intercept_,
            "pairs": np.array([identity[a] - identity[b] for a, b in pairs]),
            "width": np.array(parameters["gamma"]),
        }

    def logits(self, features: Tensor) -> Tensor:
        """Score each pair of classes. With more than two classes, count votes and break ties by the scores."""
        squared_norms = (features * features).sum(1, keepdim=True) + (self.vectors * self.vectors).sum(1)
        kernel = torch.exp(self.width * (2 * features @ self.vectors.T - squared_norms))
        scores = kernel @ self.weight.T + self.bias
        confidence = scores @ self.pairs
        if self.n_classes == 2:
            return confidence
        votes = (2 * (scores > 0).to(scores.dtype) - 1) @ self.pairs / 2
        tie_break = confidence / (3 * (confidence.abs() + 1))  # within +-1/3, so it never outweighs a vote
        return votes + tie_break


class RandomForest(_ScikitHead):
    """A random forest, whose logits are the logarithms of the class shares in its leaves, averaged over the trees.

    All trees' nodes lie in flat tables. A leaf leads to itself, so every tree can take the same number of steps.
    """

    roots: Tensor  # (trees,): each tree's first node
    feature: Tensor  # (nodes,): the index of the feature that a node tests
    threshold: Tensor  # (nodes,)
    successors: Tensor  # (2 * nodes,): each node's left child, then its right child
    shares: Tensor  # (nodes, classes)

    def __init__(self, n_trees: int = 100, max_depth: int = 12) -> None:
        super().__init__()
        check_number("model.head.n_trees", n_trees, 1, whole=True)
        check_number("model.head.max_depth", max_depth, 1, 64, whole=True)
        self.n_trees = n_trees
        self.max_depth = max_depth
        self.declare("roots", "feature", "threshold", "successors", "shares")

    def learn(self, features: np.ndarray, y: Tensor, groups: Tensor) -> dict[str, np.ndarray]:
        from sklearn.ensemble import RandomForestClassifier

        forest = RandomForestClassifier(self.n_trees, max_depth=self.max_depth, random_state=0).fit(features, y.numpy())
        trees = [estimator.tree_ for estimator in forest.estimators_]
        sizes = [tree.node_count for tree in trees]
        roots = np.cumsum([0, *sizes[:-1]])
        children = np.concatenate([np.c_[tree.children_left, tree.children_right] for tree in trees])  # -1 in a leaf
        node_itself = np.arange(len(children))[:, None]
        successors = np.where(children < 0, node_itself, children + np.repeat(roots, sizes)[:, None])
        return {
            "roots": roots,
            "feature": np.concatenate([tree.feature for tree in trees]).clip(0),
            "threshold": np.concatenate([tree.threshold for tree in trees]),
            "successors": successors.ravel(),
            "shares": np.concatenate([tree.value[:, 0] for tree in trees]),
        }

    def logits(self, features: Tensor) -> Tensor:
        """Walk every trial down all the trees at once."""
        features = features.float().double()  # the trees were grown on float32
        nodes = self.roots.expand(features.shape[0], -1)
        for _ in range(self.max_depth):
            right = features.gather(1, self.feature[nodes]) > self.threshold[nodes]
            nodes = self.successors[2 * nodes + right.long()]
        return self.shares[nodes].mean(1).clamp_min(1e-9).log()


class MLP(_ScikitHead):
    """A perceptron with one hidden layer of `n_hidden` ReLUs.

    alpha: the L2 penalty.
    epochs: the most passes over the training trials.
    """

    hidden_weight: Tensor
    hidden_bias: Tensor
    weight: Tensor
    bias: Tensor

    def __init__(self, n_hidden: int = 100, alpha: float = 1.0, epochs: int = 200) -> None:
        super().__init__()
        check_number("model.head.n_hidden", n_hidden, 1, whole=True)
        self.n_hidden = n_hidden
        self.alpha = alpha
        self.epochs = epochs
        self.declare("hidden_weight", "hidden_bias", "weight", "bias")

    def learn(self, features: np.ndarray, y: Tensor, groups: Tensor) -> dict[str, np.ndarray]:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.neural_network import MLPClassifier

        mlp = MLPClassifier((self.n_hidden,), alpha=self.alpha, max_iter=self.epochs, random_state=0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the limit on epochs is meant as regularisation
            mlp.fit(features, y.numpy())
        weight = mlp.coefs_[1]
        bias = mlp.intercepts_[1]
        if self.n_classes == 2:  # scikit-learn then has a single output, so the first class gets a logit of 0
            weight = np.c_[0 * weight, weight]
            bias = np.r_[0.0, bias]
        return {"hidden_weight": mlp.coefs_[0], "hidden_bias": mlp.intercepts_[0], "weight": weight, "bias": bias}

    def logits(self, features: Tensor) -> Tensor:
        return (features @ self.hidden_weight + self.hidden_bias).relu() @ self.weight + self.bias
