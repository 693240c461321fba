"""The Riemannian geometry of covariance matrices."""

import pytest
import torch

from mibci.linalg import spd


@pytest.mark.parametrize("damped", [False, True])
def test_the_geometric_mean_of_inverse_pairs_is_the_identity_in_any_frame(damped):
    torch.manual_seed(0)
    short = torch.randn(40, 2, 8, 12, dtype=torch.float64)
    frame = torch.randn(8, 8, dtype=torch.float64)
    matrices = short @ short.mT / 12
    matrices = frame @ torch.cat([matrices, matrices.inverse()]) @ frame.T
    assert spd.distance(frame @ frame.T, spd.geometric_mean(matrices, damped=damped)).max() < 1e-3


def test_the_geometric_mean_converges_where_whole_steps_overshoot():
    torch.manual_seed(0)
    logs = 1.5 * torch.randn(40, 8, 8, dtype=torch.float64)
    matrices = spd.expm((logs + logs.mT) / 2)
    matrices = torch.cat([matrices, matrices.inverse()])
    identity = torch.eye(8, dtype=torch.float64)
    assert spd.distance(identity, spd.geometric_mean(matrices)) < 1e-3
    assert spd.distance(identity, spd.geometric_mean(matrices, damped=False)) > 1e-2
