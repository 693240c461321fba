"""Multiclass CSP by joint diagonalisation (Grosse-Wentrup and Buss 2008)."""

import torch
from torch import Tensor

from mibci.layers.features.csp import CSP
from mibci.linalg.diagonalize import joint_diagonalizer


class JointCSP(CSP):
    """The `n_filters` filters, in all, whose outputs share the most information with equally likely classes."""

    def __init__(self, n_filters: int = 6, shrinkage: float = 0.0) -> None:
        super().__init__(n_filters, shrinkage)

    def _filters(self, covariances: Tensor, targets: Tensor, usable: int) -> Tensor:
        values, vectors = torch.linalg.eigh(covariances.mean(2, keepdim=True))
        whitener = (vectors * values.clamp_min(1e-14)[..., None, :].rsqrt()).mT[..., -usable:, :]
        whitened = whitener @ covariances @ whitener.mT
        filters = joint_diagonalizer(whitened)[:, :, None]
        variances = ((filters @ whitened) * filters).sum(-1).clamp_min(1e-30)
        scale = variances.mean(2, keepdim=True)
        variances = variances / scale
        information = -variances.log().mean(2) / 2 - 3 / 16 * (variances.square() - 1).mean(2).square()
        best = information.argsort(dim=-1, descending=True, stable=True)[:, :, None, : self.n_filters, None]
        return (filters * scale.rsqrt()[..., None] @ whitener).take_along_dim(best, -2)
