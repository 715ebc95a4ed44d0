"""Each question gets the same answer from a dense matrix, a sparse one and plain NumPy."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse
from support import close_to, needs, solve

from pyomo_ulo.problem import matrices
from pyomo_ulo.problem.assembly import linear_functions
from pyomo_ulo.problem.rows import Rows


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sparse.csr_array])
@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (1, 1), (7, 5), (900, 101), (2, 40_000)])
def test_both_forms_agree_with_numpy(form, shape):
    random = np.random.default_rng(0)
    plain = random.normal(size=shape) * 10.0 ** random.integers(-9, 9, shape)
    plain *= random.random(shape) < 0.5
    plain[1::3], plain[:, 2::4] = 0, -0.0
    matrix, size = form(plain), np.abs(plain)
    packed = matrices.compressed(matrix)
    assert packed.has_canonical_format
    assert np.array_equal(packed.toarray(), plain)
    assert packed.nnz == matrices.entry_count(matrix) == np.count_nonzero(plain)
    assert np.array_equal(matrices.used_columns(matrix), np.flatnonzero(plain.any(axis=0)))
    least, most = matrices.extremes(matrix, np.ones(shape[1]))
    assert np.array_equal(least, size.min(axis=1, where=size > 0, initial=np.inf))
    assert np.array_equal(most, size.max(axis=1, initial=0))
    assert np.allclose(matrices.row_lengths(matrix), np.linalg.norm(plain, axis=1))
    rows, columns = (2.0 ** random.integers(-3, 3, n) for n in shape)
    scaled = matrices.compressed(matrices.rescaled(matrix, rows, columns))
    assert np.array_equal(scaled.toarray(), plain * rows[:, None] * columns)
    for chosen in (np.arange(shape[0])[1:4], np.arange(shape[0])[::-2]):
        taken = matrices.compressed(matrices.rows_of(matrix, chosen))
        assert np.array_equal(taken.toarray(), plain[chosen])


def test_the_arrays_of_functions_are_canonical_and_read_only():
    unsorted = sparse.csr_array(([1.0, 2.0, 3.0], [2, 0, 2], [0, 3]), (1, 3))
    rows = Rows(linear_functions(unsorted), np.zeros(1), np.ones(1))
    matrix = rows.renumbered(np.array([2, 1, 0]), 3).functions.matrix
    assert (matrix.indices.tolist(), matrix.data.tolist()) == ([0, 2], [4, 2])
    assert rows.functions.matrix.toarray().tolist() == [[2, 0, 4]]
    for array in (matrix.data, matrix.indices, matrix.indptr, rows.lower, rows.functions.offset):
        with pytest.raises(ValueError, match="read-only"):
            array[:] = 0


@needs("pyscipopt")
def test_a_rescaled_matrix_survives_a_second_solve_with_more_rows():
    m = pyo.ConcreteModel()
    m.n, m.z = pyo.Var(domain=pyo.Integers, bounds=(0, 10)), pyo.Var(bounds=(20, 100))
    m.caps = pyo.Constraint(range(400), rule=lambda m, k: m.z <= 28 + k)
    m.objective = pyo.Objective(expr=100 * (m.z - 10 * m.n) ** 2 + 5000 * (m.n - 2.6) ** 2)
    assert solve(m).problem.upper_bound == close_to(100 * 2**2 + 5000 * 0.4**2)
