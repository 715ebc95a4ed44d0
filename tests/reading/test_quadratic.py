import numpy as np
import pytest
from scipy import sparse

from pyomo_ulo.reading.compiling.square_roots import factor


def differences(width, order=1):
    matrix = sparse.eye_array(width, format="csr")
    for _ in range(order):
        matrix = matrix[1:] - matrix[:-1]
    return matrix


def scattered(height, width):
    return sparse.random_array((height, width), density=3 / width, random_state=1, format="csr")


ROOTS = {
    "a chain": differences(300),
    "a smoothed chain": differences(300, 2),
    "a tied chain": sparse.vstack([differences(300), 1e-4 * sparse.eye_array(1, 300)]),
    "wide": scattered(150, 400),
    "tall": scattered(900, 400),
    "in mixed units": differences(300) @ sparse.diags_array(10.0 ** (np.arange(300) % 9 - 4)),
}


@pytest.mark.parametrize("name", ROOTS)
def test_no_shift_stays_in_a_sparse_factor(name):
    hessian = sparse.csr_array(ROOTS[name].T @ ROOTS[name])
    found, size = factor(hessian), np.sqrt(hessian.diagonal())
    error = np.abs((found.T @ found - hessian).toarray())
    assert np.all(error <= 1e-13 * np.outer(size, size))


def test_a_flat_direction_stays_flat():
    found = factor(sparse.csr_array(differences(300).T @ differences(300)))
    assert found.shape == (299, 300)
    assert np.abs(found @ np.ones(300)).max() < 1e-13


@pytest.mark.parametrize("dense", [False, True])
def test_a_little_negative_curvature_is_not_convex(dense):
    hessian = differences(300).T @ differences(300) - 1e-9 * sparse.eye_array(300)
    assert factor(hessian.toarray() if dense else sparse.csr_array(hessian)) is None
