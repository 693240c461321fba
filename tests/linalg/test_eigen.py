"""The generalised eigensolver against SciPy, on singular problems, and through its gradient."""

import numpy as np
import pytest
import scipy.linalg
import torch

from mibci.linalg.eigen import generalized_eigh


def solve(a, b):
    """Return all eigenvalues, the eigenvectors as columns, and the size of b's null space."""
    pairs = generalized_eigh(a, b)
    return pairs.values, pairs.rows(torch.arange(a.shape[-1]).expand_as(pairs.values)).mT, pairs.nullity


def spd(n, rank=None, seed=0, batch=()):
    """Draw positive semi-definite matrices (*batch, n, n), of full rank unless `rank` is given."""
    factor = torch.randn(*batch, n, rank or 3 * n, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    return factor @ factor.mT


def test_a_batch_equals_scipy():
    a = spd(7, batch=(2, 3))
    b = spd(7, seed=1, batch=(2, 1))
    values, vectors, nullity = solve(a, b)
    assert not nullity.any()
    for i, j in np.ndindex(2, 3):
        expected_values, expected_vectors = scipy.linalg.eigh(a[i, j], b[i, 0])
        np.testing.assert_allclose(values[i, j], expected_values, rtol=1e-9)
        np.testing.assert_allclose(vectors[i, j].abs(), np.abs(expected_vectors), atol=1e-9)


@pytest.mark.parametrize("shared", [True, False])
def test_a_singular_problem_equals_scipy_on_its_range(shared):
    bases = torch.linalg.qr(spd(8, batch=(1 if shared else 3,)))[0][..., :5].expand(3, -1, -1)
    small_a = spd(5, seed=1, batch=(3,))
    small_b = spd(5, seed=2, batch=(3,))
    values, vectors, nullity = solve(1e-12 * bases @ small_a @ bases.mT, 1e-12 * bases @ small_b @ bases.mT)
    assert nullity.flatten().tolist() == [3, 3, 3]
    for at in range(3):
        np.testing.assert_allclose(values[at, 3:], scipy.linalg.eigh(small_a[at], small_b[at])[0], rtol=1e-7)
        inside = bases[at] @ bases[at].T @ vectors[at, :, 3:]
        np.testing.assert_allclose(inside * 1e-6, vectors[at, :, 3:] * 1e-6, atol=1e-8)


def test_the_gradient_is_right_where_the_unused_eigenvalues_repeat():
    def top(change):
        a = torch.diag(torch.tensor([1.0, 1, 1, 2, 3], dtype=torch.float64)) + change + change.T
        values, vectors, _ = solve(a, torch.eye(5, dtype=torch.float64))
        return values[-2:], vectors[:, -2:] @ vectors[:, -2:].T

    assert torch.autograd.gradcheck(top, torch.zeros(5, 5, dtype=torch.float64, requires_grad=True))


LARGE = {
    "full rank": lambda: (spd(60, batch=(2, 3)), spd(60, seed=1, batch=(2, 1))),
    "singular": lambda: (spd(60, 20), spd(60, 20) + spd(60, 25, seed=1)),
    "all values equal": lambda: (spd(60), 2 * spd(60)),
    "diagonal, with repeats": lambda: (torch.diag(torch.arange(60.0).double() % 7), torch.eye(60).double()),
    "zero": lambda: (0 * spd(60), spd(60)),
}


@pytest.mark.parametrize("make", LARGE.values(), ids=LARGE)
def test_a_few_vectors_of_a_large_problem_solve_it_as_with_a_gradient(make):
    a, b = make()
    pairs = generalized_eigh(a, b)
    whole = generalized_eigh(a.clone().requires_grad_(), b)
    lowest = int(pairs.nullity.max())
    chosen = torch.tensor([59, 58, 57, lowest, lowest + 1, 59]).expand(*pairs.values.shape[:-1], -1)
    rows = pairs.rows(chosen)
    values = pairs.values.take_along_dim(chosen, -1)
    np.testing.assert_allclose(pairs.values[..., lowest:], whole.values[..., lowest:].detach(), atol=1e-9)
    np.testing.assert_allclose(rows @ a, values[..., None] * rows @ b, atol=1e-8)
    np.testing.assert_allclose((rows @ b @ rows.mT)[..., :5, :5] - torch.eye(5), 0, atol=1e-9)
    assert torch.equal(rows[..., 0, :], rows[..., 5, :])
