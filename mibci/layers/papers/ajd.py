"""Multiclass CSP by approximate joint diagonalisation (Grosse-Wentrup and Buss 2008), as de Jong et al. use it."""

import torch
from torch import Tensor

from mibci.layers.features.csp import CSP
from mibci.linalg.diagonalize import joint_diagonalizer


class JointCSP(CSP):
    """CSP for any number of classes, with filters that diagonalise all the class covariances at once.

    It keeps the filters whose outputs share the most information with the label, taking the classes as equally likely.

    n_filters: the number of filters in all, not per class.
    """

    def __init__(self, n_filters: int = 6, shrinkage: float = 0.0) -> None:
        super().__init__(n_filters, shrinkage)

    def _filters(self, covariances: Tensor, numerators: Tensor, data_rank: int) -> Tensor:
        """Whiten the class covariances by their mean, diagonalise them jointly, and take the most informative rows."""
        values, vectors = torch.linalg.eigh(covariances.mean(2, keepdim=True))
        whitener = (vectors * values.clamp_min(1e-14)[..., None, :].rsqrt()).mT[..., -data_rank:, :]
        whitened = whitener @ covariances @ whitener.mT
        filters = joint_diagonalizer(whitened)[:, :, None]

        class_variances = ((filters @ whitened) * filters).sum(-1).clamp_min(1e-30)
        mean_variance = class_variances.mean(2, keepdim=True)
        information = _approximate_information(class_variances / mean_variance)
        best = information.argsort(dim=-1, descending=True, stable=True)[:, :, None, : self.n_filters, None]
        unit_variance_filters = filters * mean_variance.rsqrt()[..., None] @ whitener
        return unit_variance_filters.take_along_dim(best, -2)


def _approximate_information(variances: Tensor) -> Tensor:
    """Approximate the mutual information (folds, bands, filters) between each filter's output and the label.

    variances: (folds, bands, classes, filters), with a mean of 1 over the classes.
    """
    return -variances.log().mean(2) / 2 - 3 / 16 * (variances.square() - 1).mean(2).square()
