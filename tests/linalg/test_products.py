"""The functions from matrix products, against those from `eigh`."""

import pytest
import torch

from mibci.linalg import products
from mibci.linalg.eigen import rank
from mibci.linalg.spd import compose, expm, logm, roots

SPECTRA = {
    "usual": [0.01, 0.3, 1, 1, 2, 9],
    "wide": [1e-6, 1e-3, 0.2, 1, 4.6, 1e3],
    "singular": [0, 0, 0.5, 1, 2, 3],
    "dying": [1e-13, 3e-10, 3e-9, 9e-5, 1.1e-4, 1],
    "silent": [0, 0, 0, 0, 0, 0],
    "faint": [1e-60, 1e-59, 1e-58, 1e-58, 1e-58, 1e-57],
    "in volts": [1e-13, 1e-12, 1e-11, 1e-10, 1e-10, 1e-8],
    "huge": [1e30, 1e31, 1e32, 1e33, 1e33, 1e34],
}


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize(
    "function",
    [logm, lambda m: logm(m, 1e-4, 1.5), lambda m: expm(logm(m)), lambda m: roots(m)[0], lambda m: roots(m)[1], rank],
    ids=["logm", "limited logm", "expm", "root", "inverse root", "rank"],
)
def test_products_equal_eigh(function, spectrum, monkeypatch):
    vectors = torch.linalg.qr(torch.randn(3, 6, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0))).Q
    matrices = compose(
        torch.tensor([SPECTRA[spectrum], SPECTRA["usual"], SPECTRA[spectrum]], dtype=torch.float64), vectors
    )
    expected = function(matrices).double()
    monkeypatch.delattr(torch.linalg, "eigh")
    monkeypatch.delattr(torch.linalg, "matrix_rank")
    with products.in_place_of_eigh():
        found = function(matrices)
    for by_products, by_eigh in zip(found, expected, strict=True):
        torch.testing.assert_close(by_products, by_eigh, rtol=0, atol=1e-4 * float(by_eigh.abs().max()))
